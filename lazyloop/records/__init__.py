"""What a run leaves behind, and its summary in words."""
