"""Fast mode: settings tuned for latency, and accuracy checked on samples."""
