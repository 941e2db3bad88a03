"""Deaths simulated from the prior or the posterior, over the cells of the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from mortality_ppl.inference import estimation
from mortality_ppl.inference.additive import AdditiveModel
from mortality_ppl.inference.fit import Fit
from mortality_ppl.inference.recentring import locate
from mortality_ppl.inference.samplers import Settings, quiet_pymc, sample_target
from mortality_ppl.model.graph import build
from mortality_ppl.model.likelihood import by_cause, draw_binomial, draw_factors
from mortality_ppl.model.specification import Specification


def prior_predictive(model: AdditiveModel, draws: int = 1000, *, seed: int | None = None) -> xr.DataTree:
    """An ArviZ tree with the groups "prior" and "prior_predictive", given the data's exposure.

    The draws are independent, except under smoothing priors, which NUTS samples in four chains.
    """
    if improper := [name for name, prior in model.parameter_priors.items() if not prior.proper]:
        raise ValueError(f"the priors of {', '.join(improper)} are flat, so nothing can be drawn from them")
    seed = estimation.choose_seed(seed)
    rng = np.random.default_rng(seed)
    prior = draw_prior(model, draws, rng)
    groups = {"prior": prior, "prior_predictive": _deaths(model, prior, None, rng)}
    return estimation.tree(model, groups, seed=seed)


def posterior_predictive(
    fit: Fit, *, factors: Literal["new", "realised"] = "new", seed: int | None = None
) -> xr.DataTree:
    """The fit's ArviZ tree with a group "posterior_predictive": the data as they might have been.

    ``factors="new"`` draws the factors afresh, and "realised" keeps those that the data imply.
    Masked cells are NaN. Use ``fit.thin`` first where draws times cells would be large.
    """
    if factors not in ("new", "realised"):
        raise ValueError(f"factors must be 'new' or 'realised', not {factors!r}")
    fit.convergence.warn()
    rng = np.random.default_rng(estimation.choose_seed(seed))
    realised = fit.posterior["lambda"].values if factors == "realised" and fit.model.factors else None
    tree = fit.idata.copy()
    tree["posterior_predictive"] = _deaths(fit.model, fit.posterior, realised, rng)
    return tree


def draw_prior(spec: Specification, draws: int, rng: np.random.Generator) -> xr.Dataset:
    settings = Settings(draws, 4, "nuts", None, None, None, None, False)
    model = build(spec, observe=False)
    if not model.potentials:
        options = {"model": model, "random_seed": rng, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        with quiet_pymc():
            return pm.sample_prior_predictive(draws, **options)["prior"].to_dataset().drop_attrs()
    with threadpool_limits(1, "blas"):
        target, frame, _ = locate(model, {})
        settings = replace(settings, draws=max(1000, -(-draws // 4)))
        prior, _, convergence = sample_target(target, frame, settings, rng, {})
    convergence.warn()
    kept = np.linspace(0, prior.sizes["draw"] - 1, -(-draws // 4)).astype(int)
    return prior.isel(draw=kept).assign_coords(draw=np.arange(len(kept)))


def _deaths(
    spec: Specification, values: xr.Dataset, factors: np.ndarray | None, rng: np.random.Generator
) -> xr.Dataset:
    _, seen, lives = spec._counts
    shape = (values.sizes["chain"], values.sizes["draw"], *seen.shape)
    if factors is None:
        variance = values["sigma"].values[:, :, None] ** 2 if spec.factors else np.zeros(0)
        factors = draw_factors(rng, np.broadcast_to(variance, (*shape[:3], len(spec.factors))))
    deaths, first = np.empty(shape), 0
    for expected in estimation.expected_deaths(spec, values):
        part = np.s_[:, first : (first := first + expected.shape[1])]
        if spec.binomial:
            deaths[part] = draw_binomial(rng, expected / np.where(lives > 0, lives, 1)[..., None], lives)
        else:
            deaths[part] = rng.poisson(expected * by_cause(factors[part], spec._loading))
    deaths[:, :, seen == 0] = np.nan
    coords = {"chain": values["chain"], "draw": values["draw"], **spec.data.deaths.coords}
    return xr.Dataset({"deaths": (("chain", "draw", *spec.data.deaths.dims), deaths)}, coords)
