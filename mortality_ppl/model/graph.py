"""From a specification to a PyMC model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg

from mortality_ppl.model import likelihood
from mortality_ppl.model.anchor import Anchor
from mortality_ppl.model.arrays import Array
from mortality_ppl.model.builder import Builder
from mortality_ppl.model.regression import regress
from mortality_ppl.model.smoothing import Smoothing
from mortality_ppl.model.specification import Specification
from mortality_ppl.model.surface import log_rate, log_weight
from mortality_ppl.model.transforms import ConjugateScale

CELL = ("year", "sex", "age", "cause")


def build(spec: Specification, *, observe: bool = True) -> pm.Model:
    """The PyMC model, or its priors alone."""
    if observe:
        spec._check_data()
    with pm.Model() as model:
        builder = open_builder(spec)
        log_rates = declare_rates(builder, spec)
        variance = declare_variance(builder, spec)
        if observe:
            _declare_deaths(builder, spec, log_rates, variance)
    return model


def open_builder(spec: Specification, prefix: str = "") -> Builder:
    builder = Builder(spec.parameter_priors, spec.smoothing or Smoothing(), prefix)
    builder.add_coords(**{dim: spec.data.deaths[dim].values for dim in CELL})
    optional = {"factor": spec.factors, "contrast": spec._contrasts}
    builder.add_coords(**{dim: labels for dim, labels in optional.items() if labels})
    return builder


def declare_rates(builder: Builder, spec: Specification) -> Array:
    """Declare the parameters of m and w, and return log(m w) as (year, sex, age, cause)."""
    values = {}
    for name in ("alpha", "u", "v", "phi", "psi"):
        if parameter := spec._parameters.get(name):
            values[name] = builder.free(name, parameter)
            builder.smooth(name, values[name], parameter.dims)
    effect = spec.trend._declare(builder, spec.data)
    if spec.cohort:
        values["gamma"] = _declare_cohort(builder, spec)
    years = spec.data.deaths.year.values
    return log_rate(spec, values, effect, years)[..., None] + log_weight(spec, values, years)


def declare_variance(builder: Builder, spec: Specification) -> Array:
    """σ² for each factor, whichever of σ and σ² has the prior."""
    if "variance" in spec._parameters:
        variance = builder.free("variance", spec._parameters["variance"])
        builder.record("sigma", pt.sqrt(variance), ("factor",))
        return variance
    return builder.free("sigma", spec._parameters["sigma"]) ** 2 if spec.factors else pt.zeros(0)


def expected_by_factor(spec: Specification, log_expected: Array) -> Array:
    """ρ as (year, factor)."""
    return (spec._counts[1] * pt.exp(log_expected)).sum(axis=(1, 2)) @ spec._loading


def declare_anchor(builder: Builder, spec: Specification, log_expected: Array) -> None:
    pm.Potential(f"{builder.prefix}anchor", Anchor(spec).log_prior(expected_by_factor(spec, log_expected)))


def log_exposure(spec: Specification) -> np.ndarray:
    """log E as (year, sex, age, 1), and 0 in masked cells."""
    exposure = spec._counts[2]
    return np.log(np.where(exposure > 0, exposure, 1.0))[..., None]


def _declare_cohort(builder: Builder, spec: Specification) -> Array:
    """γ with mean 0 and no slope over the birth years: α and β could take over either."""
    cohorts = spec._cohorts
    builder.add_coords(cohort=cohorts, cohort_contrast=np.arange(len(cohorts) - 2))
    basis = scipy.linalg.null_space(np.stack([np.ones(len(cohorts)), cohorts - cohorts.mean()]))
    contrasts = builder.free("gamma", spec._parameters["gamma"], as_name="gamma_contrasts")
    gamma = builder.record("gamma", basis @ contrasts, ("cohort",))
    builder.smooth("gamma", gamma, ("cohort",), along="cohort")
    return gamma


def _declare_deaths(builder: Builder, spec: Specification, log_rates: Array, variance: Array) -> None:
    """Observe the deaths, one vector a year: shared factors make the cells of a year dependent."""
    deaths, seen, exposure = spec._counts
    options = {"observed": deaths, "dims": builder.dims(CELL), "dtype": "float64"}
    if spec.binomial:
        signature = "(s,a,c),(s,a,c),(s,a)->(s,a,c)"
        arguments = (log_rates, seen, exposure)
        pm.CustomDist(
            "deaths", *arguments, logp=_binomial_logp, random=_binomial_draw, signature=signature, **options
        )
        return
    log_expected, loading = log_rates + log_exposure(spec), spec._loading
    if spec.anchor_factors and spec.factors:
        declare_anchor(builder, spec, log_expected)
    if spec.explicit_factors and spec.factors:
        scale = ConjugateScale(*(x.sum(axis=(1, 2)) @ loading for x in (deaths, regress(spec).expected)))
        dims = builder.dims(("year", "factor"))
        factors = pm.Gamma("lambda", 1 / variance, 1 / variance, dims=dims, default_transform=scale)
        log_expected = log_expected + pt.log(likelihood.by_cause(factors, loading))
        variance, loading = pt.zeros(0), loading[:, :0]

    def logp(value: Array, log_expected: Array, seen: Array, variance: Array) -> Array:
        return likelihood.poisson_gamma(value, log_expected, seen, variance, loading)

    def draw(log_expected: Any, seen: Any, variance: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        years = log_expected.shape[:-3] if size is None else size
        factors = likelihood.draw_factors(rng, np.broadcast_to(variance, (*years, loading.shape[1])))
        return rng.poisson(seen * np.exp(log_expected) * likelihood.by_cause(factors, loading)).astype(float)

    signature = "(s,a,c),(s,a,c),(k)->(s,a,c)"
    pm.CustomDist(
        "deaths", log_expected, seen, variance, logp=logp, random=draw, signature=signature, **options
    )


def _binomial_logp(value: Array, log_rates: Array, seen: Array, lives: Array) -> Array:
    return likelihood.binomial(value, log_rates, seen, lives).sum(axis=(-2, -1))


def _binomial_draw(log_rates: Any, seen: Any, lives: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
    rate = seen * np.exp(log_rates)
    rate = rate if size is None else np.broadcast_to(rate, (*size, *rate.shape[-3:]))
    return likelihood.draw_binomial(rng, rate, lives).astype(float)
