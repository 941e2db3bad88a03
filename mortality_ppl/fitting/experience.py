"""An insurer's own sparse experience, with a population fit or a life table as its prior."""

from __future__ import annotations

from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.verdict import verdict_in
from mortality_ppl.data.mortality import MortalityData, check_for_model
from mortality_ppl.data.readers.life_table import as_life_table
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.fitting.experience_fit import places_of_sexes, population_predictor, table_predictor
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.model.design import Design
from mortality_ppl.model.formulas import log_laplace_cdf
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.presets.reference import ReferenceTrend
from mortality_ppl.model.priors import Prior
from mortality_ppl.model.trend import ArctanTrend
from mortality_ppl.notes import Note, collecting, is_caution, keeps_notes
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.closure import MEETING_AGE
from mortality_ppl.projection.given import Basis
from mortality_ppl.projection.intervals import check_level
from mortality_ppl.projection.partners import AVERAGED_DRAWS
from mortality_ppl.projection.populations import GroupFit

_DIRECTIONS = 12
_DRAWS = 200


def experience_model(
    data: MortalityData,
    reference: Basis,
    *,
    level_sd: float = 0.3,
    shape_sd: float = 0.15,
    length: float = 20,
    gap_sd: float = 0.05,
) -> AdditiveModel:
    """A model of ``data`` whose rates follow a reference, and depart from it as far as the deaths demand.

    Parameters
    ----------
    data
        The portfolio's deaths and exposure: all causes together, or the reference fit's causes.
    reference
        A population's fit, whose trend, uncertainty, cause weights and factor variances carry over. Each draw
        of the result goes with one of its draws, in the future too. Or a life table, which gives no factors
        and no trend risk. Either gives the rates at the ages that ``data`` lack.
    level_sd, shape_sd
        Prior standard deviations of the log ratio to the reference: the part that all ages and sexes
        share, and the part that varies between them.
    length
        The age difference, in years, at which the varying part has a correlation of about ½.
    gap_sd
        Where the reference's trend is stochastic: the standard deviation of a slow, bounded move of the log
        ratio after the data. With 0 the ratio stays as it was in the last year.

    Returns
    -------
    AdditiveModel
        Its fits forecast and value like any other, and `departure` compares them with the reference.

    Examples
    --------
    >>> rows = pd.DataFrame({"year": range(2020, 2025), "deaths": 100, "exposure": 10_000})
    >>> rows = rows.assign(sex="m", age=70)
    >>> table = pd.DataFrame({"age": [70, 71], "m": [0.02, 0.022]})
    >>> fit = mp.experience_model(mp.read_data(rows), table).sample(seed=1, sampler="laplace")
    >>> mp.departure(fit).loc[("all", "all"), "departs"]
    'below'
    """
    check_for_model(data)
    for name, value in (("level_sd", level_sd), ("shape_sd", shape_sd), ("length", length)):
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be above 0, not {value!r}")
    if not 0 <= gap_sd < np.inf:
        raise ValueError(f"gap_sd must be at least 0, not {gap_sd!r}")
    if isinstance(reference, GroupFit):
        raise DataError(f"The reference holds several populations: choose one of {', '.join(reference)}.")
    priors = {
        name: Prior("Normal", mu=0, sigma=sd) for name, sd in (("level", level_sd), ("shape", shape_sd))
    }
    with collecting(reference) as said:
        if isinstance(reference, Projection):
            trend = _following_fit(reference, data, length, gap_sd)
        else:
            trend = _following_table(as_life_table(reference), data, length)
    if said:
        inherited = [Note("In the reference:", text, caution=is_caution(text)) for text in said]
        data = replace(data, exposure=data.to_dataset()["exposure"], notes=(*data.notes, *inherited))
    if not isinstance(reference, Fit):
        return AdditiveModel(data, risk_factors=[], trend=trend, priors=priors)
    return _with_causes(AdditiveModel(data, trend=trend, priors=priors), reference)


