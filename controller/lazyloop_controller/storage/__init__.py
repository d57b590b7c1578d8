"""Arrays on disk: the container format and the cache."""
