"""What both ends of the loop agree on."""
