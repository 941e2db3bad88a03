"""A population's fit, or a life table, reduced to the few directions that an experience model needs."""

from __future__ import annotations

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.projection.base import Projection, central, principal_axes
from mortality_ppl.forecast.closure import MEETING_AGE
from mortality_ppl.forecast.single_ages import single_age_probabilities
from mortality_ppl.model.formulas import laplace_quantile
from mortality_ppl.model.long_term import warn_as_reference
from mortality_ppl.model.presets.reference import ReferenceTrend

_HORIZON = 125  # years: a whole life
_COMPONENTS = 12
_DRAWS = 200
_WANDERING_DRAWS = 1000


def following_table(q: xr.DataArray, data: MortalityData, length: float) -> ReferenceTrend:
    if "risk_class" in q.dims:
        raise DataError("The reference has classes: choose one, as in table.sel(risk_class='smoker').")
    rates = _by_group(q.isel(duration=-1, missing_dims="ignore", drop=True), data).expand_dims("draw")
    return ReferenceTrend(table=_labelled(_predictor(rates), rates), held=True, length=length)


def following_fit(reference: Projection, data: MortalityData, length: float) -> ReferenceTrend:
    """A future that wanders is split in three, each a few standard normals.

    They are what is uncertain in the data's years, what the population's next year of data adds, and the
    rest.
    """
    warn_as_reference(getattr(reference.model, "trend", None))
    wanders = reference.wanders and reference.draws > 10 * _COMPONENTS
    fit = reference.thin(_WANDERING_DRAWS if wanders else _DRAWS)
    rates = _fitted_rates(fit, data)
    paths = _predictor(rates)
    mean = paths.mean(axis=0)
    paths -= mean
    if not wanders:
        return ReferenceTrend(
            table=_labelled(np.vstack([mean, _components(paths)]), rates), held=False, length=length
        )
    # Regressions on paths without the later surprises are far less noisy.
    years = data.deaths["year"].values
    scale = np.sqrt(fit.draws)
    calm = _predictor(_fitted_rates(central(fit, max(1, years[-1] - fit.next_year + 1)), data))
    observed = slice(len(years) * rates[0, 0].size)
    signals = fit.signals(np.random.default_rng(fit.next_year))
    past = principal_axes(paths[:, observed] / (paths[:, observed].std(axis=0) + 1e-12), _COMPONENTS)
    news = principal_axes(signals - past @ (past.T @ signals), signals.shape[1])
    fitted = past.T @ calm / scale
    revealed = news.T @ calm / scale
    fitted[:, observed] = _keeping_variance(past.T @ paths[:, observed], paths[:, observed])
    later = np.vstack([revealed, _components(paths - scale * (past @ fitted + news @ revealed))])
    later[:, observed] = 0.0
    return ReferenceTrend(
        table=_labelled(np.vstack([mean, fitted]), rates),
        held=False,
        length=length,
        ahead=_labelled(later, rates),
        signals=np.hstack([past, news]).T @ signals,
        fades_with_age=fit.change_at_age(MEETING_AGE, years) is not None,
    )


def _predictor(rates: xr.DataArray) -> np.ndarray:
    """F⁻¹(rates) as (draw, everything else)."""
    if not (rates > 0).all():
        raise DataError("The reference has a death rate of 0, from which no portfolio could depart.")
    return laplace_quantile(np.minimum(rates.values, 0.99)).reshape(len(rates), -1)


def _components(paths: np.ndarray) -> np.ndarray:
    """The principal components of centred paths."""
    standard = paths / (paths.std(axis=0) + 1e-12)
    axes = np.linalg.eigh(standard @ standard.T)[1][:, ::-1][:, : min(_COMPONENTS, len(paths) - 1)]
    return _keeping_variance(axes.T @ paths, paths)


def _keeping_variance(components: np.ndarray, paths: np.ndarray) -> np.ndarray:
    return components * paths.std(axis=0) / (np.sqrt((components**2).sum(axis=0)) + 1e-300)


def _labelled(components: np.ndarray, rates: xr.DataArray) -> xr.DataArray:
    values = components.reshape(-1, *rates.shape[1:]).round(6)  # rounded for a smaller file
    return xr.DataArray(
        values, {dim: rates[dim].values for dim in rates.dims[1:]}, ("component", *rates.dims[1:])
    )


def _fitted_rates(fit: Projection, data: MortalityData) -> xr.DataArray:
    """The reference's central rates in the groups of ``data``: (draw, year, sex, age)."""
    years = np.arange(int(data.deaths["year"][0]), int(data.deaths["year"][-1]) + _HORIZON + 1)
    known = fit.data
    if set(data.age_labels) <= set(known.age_labels) and fit.likelihood == "poisson" and fit.known_ages.all():
        rates = fit.rates(years).sel(sex=_sexes(known.deaths, data), age=data.deaths["age"].values)
    else:
        parts = np.array_split(years, len(years) // 10)
        rates = xr.concat([_by_group(single_age_probabilities(fit, part), data) for part in parts], "year")
    return rates.stack(sample=("chain", "draw"), create_index=False).transpose("sample", ...)


def _by_group(q: xr.DataArray, data: MortalityData) -> xr.DataArray:
    """Central rates from single-age q, averaged in each group over the table's own survivors."""
    q = q.sel(sex=_sexes(q, data))
    groups = []
    for age, width, label in zip(
        data.deaths["age"].values, data.deaths["age_width"].values, data.age_labels, strict=True
    ):
        last = age + width - 1 if width < np.inf else max(age, int(q["age"][-1]))
        part = q.reindex(age=np.arange(age, last + 1))
        if (
            part.isel(age=slice(None if width < np.inf else 1)).isnull().any()
            or (part.isel(age=0) >= 1).any()
        ):
            raise DataError(
                f"The reference has no rate for the ages {label}. Select the ages that it covers."
            )
        values = np.minimum(np.nan_to_num(part.values, nan=1.0), 1 - 1e-9)
        dying = values * np.cumprod(1 - values, axis=-1) / (1 - values)
        lived = dying / -np.log1p(-np.maximum(values, 1e-12))
        groups.append(part.isel(age=[0]).copy(data=(dying.sum(-1) / lived.sum(-1))[..., None]))
    return xr.concat(groups, "age")


def _sexes(reference: xr.DataArray, data: MortalityData) -> list[str]:
    sexes = data.deaths["sex"].values.tolist()
    if missing := [sex for sex in sexes if sex not in reference["sex"].values]:
        raise DataError(f"The reference has no rates for {missing[0]} lives.")
    return sexes
