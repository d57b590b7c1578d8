"""Figures and self-contained HTML pages. Nothing here uses pyplot or needs a display."""
