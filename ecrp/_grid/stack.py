"""Many draws' intensities in one array, for the usual case: Poisson events with fixed amounts."""

from typing import NamedTuple

import numpy as np

from ecrp._book import Book, Parameters
from ecrp._checks import Floats
from ecrp._grid.lattice import Compound, Lattice, count_sizes, poisson_moments
from ecrp._grid.probabilities import Moments

_AMOUNTS_AT_ONCE = 2**17


class Stack(NamedTuple):
    """A ``compound`` whose rates and variances begin with the dim draw, and each draw's ``moments``."""

    compound: Compound
    moments: list[Moments]


def stack_of(source: Lattice | Book, parameters: Parameters, draws: range, unit: float) -> Stack | None:
    """Of these ``draws``, whose ``parameters`` they are. It is None for any but the usual case."""
    if len(parameters.loadings) > 1 or source.individuals is not None or source.absent is not None:
        return None
    by_factor = (parameters.intensity[..., None] * parameters.weights) @ parameters.loadings[0]
    if isinstance(source, Book):
        if source.groups or (counted := _by_draw(source, by_factor, draws, unit)) is None:
            return None
        sizes, rates, rounding = counted
    elif source.pmf is None and len(source.counts) == 1:
        sizes = source.sizes
        rates = (by_factor.mT.reshape(-1, by_factor.shape[1]) @ source.counts[0].T).reshape(
            len(draws), -1, len(sizes)
        )
        rounding = by_factor.sum(axis=2) @ source.added[:, 0]
    else:
        return None
    compound = Compound(
        sizes, np.ascontiguousarray(rates * (sizes != 0)), parameters.variances, probability=1.0
    )
    columns = np.broadcast_arrays(*poisson_moments(compound, unit, rounding))
    return Stack(compound, list(map(Moments._make, np.transpose(columns).tolist())))


def _by_draw(book: Book, by_factor: Floats, draws: range, unit: float) -> tuple[np.ndarray, ...] | None:
    """The sizes, their rates and the variance that rounding adds, where the losses depend on the draw."""
    assert callable(book.loss)
    step = max(_AMOUNTS_AT_ONCE // max(len(book.cell), 64 * book.cells), 1)
    parts = []
    for first in range(0, len(draws), step):
        some = slice(first, first + step)
        given = [book.loss(draw) for draw in draws[some]]
        if not all(
            isinstance(x, np.ndarray) and x.shape == book.cell.shape and x.dtype == float for x in given
        ):
            return None
        if any(map(np.ma.is_masked, given)) or not (counted := count_sizes(book, given, unit)):
            return None
        low, counts, added = counted
        parts.append((low, by_factor[some].mT @ counts, (added * by_factor[some].sum(axis=2)).sum(axis=1)))
    lowest = min(low for low, _, _ in parts)
    width = max(low + own.shape[2] for low, own, _ in parts) - lowest
    rates = np.zeros((len(draws), by_factor.shape[2], width))
    for i, (low, own, _) in enumerate(parts):
        rates[i * step : (i + 1) * step, :, low - lowest : low - lowest + own.shape[2]] = own
    used = np.flatnonzero(rates.any(axis=(0, 1)))
    return lowest + used, rates[..., used], np.concatenate([added for _, _, added in parts])
