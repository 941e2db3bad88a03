"""The log-likelihood, the log prior and replicated deaths by draw, for the criteria and for ArviZ.

The factors are integrated out. Throughout, ``expected`` is E m w and ends in (sex, age, cause), ``variance``
is σ² and ends in (cause,), and ``year`` is a position. The replicates are drawn from the distributions that
the scores evaluate, so that leave-one-out weights fit them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import (
    choose_seed,
    draw_binomial,
    draw_deaths,
    draw_factors,
    draw_totals,
    with_noise,
)
from mortality_ppl.data.withheld import require_counts
from mortality_ppl.fitting.coherent import CoherentModel
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.predictive import (
    checkable_members,
    design_of,
    draw_prior,
    one_tree,
    with_prior_factors,
)
from mortality_ppl.model import likelihood
from mortality_ppl.model.design import Design
from mortality_ppl.notes import apart, keeps_notes, state
from mortality_ppl.projection.populations import GroupFit

_TINY = 1e-30  # stands for a variance of 0, whose gamma shape is infinite
_MOST_VALUES = 250_000_000
_PRIOR_DRAWS = 1000


def year_scores(
    design: Design, expected: np.ndarray, variance: np.ndarray, year: int | slice = slice(None)
) -> np.ndarray:
    """log p(a year's deaths)."""
    deaths = design.counts.deaths[year]
    seen = design.counts.seen[year]
    lives = design.counts.exposure[year]
    noise = design.cell_noise[year]
    if design.binomial:
        log_rate = _log(expected) - _log(lives)[..., None]
        return likelihood.binomial(deaths, log_rate, seen, lives, noise[..., 0]).sum(axis=(-2, -1))
    variance = np.maximum(variance @ design.loading, _TINY)
    return likelihood.poisson_gamma(deaths, _log(expected), seen, variance, design.loading, noise)


def cell_scores(design: Design, expected: np.ndarray, variance: np.ndarray, year: int) -> np.ndarray:
    """log p(a cell's deaths | the rest of its year), for the observed cells along the last axis.

    It is negative binomial for a cause with a factor: the other cells of that cause make the factor
    Gamma(σ⁻² + N − n, σ⁻² + ρ − μ). Under the Binomial likelihood, those who died of other causes
    are no longer at risk.
    """
    deaths = design.counts.deaths[year]
    seen = design.counts.seen[year]
    lives = design.counts.exposure[year]
    noise = design.cell_noise[year]
    expected = expected * seen
    used = seen > 0
    if design.binomial:
        at_risk = (lives - deaths.sum(axis=-1))[..., None] + deaths
        expected_at_risk = (lives - expected.sum(axis=-1))[..., None] + expected
        log_rate = (_log(expected) - _log(expected_at_risk))[..., used, None]
        return likelihood.binomial(
            deaths[used, None], log_rate, np.ones(1), at_risk[used], (noise * seen)[used]
        )
    scores = likelihood.poisson_cells(deaths, _log(expected), seen, noise)
    common = design.loading.any(axis=1)
    deaths = (design.cell_weights[year] * deaths)[..., common]
    expected = (design.cell_weights[year] * expected)[..., common]
    variance = np.maximum(variance[..., None, None, common], _TINY)
    total = deaths.sum(axis=(-3, -2), keepdims=True)
    mean = expected.sum(axis=(-3, -2), keepdims=True)
    scores[..., common] += likelihood.gamma_mixing(total, mean, variance)
    scores[..., common] -= likelihood.gamma_mixing(total - deaths, mean - expected, variance)
    return scores[..., used]


def _log(values: np.ndarray) -> np.ndarray:
    """The logarithm, and 0 in masked cells."""
    return np.log(np.where(values > 0, values, 1.0))


def _cell_replicates(
    design: Design, expected: np.ndarray, variance: np.ndarray, year: int, rng: np.random.Generator
) -> np.ndarray:
    """Each observed cell's deaths, given the rest of its year: (chain, draw, cell).

    With N and ρ the other cells' observed and expected deaths of that cause, the factor is
    Gamma(σ⁻² + N, σ⁻² + ρ). Under the Binomial likelihood, those who died of other causes are not at risk.
    """
    deaths = design.counts.deaths[year]
    used = design.counts.seen[year] > 0
    expected = expected * used
    noisy = with_noise(rng, expected, design.cell_noise[year])
    if design.binomial:
        lives = design.counts.exposure[year]
        at_risk = (lives - deaths.sum(axis=-1))[..., None] + deaths
        expected_at_risk = (lives - expected.sum(axis=-1))[..., None] + expected
        probability = noisy[..., used] / expected_at_risk[..., used]
        return draw_binomial(rng, probability[..., None], np.maximum(at_risk[used], 0))[..., 0]
    variance = variance[:, :, None, None]
    deaths = design.cell_weights[year] * deaths
    expected = design.cell_weights[year] * expected
    shape = 1 + variance * (deaths.sum(axis=(0, 1)) - deaths)  # times σ², as is the rate
    rate = 1 + variance * (expected.sum(axis=(2, 3), keepdims=True) - expected)
    factors = shape / rate * draw_factors(rng, variance / shape)
    return rng.poisson((noisy * factors)[..., used])


def _year_replicates(
    design: Design, expected: np.ndarray, variance: np.ndarray, year: int, rng: np.random.Generator
) -> np.ndarray:
    """The total of the year's observed cells, with new factors: (chain, draw)."""
    expected = with_noise(rng, expected * design.counts.seen[year], design.cell_noise[year])
    if design.binomial:
        return draw_deaths(rng, expected, lives=design.counts.exposure[year])[0].sum(axis=(2, 3, 4))
    return draw_totals(rng, expected.sum(axis=(2, 3), keepdims=True), variance)[..., 0, 0]


class _Pointwise(NamedTuple):
    """Deaths with one dim, and their log-likelihood and replicates as (chain, draw, that dim)."""

    observed: xr.DataArray
    scores: np.ndarray
    replicates: np.ndarray


@shows_progress("Log densities")
@keeps_notes
def for_arviz(
    fit: Fit | GroupFit, *, leave_out: Literal["cell", "year"] = "cell", seed: int = 0
) -> xr.DataTree:
    """Add to a fit's tree what ArviZ needs for LOO, predictive checks, and plots and checks of the prior.

    Parameters
    ----------
    fit
        Of a Bayesian model, with its data.
    leave_out
        A "cell" is scored and replicated given the rest of its year, as in `information_criteria`. Where the
        model has factors, those scores do not add up to the likelihood; those of whole years do. So take
        "year" for the likelihood's column of ``az.psense_summary``. The prior's column is the same with
        either. A year's deaths are its total, replicated with new factors.
    seed
        For the replicates and the prior's draws.

    Returns
    -------
    xarray.DataTree
        With the further groups log_likelihood, posterior_predictive, log_prior and, unless a prior is flat,
        prior. In the first two, and in observed_data, the deaths have the one dim ``leave_out``, without what
        is masked. In a `CoherentModel`'s tree, each population's own variables have a dim "population", a
        cell has the coordinate ``cell_population``, and a year is that of all the populations.

    Examples
    --------
    >>> import arviz as az
    >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(75, None), sexes="male")
    >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).sample(seed=1, progress=False)
    >>> tree = mp.for_arviz(fit)
    >>> round(az.loo(tree).elpd) == round(mp.information_criteria(fit).values["elpd_loo"])
    True
    >>> az.psense_summary(tree, var_names=["beta"]).shape
    (3, 3)
    """
    if leave_out not in ("cell", "year"):
        raise ValueError(f"leave_out must be 'cell' or 'year', not {leave_out!r}")
    fits = checkable_members(fit, "for_arviz")
    if isinstance(fit, GroupFit) and not isinstance(fit.model, CoherentModel):
        raise TypeError(f"for_arviz takes a group from a CoherentModel only: choose one of {', '.join(fit)}")
    for member in fits.values():
        require_counts(member.data, "The log-likelihood")
    rng = np.random.default_rng(choose_seed(seed))
    design = design_of(fit.model)
    if leave_out == "cell" and fit.draws * (cells := int((design.counts.seen > 0).sum())) > _MOST_VALUES:
        raise ValueError(f"{fit.draws:,} draws of {cells:,} cells are too many: use fit.thin first")
    score = _by_cell if leave_out == "cell" else _by_year
    parts = {name: score(member, Design(member.model), rng) for name, member in fits.items()}
    pointwise = _of_the_group(parts, leave_out) if isinstance(fit, GroupFit) else parts[""]
    draws = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    dims = ("chain", "draw", leave_out)
    coords = pointwise.observed.coords.assign(draws)
    tree = one_tree({name: member.idata.copy() for name, member in fits.items()})
    tree["observed_data"] = pointwise.observed.to_dataset(name="deaths")
    tree["log_likelihood"] = xr.Dataset({"deaths": (dims, pointwise.scores)}, coords)
    tree["posterior_predictive"] = xr.Dataset({"deaths": (dims, pointwise.replicates)}, coords)
    densities = _log_priors(design, tree["posterior"].to_dataset())
    tree["log_prior"] = xr.Dataset({name: (("chain", "draw"), x) for name, x in densities}, draws)
    if all(prior.proper for prior in design.priors.values()):
        prior = draw_prior(design, min(fit.draws, _PRIOR_DRAWS), rng)  # ArviZ takes as many of each
        tree["prior"] = with_prior_factors(design, prior, rng)
    return tree


def _of_the_group(parts: Mapping[str, _Pointwise], leave_out: str) -> _Pointwise:
    """The populations' cells in one row, since ArviZ takes no gaps; or their sums in each year."""
    observed = [
        part.observed.assign_coords(cell_population=(leave_out, [name] * part.observed.size))
        for name, part in parts.items()
    ]
    row = xr.concat(observed, leave_out)
    scores = np.dstack([part.scores for part in parts.values()])
    replicates = np.dstack([part.replicates for part in parts.values()])
    if leave_out == "cell":
        return _Pointwise(row.assign_coords(cell=np.arange(row.size)), scores, replicates)
    years = np.unique(row["year"])
    in_year = row["year"].values[:, None] == years
    totals = xr.DataArray(row.values @ in_year, {"year": years})
    return _Pointwise(totals, scores @ in_year, replicates @ in_year)


def expected_by_year(fit: Fit) -> Iterator[tuple[int, np.ndarray]]:
    """The position of each observed year, and its E m w as (chain, draw, sex, age, cause)."""
    counts = Design(fit.model).counts
    for t in np.flatnonzero(counts.seen.any(axis=(1, 2, 3))).tolist():
        year = int(fit.data.deaths["year"].values[t])
        with apart():  # the caller warns once, not once a year
            rates = fit.rates(year).values[:, :, 0]
            weights = fit.weights(year).values[:, :, 0]
        yield t, (counts.exposure[t] * rates)[..., None] * weights


def _by_cell(fit: Fit, design: Design, rng: np.random.Generator) -> _Pointwise:
    seen = design.counts.seen > 0
    if design.factors:
        text = (
            "Each cell is scored given the rest of its year, so the scores do not add up to the likelihood."
        )
        state(text)
    variance = fit.variances().values
    scores = []
    replicates = []
    for t, expected in expected_by_year(fit):
        scores.append(cell_scores(design, expected, variance, t))
        replicates.append(_cell_replicates(design, expected, variance, t, rng).astype(np.int32))
    grid = fit.data.deaths
    observed = xr.DataArray(design.counts.deaths[seen], {"cell": np.arange(seen.sum())})
    for dim, positions in zip(grid.dims, np.nonzero(seen), strict=True):
        observed.coords[f"cell_{dim}"] = ("cell", grid[dim].values[positions])
    return _Pointwise(observed, np.dstack(scores), np.dstack(replicates))


def _by_year(fit: Fit, design: Design, rng: np.random.Generator) -> _Pointwise:
    variance = fit.variances().values
    scores = []
    replicates = []
    for t, expected in expected_by_year(fit):
        scores.append(year_scores(design, expected, variance, t))
        replicates.append(_year_replicates(design, expected, variance, t, rng))
    totals = xr.DataArray(design.counts.deaths.sum(axis=(1, 2, 3)), {"year": design.years})
    observed = totals[design.counts.seen.any(axis=(1, 2, 3))]
    return _Pointwise(observed, np.dstack(scores), np.dstack(replicates))


def _log_priors(design: Design, posterior: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Of what the user can give a prior. The paths that those parameters govern are part of the model."""
    for name, prior in design.priors.items():
        if (sampled := design.sampled_name(name)) not in posterior:
            continue
        values = posterior[sampled].values
        arguments = design.prior_arguments(name)
        if name in design.pools:
            pooled = np.log(posterior[design.pools[name]].values)
            arguments["mu"] = arguments.get("mu", 0.0) + pooled.reshape(
                *values.shape[:2], *[1] * (values.ndim - 2)
            )
        if name in design.correlated:
            family = pm.MatrixNormal.dist(**design.correlated[name].matrix_arguments())
        else:
            family = getattr(pm, prior.distribution).dist(**arguments)
        density = pm.logp(family, values).eval(mode="FAST_COMPILE")
        yield name, density.reshape(*values.shape[:2], -1).sum(axis=-1)
    for name, (root, axis, origin) in design.penalties.items():
        rows = np.moveaxis(posterior[name].values - origin, axis + 2 * (axis >= 0), -1) @ root.T
        yield f"{name}_smoothing", -(rows**2).reshape(*rows.shape[:2], -1).sum(axis=-1)
