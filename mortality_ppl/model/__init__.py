"""Trend families, priors and the likelihood, and the PyMC model that they make."""
