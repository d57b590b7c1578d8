"""Machine code for the hot loops, cached on disk by content."""
