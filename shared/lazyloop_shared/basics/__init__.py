"""Errors, files, progress and array types, which everything else uses."""
