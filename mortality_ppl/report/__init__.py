"""Plots, result files and the HTML report."""
