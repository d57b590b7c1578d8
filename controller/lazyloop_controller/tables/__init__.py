"""Finished tables, their file and their place in the cache."""
