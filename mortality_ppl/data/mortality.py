"""The checked container of deaths and exposure."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral, Real

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.display import as_html
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, note

# --------------------
# The labels that mean the same in every table.

SEXES = ("female", "male")
BOTH_SEXES = "total"
ALL_CAUSES = "all"
OTHER = "other"
OLDEST_AGE = 150


# --------------------
# Age groups, each a lowest age and a width in years (inf for an open group).


def age_label(lowest: int, width: float) -> str:
    """The group as ``50``, ``50-54`` or ``85+``."""
    if np.isinf(width):
        return f"{lowest}+"
    return str(lowest) if width == 1 else f"{lowest}-{lowest + int(width) - 1}"


def infer_widths(ages: np.ndarray) -> np.ndarray:
    """Each group reaches the next, and the last is as wide as the one before it."""
    steps = np.diff(ages).astype(float)
    return np.append(steps, steps[-1] if steps.size else 1.0)


def group_starts(ages: np.ndarray, widths: np.ndarray, groups: int | Sequence[int]) -> np.ndarray:
    """Positions in ``ages`` at which coarser groups start, given their width or their lowest ages."""
    if np.ndim(groups) == 0:
        if not isinstance(groups, int | np.integer) or groups < 1:
            raise DataError(f"The width of an age group must be a positive whole number, not {groups!r}.")
        last = ages[-1] if np.isinf(widths[-1]) else ages[-1] + int(widths[-1]) - 1
        bounds = np.append(ages[0], np.arange((ages[0] // groups + 1) * groups, last + 1, groups))
    else:
        bounds = np.asarray(groups)
        if bounds.size == 0 or bounds.dtype.kind not in "iuf" or (np.diff(bounds.astype(float)) <= 0).any():
            raise DataError(f"The lowest ages of the groups must be increasing numbers, not {groups!r}.")
        if bounds[0] != ages[0]:
            raise DataError(
                f"The first group must start at {ages[0]}, the lowest age in the data, not at {bounds[0]}. "
                "To leave ages out, use select(ages=...) first."
            )
    for bound in np.setdiff1d(bounds, ages):
        inside = np.searchsorted(ages, bound) - 1
        where = "inside" if bound < ages[inside] + widths[inside] else "above"
        group = age_label(ages[inside], widths[inside])
        raise DataError(f"No group can start at age {bound}, {where} the group {group}.")
    return np.searchsorted(ages, bounds)


# --------------------
# Bring arrays of deaths and exposure to the one layout that the models rely on, or refuse them.

DIMS = ("year", "sex", "age", "cause")


def checked_arrays(deaths: xr.DataArray, exposure: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Sorted float copies with gapless years and ``age_width``. Zero exposure is still zero."""
    deaths, exposure = _tidy(deaths, "deaths", DIMS), _tidy(exposure, "exposure", DIMS[:3])
    for dim in DIMS[:3]:
        if odd := np.setxor1d(deaths[dim].values, exposure[dim].values).tolist():
            raise DataError(f"Deaths and exposure differ in {dim}: only one of them has {odd[:5]}.")
    years = np.arange(deaths["year"].values[0], deaths["year"].values[-1] + 1)
    width = ("age", _widths(deaths, exposure))
    deaths, exposure = (a.reindex(year=years).assign_coords(age_width=width) for a in (deaths, exposure))
    exposed = exposure.values[..., None] > 0
    _refuse(deaths, (deaths.values > 0) & ~exposed, "deaths without exposure")
    deaths.values = np.where(exposed, deaths.values, np.nan)
    if np.isnan(deaths.values).all():
        raise DataError("No cell has both deaths and exposure.")
    return deaths, exposure


