"""Files: design.json, the cache, and atomic writes."""