@keeps_notes
def departure(fit: Fit, *, level: float = 0.9) -> pd.DataFrame:
    """Where the fit of an `experience_model` departs from its reference, over the years of the data.

    Parameters
    ----------
    fit
        A sampled fit that has its data.
    level
        The probability of the credible interval.

    Returns
    -------
    pandas.DataFrame
        By sex and age group, and for ("all", "all"): the ``deaths``, those ``expected`` under the reference,
        and the fitted ``ratio`` of the two, from ``lower`` to ``upper``. ``departs`` is "above" or "below"
        where the interval leaves out 1.

    Examples
    --------
    >>> rows = pd.DataFrame({"year": [2023, 2024], "sex": "m", "age": 70, "deaths": 100, "exposure": 10_000})
    >>> table = pd.DataFrame({"age": [70, 71], "m": [0.02, 0.022]})
    >>> fit = mp.experience_model(mp.read_data(rows), table).sample(seed=1, sampler="laplace")
    >>> mp.departure(fit)["ratio"].round(1).tolist()
    [0.5, 0.5]
    """
    trend = getattr(fit.model, "trend", None)
    data = fit.data
    if not isinstance(trend, ReferenceTrend):
        raise ValueError("departure needs the fit of an experience_model")
    check_level(level)
    if fit.posterior.sizes["draw"] == 1:
        raise ValueError("a point estimate has no intervals: use sample(), not optimize()")
    whole = data.observed.all("cause").values
    exposure = np.where(whole, data.exposure, 0.0)
    reference = np.exp(log_laplace_cdf(trend.reference.rows(data.deaths["year"].values)[0]))
    # A group that was never observed still has a ratio, from the prior and its neighbours.
    weight = exposure + 1e-9

    def rows(by_year: np.ndarray) -> np.ndarray:
        groups = by_year.sum(axis=-3).reshape(*by_year.shape[:-3], -1)
        return np.append(groups, groups.sum(axis=-1, keepdims=True), axis=-1)

    ratio = rows(weight * fit.rates().values) / rows(weight * reference)
    middle, lower, upper = np.quantile(ratio, [0.5, (1 - level) / 2, (1 + level) / 2], axis=(0, 1))
    labels = [
        *((sex, age) for sex in data.deaths["sex"].values.tolist() for age in data.age_labels),
        ("all", "all"),
    ]
    columns = {
        "deaths": rows(whole * data.deaths.sum("cause").values),
        "expected": rows(exposure * reference),
        "ratio": middle,
        "lower": lower,
        "upper": upper,
        "departs": np.select([lower > 1, upper < 1], ["above", "below"], ""),
    }
    table = pd.DataFrame(columns, pd.MultiIndex.from_tuples(labels, names=["sex", "age"]))
    table.attrs = {"level": level, "simulated": data.simulated}
    return table


def _following_table(q: xr.DataArray, data: MortalityData, length: float) -> ReferenceTrend:
    if "risk_class" in q.dims:
        raise DataError("The reference has classes: choose one, as in table.sel(risk_class='smoker').")
    q = q.isel(duration=-1, missing_dims="ignore", drop=True).isel(sex=places_of_sexes(q, data))
    table = _labelled(table_predictor(q, data), q["year"].values, data)
    marks = {} if verdict_in(q.attrs).converged else {"converged": 0}
    kept = q.drop_attrs().assign_attrs(marks)
    return ReferenceTrend(table=table, length=length, life_table=kept)


def _following_fit(
    reference: Projection, data: MortalityData, length: float, gap_sd: float
) -> ReferenceTrend:
    """For the sampler, the reference in the data's years is reduced to its mean and a few directions."""
    years = data_years(data)
    some = reference.thin(AVERAGED_DRAWS)
    paths = population_predictor(some, data, years).reshape(some.draws, -1)
    mean = paths.mean(axis=0)
    return ReferenceTrend(
        table=_labelled(np.vstack([mean, _directions(paths - mean)]), years, data),
        length=length,
        fades_with_age=some.change_at_age(MEETING_AGE, years) is not None,
        population=reference,
        gap_sd=gap_sd if reference.stochastic and reference.draws > 10 * _DIRECTIONS else None,
    )


