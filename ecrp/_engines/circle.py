"""Sums over the sizes of losses at some points z of the unit circle, and the way back to probabilities."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from ecrp._checks import Floats, Integers
from ecrp._compiling.cache import compiled


def shortfall(sizes: Integers, rates: Floats, period: int) -> np.ndarray:
    """One factor's x = Σⱼ λ[j] (1 − zʲ) at every frequency."""
    transform = scipy.fft.rfft(np.bincount(sizes % period, rates, minlength=period))
    return transform[0].real - transform


def one_less(steps: Any, period: int) -> np.ndarray:
    """1 − exp(−2πi steps / period), with no cancellation near 0."""
    angle = 2 * np.pi / period * ((steps + period // 2) % period - period // 2)
    return 2 * np.sin(angle / 2) ** 2 + 1j * np.sin(angle)


@dataclass(frozen=True, eq=False)
class Circle:
    """z = exp(−2πi frequency / period).

    `table` holds 1 − zʲ for these `sizes`, as (size, frequency), where a product is cheaper than a transform.
    """

    period: int
    frequencies: Integers
    sizes: Integers
    table: np.ndarray | None

    def turns(self, sizes: Integers) -> np.ndarray:
        """zʲ as (size, frequency)."""
        steps = np.outer(sizes % self.period, self.frequencies)
        if 4 * steps.size > self.period:
            return self._roots[steps % self.period]
        return 1 - one_less(steps, self.period)

    @cached_property
    def _roots(self) -> np.ndarray:
        return 1 - one_less(np.arange(self.period), self.period)

    def shortfalls(self, sizes: Integers, rates: Floats) -> np.ndarray:
        """x as (row of ``rates``, frequency)."""
        if self.table is None:
            return np.array([shortfall(sizes, row, self.period)[self.frequencies] for row in rates])
        return (self._over_table(sizes, rates) @ self.table.view(np.float64)).view(complex)

    def transforms(self, sizes: Integers, columns: Any) -> np.ndarray:
        """Σⱼ column[j] zʲ for each column of a sparse matrix."""
        rows = columns.T.toarray()
        return rows.sum(axis=1, keepdims=True) - self.shortfalls(sizes, rows)

    def power_sums(self, sizes: Integers, rows: Floats) -> np.ndarray:
        """Σⱼ rows[n − 2, j] (zʲ − 1)ⁿ for n from 2."""
        if self.table is not None:
            return _power_sums(self.table, np.ascontiguousarray(self._over_table(sizes, rows)))
        found = []
        for n, row in enumerate(rows, 2):
            spread = np.outer(_binomials(n), row).ravel()
            found.append(-shortfall(np.outer(np.arange(n + 1), sizes).ravel(), spread, self.period))
        return np.array(found)[:, self.frequencies]

    def against(self, payoff: Floats, first: int) -> np.ndarray:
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

    def below(self, values: np.ndarray, first: int, ends: Integers) -> Floats:
        """P(first ≤ S < end) for each end, by the sum that `_bisect` uses."""
        waves = (np.conj(self.turns(np.append(first, ends)))[:, 1:] @ self._steps(values)).real
        return (ends - first + waves[0] - waves[1:]) / self.period

    def _steps(self, values: np.ndarray) -> np.ndarray:
        return values[1:] * self._summing

    @cached_property
    def _summing(self) -> np.ndarray:
        return self._doubling[1:] / np.conj(one_less(self.frequencies[1:], self.period))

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
