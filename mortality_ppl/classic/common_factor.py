"""Li and Lee's two steps of estimation, for one sex and cause. Counts are 0 where they are masked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mortality_ppl.classic.bilinear import FEWEST_DEATHS, least_squares, maximum_likelihood, sparse_ages

_PRIOR_DEATHS = 10  # the weight of the group's age pattern in the level of a sparse age
FEWEST_A_YEAR = 5  # deaths at an age that takes part in a population's own term
_FEWEST_PAIRS = 4  # of successive years, for an AR(1)


class Common(NamedTuple):
    """a (population, age), B (age) and K (year). ``sparse`` (population, age) marks borrowed levels."""

    a: np.ndarray
    b: np.ndarray
    kappa: np.ndarray
    sparse: np.ndarray
    settled: bool

    @property
    def log_rates(self) -> np.ndarray:
        """(population, year, age)."""
        return self.a[:, None] + np.outer(self.kappa, self.b)


class Own(NamedTuple):
    """One population's change of level (age), b (age) and κ (year). κ is NaN where it has no estimate."""

    a: np.ndarray
    b: np.ndarray
    kappa: np.ndarray
    settled: bool = True


def common_term(deaths: np.ndarray, exposure: np.ndarray, ages: np.ndarray) -> Common:
    """aᵢ(x) + B(x) K(t), from (population, year, age).

    With a level for each population, K does not jump where one's data start or end.
    """
    seen = exposure.any(axis=(0, 2))
    used = ~sparse_ages(deaths.sum(axis=0))
    b = np.zeros(len(ages))
    kappa = np.zeros(len(seen))
    settled = True
    if used.any():
        counts = deaths[:, seen][..., used]
        lives = exposure[:, seen][..., used]
        a, shape, index = least_squares(_crude(counts.sum(axis=0), lives.sum(axis=0)))
        start = (np.tile(a, (len(deaths), 1)), shape[None], index[None])
        _, shape, index, settled = maximum_likelihood(counts, lives, *start)
        b = np.interp(ages, ages[used], shape[0])
        kappa = np.interp(np.arange(len(seen)), np.flatnonzero(seen), index[0])
    died = deaths.sum(axis=1)
    lived = (exposure * np.exp(np.outer(kappa, b))).sum(axis=1)
    return Common(_levels(died, lived), b, kappa, died < FEWEST_DEATHS, settled)


def own_term(deaths: np.ndarray, expected: np.ndarray) -> Own:
    """a(x) + b(x) κ(t) in the ratio of ``deaths`` to those ``expected`` of the common term: (year, age).

    b has length 1. It is 0 at ages with few deaths, and at all ages if the term is no more than noise.
    """
    own = Own(np.zeros(deaths.shape[1]), np.zeros(deaths.shape[1]), np.full(len(deaths), np.nan))
    known = expected > 0
    used = ~sparse_ages(deaths) & (deaths.sum(axis=0) >= FEWEST_A_YEAR * known.sum(axis=0))
    seen = known[:, used].any(axis=1)
    if (seen[1:] & seen[:-1]).sum() < _FEWEST_PAIRS:
        return own
    expected = expected[seen][:, used]
    deaths = deaths[seen][:, used]
    deaths = np.where((deaths == 0) & (expected > 0), 0.5, deaths)  # or else κ could fall for ever
    weights = np.sqrt(expected.mean(axis=0))
    a, b, kappa = least_squares(_crude(deaths, expected) * weights)
    a, b, kappa, settled = maximum_likelihood(deaths, expected, a / weights, b / weights, kappa)
    level = np.log(deaths.sum(axis=0) / expected.sum(axis=0))
    gain = 2 * (deaths * (a + np.outer(kappa, b) - level)).sum()  # both fits keep each age's total
    # The best such term of pure noise lowers the deviance by about (√years + √ages)², and seldom by more.
    if gain < np.sqrt(deaths.shape).sum() ** 2:
        return own
    length = np.linalg.norm(b)
    own.a[used] = a
    own.b[used] = b / length
    own.kappa[seen] = kappa * length
    return own._replace(settled=settled)


def _crude(deaths: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Log rates (year, age) to start from. A masked cell takes its age's mean."""
    logs = np.log(np.maximum(deaths, 0.5) / np.where(exposure > 0, exposure, np.nan))
    return np.where(np.isnan(logs), np.nanmean(logs, axis=0), logs)


def _levels(died: np.ndarray, lived: np.ndarray) -> np.ndarray:
    """log(died / lived), as (population, age). A sparse age leans on the group's age pattern."""
    group = np.maximum(died.sum(axis=0), 0.5) / lived.sum(axis=0)
    ratio = (died.sum(axis=1) + 1) / (lived @ group + 1)
    weight = np.where(died < FEWEST_DEATHS, _PRIOR_DEATHS, 0)
    return np.log((died + weight) / (lived + weight / np.outer(ratio, group)))