def _tidy(array: xr.DataArray, name: str, dims: tuple[str, ...]) -> xr.DataArray:
    if not isinstance(array, xr.DataArray) or set(array.dims) != set(dims):
        raise DataError(f"{name} must be a DataArray with the dims {dims}.")
    if array.dtype.kind not in "iuf" or not array.size:
        raise DataError(f"{name} must hold numbers, and at least one.")
    coords: dict = {dim: _labels(array, name, dim) for dim in dims}
    if "age_width" in array.coords:
        if array["age_width"].dims != ("age",):
            raise DataError(f"{name}: age_width must have one value for each age.")
        coords["age_width"] = ("age", array["age_width"].values.astype(float))
    array = xr.DataArray(array.transpose(*dims).values.astype(float, order="C"), coords, dims, name)
    if unsorted := [dim for dim in DIMS[:3] if (coords[dim][1:] < coords[dim][:-1]).any()]:
        array = array.sortby(unsorted)
    _refuse(array, array.values < 0, f"negative {name}")
    _refuse(array, array.values == np.inf, f"infinite {name}")
    return array


def _labels(array: xr.DataArray, name: str, dim: str) -> np.ndarray:
    if dim not in array.coords:
        raise DataError(f"{name} has no {dim} coordinate.")
    labels = np.asarray(array[dim].values)
    if dim in ("year", "age"):
        if labels.dtype.kind not in "iuf" or not ((labels >= 0) & (labels < 1e4) & (labels % 1 == 0)).all():
            raise DataError(f"{name}: each {dim} must be a whole number from 0 to 9999.")
        labels = labels.astype(np.int64)
    else:
        labels = np.array([str(label) for label in labels])
    if dim == "sex" and not set(labels) <= set(SEXES) and set(labels) != {BOTH_SEXES}:
        raise DataError(f"{name}: sex must be 'female' or 'male', or 'total' alone, not {labels.tolist()}.")
    for label in labels[pd.Index(labels).duplicated()]:
        raise DataError(f"{name}: {dim} {label} appears twice.")
    return labels


def _widths(deaths: xr.DataArray, exposure: xr.DataArray) -> np.ndarray:
    ages = deaths["age"].values
    given = [array["age_width"].values for array in (deaths, exposure) if "age_width" in array.coords]
    if not given:
        return infer_widths(ages)
    widths = given[0]
    if not ((widths >= 1) & (widths == np.floor(widths))).all():
        raise DataError("Each age_width must be a whole number of years, or inf for an open group.")
    if not np.array_equal(widths, given[-1]):
        raise DataError("Deaths and exposure differ in age_width.")
    for i in np.flatnonzero(np.diff(ages) != widths[:-1]):
        fault = "overlap" if ages[i] + widths[i] > ages[i + 1] else "leave a gap"
        first, second = age_label(ages[i], widths[i]), age_label(ages[i + 1], widths[i + 1])
        raise DataError(f"The age groups {first} and {second} {fault}.")
    return widths


def _refuse(array: xr.DataArray, bad: np.ndarray, problem: str) -> None:
    if bad.any():
        first = np.argwhere(bad)[0]
        cell = ", ".join(f"{dim} {array[dim].values[i]}" for dim, i in zip(array.dims, first, strict=True))
        raise DataError(f"Found {problem} in {int(bad.sum()):,} cell(s), first at {cell}.")


type Span = int | tuple[int | None, int | None]


