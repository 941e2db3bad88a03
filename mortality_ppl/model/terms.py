"""The pieces from which a design is put together. The PyMC graph and the compiled kernel both read them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Scale(NamedTuple):
    """Part of a latent variable's variance: ``weight`` times the square of ``name``'s flat ``element``."""

    name: str
    element: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class Latent:
    """A normal variable with mean 0 that is part of the model's structure, and takes no other prior.

    Its variance is the sum over ``scales``, whose arrays broadcast to its shape; without any it is 1.
    """

    dims: tuple[str, ...]
    scales: tuple[Scale, ...] = ()


@dataclass(frozen=True, eq=False)
class Term:
    """A linear part of a predictor: ``left @ coefficients @ right``, flattened to (year, sex, age).

    Attributes
    ----------
    name, part
        The coefficients are ``variable[part]``, reshaped to fit between the two matrices.
    cells
        Where the product is shorter than the table: for each cell, the element that it takes.
    cause
        The position of the cause whose score gets the term; None for the death rate.
    """

    name: str
    left: np.ndarray
    right: np.ndarray
    part: int | slice = slice(None)
    cells: np.ndarray | None = None
    cause: int | None = None
