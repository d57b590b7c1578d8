"""A whole build: its estimate, its steps in order, and clusters."""
