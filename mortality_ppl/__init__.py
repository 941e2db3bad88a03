"""Bayesian mortality by cause of death, with exact portfolio loss distributions."""

import lazy_loader

# The public names are listed in __init__.pyi. They load on first use, so that reading data or
# asking for --help does not import PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
