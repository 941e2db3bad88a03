"""Forecasting studies: populations × models × origins, from one file to one page."""
