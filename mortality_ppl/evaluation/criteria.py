"""AIC, BIC, DIC and leave-one-out cross-validation, and the comparison of fits by them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.progress import shows_progress, task
from mortality_ppl.errors import DataError
from mortality_ppl.evaluation import psis
from mortality_ppl.evaluation.densities import cell_scores, expected_by_year, year_scores
from mortality_ppl.evaluation.residuals import Fitted
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.model.design import Design
from mortality_ppl.model.trend import ArctanTrend
from mortality_ppl.notes import keeps_notes, note
from mortality_ppl.projection.base import Projection, require_checkable

_MIN_DRAWS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Criteria:
    """Information criteria of one fit.

    Attributes
    ----------
    values
        ``log_likelihood``, ``parameters``, ``aic`` and ``bic``; for a sampled fit also ``dic``, ``p_dic``,
        ``elpd_loo``, ``p_loo`` and ``high_pareto_k``, a count of cells. Lower is better for AIC, BIC
        and DIC, higher for ``elpd_loo``.
    pointwise
        ``elpd_loo`` and ``pareto_k`` as (year, sex, age, cause), NaN where masked. None without draws.
    notes
        What limits these figures.
    """

    values: pd.Series
    pointwise: xr.Dataset | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join([self.values.to_string(float_format="{:,.1f}".format), *self.notes])


class _LeftOut(NamedTuple):
    pointwise: xr.Dataset
    mean_log_likelihood: float
    p_loo: float


@shows_progress("Information criteria")
@keeps_notes
def information_criteria(fit: Fit) -> Criteria:
    """AIC, BIC, DIC and Pareto-smoothed LOO, from the likelihood with the factors integrated out.

    With ℓ at the posterior means of E m w and σ², k parameters and n observed cells: AIC = 2k − 2ℓ,
    BIC = k log n − 2ℓ and DIC = 2p − 2ℓ, where p = 2 (ℓ − the posterior mean of the log-likelihood).
    LOO leaves out one cell and keeps the rest of its year.

    Parameters
    ----------
    fit
        The fit of an `AdditiveModel`. DIC and LOO need 100 draws.

    Returns
    -------
    Criteria
        Its ``values`` are a Series with ``log_likelihood``, ``parameters``, ``aic`` and ``bic``; for a
        sampled fit also ``dic``, ``p_dic``, ``elpd_loo``, ``p_loo`` and ``high_pareto_k``. ``pointwise`` has
        LOO's terms as (year, sex, age, cause), and ``notes`` says what limits the figures.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
    >>> mp.information_criteria(fit).values.index.tolist()
    ['log_likelihood', 'parameters', 'aic', 'bic']
    """
    require_checkable(fit, "An information criterion")
    fitted = Fitted.of(fit)
    design = fitted.design
    count = sum(fit.posterior[name].size for name in design.free if name != "lambda") // fit.draws
    height = float(year_scores(design, fitted.expected, fitted.variance).sum())
    values = {"log_likelihood": height, "parameters": count, "aic": 2 * count - 2 * height}
    values["bic"] = count * np.log(int(design.observed.sum())) - 2 * height
    notes = _caveats(fit)
    pointwise = None
    if fit.draws < _MIN_DRAWS:
        notes.append(f"DIC and LOO need a sampled fit with at least {_MIN_DRAWS} draws.")
    else:
        loo = _leave_one_out(fit)
        pointwise = loo.pointwise
        limit = psis.highest_good_k(fit.draws)
        p_dic = 2 * (height - loo.mean_log_likelihood)
        high = int((design.observed & ~(pointwise["pareto_k"] <= limit)).sum())
        values |= {"dic": 2 * p_dic - 2 * height, "p_dic": p_dic}
        values |= {"elpd_loo": float(pointwise["elpd_loo"].sum()), "p_loo": loo.p_loo, "high_pareto_k": high}
        notes.append("LOO predicts one cell given the rest of its year: it does not score forecasts.")
        if high:
            notes.append(f"Pareto k is above {limit:.2f} in {high} cells, whose LOO terms are unreliable.")
            note(notes[-1], UserWarning)
    return Criteria(pd.Series(values, dtype=float), pointwise, tuple(notes))


@shows_progress("Comparing fits")
@keeps_notes
def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same data, the best first: by LOO if all have it, and otherwise by AIC.

    Parameters
    ----------
    fits
        Two or more fits of an `AdditiveModel`, by name.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, with the values of `information_criteria` and its ``notes``. With LOO,
        ``elpd_difference`` is the distance from the best. Its standard error ``difference_se`` is the larger
        of those from cells and from whole years, as the cells of a year may be dependent.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
    >>> plain = mp.AdditiveModel(data, trend=mp.ArctanTrend(), risk_factors=[]).optimize()
    >>> mp.compare({"plain": plain, "factors": fit}).index.tolist()
    ['factors', 'plain']
    """
    if not isinstance(fits, Mapping) or not all(isinstance(fit, Projection) for fit in fits.values()):
        raise TypeError("compare takes fits by name, such as {'plain': fit, 'cohort': other}")
    for name, fit in fits.items():
        require_checkable(fit, f"Comparing {name!r} by its likelihood")
    if len(fits) < 2:
        raise ValueError("compare needs at least two fits; for one, use information_criteria")
    (first, reference), *others = fits.items()
    for name, fit in others:
        if not fit.data.equals(reference.data):
            raise DataError(
                f"{first!r} and {name!r} are fits of different data, so their likelihoods cannot be "
                "compared. Years, ages, causes, masks, deaths and exposure must all be the same."
            )
    if len({fit.model.likelihood == "binomial-initial" for fit in fits.values()}) > 1:
        raise ValueError(
            "'binomial-initial' takes its number of lives from the deaths, so it conditions on other "
            "data than the other likelihoods do and cannot be compared with them"
        )
    results = {name: information_criteria(fit) for name, fit in fits.items()}
    table = pd.DataFrame({name: result.values for name, result in results.items()}).T
    cells = {name: r.pointwise["elpd_loo"] for name, r in results.items() if r.pointwise is not None}
    if len(cells) == len(fits):
        table = table.sort_values("elpd_loo", ascending=False)
        gaps = [cells[name] - cells[table.index[0]] for name in table.index]
        table["elpd_difference"] = [float(gap.sum()) for gap in gaps]
        table["difference_se"] = [
            max(_sum_error(gap), _sum_error(gap.sum(["sex", "age", "cause"], min_count=1))) for gap in gaps
        ]
    else:
        table = table.sort_values("aic")
    table["notes"] = [" ".join(results[name].notes) for name in table.index]
    return table


