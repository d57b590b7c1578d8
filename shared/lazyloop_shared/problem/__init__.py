"""Problem files: from bytes on disk to a checked `Problem`."""
