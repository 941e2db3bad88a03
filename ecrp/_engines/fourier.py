"""The generating function G = Πₖ (1 + σₖ² xₖ)^(−1/σₖ²), with xₖ = Σⱼ λₖ[j] (1 − zʲ), on the unit circle.

|G| ≤ Πₖ (1 + σₖ² Re xₖ)^(−1/σₖ²), which for a large book is negligible at all but a few frequencies. With
the lowest intensities and the highest variances over the draws, one bound serves them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from scipy import sparse

from ecrp._checks import Floats, Integers
from ecrp._compiling import compiled
from ecrp._grid.lattice import MOST_LARGE, BernoulliTerms, Compound
from ecrp._grid.probabilities import Limits, PmfEngine, Probabilities
from ecrp._grid.tail_bounds import TAIL_MASS, check_points, occurring, tail_bound

# --------------------
# Sums over the sizes of losses at some points z of the unit circle, and the way back to probabilities.


def exponent_of(sizes: Integers, rates: Floats, period: int) -> np.ndarray:
    """One factor's x = Σⱼ λ[j] (1 − zʲ) at every frequency: minus its characteristic exponent."""
    transform = scipy.fft.rfft(np.bincount(sizes % period, rates, minlength=period))
    return transform[0].real - transform


def _one_minus_z(steps: Integers, period: int) -> np.ndarray:
    """1 − exp(−2πi steps / period), with no cancellation near 0."""
    angle = 2 * np.pi / period * ((steps + period // 2) % period - period // 2)
    return 2 * np.sin(angle / 2) ** 2 + 1j * np.sin(angle)


@dataclass(frozen=True, eq=False)
class _UnitCircle:
    """z = exp(−2πi frequency / period).

    `table` holds 1 − zʲ for these `sizes`, as (size, frequency), where a product is cheaper than a transform.
    """

    period: int
    frequencies: Integers
    sizes: Integers
    table: np.ndarray | None

    def powers(self, sizes: Integers) -> np.ndarray:
        """zʲ as (size, frequency)."""
        steps = np.outer(sizes % self.period, self.frequencies)
        if 4 * steps.size > self.period:
            return self._roots[steps % self.period]
        return 1 - _one_minus_z(steps, self.period)

    @cached_property
    def _roots(self) -> np.ndarray:
        return 1 - _one_minus_z(np.arange(self.period), self.period)

    def exponents(self, sizes: Integers, rates: Floats) -> np.ndarray:
        """x as (row of ``rates``, frequency)."""
        if self.table is None:
            return np.array([exponent_of(sizes, row, self.period)[self.frequencies] for row in rates])
        return (self._over_table(sizes, rates) @ self.table.view(np.float64)).view(complex)

    def transforms(self, sizes: Integers, columns: sparse.csc_array) -> np.ndarray:
        """Σⱼ column[j] zʲ for each column of a sparse matrix."""
        rows = columns.T.toarray()
        return rows.sum(axis=1, keepdims=True) - self.exponents(sizes, rows)

    def power_sums(self, sizes: Integers, rows: Floats) -> np.ndarray:
        """Σⱼ rows[n − 2, j] (zʲ − 1)ⁿ for n from 2."""
        if self.table is not None:
            return _power_sums(self.table, np.ascontiguousarray(self._over_table(sizes, rows)))
        found = []
        for n, row in enumerate(rows, 2):
            spread = np.outer(_binomials(n), row).ravel()
            found.append(-exponent_of(np.outer(np.arange(n + 1), sizes).ravel(), spread, self.period))
        return np.array(found)[:, self.frequencies]

    def payoff_weights(self, payoff: Floats, first: int) -> np.ndarray:
        """The w for which Re Σ w G = E[φ(S)], given φ at the period's points from ``first`` units on."""
        transform = scipy.fft.rfft(np.roll(payoff, first))[self.frequencies]
        return self._doubling * np.conj(transform) / self.period

    def differences(self, rows: np.ndarray, sizes: Integers, power: int) -> Floats:
        """Re Σ row × zʲ (zʲ − 1)^power over the frequencies, as (row, size)."""
        moved = self.inverse(rows / self._doubling) * self.period
        total = np.zeros((len(rows), len(sizes)))
        for exponent, coefficient in enumerate(_binomials(power), 1):
            total += coefficient * moved[:, -exponent * sizes % self.period]
        return total

    def inverse(self, values: np.ndarray) -> Floats:
        """The probabilities of 0 to period − 1 units, modulo the period."""
        spectrum = np.zeros((*values.shape[:-1], self.period // 2 + 1), complex)
        spectrum[..., self.frequencies] = values
        return scipy.fft.irfft(spectrum, self.period)

    def quantiles(self, values: np.ndarray, first: int, levels: Floats) -> Integers:
        """In units, by bisection on the distribution function, with no transform."""
        return _bisect(self._steps(values), self.frequencies[1:], self.period, first, levels)

    def below(self, values: np.ndarray, firsts: Integers, ends: Integers) -> Floats:
        """P(first ≤ S < end) for ends as (draw, end), by the sum that `_bisect` uses."""
        points = np.column_stack([firsts, ends])
        powers = self.powers(-points.ravel()).reshape(*points.shape, -1)
        waves = np.einsum("dpf,df->dp", powers[..., 1:], self._steps(values)).real
        return (ends - firsts[:, None] + waves[:, :1] - waves[:, 1:]) / self.period

    def _steps(self, values: np.ndarray) -> np.ndarray:
        return values[..., 1:] * self._summing

    @cached_property
    def _summing(self) -> np.ndarray:
        return self._doubling[1:] / np.conj(_one_minus_z(self.frequencies[1:], self.period))

    def cdf_error(self, errors: Floats) -> float:
        """The most that errors of these sizes in the transform can move the distribution function."""
        return float(errors[1:] @ self._reach)

    @cached_property
    def _reach(self) -> Floats:
        return 1 / (self.period * np.sin(np.pi * self.frequencies[1:] / self.period))

    @cached_property
    def _doubling(self) -> Floats:
        """Each frequency stands for its mirror image too, unless it is its own."""
        return np.where(2 * self.frequencies % self.period == 0, 1.0, 2.0)

    def _over_table(self, sizes: Integers, rows: Floats) -> Floats:
        if len(sizes) == len(self.sizes):
            return rows
        spread = np.zeros((len(rows), len(self.sizes)))
        spread[:, np.searchsorted(self.sizes, sizes)] = rows
        return spread


def _binomials(n: int) -> list[int]:
    """The coefficients of (z − 1)ⁿ."""
    return [(-1) ** (n - b) * math.comb(n, b) for b in range(n + 1)]


@compiled
def _power_sums(table: np.ndarray, rows: Floats) -> np.ndarray:
    width = table.shape[1]
    real = np.zeros((len(rows), width))
    imaginary = np.zeros((len(rows), width))
    # zʲ − 1, and its running power.
    base_re = np.empty(width)
    base_im = np.empty(width)
    power_re = np.empty(width)
    power_im = np.empty(width)
    for j in range(len(table)):
        if rows[0, j] == 0:
            continue
        for i in range(width):
            base_re[i] = power_re[i] = -table[j, i].real
            base_im[i] = power_im[i] = -table[j, i].imag
        for n in range(len(rows)):
            weight = rows[n, j]
            for i in range(width):
                next_re = power_re[i] * base_re[i] - power_im[i] * base_im[i]
                next_im = power_re[i] * base_im[i] + power_im[i] * base_re[i]
                power_re[i] = next_re
                power_im[i] = next_im
                real[n, i] += weight * next_re
                imaginary[n, i] += weight * next_im
    return real + 1j * imaginary


@compiled
def _bisect(steps: np.ndarray, frequencies: Integers, period: int, first: int, levels: Floats) -> Integers:
    """P(first ≤ S < s) = (s − first + Re Σ steps (z⁻ᶠⁱʳˢᵗ − z⁻ˢ)) / period."""

    def wave(s: int) -> float:
        total = 0.0
        for i in range(len(steps)):
            angle = 2 * math.pi / period * (s % period * frequencies[i] % period)
            total += steps[i].real * math.cos(angle) - steps[i].imag * math.sin(angle)
        return total

    start = wave(first)
    found = np.empty(len(levels), np.int64)
    for k in range(len(levels)):
        low = first
        high = first + period
        while high - low > 1:
            middle = (low + high) // 2
            if middle - first + start - wave(middle) >= levels[k] * period:
                high = middle
            else:
                low = middle
        found[k] = low
    return found


# --------------------
# One event a life: the correction that turns the Poisson generating function into the Bernoulli one.
#
# Given the factors, a life with probability p(Λ) and loss transform f has 1 + u, with u = p (f − 1), where a
# Poisson life has exp(u). So
#
#     G_Bernoulli = G_Poisson × E*[Π (1 + u) exp(−u)],
#
# where under E* factor k is still a gamma variable, multiplied by μₖ = 1/(1 + σₖ² xₖ). The product is 1 to
# first order, so it varies slowly with the factors. One gamma variable T stands for them all in it, and a few
# Gauss nodes integrate over that. Large or likely losses enter the product individually, as they are. For
# the others its logarithm is the series −Σu²/2 + Σu³/3 − …, whose sums need one row over the sizes each.

_BLOCK_CELLS = 500_000


def _gauss_nodes(spread: float) -> tuple[Floats, Floats]:
    """Nodes and weights for the gamma variable with mean 1 and this variance, by Golub and Welsch."""
    if spread < 1e-12:
        return np.ones(1), np.ones(1)
    n = np.arange(2 if spread < 0.01 else 4)
    lower = np.diag(1 + 2 * n * spread) + np.diag(np.sqrt(n * spread * (1 + (n - 1) * spread))[1:], -1)
    nodes, vectors = np.linalg.eigh(lower)
    return nodes, vectors[0] ** 2


class Correction:
    """The Bernoulli transform of one scenario, at the frequencies of a `_UnitCircle`."""

    def __init__(
        self, bernoulli: BernoulliTerms, circle: _UnitCircle, log_poisson: np.ndarray, tilts: np.ndarray
    ) -> None:
        self.bernoulli = bernoulli
        self.circle = circle
        self.tilts = tilts
        self.nodes, chances = _gauss_nodes(bernoulli.spread)
        self.tilt = bernoulli.weights @ tilts
        fixed = len(bernoulli.sizes)
        self.laws = None if bernoulli.pmf is None else circle.transforms(bernoulli.sizes, bernoulli.pmf) - 1
        n = np.arange(2, len(bernoulli.sums) + 1)[:, None]
        terms = circle.power_sums(bernoulli.sizes, bernoulli.sums[1:, :fixed])
        if self.laws is not None:
            terms += np.array([row @ self.laws**k for k, row in enumerate(bernoulli.sums[1:, fixed:], 2)])
        self.terms = terms * np.cumprod(np.tile(-self.tilt, (len(n) + 1, 1)), axis=0)[1:] / -n
        logs = log_poisson + (self.nodes**n).T @ self.terms
        product = np.ones_like(logs)
        for part, u, _ in self._individuals():
            number = bernoulli.individuals.number[part]
            # A few single lives need no logarithm, as their product can neither overflow nor vanish.
            single = (number == 1) & (len(bernoulli.individuals.life) <= 2 * MOST_LARGE)
            total = number @ u
            for row, exact, node in zip(logs, product, self.nodes, strict=True):
                factors = 1 + node * u
                exact *= _off_zero(factors[single]).prod(axis=0)
                row -= node * total
                if not single.all():
                    row += number[~single] @ np.log(_off_zero(factors[~single]))
        # No transform exceeds 1, but a series that is far outside its range can.
        highest = 2.0 - np.log(np.maximum(np.abs(product), 1e-200))
        self.by_node = chances[:, None] * product * np.exp(np.minimum(logs.real, highest) + 1j * logs.imag)

    @property
    def values(self) -> np.ndarray:
        return self.by_node.sum(axis=0)

    def error(self) -> float:
        """An estimate of the largest error of the distribution function: twice what the next terms add."""
        last = np.abs(self.terms[-1]) * self.nodes[-1] ** (len(self.terms) + 1)
        before = np.abs(self.terms[-2])
        of_series = last * np.minimum(last / np.maximum(before, 1e-300), 1)
        of_one_variable = np.abs(self.terms[0]) * (
            self.bernoulli.scatter @ np.abs(self.tilts - self.tilt) ** 2
        )
        of_transform = np.abs(self.values) * (of_series + of_one_variable)
        return 2 * self.circle.cdf_error(of_transform) + self.bernoulli.capped

    def contributions(self, payoff: np.ndarray) -> tuple[Floats, Floats, Floats]:
        """E[L φ(S)] in units, for the φ whose `_UnitCircle.payoff_weights` is ``payoff``.

        A life in the series has Σₖ mₖ first[kind, k] + Σₙ qⁿ⁺² later[kind, n]. The third result is for the
        individuals. Each life's own term is taken out of the transform by 1/(1 + u) = 1 − u + u² − …
        """
        bernoulli = self.bernoulli
        weighted = self.by_node * self.nodes[:, None] * payoff
        first = self._by_kind(weighted.sum(axis=0) * self.tilts, 0)
        later = [
            self._by_kind(((-self.nodes) ** n @ weighted * self.tilt ** (n + 1))[None], n)[:, 0]
            for n in range(1, len(bernoulli.sums))
        ]
        own = np.zeros(len(bernoulli.individuals.life))
        for part, u, lost in self._individuals(with_losses=True):
            for row, node in zip(weighted, self.nodes, strict=True):
                own[part] += bernoulli.individuals.number[part] * (lost / _off_zero(1 + node * u) @ row).real
        return first, np.transpose(later), own

    def _by_kind(self, rows: np.ndarray, power: int) -> Floats:
        """Σ over the frequencies of row × E[Y z^Y] × (f − 1)^power, as (kind, row)."""
        bernoulli = self.bernoulli
        found = bernoulli.sizes[:, None] * self.circle.differences(rows, bernoulli.sizes, power).T
        if self.laws is None:
            return found
        of_laws = self.circle.transforms(bernoulli.sizes, bernoulli.moment) * self.laws**power @ rows.T
        return np.vstack([found, of_laws.real])

    def _individuals(self, with_losses: bool = False) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For a block of the individuals: u at T = 1, and Σ p E[Y z^Y], as (life, frequency)."""
        bernoulli = self.bernoulli
        individuals = self.bernoulli.individuals
        step = max(1, _BLOCK_CELLS // len(self.tilt))
        columns = individuals.below.shape[1]
        for start in range(0, len(individuals.life), step):
            part = slice(start, start + step)
            by_cause = bernoulli.loadings @ self.tilts
            u: Any = 0.0
            lost: Any = 0.0
            for column in range(columns):
                causes = slice(None) if columns == 1 else slice(column, column + 1)
                p = bernoulli.individual_rates[part, causes] @ by_cause[causes]
                below = individuals.below[part, column]
                up = individuals.up[part, column]
                law = individuals.law[part, column]
                lower = self.circle.powers(below)
                step_up = up[:, None] * self.circle.powers(np.ones(1, np.int64))
                f = lower * (1 - up[:, None] + step_up)
                if self.laws is not None:
                    f[law >= 0] = 1 + self.laws[law[law >= 0]]
                u = u + p * (f * individuals.present[part, None] - 1)
                if with_losses:
                    sized = below[:, None] * f + lower * step_up
                    if self.laws is not None:
                        sized[law >= 0] = self.circle.transforms(bernoulli.sizes, bernoulli.moment)[
                            law[law >= 0]
                        ]
                    lost = lost + p * sized
            yield part, u, lost


def _off_zero(x: np.ndarray) -> np.ndarray:
    return np.where(x == 0, 1e-100, x)


# --------------------
# The engine.

_NEGLIGIBLE = 1e-17
# A bound on the absolute error of the distribution function, which rounding in the transform causes.
_NOISE = 1e-12
_TABLE_CELLS = 4_000_000
_FAR_APART = 2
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


@compiled
def _log_factors_by_draw(x: np.ndarray, variances: Floats) -> np.ndarray:
    found = np.empty((len(x), x.shape[2]), np.complex128)
    for draw in range(len(x)):
        found[draw] = _log_factors(x[draw], variances[draw])
    return found


class Extent(NamedTuple):
    """Of some draws: each one's lowest and highest total, their `_lower` bound, and all their sizes."""

    ends: list[tuple[float, float]]
    floor: Compound
    sizes: Integers

    @classmethod
    def of(cls, draws: list[list[Compound]]) -> Extent:
        ends = [(min(tail_bound(c, -1) for c in each), max(tail_bound(c) for c in each)) for each in draws]
        compounds = [compound for each in draws for compound in each]
        return cls(ends, reduce(_lower, map(_damping, compounds)), _union([c.sizes for c in compounds]))

    @classmethod
    def of_stack(cls, stack: Compound) -> Extent:
        floor = stack._replace(rates=stack.rates.min(axis=0), variances=stack.variances.max(axis=0))
        return cls(list(zip(tail_bound(stack, -1), tail_bound(stack), strict=True)), floor, stack.sizes)


@dataclass(frozen=True, eq=False)
class Fourier:
    """The engine for losses of any sign. Its results hold G on the `circle` until `to_pmf`."""

    circle: _UnitCircle
    firsts: Integers
    last: int | None

    @classmethod
    def plan(
        cls, extents: list[Extent], moves: Floats, unit: float, last: int | None
    ) -> Fourier | FourierByDraw:
        """Find a period that holds every draw once it is moved, and the frequencies that matter."""
        floor = reduce(_lower, (e.floor for e in extents))
        sizes = _union([e.sizes for e in extents])
        low, high = np.concatenate([extent.ends for extent in extents]).T
        points = check_points((high + np.ceil(moves)).max() - (low + np.floor(moves)).min() + 1, unit)
        firsts = low.astype(np.int64)
        own = int((high - low).max()) + 1
        if last is None and points > _FAR_APART * own:
            return FourierByDraw(cls._pruned(floor, sizes, firsts, own, None))
        return cls._pruned(floor, sizes, firsts, points, last)

    @classmethod
    def on_grid(cls, compounds: list[Compound], first: int, points: int) -> Fourier:
        """For one draw whose grid is known."""
        return cls._pruned(reduce(_lower, compounds), compounds[0].sizes, np.array([first]), points, None)

    @classmethod
    def _pruned(
        cls, floor: Compound, sizes: Integers, firsts: Integers, points: int, last: int | None
    ) -> Fourier:
        period = scipy.fft.next_fast_len(points, real=True)
        bound = np.zeros(period // 2 + 1)
        for rates, variance in zip(floor.rates, np.maximum(floor.variances, 1e-100), strict=True):
            if rates.any():
                bound -= np.log1p(variance * exponent_of(floor.sizes, rates, period).real.clip(0)) / variance
        frequencies = np.flatnonzero(bound > math.log(_NEGLIGIBLE))
        # In processor cycles: a cell of the table to make and to use, against a point of a transform.
        cells = len(sizes) * len(frequencies)
        uses = len(firsts) * len(floor.rates)
        table = None
        if cells <= _TABLE_CELLS and cells * (80 / uses + 0.5) < 20 * period:
            table = _one_minus_z(np.outer(sizes % period, frequencies), period)
        return cls(_UnitCircle(period, frequencies, sizes, table), firsts, last)

    def evaluate(self, compounds: list[Compound], draw: int) -> Probabilities:
        values = np.zeros(len(self.circle.frequencies), complex)
        error = 0.0
        for compound in compounds:
            if compound.bernoulli is None:
                values += compound.probability * self._transform(compound)
            else:
                correction = self.corrected(compound)
                values += compound.probability * correction.values
                error += compound.probability * correction.error()
        limits = reduce(
            Limits.joined, (each.bernoulli.limits if each.bernoulli else Limits() for each in compounds)
        )
        return self._probs(values, draw)._replace(error=error, limits=limits)

    def evaluate_stack(self, stack: Compound, draws: range) -> list[Probabilities]:
        """`evaluate` for the compound of many draws."""
        if self.circle.table is None or not stack.rates.size:
            each = zip(stack.rates, stack.variances, strict=True)
            values: Any = [self._transform(stack._replace(rates=rates, variances=v)) for rates, v in each]
        else:
            x = self.circle.exponents(stack.sizes, stack.rates.reshape(-1, len(stack.sizes)))
            values = np.exp(
                _log_factors_by_draw(x.reshape(*stack.variances.shape, -1), stack.variances.copy())
            )
        return list(map(self._probs, values, draws))

    def corrected(self, compound: Compound) -> Correction:
        assert compound.bernoulli is not None
        x = self._exponents(compound)
        log_poisson = _log_factors(x, compound.variances.copy())
        tilts = 1 / (1 + compound.variances[:, None] * x)
        return Correction(compound.bernoulli, self.circle, log_poisson, tilts)

    def raised(self, compound: Compound, draw: int) -> Probabilities:
        """g, and below it for each factor the distribution with that factor's shape raised by one."""
        check_points(self.circle.period * len(compound.rates) / 4, 1.0)
        x = self._exponents(compound)
        variances = compound.variances[:, None]
        values = np.exp(_log_factors(x, compound.variances.copy()))
        return self.to_pmf(self._probs(np.vstack([values, values / (1 + variances * x)]), draw))

    def quantiles(self, probs: Probabilities, levels: Floats) -> Floats | None:
        """In units, where so few frequencies matter that finding them needs no transform."""
        if self._direct(probs, 100 * levels.size) and np.all(np.abs(levels - 0.5) < 0.5 - 1e-8):
            found = self.circle.quantiles(probs.values, probs.first, levels.ravel())
            return np.clip(found.astype(float), *probs.limits).reshape(levels.shape)
        return None

    def cdf(self, draws: list[Probabilities], units: Floats) -> Floats | None:
        """Likewise P(S ≤ units), which are (draw, amount)."""
        if not all(self._direct(probs, 10 * units.shape[1]) for probs in draws) or np.isnan(units).any():
            return None
        if units.size * len(self.circle.frequencies) > _TABLE_CELLS:
            return None
        firsts = np.array([probs.first for probs in draws])
        ends = np.clip(np.floor(units + 1e-9) + 1, firsts[:, None], firsts[:, None] + self.circle.period)
        values = np.array([probs.values for probs in draws])
        return self.circle.below(values, firsts, ends.astype(np.int64)).clip(0, 1)

    def _direct(self, probs: Probabilities, sums: int) -> bool:
        exact = self.last is None and probs.error < _NOISE * 1e6 and not probs.unresolved
        return exact and sums * len(probs.values) < self.circle.period

    def mixed(self, draws: list[Probabilities], weights: Floats, moves: Floats) -> Probabilities:
        """Σ weight × draw, with its move in units added to each total, rounded stochastically."""
        values = np.array([probs.values for probs in draws])
        whole, up = np.divmod(moves, 1)
        if moves.any():
            values *= self.circle.powers(whole.astype(np.int64))
        stay, rise = np.array([weights * (1 - up), weights * up]) @ values
        values = stay + rise * self.circle.powers(np.ones(1, np.int64))[0]
        return Probabilities.mixture(draws, weights, moves)._replace(values=values)

    def add(self, a: Probabilities, b: Probabilities) -> Probabilities:
        return a.joined(b, a.values + b.values)

    def to_pmf(self, probs: Probabilities) -> Probabilities:
        """From the transform to the probabilities."""
        pmf = _from(self.circle.inverse(probs.values), probs.first)
        if probs.error:
            pmf = _non_negative(pmf)
        probs = probs._replace(values=np.maximum(pmf, 0.0, out=pmf)).within_limits()
        pmf = probs.values
        if self.last is None:
            return probs
        kept = max(self.last + 1 - probs.first, 0)
        above = probs.above + float(pmf[kept:].sum())
        values = pmf[:kept] if kept else np.zeros(1)
        return probs._replace(first=min(probs.first, self.last), values=values, above=above)

    def _probs(self, values: np.ndarray, draw: int) -> Probabilities:
        return Probabilities(int(self.firsts[draw]), values, under=TAIL_MASS, above=TAIL_MASS, noise=_NOISE)

    def _transform(self, compound: Compound) -> np.ndarray:
        if self.circle.table is not None:
            return np.exp(_log_factors(self._exponents(compound), compound.variances.copy()))
        # A factor at a time, as each may take as much memory as the grid.
        compound = occurring(compound)
        absences = compound.absent + np.zeros(len(compound.rates))
        total = np.zeros(len(self.circle.frequencies), complex)
        for row, variance, absent in zip(compound.rates, compound.variances, absences, strict=True):
            if row.any() or absent:
                x = self.circle.exponents(compound.sizes, row[None]) + absent
                total += _log_factors(x, np.array([variance]))
        return np.exp(total)

    def _exponents(self, compound: Compound) -> np.ndarray:
        return self.circle.exponents(compound.sizes, compound.rates) + np.reshape(compound.absent, (-1, 1))


@dataclass(frozen=True, eq=False)
class FourierByDraw(PmfEngine):
    """For draws that lie far apart: the period need hold only one, and they are added as probabilities."""

    fourier: Fourier

    @property
    def circle(self) -> _UnitCircle:
        return self.fourier.circle

    def evaluate(self, compounds: list[Compound], draw: int) -> Probabilities:
        return self.fourier.to_pmf(self.fourier.evaluate(compounds, draw))

    def evaluate_stack(self, stack: Compound, draws: range) -> list[Probabilities]:
        spectra = self.fourier.evaluate_stack(stack, draws)
        pmfs = self.circle.inverse(np.array([probs.values for probs in spectra])).clip(0)
        return [
            probs._replace(values=_from(pmf, probs.first)) for probs, pmf in zip(spectra, pmfs, strict=True)
        ]

    def raised(self, compound: Compound, draw: int) -> Probabilities:
        return self.fourier.raised(compound, draw)


def _from(periodic: Floats, first: int) -> Floats:
    """One period that begins at ``first``. `np.roll` takes five times as long."""
    first %= periodic.shape[-1]
    return np.concatenate([periodic[..., first:], periodic[..., :first]], axis=-1)


def _non_negative(pmf: Floats) -> Floats:
    """Without the correction's slightly negative values, and with the same total mass."""
    below = np.cumsum(pmf)
    lowest_after = np.minimum.accumulate(below[::-1])[::-1]
    return np.diff(np.clip((np.maximum.accumulate(below) + lowest_after) / 2, 0, below[-1]), prepend=0.0)


def _union(sizes: list[Integers]) -> Integers:
    return sizes[0] if all(each is sizes[0] for each in sizes) else np.unique(np.concatenate(sizes))


def _damping(compound: Compound) -> Compound:
    """The intensities by which |G| falls. A Bernoulli life has p (1 − p), and in a bad year somewhat less."""
    if compound.bernoulli is None:
        return compound
    return compound._replace(rates=compound.rates * compound.bernoulli.mean_survival * 0.8)


def _lower(a: Compound, b: Compound) -> Compound:
    """The lower intensities and the higher variances of two draws."""
    if a.sizes is b.sizes:
        sizes = a.sizes
        rates = np.minimum(a.rates, b.rates)
    else:
        sizes, i, j = np.intersect1d(a.sizes, b.sizes, assume_unique=True, return_indices=True)
        rates = np.minimum(a.rates[:, i], b.rates[:, j])
    return Compound(sizes, rates, np.maximum(a.variances, b.variances), probability=1.0)
