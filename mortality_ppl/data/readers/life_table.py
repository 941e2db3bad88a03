"""A published life table, with any improvement scale."""

from collections.abc import Mapping
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.mortality import SEXES
from mortality_ppl.data.readers.life_table_layouts import long_form
from mortality_ppl.data.readers.life_table_rates import (
    FASTEST_IMPROVEMENT,
    LATE_OPEN_AGE,
    OLD_AGE,
    ULTIMATE,
    Declared,
    ages_in,
    death_probabilities,
    improvements,
)
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.doubts import settling
from mortality_ppl.data.tables.groups import Grouping
from mortality_ppl.data.tables.reading import Options, Source
from mortality_ppl.data.tables.sources import Frame, open_source
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, note, reader, state

type Sources = Source | Mapping[str | tuple[str, str], Source]

DIMS = ("year", "sex", "age", "risk_class", "duration")
_ANY_YEAR = 2000
_YEARS_IMPROVED = 160


def _described(q: xr.DataArray) -> str:
    last = q.isel({dim: -1 if dim == "duration" else 0 for dim in q.dims if dim not in ("sex", "age")})
    age = int(q["age"].sel(age=65, method="nearest"))
    rates = ", ".join(f"{sex} {last.sel(sex=sex, age=age).item():.4g}" for sex in q["sex"].values)
    return f"ages {int(q['age'][0])} to {int(q['age'][-1])}; q({age}) {rates}"


@settling(_described)
@reader
def read_life_table(
    source: Sources,
    *,
    improvement: Sources | float | None = None,
    base_year: int | None = None,
    where: Mapping[str, Any] | None = None,
    per: float | None = None,
    year_basis: Literal["calendar", "birth"] | None = None,
    convert_ages: Literal["last", "next", "reached", "exact"] | None = None,
    improvement_sign: Literal["positive", "negative"] | None = None,
    **options: Unpack[Options],
) -> xr.DataArray:
    """Read a life table, and its improvement.

    A central rate gives q = 1 − exp(−m), except in infancy. An open last group is split into single ages that
    keep its life expectancy.

    Parameters
    ----------
    source
        A file or DataFrame; or one for each sex, class, or pair of them: ``{("male", "smoker"): "ms.xml"}``.
    improvement
        The yearly fall in q: one rate, or a scale by age and perhaps by sex and year, given like ``source``.
        q in a year is that of the year before times 1 − the year's rate. The scale's last age and year go on.
        A publisher's table of one period needs it for annuities, and 0 keeps its rates.
    base_year
        The year of the table's rates, unless it says so itself.
    where
        The rows to keep, where a file has several tables: ``{"geo": "Canada"}``.
    per
        The unit of q or m, such as 1000, in place of what the file says.
    year_basis
        Whether the table's years are calendar years or years of birth, in place of what it says.
    convert_ages
        Convert to exact ages from age last birthday, age next birthday, or the age reached in the year. By
        default a table is converted as its title says; "exact" keeps its rates.
    improvement_sign
        The sign with which the scale writes a fall in q. A scale that is mostly negative needs it.
    **options
        ``columns``, ``recode``, ``decimal``, ``encoding`` and ``sheet``, as for `read_data`.

    Returns
    -------
    xarray.DataArray
        Death probabilities q as (year, sex, age), and then risk_class and duration where the table has them.
        ``age`` is the attained age, and the last ``duration`` has the ultimate rates. A table without sex
        serves both, and one without year every year.

    Examples
    --------
    >>> base = pd.DataFrame({"age": [60, 61], "qx": [0.010, 0.011], "qy": [0.005, 0.006]})
    >>> table = mp.read_life_table(base, improvement=0.02, base_year=2025)
    >>> round(table.sel(year=2026, sex="female", age=60).item(), 6)
    0.0049
    """
    declared = Declared(per, year_basis, convert_ages, improvement_sign, dict(Grouping.of(where, None).where))
    name, rates, own_scale, published = _read(source, options, declared, scale=False)
    q = _completed(name, rates)
    if isinstance(improvement, float | int) and improvement == 0 and base_year is None:
        return q
    if improvement is None and own_scale is None:
        if base_year is not None:
            raise ValueError("base_year is for a table with an improvement")
        return q.assign_attrs(period_table=1) if published or q.sizes["year"] > 1 else q
    earlier, q = q.isel(year=slice(-1)), q.isel(year=[-1])
    if earlier.size and base_year is not None:
        raise DataError(
            f"{name}: it has several years, and is improved from its last, so it takes no base year."
        )
    if base_year is None and "year" not in rates:
        problem = f"{name}: the improvement needs the table's year. Pass"
        raise DataError(Note(problem, Option("base_year"), "."))
    if "year" in rates and base_year not in (None, own_year := int(q["year"][0])):
        problem = f"{name}: it says that its rates are for {own_year}, not {base_year}. Correct it, or pass"
        raise DataError(Note(problem, Option("base_year", own_year), "."))
    if isinstance(improvement, float | int):
        if improvement_sign == "negative":
            improvement = -improvement
        if abs(improvement) > FASTEST_IMPROVEMENT:
            raise ValueError(f"improvement is a yearly rate such as 0.015, not {improvement!r}")
        own_scale = pd.DataFrame({"age": [0], "q": improvement})
    elif improvement is not None:
        shared: Any = {key: value for key, value in options.items() if key in ("decimal", "encoding")}
        name, own_scale, _, _ = _read(improvement, shared, declared, scale=True)
    assert own_scale is not None
    improved = _improved(name, q, own_scale, base_year or int(q["year"][0]))
    return xr.concat([earlier, improved], "year") if earlier.size else improved


