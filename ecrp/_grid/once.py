"""One event a life: which lives the Bernoulli correction takes one by one, and what it needs of the rest."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincc

from ecrp._book.book import Book
from ecrp._book.losses import Losses
from ecrp._checks import Floats, Integers, refuse
from ecrp._grid.piece import Limits

# A life is picked if its probability in a bad year is above the first, or above the second with a large loss.
_LIKELY = 0.35
_NOTABLE = 0.02
MOST_LARGE = 16


class Picked(NamedTuple):
    """Lives that are taken one by one. The loss of each (life, column) is ``below`` + 1 with probability
    ``up``, or has the ``law`` at that position. One that is not ``present`` is known not to have its event.
    """

    life: Integers
    cell: Integers
    number: Floats
    present: np.ndarray
    below: Integers
    up: Floats
    law: Integers


class Once(NamedTuple):
    """What the correction needs of one scenario of one draw.

    ``sums[n − 1, kind]`` is Σ qⁿ over the lives in the series; the last kinds are the columns of ``pmf``.
    ``weights`` and ``scatter`` are the mean and the variance of the lives' weights on each factor, ``spread``
    is T's variance, and ``capped`` the error of letting a probability pass 1. ``unsure`` is the mean of 1 − q
    over the events of each size.
    """

    sizes: Integers
    sums: Floats
    pmf: Any
    moment: Any
    weights: Floats
    scatter: Floats
    spread: float
    capped: float
    picked: Picked
    picked_rates: Floats
    loadings: Floats
    unsure: Floats
    limits: Limits


def lives_to_pick(book: Book, sizes: Floats) -> Integers:
    """From the ``sizes`` of the lives' losses. Losses that differ by cause have no series."""
    parameters = book.parameters
    if book.groups:
        raise ValueError("events='bernoulli' takes no risk groups: give a group one life of its own instead")
    intensity = parameters.intensity
    intensity = intensity[0] if len(intensity) == 1 else intensity
    refuse("intensity", intensity, intensity > 1, "with events='bernoulli' it is a probability")
    if book.losses(0).by_cause:
        return np.flatnonzero(book.count)
    average = parameters.average()
    by_factor = average.by_cause(0) @ parameters.loadings.max(axis=0)
    in_bad_year = by_factor.sum(axis=1) + 2 * np.sqrt(by_factor**2 @ average.variances[0])
    q = in_bad_year[book.cell] * (book.count > 0)
    large = np.flatnonzero((q > _NOTABLE) & (sizes**2 > (book.count * q) @ sizes**2 / 4))
    large = large[np.argsort(-(q * sizes**2)[large])[:MOST_LARGE]]
    return np.union1d(large, np.flatnonzero((q > _LIKELY) & (sizes != 0)))


def limits_by_cell(book: Book, losses: Losses, unit: float) -> Floats:
    """The lowest and the highest total of each cell's lives, in units, as (2, cell)."""
    lives = np.ceil(book.count)
    ends = np.where(lives > 0, losses.limits, 0.0) * lives
    return np.array([np.bincount(book.cell, end, book.cells) for end in ends]) / unit


def limits_of(by_cell: Floats, q: Floats) -> Limits:
    """Of the cells that can have events. A limit that misses a grid point by a rounding error is at it."""
    ends = by_cell[:, q > 0].sum(axis=1)
    return Limits(*np.where(np.isclose(ends, np.rint(ends), rtol=1e-12), np.rint(ends), ends).tolist())


def orders(highest: float) -> int:
    """The terms of the series, for probabilities up to ``highest``."""
    if highest < 0.01:
        return 3
    return 4 if highest < 0.05 else 6


def overshoot(q: Floats, spread: Floats, lives: Floats) -> float:
    """The chance of an outcome that a probability above 1 changes; each is gamma with mean q."""
    risky = (q > 0) & (spread > 0) & (lives > 0) & (q * (1 + 10 * np.sqrt(spread) + 20 * spread) > 1)
    if not risky.any():
        return 0.0
    shape = 1 / spread[risky]
    limit = 1 / (q * spread)[risky]
    passing = gammaincc(shape, limit)
    mean_excess = q[risky] * gammaincc(shape + 1, limit) - passing
    return float(min(passing.max(), lives[risky] @ mean_excess))
