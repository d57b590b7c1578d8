"""Whole loops and fleets, and the processes that play them."""
