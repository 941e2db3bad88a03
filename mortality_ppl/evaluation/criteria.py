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
from mortality_ppl.fitting.coherent import CoherentModel
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.predictive import checkable_members, design_of
from mortality_ppl.model.design import Design
from mortality_ppl.model.trend import ArctanTrend
from mortality_ppl.notes import keeps_notes, note
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.by_population import POPULATION, gathered_notes, stacked
from mortality_ppl.projection.populations import GroupFit, members_of

_MIN_DRAWS = 100
_ALL = "all"
_HIGH_K = "Pareto k is above"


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
def information_criteria(fit: Fit | GroupFit) -> Criteria:
    """AIC, BIC, DIC and Pareto-smoothed LOO, from the likelihood with the factors integrated out.

    With ℓ at the posterior means of E m w and σ², k parameters and n observed cells: AIC = 2k − 2ℓ,
    BIC = k log n − 2ℓ and DIC = 2p − 2ℓ, where p = 2 (ℓ − the posterior mean of the log-likelihood).
    LOO leaves out one cell and keeps the rest of its year.

    Parameters
    ----------
    fit
        The fit of a Bayesian model. DIC and LOO need 100 draws.

    Returns
    -------
    Criteria
        Its ``values`` are a Series with ``log_likelihood``, ``parameters``, ``aic`` and ``bic``; for a
        sampled fit also ``dic``, ``p_dic``, ``elpd_loo``, ``p_loo`` and ``high_pareto_k``. ``pointwise`` has
        LOO's terms as (year, sex, age, cause), and ``notes`` says what limits the figures.

        A group adds "population" as a first index level and dim. For a `CoherentModel` the values of "all"
        are those of the whole model, in which a shared parameter counts once.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
    >>> mp.information_criteria(fit).values.index.tolist()
    ['log_likelihood', 'parameters', 'aic', 'bic']
    """
    fits = checkable_members(fit, "An information criterion")
    results = {name: _of_one(member) for name, member in fits.items()}
    criteria = _of_the_group(fit, results) if isinstance(fit, GroupFit) else results[""]
    if unreliable := [text for text in criteria.notes if _HIGH_K in text]:
        note(" ".join(unreliable), UserWarning)
    return criteria


def _of_the_group(fit: GroupFit, results: Mapping[str, Criteria]) -> Criteria:
    values = {name: result.values for name, result in results.items()}
    if isinstance(fit.model, CoherentModel):  # given the parameters, its populations are independent
        if _ALL in values:
            raise ValueError(f"the criteria of the whole group are named {_ALL!r}: rename that population")
        design = design_of(fit.model)
        total = pd.DataFrame(values).sum(axis="columns")
        count = sum(int(np.prod(design.shape(dims))) for dims in design.free.values())
        total.update(pd.Series(_penalised(total["log_likelihood"], count, design)))
        values[_ALL] = total
    cells = {name: result.pointwise for name, result in results.items() if result.pointwise is not None}
    return Criteria(
        pd.concat(values, names=[POPULATION]), stacked(cells) if cells else None, gathered_notes(results)
    )


def _penalised(height: float, count: int, design: Design) -> dict[str, float]:
    bic = count * np.log(int((design.counts.seen > 0).sum())) - 2 * height
    return {"log_likelihood": height, "parameters": count, "aic": 2 * count - 2 * height, "bic": bic}


def _of_one(fit: Fit) -> Criteria:
    fitted = Fitted.of(fit)
    design = fitted.design
    count = sum(fit.posterior[name].size for name in design.free if name != "lambda") // fit.draws
    height = float(year_scores(design, fitted.expected, fitted.variance).sum())
    values = _penalised(height, count, design)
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
            notes.append(f"{_HIGH_K} {limit:.2f} in {high} cells, whose LOO terms are unreliable.")
    return Criteria(pd.Series(values, dtype=float), pointwise, tuple(notes))


@shows_progress("Comparing fits")
@keeps_notes
def compare(fits: Mapping[str, Fit | GroupFit]) -> pd.DataFrame:
    """Rank fits of the same data, the best first: by LOO if all have it, and otherwise by AIC.

    Parameters
    ----------
    fits
        Two or more fits of an `AdditiveModel`, or of a `CoherentModel`, by name.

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
    if isinstance(fits, GroupFit):
        raise TypeError(
            "a group's populations have different data: for their criteria use information_criteria"
        )
    members = {
        name: checkable_members(fit, f"Comparing {name!r} by its likelihood") for name, fit in fits.items()
    }
    for name, fit in fits.items():
        if isinstance(fit, GroupFit) and not isinstance(fit.model, CoherentModel):
            raise TypeError(
                f"compare takes a group from a CoherentModel only: of {name!r}, choose one population"
            )
    if len(fits) < 2:
        raise ValueError("compare needs at least two fits; for one, use information_criteria")
    (first, reference), *others = members.items()
    for name, own in others:
        if own.keys() != reference.keys() or not all(own[x].data.equals(reference[x].data) for x in own):
            raise DataError(
                f"{first!r} and {name!r} are fits of different data, so their likelihoods cannot be "
                "compared. Years, ages, causes, masks, deaths and exposure must all be the same."
            )
    if len({members_of(fit)[0].likelihood == "binomial-initial" for fit in fits.values()}) > 1:
        raise ValueError(
            "'binomial-initial' takes its number of lives from the deaths, so it conditions on other "
            "data than the other likelihoods do and cannot be compared with them"
        )
    results = {name: information_criteria(fit) for name, fit in fits.items()}
    table = pd.DataFrame({name: result.values.get(_ALL, result.values) for name, result in results.items()}).T
    cells = {name: r.pointwise["elpd_loo"] for name, r in results.items() if r.pointwise is not None}
    if len(cells) == len(fits):
        table = table.sort_values("elpd_loo", ascending=False)
        gaps = [cells[name] - cells[table.index[0]] for name in table.index]
        table["elpd_difference"] = [float(gap.sum()) for gap in gaps]
        table["difference_se"] = [
            max(_sum_error(gap), _sum_error(gap.sum(set(gap.dims) - {"year"}, min_count=1))) for gap in gaps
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
