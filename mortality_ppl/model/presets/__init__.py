"""Trend families as lists of components."""