def as_life_table(source: xr.DataArray | Sources) -> xr.DataArray:
    """An array of q by age, and perhaps by year and sex, gets the same checks as a file."""
    if not isinstance(source, xr.DataArray):
        return read_life_table(source)
    q = source.reset_coords(drop=True)
    ordered = q.dims[:3] == DIMS[:3] and q.dims == tuple(dim for dim in DIMS if dim in q.indexes)
    if ordered and q.name == "death_probability" and ((q >= 0) & (q <= 1)).all():
        steps = [np.diff(q[dim]) for dim in ("year", "age", "duration") if dim in q.dims]
        if (np.concatenate(steps) == 1).all():
            return q
    return read_life_table(q.to_dataframe("q"))


def _read(
    source: Sources, options: Options, declared: Declared, scale: bool
) -> tuple[str, pd.DataFrame, pd.DataFrame | None, bool]:
    """The files' names, their rates, the improvements beside those, and whether they look published.

    A user's own basis is a frame, or a file of bare ages and rates. A publisher's has a title or a period.
    """
    names, rates, scales = [], [], []
    published = False
    for key, each in source.items() if isinstance(source, Mapping) else [((), source)]:
        opened = open_source(each, options.get("encoding"), "life")
        found = long_form(opened, options, {} if scale else declared.where, scale)
        table = found.rates.table
        names.append(name := table.name)
        if not (scale or declared.convert_ages or isinstance(opened, Frame) or ages_in(table.title)):
            state(f"{name}: each rate is taken to run from an exact age.")
        parse = improvements if scale else death_probabilities
        rates.append(_labelled(name, parse(found.rates, declared), key))
        titled = bool(table.heading) or not table.headers  # the Society of Actuaries' files keep no headers
        published |= not isinstance(opened, Frame) and (titled or "year" in rates[-1])
        if found.scale:
            scales.append(_labelled(name, improvements(found.scale, declared), key))
    joined = pd.concat(rates, ignore_index=True)
    if "duration" in joined:
        joined["duration"] = joined["duration"].fillna(ULTIMATE).astype(int)
    keys = joined.drop(columns="q")
    if keys.isna().any(axis=None) or keys.duplicated().any() or 0 < len(scales) < len(rates):
        raise DataError(
            f"{', '.join(names)}: the tables must each be for another sex or class, and alike otherwise."
        )
    return ", ".join(dict.fromkeys(names)), joined, pd.concat(scales) if scales else None, published


def _labelled(name: str, rates: pd.DataFrame, key: str | tuple[str, ...]) -> pd.DataFrame:
    for label in [key] if isinstance(key, str) else key:
        if (sex := labels.SEX_LABELS.get(label.lower())) is None:
            rates = rates.assign(risk_class=labels.class_name(label))
        elif "sex" in rates and not (rates["sex"] == sex).any():
            raise DataError(f"{name}: it is given for {sex} lives, and has none.")
        else:
            rates = rates[rates["sex"] == sex] if "sex" in rates else rates.assign(sex=sex)
    return rates


