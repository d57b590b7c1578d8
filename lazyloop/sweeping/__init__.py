"""Evaluations at several values of one setting."""
