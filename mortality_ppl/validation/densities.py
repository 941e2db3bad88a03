"""The log-likelihood and the log prior by draw, which ArviZ's own checks need."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pymc as pm
import xarray as xr

from mortality_ppl.data.container.withheld import require_counts
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.model.design import Design, sampled_name
from mortality_ppl.notes import Note, apart, keeps_notes, note
from mortality_ppl.validation.scores import cell_scores, year_scores

_MOST_VALUES = 250_000_000


@keeps_notes
def for_arviz(fit: Fit, *, leave_out: Literal["cell", "year"] = "cell") -> xr.DataTree:
    """The fit's ArviZ tree with the groups log_likelihood and log_prior, for ``az.loo`` and ``az.psense``.

    Parameters
    ----------
    leave_out
        A "cell" is scored given the rest of its year, as in `information_criteria`. Where the model has
        factors, those scores do not add up to the likelihood; those of whole years do. So take "year" for the
        likelihood's column of ``az.psense_summary``. The prior's column is the same with either.

    Examples
    --------
    >>> import arviz as az
    >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(75, None), sexes="male")
    >>> fit = mp.AdditiveModel(data).sample(seed=1, progress=False)
    >>> tree = mp.for_arviz(fit)
    >>> round(az.loo(tree).elpd) == round(mp.information_criteria(fit).values["elpd_loo"])
    True
    >>> az.psense_summary(tree, var_names=["beta"]).shape
    (3, 3)
    """
    if leave_out not in ("cell", "year"):
        raise ValueError(f"leave_out must be 'cell' or 'year', not {leave_out!r}")
    require_counts(fit.data, "The log-likelihood")
    design, variance = Design(fit.model), fit.variances().values
    seen, grid = design.counts.seen > 0, fit.data.deaths
    if leave_out == "cell" and fit.draws * seen.sum() > _MOST_VALUES:
        raise ValueError(f"{fit.draws:,} draws of {seen.sum():,} cells are too many: use fit.thin first")
    if leave_out == "cell" and design.factors:
        note(
            Note(
                "Each cell is scored given the rest of its year, so the scores do not add up to the "
                "likelihood.",
                caution=False,
            )
        )
    if leave_out == "cell":
        scores = np.dstack(
            [cell_scores(design, expected, variance, t) for t, expected in expected_by_year(fit)]
        )
        places = np.argwhere(seen).T
        coords = {
            f"cell_{dim}": ("cell", grid[dim].values[i]) for dim, i in zip(grid.dims, places, strict=True)
        }
    else:
        scores = np.dstack(
            [year_scores(design, expected, variance, t) for t, expected in expected_by_year(fit)]
        )
        coords = {"year": ("year", grid["year"].values[seen.any(axis=(1, 2, 3))])}
    draws = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    tree = fit.idata.copy()
    tree["log_likelihood"] = xr.Dataset(
        {"deaths": (("chain", "draw", leave_out), scores)}, {**draws, **coords}
    )
    tree["log_prior"] = xr.Dataset(
        {name: (("chain", "draw"), x) for name, x in _log_priors(design, fit.posterior)}, draws
    )
    return tree


def expected_by_year(fit: Fit) -> Iterator[tuple[int, np.ndarray]]:
    """The position of each observed year, and its E m w as (chain, draw, sex, age, cause)."""
    _, seen, exposure = Design(fit.model).counts
    for t in np.flatnonzero(seen.any(axis=(1, 2, 3))).tolist():
        year = int(fit.data.deaths["year"].values[t])
        with apart():  # the caller warns once, not once a year
            expected = (exposure[t] * fit.rates(year).values[:, :, 0])[..., None] * fit.weights(year).values[
                :, :, 0
            ]
        yield t, expected


def _log_priors(design: Design, posterior: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Of what the user can give a prior. The paths that those parameters govern are part of the model."""
    for name, prior in design.priors.items():
        if (sampled := sampled_name(name)) not in posterior:
            continue
        values, arguments = posterior[sampled].values, design.prior_arguments(name)
        if name in design.pools:
            pooled = np.log(posterior[design.pools[name]].values)
            arguments["mu"] = arguments.get("mu", 0.0) + pooled.reshape(
                *values.shape[:2], *[1] * (values.ndim - 2)
            )
        density = pm.logp(getattr(pm, prior.distribution).dist(**arguments), values).eval(mode="FAST_COMPILE")
        yield name, density.reshape(*values.shape[:2], -1).sum(axis=-1)
    for name, (root, axis, origin) in design.penalties.items():
        rows = np.moveaxis(posterior[name].values - origin, axis + 2 * (axis >= 0), -1) @ root.T
        yield f"{name}_smoothing", -(rows**2).reshape(*rows.shape[:2], -1).sum(axis=-1)
