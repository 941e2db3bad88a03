"""Deaths simulated from the prior or the posterior, over the cells of the data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Literal, cast

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed, draw_deaths, draw_factors
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.fitting.base import arviz_tree, assign_factors
from mortality_ppl.fitting.coherent import CoherentModel
from mortality_ppl.fitting.experience_fit import fit_of
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.joint import JointModel
from mortality_ppl.inference.chains import Settings
from mortality_ppl.inference.graph_density import Target
from mortality_ppl.inference.posterior import Posterior
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build_prior, calendars
from mortality_ppl.model.likelihood import by_cause
from mortality_ppl.model.presets.reference import ReferenceTrend
from mortality_ppl.model.surface import expected_deaths
from mortality_ppl.notes import Note, keeps_notes
from mortality_ppl.projection.base import Projection, require_checkable
from mortality_ppl.projection.by_population import POPULATION, stacked
from mortality_ppl.projection.populations import GroupFit

_PRIOR = Note("These are draws from the prior, and no fit to the deaths.", caution=False)


@shows_progress("Prior predictive")
@keeps_notes
def prior_predictive(
    model: AdditiveModel | CoherentModel, draws: int = 1000, *, seed: int | None = None
) -> xr.DataTree:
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
        year, sex, age, cause), and NaN in masked cells. In a group, the deaths and each population's own
        variables have a dim "population" after the draw.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(80, None))
    >>> tree = mp.prior_predictive(mp.AdditiveModel(data, trend=mp.ArctanTrend()), 10, seed=1)
    >>> tree["prior"]["beta"].shape
    (1, 10, 2, 2)
    """
    seed = choose_seed(seed)
    rng = np.random.default_rng(seed)
    trees = {}
    for name, (design, prior) in _priors(model, draws, rng).items():
        groups = {"prior": prior, "prior_predictive": _deaths(design, prior, None, rng)}
        trees[name] = arviz_tree(design, groups, seed=seed)
    return one_tree(trees)


@shows_progress("Drawing from the prior")
@keeps_notes
def sample_prior(
    model: AdditiveModel | CoherentModel, draws: int = 1000, *, seed: int | None = None
) -> Fit | GroupFit:
    """The prior's draws as a fit, to judge the prior by its rates, life expectancies and forecasts.

    Parameters
    ----------
    model, draws, seed
        As in `prior_predictive`, which has the same draws for the same seed.

    Returns
    -------
    Fit
        Or a group of them. Its ``posterior`` holds the prior's draws, and a note on every result says so.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=[])
    >>> prior = mp.sample_prior(mp.AdditiveModel(data), 100, seed=1)
    >>> mp.life_expectancy(prior, 2030).sel(age=65).shape
    (1, 100, 2)
    """
    if isinstance(getattr(model, "trend", None), ReferenceTrend):
        raise TypeError("an experience_model's draws need partners in its reference: use prior_predictive")
    seed = choose_seed(seed)
    rng = np.random.default_rng(seed)
    verdict = Convergence(statement=str(_PRIOR))
    fits = {}
    priors = _priors(model, draws, rng)
    attrs: dict[str, object] = {"method": "prior", "seed": seed}
    if isinstance(model, CoherentModel):
        attrs["fitted_jointly"] = ", ".join(priors)
    for name, (design, prior) in priors.items():
        tree = arviz_tree(design, {"posterior": with_prior_factors(design, prior, rng)}, **attrs)
        fits[name] = fit_of(design.spec, tree, verdict, (_PRIOR,))
    return GroupFit(fits, model) if isinstance(model, CoherentModel) else fits[""]


