"""A model's log density, compiled or from its PyMC graph."""
