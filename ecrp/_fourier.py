"""The generating function G = Πₖ (1 + σₖ² xₖ)^(−1/σₖ²), with xₖ = Σⱼ λₖ[j] (1 − zʲ), on the unit circle.

|G| ≤ Πₖ (1 + σₖ² Re xₖ)^(−1/σₖ²), which for a large book is negligible at all but a few frequencies. With
the lowest intensities and the highest variances over the draws, one bound serves them all.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.fft

from ecrp._checks import Floats, Integers
from ecrp._grid import TAIL_MASS, check_points, occurring, reach
from ecrp._lattice import Compound
from ecrp._piece import OnGrid, Piece

NEGLIGIBLE = 1e-17
# A bound on the absolute error of the distribution function, which rounding in the transform causes.
NOISE = 1e-12
_TABLE_CELLS = 4_000_000
_APART = 2


def shortfall(sizes: Integers, rates: Floats, period: int) -> np.ndarray:
    """One factor's x at every frequency."""
    transform = scipy.fft.rfft(np.bincount(sizes % period, rates, minlength=period))
    return transform[0].real - transform


def _log_factor(x: np.ndarray, variance: Floats | float) -> np.ndarray:
    """−log(1 + σ²x)/σ², and −x where σ² is 0. NumPy's complex log1p loses the digits of a small argument."""
    variance = np.maximum(variance, 1e-100)
    a, b = variance * x.real, variance * x.imag
    return (-0.5 * np.log1p(a * (2 + a) + b * b) - 1j * np.arctan2(b, 1 + a)) / variance


