"""A simulated population and a sample book, for trying the package without data.

The estimates are those published by Hirz, Schmock and Shevchenko, "Actuarial Applications and Estimation
of Extended CreditRisk+" (2017), for Australia.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

from mortality_ppl.common.randomness import draw_deaths, draw_factors
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.policies import Policies
from mortality_ppl.data.readers.policies import read_policies
from mortality_ppl.model import formulas

# Posterior means of σ. "other" is idiosyncratic.
_SIGMA = {
    "circulatory": 0.0300,
    "digestive": 0.0728,
    "endocrine": 0.0346,
    "external": 0.1049,
    "genitourinary": 0.0245,
    "infectious": 0.0812,
    "mental": 0.1591,
    "neoplasms": 0.0173,
    "nervous": 0.0557,
    "other": 0.0,
    "respiratory": 0.0670,
}
# Weights in thousandths: (female, male) × (ages 60-64, 80-84) × (2011, 2031).
_WEIGHTS = {
    "circulatory": (140, 60, 342, 149, 228, 116, 325, 173),
    "digestive": (31, 24, 34, 23, 41, 36, 27, 20),
    "endocrine": (38, 37, 51, 68, 44, 62, 47, 77),
    "external": (35, 32, 24, 23, 56, 62, 26, 28),
    "genitourinary": (9, 5, 29, 26, 8, 8, 28, 25),
    "infectious": (14, 20, 17, 24, 14, 25, 15, 22),
    "mental": (12, 32, 62, 155, 13, 27, 41, 105),
    "neoplasms": (592, 648, 263, 303, 499, 547, 324, 378),
    "nervous": (36, 51, 54, 80, 29, 52, 45, 61),
    "other": (22, 23, 23, 24, 18, 28, 15, 18),
    "respiratory": (72, 69, 100, 126, 51, 36, 106, 92),
}
_SEXES = ("female", "male")
_AGES = np.arange(50, 90, 5)
_MIDDLE_AGES = np.append(_AGES[:-1] + 2, 90)
# Gompertz's law in 2011, (female, male). With the improvement, these give the paper's cohort life
# expectancies at 60 and 80 in 2013.
_RATE_AT_60 = np.array([0.00448, 0.00785])
_SLOPE = np.array([0.1162, 0.1059])
_IMPROVEMENT = -0.02
_PANDEMIC = {2020: 0.07, 2021: 0.09, 2022: 0.06}  # the share of extra deaths


def simulate_population(
    *,
    seed: int | None = None,
    years: tuple[int, int] = (1987, 2011),
    causes: Sequence[str] | None = None,
    population: float = 7_000_000,
    wandering: bool = False,
) -> MortalityData:
    """Simulated deaths of both sexes at ages 50-54 to 85+, from the paper's model and estimates.

    Parameters
    ----------
    seed
        The same seed gives the same deaths.
    years
        The first and the last, within 1950 to 2100.
    causes
        The causes to keep apart; the rest become "other", which has no common factor. By default all ten:
        circulatory, digestive, endocrine, external, genitourinary, infectious, mental, neoplasms, nervous
        and respiratory.
    population
        Person-years in each year, over all sexes and ages.
    wandering
        Give the death rate and the causes' shares stochastic trends, and add a pandemic from 2020 as
        the cause "covid19".

    Returns
    -------
    MortalityData
        Deaths (year, sex, age, cause) and exposure (year, sex, age), marked as simulated.

    Examples
    --------
    >>> mp.simulate_population(seed=1, years=(2015, 2024), causes=["neoplasms"], wandering=True).deaths.shape
    (10, 2, 8, 3)
    """
    if np.shape(years) != (2,) or not 1950 <= years[0] <= years[1] <= 2100:
        raise ValueError(f"years must be (first, last) within 1950 to 2100, not {years!r}")
    if not 0 < population < np.inf:
        raise ValueError(f"population must be above 0, not {population!r}")
    if isinstance(causes, str):
        causes = [causes]
    chosen = _SIGMA if causes is None else causes
    if unknown := [cause for cause in chosen if cause not in _SIGMA]:
        raise ValueError(f"the causes {unknown} are not among {list(_SIGMA)}")
    kept = sorted({*chosen, "other"})
    merging = np.array([[(cause if cause in kept else "other") == name for name in kept] for cause in _SIGMA])

    calendar = np.arange(years[0], years[1] + 1)
    pyramid = np.exp(-(((_AGES - 45) / 30) ** 2)) * np.ones((len(calendar), len(_SEXES), 1))
    exposure = population * pyramid / pyramid[0].sum()
    expected = (exposure * _rates(calendar, _MIDDLE_AGES))[..., None] * (_weights(calendar) @ merging)
    rng = np.random.default_rng(seed)
    factors = draw_factors(rng, np.tile([_SIGMA[cause] ** 2 for cause in kept], (len(calendar), 1)))
    expected = expected * factors[:, None, None, :]
    if wandering:
        expected, kept = _with_stochastic_trends(rng, expected, kept, calendar)
    deaths, _ = draw_deaths(rng, expected)

    widths = np.append(np.diff(_AGES), np.inf)
    grid = {"year": calendar, "sex": list(_SEXES), "age": _AGES, "age_width": ("age", widths)}
    return MortalityData(
        xr.DataArray(deaths.astype(float), {**grid, "cause": kept}, ("year", "sex", "age", "cause")),
        xr.DataArray(exposure, grid, ("year", "sex", "age")),
        simulated=True,
    )


def simulate_policies(n: int, *, seed: int | None = None, pensions: float = 0.0) -> Policies:
    """A simulated book of ``n`` term policies at ages 50 to 79.

    Benefits are log-normal around 100,000, in steps of 10,000 up to 1,000,000; terms are 5 to 20 years.

    Parameters
    ----------
    n
        The number of policies.
    seed
        The same seed gives the same book.
    pensions
        This share of them are instead pensions at ages 60 to 84 of a tenth as much a year, paid monthly and
        rising by 2%. Half of those have a spouse who inherits 60%.

    Returns
    -------
    Policies
        One row for each policy.

    Examples
    --------
    >>> len(mp.simulate_policies(100, seed=1, pensions=0.5).table)
    100
    """
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be a whole number of at least 1, not {n!r}")
    if not 0 <= pensions <= 1:
        raise ValueError(f"pensions must be a share from 0 to 1, not {pensions!r}")
    rng = np.random.default_rng(seed)
    table: dict[str, Any] = {
        "id": [f"simulated-{number}" for number in range(1, n + 1)],
        "sex": rng.choice(_SEXES, n),
        "age": rng.triangular(50, 50, 80, n).astype(int),
        "benefit": 10_000 * np.clip(np.rint(rng.lognormal(np.log(10), 0.6, n)), 1, 100),
        "term": rng.integers(5, 21, n),
        "product": "term",
    }
    if pensions:
        retired = np.arange(n) < round(pensions * n)
        age = rng.uniform(60, 85, n).round(1)
        married = retired & (rng.random(n) < 0.5)
        table |= {
            "age": np.where(retired, age, table["age"]),
            "benefit": table["benefit"] / np.where(retired, 10, 1),
            "term": np.where(retired, np.nan, table["term"]),
            "product": np.where(retired, "annuity", "term"),
            "frequency": np.where(retired, 12, 1),
            "escalation": 0.02 * retired,
            "spouse_sex": np.where(married, np.where(table["sex"] == "male", "female", "male"), ""),
            "spouse_age": np.where(married, np.round(age + rng.integers(-4, 5, n), 1), np.nan),
            "spouse_share": 0.6 * married,
        }
    return read_policies(pd.DataFrame(table))


def _with_stochastic_trends(
    rng: np.random.Generator, expected: np.ndarray, causes: list[str], years: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The level and each cause take random steps, on slopes that drift."""

    def walks(count: int, step: float, turn: float) -> np.ndarray:
        slopes = signal.lfilter([1], [1, -0.9], rng.normal(0, turn, (len(years), count)), axis=0)
        return np.cumsum(slopes + rng.normal(0, step, slopes.shape), axis=0)[:, None, None]

    moved = expected * np.exp(walks(len(causes), 0.015, 0.004))
    total = expected.sum(axis=-1, keepdims=True) * np.exp(walks(1, 0.008, 0.002))
    moved *= total / moved.sum(axis=-1, keepdims=True)
    fading = 0.6 ** np.maximum(years - max(_PANDEMIC), 0)
    excess = np.interp(years, list(_PANDEMIC), list(_PANDEMIC.values()), left=0) * fading
    if not excess.any():
        return moved, causes
    names = sorted([*causes, "covid19"])
    # Each wave has a size of its own, and falls on the sexes and ages in its own way.
    size, by_sex, by_age = rng.normal(0, [0.25, 0.1, 0.2], (len(years), 3)).T[..., None, None]
    shape = np.exp(size + (0.1 + by_sex) * [[-1], [1]] + by_age * np.linspace(-1, 1, len(_AGES)))
    covid = excess[:, None, None] * shape * total[..., 0]
    moved *= np.exp(excess[:, None] * rng.normal(0, 0.3, (len(years), len(causes))))[:, None, None]
    return np.insert(moved, names.index("covid19"), covid, axis=-1), names


def _clock(years: np.ndarray) -> np.ndarray:
    return formulas.arctan_clock(years, zeta=1986, eta=1 / 150, t0=2011)


def _rates(years: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """m as (year, sex, age). The link is exp(x)/2 at low rates, so a linear α is Gompertz's law."""
    alpha = formulas.laplace_quantile(_RATE_AT_60)[:, None] + _SLOPE[:, None] * (ages - 60)
    return np.exp(formulas.log_laplace_cdf(alpha + _IMPROVEMENT * _clock(years)[:, None, None]))


def _weights(years: np.ndarray) -> np.ndarray:
    """w as (year, sex, age, cause): log weights are linear in the clock, and in age from 60 to 80."""
    table = np.log([_WEIGHTS[cause] for cause in _SIGMA]).T.reshape(2, 2, 2, -1)
    share = np.clip((_AGES - 60) / 20, 0, 1)[:, None, None]
    by_age = (1 - share) * table[:, :1] + share * table[:, 1:]
    time = (_clock(years) / _clock(np.array(2031)))[:, None, None, None]
    scores = (1 - time) * by_age[:, :, 0] + time * by_age[:, :, 1]
    return np.exp(formulas.log_softmax(scores - scores[..., :1]))
