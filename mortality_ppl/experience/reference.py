"""A population's fit, or a life table, in a portfolio's age groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mortality_ppl.data import MortalityData
from mortality_ppl.data.container.mortality import age_groups
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.partners import AVERAGED_DRAWS
from mortality_ppl.fitting.projection.verdict import verdict_in
from mortality_ppl.forecast.closure import MEETING_AGE
from mortality_ppl.forecast.coverage import table_ages
from mortality_ppl.forecast.single_ages import yearly_mortality
from mortality_ppl.model.formulas import laplace_quantile
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.presets.reference import ReferenceTrend

_DIRECTIONS = 12
_MAX_AGE = 120


@dataclass(frozen=True, eq=False)
class Population:
    """The ``fit`` that a portfolio follows."""

    fit: Projection

    def predictor(self, some: Projection, data: MortalityData, years: np.ndarray) -> np.ndarray:
        """F⁻¹ of the central rates of ``some`` of its draws, in the groups of ``data``.

        The dims are (draw, year, sex, age).
        """
        sexes = _sexes(some.data.deaths, data)
        same_groups = set(data.age_labels) <= set(some.data.age_labels)
        if same_groups and some.likelihood == "poisson" and some.known_ages.all():
            groups = some.data.deaths.indexes["age"].get_indexer(data.deaths["age"].values)
            rates = some.rates(years).values[..., groups]
        else:
            # Ages above the portfolio's are left unclosed, unless its last group is open.
            ages, widths = age_groups(data)
            known = table_ages(some, _MAX_AGE)
            top = int(np.clip(ages[-1] + widths[-1], known[1], _MAX_AGE))
            tables = yearly_mortality(some, years, rule=None, closure="converging", max_age=top)
            rates = np.stack([_by_group(q, known[0], data) for _, q in tables], axis=2)
        return _predictor(rates.reshape(some.draws, *rates.shape[2:])[:, :, sexes])


def following_table(q: xr.DataArray, data: MortalityData, length: float) -> ReferenceTrend:
    if "risk_class" in q.dims:
        raise DataError("The reference has classes: choose one, as in table.sel(risk_class='smoker').")
    q = q.isel(duration=-1, missing_dims="ignore", drop=True).isel(sex=_sexes(q, data))
    mean = _predictor(_by_group(q.values, int(q["age"][0]), data))
    table = _labelled(mean, q["year"].values, data)
    marks = {} if verdict_in(q.attrs).converged else {"converged": 0}
    kept = q.drop_attrs().assign_attrs(marks)
    return ReferenceTrend(table=table, held=True, length=length, life_table=kept)


def following_fit(reference: Projection, data: MortalityData, length: float, gap_sd: float) -> ReferenceTrend:
    """For the sampler, the reference in the data's years is reduced to its mean and a few directions."""
    population = Population(reference)
    years = data_years(data)
    some = reference.thin(AVERAGED_DRAWS)
    paths = population.predictor(some, data, years).reshape(some.draws, -1)
    mean = paths.mean(axis=0)
    return ReferenceTrend(
        table=_labelled(np.vstack([mean, _directions(paths - mean)]), years, data),
        held=False,
        length=length,
        fades_with_age=some.change_at_age(MEETING_AGE, years) is not None,
        population=population,
        gap_sd=gap_sd if reference.wanders and reference.draws > 10 * _DIRECTIONS else None,
    )


def _predictor(rates: np.ndarray) -> np.ndarray:
    if not (rates > 0).all():
        raise DataError("The reference has a death rate of 0, from which no portfolio could depart.")
    return laplace_quantile(np.minimum(rates, 0.99))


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


def _by_group(q: np.ndarray, lowest: int, data: MortalityData) -> np.ndarray:
    """Central rates from q at single ages from ``lowest`` on, averaged over the table's own survivors."""
    groups = []
    for age, width, label in zip(*age_groups(data), data.age_labels, strict=True):
        start = int(age - lowest)
        is_open = np.isinf(width)
        part = q[..., start : None if is_open else start + int(width)]
        needed = 1 if is_open else int(width)
        covered = start >= 0 and part.shape[-1] >= needed
        if not covered or np.isnan(part[..., :needed]).any() or (part[..., 0] >= 1).any():
            raise DataError(
                f"The reference has no rate for the ages {label}. Select the ages that it covers."
            )
        values = np.minimum(np.nan_to_num(part, nan=1.0), 1 - 1e-9)
        dying = values * np.cumprod(1 - values, axis=-1) / (1 - values)
        lived = dying / -np.log1p(-np.maximum(values, 1e-12))
        groups.append(dying.sum(axis=-1) / lived.sum(axis=-1))
    return np.stack(groups, axis=-1)


def _sexes(reference: xr.DataArray, data: MortalityData) -> np.ndarray:
    """Where the sexes of ``data`` are among the reference's."""
    sexes = data.deaths["sex"].values
    places = reference.indexes["sex"].get_indexer(sexes)
    if (places < 0).any():
        raise DataError(f"The reference has no rates for {sexes[places < 0][0]} lives.")
    return places