@dataclass(frozen=True, eq=False, repr=False)
class MortalityData:
    """Deaths by cause and the exposure behind them. Every method returns new data.

    Parameters
    ----------
    deaths
        Counts, which may be fractional: (year, sex, age, cause). ``age`` is the group's lowest age, and the
        coordinate ``age_width`` its width in years (inf if open; the step between ages if absent).
    exposure
        Person-years: (year, sex, age).
    pooled
        The years in each period, whose counts stand at its middle year, ``first + (pooled - 1) // 2``.
    simulated
        Whether the deaths are simulated.
    personal
        Whether they were added up from single lives, whose dates a thin cell can show. A fit is then by
        default saved without them.
    notes
        What was assumed in reading the data, or done to it since.

    Notes
    -----
    NaN marks a masked cell: one that is missing or has zero exposure. A skipped year is added, masked.
    The sex "total" is both together. It and pooled years serve life tables and rates, but no model.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, years=(2010, 2019), causes=["neoplasms"])
    >>> data.select(ages=(70, None)).group_ages(10).merge_causes().deaths.shape
    (10, 2, 2, 1)
    """

    deaths: xr.DataArray
    exposure: xr.DataArray
    _: KW_ONLY
    pooled: int = 1
    simulated: bool = False
    personal: bool = False
    notes: tuple[str, ...] = ()
    # Keeps zero apart from missing: an age that nobody reached must not mask the group that it joins.
    _raw_exposure: xr.DataArray = field(init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.pooled, Integral) or self.pooled < 1:
            raise DataError(f"pooled must be a positive whole number of years, not {self.pooled!r}.")
        deaths, raw = checked_arrays(self.deaths, self.exposure)
        for name, array in {"deaths": deaths, "exposure": raw.where(raw > 0), "_raw_exposure": raw}.items():
            array.values.flags.writeable = False
            object.__setattr__(self, name, array)
        object.__setattr__(self, "simulated", bool(self.simulated))
        object.__setattr__(self, "notes", (self.notes,) if isinstance(self.notes, str) else tuple(self.notes))

    @property
    def observed(self) -> xr.DataArray:
        """True where a cell is not masked: (year, sex, age, cause)."""
        return self.deaths.notnull().rename("observed")

    @property
    def age_labels(self) -> list[str]:
        """The age groups as text, such as ``50``, ``50-54`` and ``85+``."""
        return [age_label(age, width) for age, width in zip(*age_groups(self), strict=True)]

    def select(
        self, *, years: Span | None = None, ages: Span | None = None, sexes: str | Sequence[str] | None = None
    ) -> "MortalityData":
        """Keep some years, ages or sexes.

        Parameters
        ----------
        years, ages
            One value or an inclusive ``(first, last)``, with None for no limit. A group is kept, whole, if
            its lowest age is in the range, and a period if all its years are. An inexact limit leaves a note.
        sexes
            "female", "male" or both; "total" in data without sexes.

        Returns
        -------
        MortalityData
        """
        keep, notes = {}, []
        for dim, span in {"year": years, "age": ages}.items():
            if span is not None:
                keep[dim], said = _within(self, dim, span)
                notes += said
        if sexes is not None:
            keep["sex"] = np.unique(known_labels(self, "sex", sexes))
        return self._derive(self.deaths.sel(keep), self._raw_exposure.sel(keep), *notes)

    def rescale(self, factors: Mapping[str, float], *, before: int) -> "MortalityData":
        """Make the years before a change of coding comparable with those after it.

        Other causes stay as they are and nothing is rounded, so the total of deaths may change.

        Parameters
        ----------
        factors
            By cause, the comparability factor by which its deaths are multiplied.
        before
            The first year under the new coding.

        Returns
        -------
        MortalityData
        """
        for cause in known_labels(self, "cause", factors):
            if not isinstance(factor := factors[cause], Real) or not 0 < float(factor) < np.inf:
                raise DataError(f"The factor for {cause!r} must be a positive number, not {factor!r}.")
        for label in periods(self).query("first < @before <= last")["label"]:
            raise DataError(f"The period {label} has years under both codings, so no factor fits it.")
        early = self.deaths["year"] < before
        if not early.any():
            idle = f"No year is before {before}, so nothing was rescaled."
            return self._derive(self.deaths, self._raw_exposure, idle)
        each = [factors.get(cause, 1.0) for cause in self.deaths["cause"].values]
        listed = ", ".join(f"{cause} {factor:g}" for cause, factor in factors.items())
        done = Note(f"Deaths before {before} were multiplied by: {listed}.", caution=False)
        return self._derive(self.deaths.where(~early, self.deaths * each), self._raw_exposure, done)

    def group_ages(self, groups: int | Sequence[int]) -> "MortalityData":
        """Sum ages into groups. A group is never split, and the last runs to the end of the data.

        A sum with a missing cell in it is masked; an age with zero exposure adds nothing.

        Parameters
        ----------
        groups
            A width, at whose multiples the groups start; or their lowest ages.

        Returns
        -------
        MortalityData
        """
        ages, widths = age_groups(self)
        starts = group_starts(ages, widths, groups)

        def summed(array: xr.DataArray) -> xr.DataArray:
            grouped = array.isel(age=starts).copy(data=np.add.reduceat(array.values, starts, axis=2))
            return grouped.assign_coords(age_width=("age", np.add.reduceat(widths, starts)))

        return self._derive(summed(self.deaths.where(self._raw_exposure != 0, 0)), summed(self._raw_exposure))

    def merge_causes(self, groups: Mapping[str, Sequence[str]] | None = None) -> "MortalityData":
        """Sum causes. A sum with a masked cell in it is masked.

        Parameters
        ----------
        groups
            As in ``{"other": ["other", "mental"]}``; causes that are not named stay. By default all go
            into "all".

        Returns
        -------
        MortalityData
        """
        causes = self.deaths["cause"].values.tolist()
        target: dict[str, str] = {}
        for new, members in ({ALL_CAUSES: causes} if groups is None else groups).items():
            if not len(members):
                raise DataError(f"The merged cause {new!r} has no members.")
            for cause in known_labels(self, "cause", members):
                if cause in target:
                    raise DataError(f"The cause {cause!r} is named twice, so its deaths would count twice.")
                target[cause] = new
        for new in sorted(set(target.values()) & set(causes) - set(target)):
            raise DataError(f"There is already a cause {new!r}. To add to it, list it among the members.")
        names = [target.get(cause, cause) for cause in causes]
        sums = self.deaths.assign_coords(cause=names).groupby("cause").sum(skipna=False)
        return self._derive(sums.sel(cause=list(dict.fromkeys(names))), self._raw_exposure)

    def to_dataset(self) -> xr.Dataset:
        """Everything in a Dataset that NetCDF can hold. Here a zero exposure is 0 and a missing one NaN."""
        attrs = {"simulated": int(self.simulated), "notes": json.dumps(self.notes)}
        attrs |= {"personal": 1} if self.personal else {}
        attrs |= {"pooled": self.pooled} if self.pooled > 1 else {}
        arrays = {"deaths": self.deaths, "exposure": self._raw_exposure}
        return xr.Dataset(arrays, attrs=attrs).copy(deep=True)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "MortalityData":
        """The inverse of `to_dataset`."""
        if missing := [name for name in ("deaths", "exposure") if name not in dataset]:
            raise DataError(f"The dataset has no variable {missing[0]!r}.")
        flags = {name: bool(dataset.attrs.get(name)) for name in ("simulated", "personal")}
        pooled, notes = int(dataset.attrs.get("pooled", 1)), json.loads(dataset.attrs.get("notes", "[]"))
        return cls(dataset["deaths"], dataset["exposure"], pooled=pooled, notes=notes, **flags)

    def equals(self, other: object) -> bool:
        """Whether values, masks, labels, ``pooled`` and ``simulated`` are the same. Notes may differ."""
        if not isinstance(other, MortalityData):
            return False
        alike = (self.pooled, self.simulated) == (other.pooled, other.simulated)
        return alike and self.deaths.equals(other.deaths) and self.exposure.equals(other.exposure)

    def __repr__(self) -> str:
        lines = (f"{name + ':':7} {text}" for name, text in data_facts(self).items())
        return "\n  ".join(["MortalityData (simulated)" if self.simulated else "MortalityData", *lines])

    def _repr_html_(self) -> str:
        return as_html(repr(self), total_deaths(self) if self.deaths.count() else None)

    def _derive(self, deaths: xr.DataArray, exposure: xr.DataArray, *notes: str) -> "MortalityData":
        for message in notes:
            note(message)
        return replace(self, deaths=deaths, exposure=exposure, notes=(*self.notes, *notes))


