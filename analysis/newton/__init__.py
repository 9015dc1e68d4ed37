"""From a problem with run-time matrices or smooth terms to a core that runs ALM with Newton steps."""
