"""Deaths beside their fitted means: residuals, and the same for tables simulated from the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import scipy.special
import xarray as xr

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed, draw_deaths
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.matching import last_observed, mean_expected
from mortality_ppl.model.design import Design
from mortality_ppl.model.surface import expected_deaths
from mortality_ppl.notes import keeps_notes
from mortality_ppl.projection.base import require_checkable
from mortality_ppl.projection.by_population import for_each_population

_REPLICATES = 399


class _Totals(NamedTuple):
    """Observed and expected deaths as (year, cause)."""

    deaths: np.ndarray
    expected: np.ndarray


class _Replicated(NamedTuple):
    """A statistic of the data and of a simulated table, with the draws along the first axis."""

    observed: np.ndarray
    simulated: np.ndarray


@dataclass(frozen=True, eq=False)
class Fitted:
    """Deaths and their mean ρ as (year, sex, age, cause), both 0 where masked, and σ² by cause."""

    design: Design
    deaths: np.ndarray
    expected: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> Fitted:
        """The data at the posterior means."""
        require_checkable(fit, "A check or a residual")
        variance = fit.variances().values.mean(axis=(0, 1))
        expected = mean_expected(fit)
        if not (np.isfinite(variance).all() and np.isfinite(expected).all()):
            raise ValueError("the fit has rates or variances that are not finite, so it cannot be assessed")
        design = Design(fit.model)
        return cls(design, design.counts.deaths, expected, variance)

    def totals(self) -> _Totals:
        return _Totals(self.deaths.sum(axis=(1, 2)), self.expected.sum(axis=(1, 2)))

    def conditional_mean(self) -> np.ndarray:
        """ρ λ, with each factor at its mean given the year's deaths."""
        weights = self.design.cell_weights
        deaths, expected = ((weights * x).sum(axis=(1, 2)) for x in (self.deaths, self.expected))
        return self.expected * ((1 + self.variance * deaths) / (1 + self.variance * expected))[:, None, None]

    def pearson(self, mean: np.ndarray) -> np.ndarray:
        variance = mean * (1 - mean / self.lives()) if self.design.binomial else mean
        variance = variance + (self.design.cell_noise * mean) ** 2
        return (self.deaths - mean) / np.sqrt(np.where(mean > 0, variance, np.nan))

    def normalised(self) -> np.ndarray:
        """The paper's N*: the counts are moved to the last year's level before they are standardised."""
        seen = self.expected > 0
        growth = last_observed(self.expected, seen) / np.where(seen, self.expected, np.nan)
        return self.pearson(self.conditional_mean()) * np.sqrt(growth)

    def lives(self) -> np.ndarray:
        exposure = self.design.counts.exposure
        return np.where(exposure > 0, exposure, 1.0)[..., None]


@shows_progress("Residuals")
@for_each_population
@keeps_notes
def residuals(
    fit: Fit, *, kind: Literal["pearson", "deviance", "normalised"] = "pearson", factors: bool = True
) -> xr.DataArray:
    """Residuals at the posterior mean.

    Parameters
    ----------
    fit
        The fit of a Bayesian model. Several populations add a dim "population".
    kind
        "pearson" is (N − μ)/√Var N; "deviance" is the signed root of the cell's deviance; "normalised" is the
        paper's N*, the Pearson residual times √(ρ(T)/ρ(t)).
    factors
        Take μ = ρ λ, with the realised factors. With False μ = ρ, so that the residuals show the common
        shocks; they are still scaled by each cell's own noise alone.

    Returns
    -------
    xarray.DataArray
        In standard deviations, as (year, sex, age, cause), and NaN where masked.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
    >>> mp.residuals(fit).dims
    ('year', 'sex', 'age', 'cause')
    """
    if kind not in ("pearson", "deviance", "normalised"):
        raise ValueError(f"kind must be 'pearson', 'deviance' or 'normalised', not {kind!r}")
    fitted = Fitted.of(fit)
    if not factors:
        fitted = replace(fitted, variance=0 * fitted.variance)
    mean = fitted.conditional_mean()
    if kind == "deviance":
        half = scipy.special.kl_div(fitted.deaths, mean)
        if fit.model.binomial:
            half += scipy.special.kl_div(fitted.lives() - fitted.deaths, fitted.lives() - mean)
        values = np.sign(fitted.deaths - mean) * np.sqrt(2 * fitted.design.cell_weights * np.maximum(half, 0))
    else:
        values = fitted.pearson(mean) if kind == "pearson" else fitted.normalised()
    labelled = fit.data.deaths.copy(data=values).where(fitted.design.observed).rename("residual")
    return labelled.assign_attrs(kind=kind, simulated=int(fit.data.simulated))


@one_blas_thread()
def replicate(fit: Fit, statistic: Callable[[Fitted], np.ndarray], seed: int) -> _Replicated:
    """A statistic of the data and of a simulated table, for each of `_REPLICATES` draws.

    Under the model, the data and a table simulated from a posterior draw stand in the same relation
    to that draw. A point estimate is closer to the data than that, so there each simulated table
    gets its own trend.
    """
    rng = np.random.default_rng(choose_seed(seed))
    design = Design(fit.model)
    point = fit.draws == 1
    thinned = fit.thin(_REPLICATES)
    variances = thinned.variances().values
    repeats = -(-_REPLICATES // thinned.draws)
    observed = []
    simulated = []
    first = 0
    for part in expected_deaths(design, thinned.posterior):
        for chain, draw in np.ndindex(part.shape[:2]):
            real = Fitted(design, design.counts.deaths, part[chain, draw], variances[chain, first + draw])
            # Least squares misses the likelihood's trend, which the simulated tables are given.
            observed += [statistic(_refit(real) if fit.method == "moments" else real)] * repeats
            for _ in range(repeats):
                table = _simulate(real, rng)
                simulated.append(statistic(_refit(table) if point else table))
        first += part.shape[1]
    return _Replicated(np.array(observed), np.array(simulated))


def _simulate(real: Fitted, rng: np.random.Generator) -> Fitted:
    design = real.design
    variance = np.tile(real.variance, (len(real.deaths), 1))
    lives = design.counts.exposure if design.binomial else None
    deaths, _ = draw_deaths(rng, real.expected, variance, lives, design.cell_noise)
    return replace(real, deaths=deaths.astype(float))


def _refit(table: Fitted) -> Fitted:
    """Move each series' level and slope by one scoring step; a ridge penalty holds the sparse ones."""
    time = np.linspace(-1, 1, len(table.deaths))[:, None, None, None]
    # A factor makes the years' weights more equal than their expected deaths are.
    damping = 1 / (1 + table.variance * table.totals().expected)[:, None, None]
    weight = damping * table.expected
    error = damping * (table.deaths - table.expected)
    ridge = damping.mean(axis=0)
    time = time - (weight * time).sum(axis=0) / (weight.sum(axis=0) + ridge)
    step = sum(x * (error * x).sum(axis=0) / ((weight * x**2).sum(axis=0) + ridge) for x in (1.0, time))
    expected = table.expected * np.maximum(1 + step, 0.1)
    if table.design.binomial:
        expected = np.minimum(expected, (table.expected + table.lives()) / 2)
    return replace(table, expected=expected)
