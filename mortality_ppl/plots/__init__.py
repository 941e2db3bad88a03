"""Plots. Each takes Matplotlib axes as ``ax``, or makes a figure, and returns the axes."""
