"""The generating function G = Πₖ (1 + σₖ² xₖ)^(−1/σₖ²), with xₖ = Σⱼ λₖ[j] (1 − zʲ), on the unit circle.

|G| ≤ Πₖ (1 + σₖ² Re xₖ)^(−1/σₖ²), which for a large book is negligible at all but a few frequencies. With
the lowest intensities and the highest variances over the draws, one bound serves them all.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.fft

from ecrp._checks import Floats, Integers
from ecrp._compiling.cache import compiled
from ecrp._engines.bernoulli import Correction
from ecrp._engines.circle import Circle, one_less, shortfall
from ecrp._grid.lattice import Compound
from ecrp._grid.piece import Limits, OnGrid, Piece
from ecrp._grid.reach import TAIL_MASS, check_points, occurring, reach

NEGLIGIBLE = 1e-17
# A bound on the absolute error of the distribution function, which rounding in the transform causes.
NOISE = 1e-12
_TABLE_CELLS = 4_000_000
_APART = 2
_SERIES = 0.2  # of |σ²x|², up to which a dozen terms reach the last digit


@compiled
def _log_factors(x: np.ndarray, variances: Floats) -> np.ndarray:
    """Σₖ −log(1 + σₖ² xₖ)/σₖ² for x as (factor, frequency); −x where σ² is 0.

    With w = σ²x/(2 + σ²x) a term is −2x/(2 + σ²x) (1 + w²/3 + w⁴/5 + …). Where w is small that series runs
    on vectors, and keeps the digits that a complex logarithm would lose.
    """
    real = np.zeros(x.shape[1])
    imaginary = np.zeros(x.shape[1])
    term_re = real.copy()
    term_im = real.copy()
    w2_re = real.copy()
    w2_im = real.copy()
    for k in range(len(x)):
        row = x[k]
        v = variances[k]
        largest = 1e-300
        for i in range(len(row)):
            a = row[i].real
            b = row[i].imag
            in_series = v * v * (a * a + b * b) <= _SERIES
            scale = 1 / ((2 + v * a) ** 2 + (v * b) ** 2) if in_series else 0.0
            # With x = a + bi, this is x/(2 + σ²x) = c + di.
            c = (a * (2 + v * a) + v * b * b) * scale
            d = 2 * b * scale
            term_re[i] = c
            term_im[i] = d
            w2_re[i] = v * v * (c * c - d * d)
            w2_im[i] = 2 * v * v * c * d
            largest = max(largest, v * v * (c * c + d * d))
        for n in range(math.ceil(-37 / math.log(largest))):
            share = 2 / (2 * n + 1)
            for i in range(len(row)):
                c = term_re[i]
                d = term_im[i]
                real[i] -= share * c
                imaginary[i] -= share * d
                term_re[i] = c * w2_re[i] - d * w2_im[i]
                term_im[i] = c * w2_im[i] + d * w2_re[i]
        for i in range(len(row)):
            a = row[i].real
            b = row[i].imag
            if v * v * (a * a + b * b) > _SERIES:
                real[i] -= 0.5 * math.log((1 + v * a) ** 2 + (v * b) ** 2) / v
                imaginary[i] -= math.atan2(v * b, 1 + v * a) / v
    return real + 1j * imaginary


class Extent(NamedTuple):
    """Of some draws: each one's lowest and highest total, their `_lower` bound, and all their sizes."""

    ends: list[tuple[float, float]]
    floor: Compound
    sizes: Integers

    @classmethod
    def of(cls, draws: list[list[Compound]]) -> "Extent":
        ends = [(min(reach(c, -1) for c in each), max(reach(c) for c in each)) for each in draws]
        compounds = [compound for each in draws for compound in each]
        return cls(ends, reduce(_lower, map(_damping, compounds)), _union([c.sizes for c in compounds]))


