"""A problem and its tables in forms that other programs read."""