@shows_progress("Posterior predictive")
@keeps_notes
def posterior_predictive(
    fit: Fit | GroupFit, *, factors: Literal["new", "realised"] = "new", seed: int | None = None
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
        year, sex, age, cause), and NaN in masked cells. A group's tree is laid out as in `prior_predictive`.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
    >>> mp.posterior_predictive(fit, seed=1)["posterior_predictive"]["deaths"].dims
    ('chain', 'draw', 'year', 'sex', 'age', 'cause')
    """
    fits = checkable_members(fit, "The posterior predictive")
    if factors not in ("new", "realised"):
        raise ValueError(f"factors must be 'new' or 'realised', not {factors!r}")
    fit.convergence.warn()
    rng = np.random.default_rng(choose_seed(seed))
    designs = {name: Design(member.model) for name, member in fits.items()}
    common: dict[str, np.ndarray] = {}
    if factors == "realised":
        common = {name: each.posterior["lambda"].values for name, each in fits.items() if each.model.factors}
    elif isinstance(fit.model, JointModel):  # a year is good or bad for all its populations
        own_years = dict(zip(designs, calendars(designs), strict=True))
        variance = next(iter(fits.values())).posterior["sigma"].values[:, :, None] ** 2
        drawn = draw_factors(rng, np.repeat(variance, len(next(iter(own_years.values()))), axis=2))
        common = {name: calendar.T @ drawn for name, calendar in own_years.items()}
    trees = {name: member.idata.copy() for name, member in fits.items()}
    for name, tree in trees.items():
        tree["posterior_predictive"] = _deaths(designs[name], fits[name].posterior, common.get(name), rng)
    return one_tree(trees)


def checkable_members(fit: Fit | GroupFit, purpose: str) -> dict[str, Fit]:
    """A group's fits by name. A single fit has the name ""."""
    members = dict(fit) if isinstance(fit, GroupFit) else {"": fit}
    for member in members.values():
        require_checkable(member, purpose)
    return cast(dict[str, Fit], members)


def one_tree(trees: Mapping[str, xr.DataTree]) -> xr.DataTree:
    """The populations' ArviZ trees as one. Parameters and diagnostics that all share appear once."""
    first = next(iter(trees.values()))
    if "" in trees:
        return first
    groups = {}
    for group in first.children:
        own = {name: tree[group].to_dataset() for name, tree in trees.items()}
        shared = group in ("posterior", "prior", "sample_stats")
        whole = stacked(own, keep_shared=shared)
        groups[group] = whole if any(POPULATION in x.dims for x in whole.values()) else own.popitem()[1]
    simulated = max(tree.attrs.get("simulated", 0) for tree in trees.values())
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=first.attrs | {"simulated": simulated}), **groups})


def design_of(model: AdditiveModel | CoherentModel) -> Design:
    return model._design() if isinstance(model, CoherentModel) else Design(model)  # noqa: SLF001


def _priors(
    model: AdditiveModel | CoherentModel, draws: int, rng: np.random.Generator
) -> dict[str, tuple[Design, xr.Dataset]]:
    """Each population's design and its part of the draws, by name as in `checkable_members`."""
    if not isinstance(model, AdditiveModel | CoherentModel):
        hint = ": give the fit's model" if isinstance(model, Projection) else ""
        raise TypeError(
            f"a prior is that of an AdditiveModel or a CoherentModel, not of a {type(model).__name__}{hint}"
        )
    if improper := [name for name, prior in model.parameter_priors.items() if not prior.proper]:
        raise ValueError(f"the priors of {', '.join(improper)} are flat, so nothing can be drawn from them")
    design = design_of(model)
    prior = draw_prior(design, draws, rng)
    if not isinstance(model, CoherentModel):
        return {"": (design, prior)}
    return {name: (each, prior.sel({POPULATION: name}, drop=True)) for name, each in design.members.items()}


def with_prior_factors(design: Design, prior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """All that a posterior holds, so the factors too."""
    if not design.factors:
        return prior
    variance = np.repeat(prior["sigma"].values[:, :, None] ** 2, len(design.years), axis=2)
    return assign_factors(design, prior, draw_factors(rng, variance))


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