def _as_array(rates: pd.DataFrame, sexes: Any) -> xr.DataArray:
    """With every age and year between the first and the last."""
    q = rates.set_index([dim for dim in DIMS if dim in rates])["q"].to_xarray()
    q = q.reindex(
        {dim: np.arange(rates[dim].min(), rates[dim].max() + 1) for dim in ("year", "age") if dim in rates}
    )
    q = q if "sex" in rates else q.expand_dims(sex=list(sexes))
    return q.assign_coords({dim: q[dim].values.astype(str) for dim in ("sex", "risk_class") if dim in q.dims})


def _completed(name: str, rates: pd.DataFrame) -> xr.DataArray:
    """Refuse gaps. Where one column ends before the others, all its lives die at the next age."""
    if "sex" not in rates:
        state(f"{name}: no sex is named, so the same rates serve women and men.")
    q = _as_array(rates, SEXES)
    q = (q if "year" in rates else q.expand_dims(year=[_ANY_YEAR])).transpose(*DIMS, missing_dims="ignore")
    if "duration" in rates:
        values = q.values.copy()
        for i in range(1, values.shape[-1]):  # below its ultimate ages a table has only its select rates
            values[..., -1] = np.where(np.isnan(values[..., -1]), values[..., -1 - i], values[..., -1])
        q = q.copy(data=np.where(np.isnan(values), values[..., -1:], values))
        q = q.assign_coords(duration=np.arange(q.sizes["duration"]))
    known = q.notnull().variable
    begun, ended = known.cumsum("age") > 0, known.cumsum("age") == known.sum("age")
    if (gaps := (begun & ~ended & ~known) | ~known.any("age")).any():
        gap = q[dict(zip(gaps.dims, np.argwhere(gaps.values)[0], strict=True))]
        raise DataError(
            f"{name}: no row for {', '.join(f'{x} {gap[x].item()}' for x in q.dims if x in rates)}."
        )
    if (short := ended & ~known & (q.variable.shift(age=1) < 1)).any():
        age = int(q["age"][short.values.nonzero()[2].min()])
        text = f"{name}: some rates are blank from age {age} on"
        if age < OLD_AGE:
            raise DataError(f"{text}, and others go on. Fill them in, or end them all at one age.")
        note(Note(f"{text}. Lives that reach a blank die within that year.", caution=age < LATE_OPEN_AGE))
    common = begun.all([dim for dim in q.dims if dim != "age"])
    if not common.all():
        state(
            f"{name}: only ages from {int(q['age'][common.values][0])} on, which every column has, are kept."
        )
    return q.isel(age=common.values).fillna(1.0).rename("death_probability")


def _improved(name: str, q: xr.DataArray, scale: pd.DataFrame, base_year: int) -> xr.DataArray:
    rates, years = _as_array(scale, q["sex"].values), base_year + np.arange(1, _YEARS_IMPROVED + 1)
    for dim in set(rates.dims) - {"age", "year"}:
        if dim not in q.dims or dim == "duration" or not set(q[dim].values) <= set(rates[dim].values):
            raise DataError(f"{name}: the improvement's {dim} does not cover the table's.")
        rates = rates.sel({dim: q[dim].values})
    if "year" in scale and scale["year"].min() > years[0]:
        raise DataError(
            f"{name}: the improvement starts in {scale['year'].min()}, and is needed from {years[0]}."
        )
    if rates.isnull().any():
        raise DataError(
            f"{name}: the improvement has a gap at age {int(rates['age'].where(rates.isnull()).min())}."
        )
    rates = rates if "year" in scale else rates.expand_dims(year=[base_year])
    left = (1 - rates.reindex(age=q["age"].values, year=years, method="nearest")).cumprod("year")
    base = q.isel(year=0, drop=True)
    factors = left.assign_coords(year=years).reindex(year=np.append(base_year, years), fill_value=1.0)
    return (base * factors).clip(max=1).where(base < 1, 1.0).transpose(*q.dims).rename(q.name)
