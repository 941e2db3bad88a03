"""Backtests, residuals, information criteria and excess deaths."""
