"""The policies beside the best time-triggered loop."""
