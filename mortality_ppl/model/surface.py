"""Death rates and cause weights from parameter values, symbolic or sampled."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from mortality_ppl.model.arrays import Array
from mortality_ppl.model.design import Design
from mortality_ppl.model.formulas import log_laplace_cdf, log_weights

TERM, LATER_TERM, LATER_YEAR = "added_term", "added_term_ahead", "year_ahead"
"""In a posterior: the term that a user added to the graph, and its values after the data."""

_CHUNK = 2**20  # cells times draws held at once


def log_rate(design: Design, values: Mapping[str, Array], effect: Array, years: np.ndarray) -> Array:
    """log m = log F(α + effect + γ), ending in (year, sex, age).

    Cohorts born before or after those in the data take the nearest one's γ.
    """
    predictor = values["alpha"][..., None, :, :] + effect + np.zeros((len(years), 1, 1))
    if design.spec.cohort:
        born = np.clip(years[:, None, None] - design.data.deaths.age.values, *design.cohorts[[0, -1]])
        predictor = predictor + values["gamma"][..., (born - design.cohorts[0]).astype(int)]
    return log_laplace_cdf(predictor)


def log_weight(design: Design, values: Mapping[str, Array], more: Array, years: np.ndarray) -> Array:
    """log w, ending in (year, sex, age, cause). ``more``, unless None, is added to the causes' scores."""
    if not design.contrasts:
        return np.zeros((len(years), 1, 1, 1))
    bend = [values[name][..., None, None, None, :] for name in ("phi", "psi") if name in values]
    clock = design.weight_clock(years[:, None, None, None].astype(float), *bend)
    scores = values["u"][..., None, :, :, :] + values["v"][..., None, :, :, :] * clock
    return log_weights(scores, design.placement, more)


def symbolic_surface(design: Design, values: Mapping[str, Array], added: Array) -> tuple[Array, Array]:
    """In the graph: log m (year, sex, age), and log w, which broadcasts to (year, sex, age, cause)."""
    rate = log_rate(design, values, design.trend.effect(values) + added, design.years)
    return rate, log_weight(design, values, design.shares.scores(values), design.years)


class Surface:
    """The rates and weights of some draws, in any years. It keeps the futures that it has simulated."""

    def __init__(self, design: Design, posterior: xr.Dataset, random_years: float = np.inf) -> None:
        self._design, self._effects = design, design.trend.project(posterior, random_years)
        self._values = {str(name): variable.values for name, variable in posterior.data_vars.items()}
        self._scores = design.shares.project(posterior, random_years)
        self._leading = (posterior.sizes["chain"], posterior.sizes["draw"])
        self._terms = [posterior[name] for name in (TERM, LATER_TERM) if name in posterior]

    def rates(self, years: np.ndarray) -> np.ndarray:
        """m as (chain, draw, year, sex, age)."""
        effect = self._effects(years)
        for term in self._terms:
            place = term.indexes[term.dims[2]].get_indexer(years)
            effect = effect + term.values[:, :, place] * (place >= 0)[:, None, None]
        return np.exp(log_rate(self._design, self._values, effect, years))

    def weights(self, years: np.ndarray) -> np.ndarray:
        """w as (chain, draw, year, sex, age, cause)."""
        shape = (*self._leading, len(years), *self._design.data.deaths.shape[1:])
        return np.exp(
            np.broadcast_to(log_weight(self._design, self._values, self._scores(years), years), shape)
        )


def expected_deaths(design: Design, posterior: xr.Dataset) -> Iterator[np.ndarray]:
    """E m w as (chain, draw, year, sex, age, cause), 0 where masked, a few draws at a time."""
    _, seen, exposure = design.counts
    step = max(1, _CHUNK // (seen.size * posterior.sizes["chain"]))
    for first in range(0, posterior.sizes["draw"], step):
        surface = Surface(design, posterior.isel(draw=slice(first, first + step)))
        expected = surface.weights(design.years)
        expected *= (exposure * surface.rates(design.years))[..., None]
        expected *= seen
        yield expected


def expected_by_factor(design: Design, posterior: xr.Dataset) -> np.ndarray:
    """ρ, the expected deaths over sexes and ages: (chain, draw, year, factor)."""
    parts = [expected.sum(axis=(-3, -2)) @ design.loading for expected in expected_deaths(design, posterior)]
    return np.concatenate(parts, axis=1)