def _directions(paths: np.ndarray) -> np.ndarray:
    """The principal components of centred paths, scaled so that each cell keeps its variance."""
    sd = paths.std(axis=0)
    standard = paths / (sd + 1e-12)
    axes = np.linalg.eigh(standard @ standard.T)[1][:, ::-1][:, : min(_DIRECTIONS, len(paths) - 1)]
    components = axes.T @ paths
    return components * sd / (np.linalg.norm(components, axis=0) + 1e-300)


def _labelled(rows: np.ndarray, years: np.ndarray, data: MortalityData) -> xr.DataArray:
    coords = {"year": years, "sex": data.deaths["sex"].values, "age": data.deaths["age"].values}
    values = rows.reshape(-1, *map(len, coords.values())).round(6)  # rounded for a smaller file
    return xr.DataArray(values, coords, ("component", *coords))


def _with_causes(model: AdditiveModel, reference: Fit) -> AdditiveModel:
    """Add the reference's cause weights and factors, as priors."""
    known, priors = reference.model, dict(model.parameter_priors)
    priors = {name: priors[name] for name in ("level", "shape")}
    pooled, factors = ("chain", "draw"), known.factors
    if model.causes == known.causes:
        sigma = np.sqrt(reference.variances().sel(cause=list(factors)))
        ages = model.data.deaths["age"].values
        group = np.maximum(np.searchsorted(known.data.deaths["age"].values, ages, side="right") - 1, 0)
        lines = _share_lines(reference)
        for name, spread in (("u", 0.3), ("v", 0.005)) if len(known.causes) > 1 else ():
            draws = lines[name].isel(age=group).assign_coords(age=ages)
            priors[name] = Prior("Normal", mu=draws.mean(pooled), sigma=np.hypot(draws.std(pooled), spread))
        if known.weight_trend and known.weight_trend.estimate:
            raise ValueError("a reference whose weight_trend is estimated needs data with merge_causes()")
    elif len(model.causes) == 1:
        # One factor with the variance that all the reference's factors give to the total of deaths.
        totals = reference.data.deaths.sum(("year", "sex", "age"))
        sigma = np.sqrt((reference.variances() * (totals / totals.sum()) ** 2).sum("cause"))
        factors = model.causes if factors else ()
    else:
        raise DataError(
            f"The data's causes {list(model.causes)} are not the reference's {list(known.causes)}. "
            "Use merge_causes to make them the same, or to make them one."
        )
    if factors:
        logs = xr.DataArray(np.log(np.maximum(sigma, 1e-4)))
        priors["sigma"] = Prior("LogNormal", mu=logs.mean(pooled), sigma=np.hypot(logs.std(pooled), 0.25))
    weight_trend = ArctanTrend(**asdict(Design(known).weight_clock))
    return replace(model, risk_factors=factors, priors=priors, weight_trend=weight_trend)


def _share_lines(reference: Fit) -> xr.Dataset:
    """Draws of u and v. For stochastic shares, those of the line from today's to those in ten years."""
    design = Design(reference.model)
    if not design.stochastic_shares:
        return reference.posterior
    years = reference.next_year - 1 + np.array([0, 10])
    weights = reference.thin(_DRAWS).weights(years)
    logs = weights.copy(data=np.log(np.maximum(weights.values, 1e-6)))
    base = logs.drop_sel(cause=list(design.contrasts)).isel(cause=0, drop=True)
    scores = (logs.sel(cause=list(design.contrasts)) - base).rename(cause="contrast")
    now, later = (scores.isel(year=i, drop=True) for i in range(2))
    start, end = design.weight_clock(years)
    slope = (later - now) / (end - start)
    return xr.Dataset({"u": now - start * slope, "v": slope})
