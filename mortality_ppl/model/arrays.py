"""One spelling of each formula for both NumPy arrays and PyTensor graphs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor.graph import Variable

type Array = Any
"""A NumPy array, or a PyTensor variable while the PyMC model is being declared."""


def math_for(*values: Array) -> Any:
    """``pytensor.tensor`` if any value is symbolic, else ``numpy``."""
    return pt if any(isinstance(value, Variable) for value in values) else np


def log_gamma(x: Array) -> Array:
    return pt.gammaln(x) if isinstance(x, Variable) else scipy.special.gammaln(x)
