"""Closed loops from many starts, compiled and without a broker."""