@dataclass(frozen=True, eq=False)
class Fourier:
    """The engine for losses of any sign. Its pieces hold G at the `frequencies` until they are unfolded.

    `table` holds 1 − zʲ as (size, frequency) where a product with it is cheaper than a transform.
    """

    period: int
    frequencies: Integers
    firsts: Integers
    sizes: Integers
    table: np.ndarray | None
    last: int | None

    @classmethod
    def plan(
        cls, draws: Iterable[list[Compound]], moves: Floats, unit: float, last: int | None
    ) -> "Fourier | Apart":
        """Find a period that holds every draw once it is moved, and the frequencies that matter."""
        ends, floor, sizes = [], None, np.zeros(0, np.int64)
        for compounds in draws:
            ends.append((min(reach(c, -1) for c in compounds), max(reach(c) for c in compounds)))
            for compound in compounds:
                if floor is None or compound.sizes is not floor.sizes:
                    sizes = np.union1d(sizes, compound.sizes)
                floor = compound if floor is None else _lower(floor, compound)
        assert floor is not None
        low, high = np.array(ends).T
        points = check_points((high + np.ceil(moves)).max() - (low + np.floor(moves)).min() + 1, unit)
        firsts, own = low.astype(np.int64), int((high - low).max()) + 1
        if last is None and points > _APART * own:
            return Apart(cls._pruned(floor, sizes, firsts, own, None))
        return cls._pruned(floor, sizes, firsts, points, last)

    @classmethod
    def on_grid(cls, compounds: list[Compound], first: int, points: int) -> "Fourier":
        """For one draw whose grid is known."""
        return cls._pruned(reduce(_lower, compounds), compounds[0].sizes, np.array([first]), points, None)

    @classmethod
    def _pruned(
        cls, floor: Compound, sizes: Integers, firsts: Integers, points: int, last: int | None
    ) -> "Fourier":
        period = scipy.fft.next_fast_len(points, real=True)
        bound = np.zeros(period // 2 + 1)
        for rates, variance in zip(floor.rates, np.maximum(floor.variances, 1e-100), strict=True):
            if rates.any():
                bound -= np.log1p(variance * shortfall(floor.sizes, rates, period).real.clip(0)) / variance
        frequencies = np.flatnonzero(bound > math.log(NEGLIGIBLE))
        # In processor cycles: a cell of the table to make and to use, against a point of a transform.
        cells, uses, table = len(sizes) * len(frequencies), len(firsts) * len(floor.rates), None
        if cells <= _TABLE_CELLS and cells * (80 / uses + 0.5) < 20 * period:
            table = _one_less(np.outer(sizes % period, frequencies), period)
        return cls(period, frequencies, firsts, sizes, table, last)

    def evaluate(self, compounds: list[Compound], draw: int) -> Piece:
        values = sum(compound.probability * self._transform(compound) for compound in compounds)
        return self._piece(np.asarray(values), draw)

    def raised(self, compound: Compound, draw: int) -> Piece:
        """g, and below it for each factor the distribution with that factor's shape raised by one."""
        check_points(self.period * len(compound.rates) / 4, 1.0)
        x, variances = self._shortfalls(compound), compound.variances[:, None]
        values = np.exp(_log_factor(x, variances).sum(axis=0))
        return self.unfold(self._piece(np.vstack([values, values / (1 + variances * x)]), draw))

    def move(self, piece: Piece, units: float) -> Piece:
        """Add `units` to the total, rounded stochastically."""
        if units == 0:
            return piece
        whole, up = math.floor(units), units % 1
        turn = 1 - _one_less(whole % self.period * self.frequencies, self.period)
        turn *= 1 - up * _one_less(self.frequencies, self.period)
        return piece._replace(first=piece.first + whole, values=piece.values * turn)

    def add(self, a: Piece, b: Piece) -> Piece:
        return a.joined(b, a.values + b.values)

    def unfold(self, piece: Piece) -> Piece:
        spectrum = np.zeros((*piece.values.shape[:-1], self.period // 2 + 1), complex)
        spectrum[..., self.frequencies] = piece.values
        pmf = np.roll(scipy.fft.irfft(spectrum, self.period), -piece.first, axis=-1)
        piece = piece._replace(values=np.maximum(pmf, 0.0, out=pmf))
        if self.last is None:
            return piece
        kept = max(self.last + 1 - piece.first, 0)
        above = piece.above + float(pmf[kept:].sum())
        return piece._replace(
            first=min(piece.first, self.last), values=pmf[:kept] if kept else np.zeros(1), above=above
        )

    def _piece(self, values: np.ndarray, draw: int) -> Piece:
        return Piece(int(self.firsts[draw]), values, TAIL_MASS, TAIL_MASS, NOISE)

    def _transform(self, compound: Compound) -> np.ndarray:
        if self.table is not None:
            return np.exp(_log_factor(self._shortfalls(compound), compound.variances[:, None]).sum(axis=0))
        # A factor at a time, as each may take as much memory as the grid.
        sizes, rates, variances, _ = occurring(compound)
        total = np.zeros(len(self.frequencies), complex)
        for row, variance in zip(rates, variances, strict=True):
            if row.any():
                total += _log_factor(shortfall(sizes, row, self.period)[self.frequencies], variance)
        return np.exp(total)

    def _shortfalls(self, compound: Compound) -> np.ndarray:
        if self.table is None:
            return np.array(
                [shortfall(compound.sizes, row, self.period)[self.frequencies] for row in compound.rates]
            )
        whole = len(compound.sizes) == len(self.sizes)
        table = self.table if whole else self.table[np.searchsorted(self.sizes, compound.sizes)]
        return (compound.rates @ table.view(np.float64)).view(complex)


@dataclass(frozen=True, eq=False)
class Apart(OnGrid):
    """For draws that lie far apart: the period need hold only one, and they are added as probabilities."""

    fourier: Fourier

    def evaluate(self, compounds: list[Compound], draw: int) -> Piece:
        return self.fourier.unfold(self.fourier.evaluate(compounds, draw))

    def raised(self, compound: Compound, draw: int) -> Piece:
        return self.fourier.raised(compound, draw)


def _one_less(steps: Integers, period: int) -> np.ndarray:
    """1 − exp(−2πi steps / period), with no cancellation near 0."""
    angle = 2 * np.pi / period * ((steps + period // 2) % period - period // 2)
    return 2 * np.sin(angle / 2) ** 2 + 1j * np.sin(angle)


def _lower(a: Compound, b: Compound) -> Compound:
    """The lower intensities and the higher variances of two draws."""
    if a.sizes is b.sizes:
        sizes, rates = a.sizes, np.minimum(a.rates, b.rates)
    else:
        sizes, i, j = np.intersect1d(a.sizes, b.sizes, assume_unique=True, return_indices=True)
        rates = np.minimum(a.rates[:, i], b.rates[:, j])
    return Compound(sizes, rates, np.maximum(a.variances, b.variances), 1.0)
