"""Deaths simulated from the prior or the posterior, over the cells of the data."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Literal

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed, draw_deaths, draw_factors
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.fitting.base import arviz_tree
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.inference.chains import Settings
from mortality_ppl.inference.graph_density import Target
from mortality_ppl.inference.posterior import Posterior
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build_prior
from mortality_ppl.model.likelihood import by_cause
from mortality_ppl.model.surface import expected_deaths
from mortality_ppl.notes import keeps_notes
from mortality_ppl.projection.base import require_checkable


@shows_progress("Prior predictive")
@keeps_notes
def prior_predictive(model: AdditiveModel, draws: int = 1000, *, seed: int | None = None) -> xr.DataTree:
    """Draw parameters from their priors, and deaths from those, given the data's exposure.

    Parameters
    ----------
    model
        None of its priors may be flat.
    draws
        How many. They are independent, except under smoothing priors, which NUTS samples in four chains.
    seed
        The same seed gives the same draws.

    Returns
    -------
    xarray.DataTree
        An ArviZ tree with the groups "prior" and "prior_predictive". The deaths are counts, as (chain, draw,
        year, sex, age, cause), and NaN in masked cells.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(80, None))
    >>> tree = mp.prior_predictive(mp.AdditiveModel(data, trend=mp.ArctanTrend()), 10, seed=1)
    >>> tree["prior"]["beta"].shape
    (1, 10, 2, 2)
    """
    if improper := [name for name, prior in model.parameter_priors.items() if not prior.proper]:
        raise ValueError(f"the priors of {', '.join(improper)} are flat, so nothing can be drawn from them")
    seed = choose_seed(seed)
    rng = np.random.default_rng(seed)
    design = Design(model)
    prior = draw_prior(design, draws, rng)
    groups = {"prior": prior, "prior_predictive": _deaths(design, prior, None, rng)}
    return arviz_tree(design, groups, seed=seed)


@shows_progress("Posterior predictive")
@keeps_notes
def posterior_predictive(
    fit: Fit, *, factors: Literal["new", "realised"] = "new", seed: int | None = None
) -> xr.DataTree:
    """Draw the data as they might have been, once for each draw of a fit.

    Parameters
    ----------
    fit
        Use ``fit.thin`` first where draws times cells would be large.
    factors
        "new" draws the factors afresh, and "realised" keeps those that the data imply.
    seed
        The same seed gives the same draws.

    Returns
    -------
    xarray.DataTree
        The fit's ArviZ tree, with a group "posterior_predictive". The deaths are counts, as (chain, draw,
        year, sex, age, cause), and NaN in masked cells.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
    >>> mp.posterior_predictive(fit, seed=1)["posterior_predictive"]["deaths"].dims
    ('chain', 'draw', 'year', 'sex', 'age', 'cause')
    """
    require_checkable(fit, "The posterior predictive")
    if factors not in ("new", "realised"):
        raise ValueError(f"factors must be 'new' or 'realised', not {factors!r}")
    fit.convergence.warn()
    rng = np.random.default_rng(choose_seed(seed))
    realised = fit.posterior["lambda"].values if factors == "realised" and fit.model.factors else None
    tree = fit.idata.copy()
    tree["posterior_predictive"] = _deaths(Design(fit.model), fit.posterior, realised, rng)
    return tree


class _Prior(Posterior):
    """A graph without data. Neither its start nor its advice may rest on them."""

    @cached_property
    def density(self) -> Target:
        return Target(self.graph, {})

    @property
    def hints(self) -> dict[str, str]:
        return {}


def draw_prior(design: Design, draws: int, rng: np.random.Generator) -> xr.Dataset:
    """The parameters and latent variables, as (chain, draw, ...). Every prior must be proper."""
    settings = Settings(draws, chains=1)
    settings.check_memory(design.size)
    model = build_prior(design)
    if not model.potentials:
        variables = model.free_RVs + model.deterministics
        drawn = pm.draw(variables, draws, random_seed=rng, mode="FAST_COMPILE")
        arrays = {}
        for variable, values in zip(variables, drawn, strict=True):
            dims = model.named_vars_to_dims.get(variable.name, ())
            arrays[variable.name] = (
                ("chain", "draw", *dims),
                np.reshape(values, (1, draws, *design.shape(dims))),
            )
        coords = {dim: design.coords[dim] for dims, _ in arrays.values() for dim in dims[2:]}
        return xr.Dataset(arrays, {"chain": [0], "draw": np.arange(draws), **coords})
    per_chain = math.ceil(draws / 4)
    with one_blas_thread():
        drawn = _Prior({"": design}, Settings(max(1000, per_chain)), model).sample(rng)
    drawn.convergence.warn()
    kept = np.linspace(0, drawn.posterior.sizes["draw"] - 1, per_chain).astype(int)
    return drawn.posterior.isel(draw=kept).assign_coords(draw=np.arange(len(kept)))


def _deaths(
    design: Design, values: xr.Dataset, factors: np.ndarray | None, rng: np.random.Generator
) -> xr.Dataset:
    seen = design.counts.seen
    lives = design.counts.exposure if design.binomial else None
    shape = (values.sizes["chain"], values.sizes["draw"], *seen.shape)
    if factors is None:
        variance = values["sigma"].values[:, :, None] ** 2 if design.factors else np.zeros(0)
        factors = draw_factors(rng, np.broadcast_to(variance, (*shape[:3], len(design.factors))))
    deaths = np.empty(shape)
    first = 0
    for expected in expected_deaths(design, values):
        part = np.s_[:, first : first + expected.shape[1]]
        first += expected.shape[1]
        if not design.binomial:
            expected = expected * by_cause(factors[part], design.loading)
        deaths[part], _ = draw_deaths(rng, expected, lives=lives, noise=design.cell_noise)
    deaths[:, :, seen == 0] = np.nan
    coords = {"chain": values["chain"], "draw": values["draw"], **design.data.deaths.coords}
    return xr.Dataset({"deaths": (("chain", "draw", *design.data.deaths.dims), deaths)}, coords)
