"""The log-likelihood, the log prior and replicated deaths by draw, which ArviZ's own checks need."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.common.seeds import choose_seed
from mortality_ppl.data.container.withheld import require_counts
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.projection.base import require_checkable
from mortality_ppl.model.design import Design
from mortality_ppl.notes import Note, apart, keeps_notes, note
from mortality_ppl.validation.replicates import cell_replicates, year_replicates
from mortality_ppl.validation.scores import cell_scores, year_scores

_MOST_VALUES = 250_000_000


class _Pointwise(NamedTuple):
    """Deaths with one dim, and their log-likelihood and replicates as (chain, draw, that dim)."""

    observed: xr.DataArray
    scores: np.ndarray
    replicates: np.ndarray


@keeps_notes
def for_arviz(fit: Fit, *, leave_out: Literal["cell", "year"] = "cell", seed: int = 0) -> xr.DataTree:
    """The fit's ArviZ tree, with all that ArviZ's LOO, predictive checks and prior sensitivity need.

    It adds log_likelihood, posterior_predictive and log_prior. In the first two, and in observed_data, the
    deaths have the one dim ``leave_out``, without what is masked.

    Parameters
    ----------
    leave_out
        A "cell" is scored and replicated given the rest of its year, as in `information_criteria`. Where the
        model has factors, those scores do not add up to the likelihood; those of whole years do. So take
        "year" for the likelihood's column of ``az.psense_summary``. The prior's column is the same with
        either. A year's deaths are its total, replicated with new factors.
    seed
        For the replicates.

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
    require_checkable(fit, "for_arviz")
    require_counts(fit.data, "The log-likelihood")
    rng = np.random.default_rng(choose_seed(seed))
    design = Design(fit.model)
    pointwise = _by_cell(fit, design, rng) if leave_out == "cell" else _by_year(fit, design, rng)
    draws = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    dims = ("chain", "draw", leave_out)
    coords = pointwise.observed.coords.assign(draws)
    tree = fit.idata.copy()
    tree["observed_data"] = pointwise.observed.to_dataset(name="deaths")
    tree["log_likelihood"] = xr.Dataset({"deaths": (dims, pointwise.scores)}, coords)
    tree["posterior_predictive"] = xr.Dataset({"deaths": (dims, pointwise.replicates)}, coords)
    tree["log_prior"] = xr.Dataset(
        {name: (("chain", "draw"), x) for name, x in _log_priors(design, fit.posterior)}, draws
    )
    return tree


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
    if fit.draws * seen.sum() > _MOST_VALUES:
        raise ValueError(f"{fit.draws:,} draws of {seen.sum():,} cells are too many: use fit.thin first")
    if design.factors:
        text = (
            "Each cell is scored given the rest of its year, so the scores do not add up to the likelihood."
        )
        note(Note(text, caution=False))
    variance = fit.variances().values
    scores = []
    replicates = []
    for t, expected in expected_by_year(fit):
        scores.append(cell_scores(design, expected, variance, t))
        replicates.append(cell_replicates(design, expected, variance, t, rng).astype(np.int32))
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
        replicates.append(year_replicates(design, expected, variance, t, rng))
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