def _sum_error(terms: xr.DataArray) -> float:
    return float(np.sqrt(terms.count() * terms.var()))


def _leave_one_out(fit: Fit) -> _LeftOut:
    """A year at a time, since the scores of all cells and draws may not fit in memory."""
    design = Design(fit.model)
    grid = fit.data.deaths
    seen = design.counts.seen > 0
    variance = fit.variances().values
    efficiency = np.nan_to_num(fit.convergence.table["ess_bulk"].mean() / fit.draws, nan=1.0)
    elpd = np.full(seen.shape, np.nan)
    pareto_k = np.full(seen.shape, np.nan)
    mean_height = 0.0
    p_loo = 0.0
    with task("Leaving cells out", int(seen.any(axis=(1, 2, 3)).sum())) as advance:
        for t, expected in expected_by_year(fit):
            scores = cell_scores(design, expected, variance, t).reshape(fit.draws, -1)
            loo = psis.leave_one_out(scores, min(float(efficiency), 1.0))
            elpd[t, seen[t]] = loo.elpd
            pareto_k[t, seen[t]] = loo.pareto_k
            mean_height += float(year_scores(design, expected, variance, t).mean())
            p_loo += float(loo.parameters.sum())
            advance()
    pointwise = xr.Dataset({"elpd_loo": grid.copy(data=elpd), "pareto_k": grid.copy(data=pareto_k)})
    return _LeftOut(pointwise, mean_height, p_loo)


def _caveats(fit: Fit) -> list[str]:
    model = fit.model
    smoothed = bool(model.smoothing and model.smoothing.strengths)
    notes = {
        "The data are simulated.": fit.data.simulated,
        "The fit has NOT converged.": not fit.convergence.converged,
        "AIC and BIC are not at the maximum likelihood; optimize() with priors='flat' and no smoothing is.": (
            fit.method != "mode" or model.priors != "flat" or smoothed or model.anchor_factors
        ),
        "Smoothing ties parameters, so AIC and BIC overstate their number: use DIC or LOO.": smoothed,
        "AIC and BIC count each cohort or trend term in full, however much its prior shrinks it.": (
            model.cohort or model.components or type(model.trend) is not ArctanTrend
        ),
    }
    return [note for note, applies in notes.items() if applies]
