"""Run NumPy code on symbols in place of numbers, which gives its expression tree."""
