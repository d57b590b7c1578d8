"""A quantized event system: its equations, its grid and its event rule."""