@dataclass(frozen=True, eq=False)
class Fourier:
    """The engine for losses of any sign. Its pieces hold G on the `circle` until they are unfolded."""

    circle: Circle
    firsts: Integers
    last: int | None

    @classmethod
    def plan(cls, extents: list[Extent], moves: Floats, unit: float, last: int | None) -> "Fourier | Apart":
        """Find a period that holds every draw once it is moved, and the frequencies that matter."""
        floor = reduce(_lower, (e.floor for e in extents))
        sizes = _union([e.sizes for e in extents])
        low, high = np.concatenate([extent.ends for extent in extents]).T
        points = check_points((high + np.ceil(moves)).max() - (low + np.floor(moves)).min() + 1, unit)
        firsts = low.astype(np.int64)
        own = int((high - low).max()) + 1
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
        cells = len(sizes) * len(frequencies)
        uses = len(firsts) * len(floor.rates)
        table = None
        if cells <= _TABLE_CELLS and cells * (80 / uses + 0.5) < 20 * period:
            table = one_less(np.outer(sizes % period, frequencies), period)
        return cls(Circle(period, frequencies, sizes, table), firsts, last)

    def evaluate(self, compounds: list[Compound], draw: int) -> Piece:
        values = np.zeros(len(self.circle.frequencies), complex)
        error = 0.0
        for compound in compounds:
            if compound.once is None:
                values += compound.probability * self._transform(compound)
            else:
                correction = self.corrected(compound)
                values += compound.probability * correction.values
                error += compound.probability * correction.error()
        limits = reduce(Limits.joined, (each.once.limits if each.once else Limits() for each in compounds))
        return self._piece(values, draw)._replace(error=error, limits=limits)

    def corrected(self, compound: Compound) -> Correction:
        assert compound.once is not None
        x = self._shortfalls(compound)
        variances = compound.variances[:, None]
        log_poisson = _log_factors(x, compound.variances.copy())
        return Correction(compound.once, self.circle, log_poisson, tilts=1 / (1 + variances * x))

    def raised(self, compound: Compound, draw: int) -> Piece:
        """g, and below it for each factor the distribution with that factor's shape raised by one."""
        check_points(self.circle.period * len(compound.rates) / 4, 1.0)
        x = self._shortfalls(compound)
        variances = compound.variances[:, None]
        values = np.exp(_log_factors(x, compound.variances.copy()))
        return self.unfold(self._piece(np.vstack([values, values / (1 + variances * x)]), draw))

    def quantiles(self, piece: Piece, levels: Floats) -> Floats | None:
        """In units, where so few frequencies matter that finding them needs no transform."""
        if self._direct(piece, 100 * levels.size) and np.all(np.abs(levels - 0.5) < 0.5 - 1e-8):
            found = self.circle.quantiles(piece.values, piece.first, levels.ravel())
            return np.clip(found.astype(float), *piece.limits).reshape(levels.shape)
        return None

    def cdf(self, piece: Piece, units: Floats) -> Floats | None:
        """Likewise P(S ≤ units)."""
        if not self._direct(piece, 10 * units.size) or np.isnan(units).any():
            return None
        ends = np.floor(units + 1e-9) + 1
        ends = np.clip(ends, piece.first, piece.first + self.circle.period).astype(np.int64)
        return self.circle.below(piece.values, piece.first, ends.ravel()).reshape(units.shape).clip(0, 1)

    def _direct(self, piece: Piece, sums: int) -> bool:
        exact = self.last is None and piece.error < NOISE * 1e6 and not piece.unresolved
        return exact and sums * len(piece.values) < self.circle.period

    def move(self, piece: Piece, units: float) -> Piece:
        """Add `units` to the total, rounded stochastically."""
        if units == 0:
            return piece
        whole = math.floor(units)
        up = units % 1
        far, one = self.circle.turns(np.array([whole, 1]))
        values = piece.values * far * (1 - up + up * one)
        return piece._replace(first=piece.first + whole, values=values, limits=piece.limits.moved(units))

    def add(self, a: Piece, b: Piece) -> Piece:
        return a.joined(b, a.values + b.values)

    def unfold(self, piece: Piece) -> Piece:
        pmf = np.roll(self.circle.inverse(piece.values), -piece.first, axis=-1)
        if piece.error:
            pmf = _rising(pmf)
        piece = piece._replace(values=np.maximum(pmf, 0.0, out=pmf)).within_limits()
        pmf = piece.values
        if self.last is None:
            return piece
        kept = max(self.last + 1 - piece.first, 0)
        above = piece.above + float(pmf[kept:].sum())
        values = pmf[:kept] if kept else np.zeros(1)
        return piece._replace(first=min(piece.first, self.last), values=values, above=above)

    def _piece(self, values: np.ndarray, draw: int) -> Piece:
        return Piece(int(self.firsts[draw]), values, under=TAIL_MASS, above=TAIL_MASS, noise=NOISE)

    def _transform(self, compound: Compound) -> np.ndarray:
        if self.circle.table is not None:
            return np.exp(_log_factors(self._shortfalls(compound), compound.variances.copy()))
        # A factor at a time, as each may take as much memory as the grid.
        compound = occurring(compound)
        absences = compound.absent + np.zeros(len(compound.rates))
        total = np.zeros(len(self.circle.frequencies), complex)
        for row, variance, absent in zip(compound.rates, compound.variances, absences, strict=True):
            if row.any() or absent:
                x = self.circle.shortfalls(compound.sizes, row[None]) + absent
                total += _log_factors(x, np.array([variance]))
        return np.exp(total)

    def _shortfalls(self, compound: Compound) -> np.ndarray:
        return self.circle.shortfalls(compound.sizes, compound.rates) + np.reshape(compound.absent, (-1, 1))


@dataclass(frozen=True, eq=False)
class Apart(OnGrid):
    """For draws that lie far apart: the period need hold only one, and they are added as probabilities."""

    fourier: Fourier

    def evaluate(self, compounds: list[Compound], draw: int) -> Piece:
        return self.fourier.unfold(self.fourier.evaluate(compounds, draw))

    def raised(self, compound: Compound, draw: int) -> Piece:
        return self.fourier.raised(compound, draw)


def _rising(pmf: Floats) -> Floats:
    """Without the correction's slightly negative values, and with the same total mass."""
    below = np.cumsum(pmf)
    lowest_after = np.minimum.accumulate(below[::-1])[::-1]
    return np.diff(np.clip((np.maximum.accumulate(below) + lowest_after) / 2, 0, below[-1]), prepend=0.0)


def _union(sizes: list[Integers]) -> Integers:
    return sizes[0] if all(each is sizes[0] for each in sizes) else np.unique(np.concatenate(sizes))


def _damping(compound: Compound) -> Compound:
    """The intensities by which |G| falls. A Bernoulli life has p (1 − p), and in a bad year somewhat less."""
    if compound.once is None:
        return compound
    return compound._replace(rates=compound.rates * compound.once.unsure * 0.8)


def _lower(a: Compound, b: Compound) -> Compound:
    """The lower intensities and the higher variances of two draws."""
    if a.sizes is b.sizes:
        sizes = a.sizes
        rates = np.minimum(a.rates, b.rates)
    else:
        sizes, i, j = np.intersect1d(a.sizes, b.sizes, assume_unique=True, return_indices=True)
        rates = np.minimum(a.rates[:, i], b.rates[:, j])
    return Compound(sizes, rates, np.maximum(a.variances, b.variances), probability=1.0)
