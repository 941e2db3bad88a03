"""The paper's closed-form estimators: matching of moments, and its equations for λ and σ."""

from __future__ import annotations

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np
import scipy.optimize
import scipy.special
import xarray as xr

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.fitting.base import arviz_tree, with_factors
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.model.design import Design
from mortality_ppl.model.regression import regress
from mortality_ppl.model.specification import papers_by_default
from mortality_ppl.model.surface import expected_deaths
from mortality_ppl.model.trend import PAPERS_TREND, ArctanTrend
from mortality_ppl.notes import Note, keeps_notes, note

_COLLAPSED = 1e-10  # a variance below this is on its way to 0
_ROUNDS = 10_000


@shows_progress("Matching moments")
@keeps_notes
def match_moments(model: AdditiveModel) -> Fit:
    """The paper's matching of moments.

    α, β, u and v come from least squares on the crude rates. With ρ = E m w, the last observed year
    T and W(t) = w(T) N(t) / ρ(t), the variance is σ² = max(0, Σ (Var W − w(T)²/ρ(T)) / Σ w(T)²),
    summed over sexes and ages. It takes every year's Poisson noise to be that of year T, so it is
    biased where the expected deaths change much.

    Parameters
    ----------
    model
        One that was given no trend takes the paper's.

    Returns
    -------
    Fit
        With one draw.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> mp.match_moments(mp.AdditiveModel(data)).posterior["sigma"].dims
    ('chain', 'draw', 'factor')
    """
    if not isinstance(model, AdditiveModel):
        raise TypeError(f"expected an AdditiveModel, not {type(model).__name__}")
    model = papers_by_default(model)
    design = Design(model)
    _check_estimable(design)
    regression = regress(design)
    grid = model.data.deaths
    dims = ("chain", "draw", "sex", "age", "contrast")
    coords = {"chain": [0], "draw": [0], "sex": grid["sex"].values, "age": grid["age"].values}
    posterior = xr.Dataset(
        {name: (dims[: 2 + value.ndim], value[None, None]) for name, value in regression.values.items()},
        coords | ({"contrast": list(design.contrasts)} if design.contrasts else {}),
    )
    if model.factors:
        variance = _moment_variance(design, regression.expected)[None, None]
        posterior = posterior.assign_coords(factor=list(model.factors))
        posterior["sigma"] = (("chain", "draw", "factor"), np.sqrt(variance))
        if "variance" in design.parameters:
            posterior["variance"] = posterior["sigma"] ** 2
    groups = {"posterior": with_factors(design, posterior, None)}
    return Fit(model, arviz_tree(design, groups, method="moments"))


@shows_progress("Estimating the factors")
@keeps_notes
def estimate_factors(source: Fit | AdditiveModel) -> xr.Dataset:
    """λ (year, factor) and σ (factor) by the paper's equations, given the expected deaths ρ.

    N and ρ are summed over sexes and ages, and λ is NaN in a year without data.

    Parameters
    ----------
    source
        A fit, whose posterior mean gives ρ, or a model, which is first fitted by `match_moments`.

    Returns
    -------
    lambda_approximate, sigma_approximate
        λ = (N − 1)/ρ, or 0 if that is negative, and σ² = mean (λ − 1)². They count Poisson noise
        as part of the factor.
    lambda_map, sigma_map
        The solution of λ = (σ⁻² − 1 + N)/(σ⁻² + ρ) and 2 log σ + ψ(σ⁻²) = mean (1 + log λ − λ) that
        iteration reaches from the approximation. It is local: the joint density is unbounded at σ = 0.
    status
        "solved"; "collapsed" to σ = 0 and λ = 1, which gives a warning; or "no solution", with NaN.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> mp.estimate_factors(mp.AdditiveModel(data))["lambda_map"].dims
    ('year', 'factor')
    """
    if not isinstance(source, Fit | AdditiveModel):
        raise TypeError(f"expected a Fit or an AdditiveModel, not {type(source).__name__}")
    model = source.model if isinstance(source, Fit) else source
    if not model.factors:
        raise ValueError("the model has no risk factor to estimate")
    fit = source if isinstance(source, Fit) else match_moments(source)
    design = Design(fit.model)
    deaths, expected = design.factor_deaths, design.by_factor(mean_expected(fit))
    approximate, variance = approximate_factors(deaths, expected)
    factors = np.full(deaths.shape, np.nan)
    sigma = np.full(len(variance), np.nan)
    status = []
    for k, used in enumerate(expected.T > 0):
        factors[used, k], sigma[k] = _fixed_point(deaths[used, k], expected[used, k], variance[k])
        status.append("solved" if sigma[k] > 0 else "collapsed" if sigma[k] == 0 else "no solution")
    if failed := [f"{name} ({s})" for name, s in zip(model.factors, status, strict=True) if s != "solved"]:
        note(
            f"The fixed-point equations give no positive σ for {', '.join(failed)}. That does not show "
            "that the variance is 0: estimate it with model.optimize() or model.sample().",
        )
    return xr.Dataset(
        {
            "lambda_approximate": (("year", "factor"), approximate),
            "sigma_approximate": ("factor", np.sqrt(variance)),
            "lambda_map": (("year", "factor"), factors),
            "sigma_map": ("factor", sigma),
            "status": ("factor", status),
        },
        {"year": model.data.deaths["year"].values, "factor": list(model.factors)},
        {"simulated": int(model.data.simulated)},
    )