def age_groups(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """The groups' lowest ages and their widths."""
    return data.deaths["age"].values, data.deaths["age_width"].values


def periods(data: MortalityData) -> pd.DataFrame:
    """By the year at which its counts stand, each period's ``first`` and ``last`` year and its ``label``."""
    years = data.deaths["year"].values
    if data.pooled > 1:
        years = years[data.exposure.notnull().any(("sex", "age")).values]
    first = years - (data.pooled - 1) // 2
    labels = [age_label(year, data.pooled) for year in first]
    return pd.DataFrame({"first": first, "last": first + data.pooled - 1, "label": labels}, years)


def check_for_model(data: MortalityData) -> None:
    """Refuse what no model can fit: anything but deaths by sex and single calendar year."""
    if not isinstance(data, MortalityData):
        raise TypeError(f"data must be a MortalityData object, not {data!r}")
    faults, uses = {}, "They can give life tables, life expectancies, standardised rates and decompositions."
    if data.pooled > 1:
        faults["single calendar years"] = f"pool {data.pooled} years, as in {periods(data)['label'].iloc[-1]}"
    if BOTH_SEXES in data.deaths["sex"].values:
        faults["each sex apart"] = "have no sexes"
        uses += ' If the table is of one sex, give it as {"female": file} or {"male": file}.'
    if faults:
        needs, has = " and ".join(faults), ", and ".join(faults.values())
        raise DataError(f"A model needs {needs}, but these data {has}. {uses}")


def known_labels(data: MortalityData, dim: str, labels: Iterable[str]) -> list[str]:
    """Refuse a sex or a cause that the data do not have."""
    present, wanted = data.deaths[dim].values.tolist(), [labels] if isinstance(labels, str) else list(labels)
    if unknown := [label for label in wanted if label not in present]:
        raise DataError(f"The data has no {dim} {unknown[0]!r}; it has {', '.join(present)}.")
    return wanted


def total_deaths(data: MortalityData) -> pd.DataFrame:
    return data.deaths.sum(("year", "age")).to_series().unstack("sex")


def data_facts(data: MortalityData) -> dict[str, str]:
    years, ages = periods(data)["label"].tolist(), data.age_labels
    facts = {
        "years": years[0] if data.pooled > 1 and len(years) == 1 else f"{years[0]} to {years[-1]}",
        "sexes": ", ".join(data.deaths["sex"].values),
        "ages": f"{ages[0]} to {ages[-1]} ({len(ages)} groups)",
        "causes": ", ".join(data.deaths["cause"].values),
    }
    if not data.deaths.count():
        return {**facts, "deaths": "not held, nor the exposure"}
    facts["deaths"] = f"{float(data.deaths.sum()):,.0f} in {float(data.exposure.sum()):,.0f} person-years"
    masked = ~data.observed.sel(year=periods(data).index)
    facts["masked"] = f"{int(masked.sum()):,} of {masked.size:,} cells"
    return facts | {f"note {number}": text for number, text in enumerate(data.notes, 1)}


def span_limits(dim: str, span: Span | None) -> tuple[float, float]:
    limits = span if isinstance(span, tuple | list) else (span, span)
    if len(limits) != 2 or not all(limit is None or isinstance(limit, Real) for limit in limits):
        raise DataError(f"{dim}s must be one number or (first, last), with None for no limit; got {span!r}.")
    return -np.inf if limits[0] is None else limits[0], np.inf if limits[1] is None else limits[1]


def _within(data: MortalityData, dim: str, span: Span) -> tuple[np.ndarray, list[str]]:
    """The periods inside ``span`` or the ages that start in it, and a note unless they fill it exactly."""
    first, last = span_limits(dim, span)
    if dim == "year":
        keys, starts, ends, labels = periods(data).reset_index().to_dict("list").values()
    else:
        keys = starts = data.deaths["age"].values
        ends, labels = starts + data.deaths["age_width"].values - 1, data.age_labels
    kept = np.flatnonzero((np.array(starts) >= first) & (np.array(ends if dim == "year" else starts) <= last))
    if not kept.size:
        raise DataError(f"{dim}s={span!r} selects nothing: the data has {labels[0]} to {labels[-1]}.")
    exact = first in (-np.inf, starts[kept[0]]) and last in (np.inf, ends[kept[-1]])
    text = f"Asked for {dim}s {span!r}; the data gives {labels[kept[0]]} to {labels[kept[-1]]}."
    return np.array(keys)[kept], [] if exact else [Note(text, caution=False)]