_MEANS: WeakKeyDictionary[Fit, np.ndarray] = WeakKeyDictionary()  # each check of a fit asks for it


def mean_expected(fit: Fit) -> np.ndarray:
    """The posterior mean of E m w as (year, sex, age, cause), 0 where masked."""
    fit.convergence.warn()
    if fit not in _MEANS:
        total = sum(part.sum(axis=(0, 1)) for part in expected_deaths(Design(fit.model), fit.posterior))
        _MEANS[fit] = np.asarray(total) / fit.draws
    return _MEANS[fit].copy()


def approximate_factors(deaths: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λ = (N − 1)/ρ and σ² = mean (λ − 1)², from totals (year, factor)."""
    seen = expected > 0
    factors = np.maximum(deaths - 1, 0) / np.where(seen, expected, np.nan)
    return factors, np.nansum((factors - 1) ** 2, axis=0) / np.where(seen.any(axis=0), seen.sum(0), np.nan)


def last_observed(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each series' value in its last observed year, along the first axis."""
    last = len(seen) - 1 - np.argmax(seen[::-1], axis=0)
    return np.take_along_axis(values, last[None], axis=0)[0]


def _moment_variance(design: Design, expected: np.ndarray) -> np.ndarray:
    deaths = design.counts.deaths
    seen = design.counts.seen
    complete = np.broadcast_to(seen.min(axis=-1, keepdims=True), seen.shape)
    final = last_observed(expected, complete)
    weight = final / final.sum(axis=-1, keepdims=True)
    spread = np.nanvar(weight * deaths / np.where(seen > 0, expected, np.nan), axis=0, ddof=1)
    excess = (spread - weight**2 / final).sum(axis=(0, 1)) / (weight**2).sum(axis=(0, 1))
    return np.maximum(excess, 0) @ design.loading


def _fixed_point(deaths: np.ndarray, expected: np.ndarray, variance: float) -> tuple[np.ndarray, float]:
    for _ in range(_ROUNDS):
        if variance < _COLLAPSED:
            return np.ones(len(deaths)), 0.0
        factors = (1 / variance - 1 + deaths) / (1 / variance + expected)
        if not len(factors) or factors.min() <= 0:
            break
        previous = variance
        variance = _gamma_variance(np.mean(factors - 1 - np.log1p(factors - 1)))
        if abs(variance - previous) < 1e-9 * previous:
            return factors, float(np.sqrt(variance))
    return np.full(len(deaths), np.nan), np.nan


def _gamma_variance(gap: float) -> float:
    """The σ² with −log σ² − ψ(σ⁻²) = gap. The left side lies between σ²/2 and σ²."""
    if gap < 1e-4:  # the difference loses its digits here, and σ²/2 + σ⁴/12 is exact enough
        return 4 * gap / (1 + np.sqrt(1 + 4 * gap / 3))
    return scipy.optimize.brentq(
        lambda v: -np.log(v) - scipy.special.digamma(1 / v) - gap, gap, 2 * gap, xtol=1e-16
    )


def _check_estimable(design: Design) -> None:
    model = design.spec
    if type(model.trend) is not ArctanTrend:
        text = f"matching of moments cannot handle the trend family {type(model.trend).__name__}; use"
        raise ValueError(Note(text, PAPERS_TREND, "or model.optimize()"))
    options = {
        "estimated ζ and η": "zeta" in design.parameters,
        "estimated φ and ψ": "phi" in design.parameters,
        "cohort effects": model.cohort,
        "added components": bool(model.components),
        "anchored factors": bool(model.anchor_factors),
        "smoothing": bool(model.smoothing and model.smoothing.strengths),
        "chosen priors": isinstance(model.priors, Mapping) and bool(model.priors),
    }
    if refused := [name for name, present in options.items() if present]:
        raise ValueError(f"matching of moments cannot handle {', '.join(refused)}; use model.optimize()")
    design.check()
    deaths = design.counts.deaths
    seen = design.counts.seen
    short_sexes, short_ages = np.nonzero(seen.min(axis=-1).sum(axis=0) < 3)
    if count := len(short_sexes):
        sex = model.data.deaths["sex"].values[short_sexes[0]]
        age = model.data.age_labels[short_ages[0]]
        raise DataError(
            f"matching of moments needs three years with every cause observed, and {count} groups "
            f"have fewer; the first is {sex}, age {age}. Use model.optimize()."
        )
    if zeros := int((seen * (deaths == 0)).sum()):
        note(
            f"{zeros:,} of {int(seen.sum()):,} cells have no death and enter the regression as ½, which "
            "biases their rates. model.optimize() needs no such rule.",
        )
