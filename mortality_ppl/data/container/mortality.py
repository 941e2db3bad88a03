"""The checked container of deaths and exposure."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.display import as_html
from mortality_ppl.data.container.ages import age_label, group_starts
from mortality_ppl.data.container.checks import checked_arrays
from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, note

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
    """

    deaths: xr.DataArray
    exposure: xr.DataArray
    _: KW_ONLY
    simulated: bool = False
    personal: bool = False
    notes: tuple[str, ...] = ()
    # Keeps zero apart from missing: an age that nobody reached must not mask the group that it joins.
    _raw_exposure: xr.DataArray = field(init=False)

    def __post_init__(self) -> None:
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

        ``years`` and ``ages`` are one value or an inclusive ``(first, last)``, with None for no limit.
        An age group is kept, whole, if its lowest age is in the range. A limit that falls inside a group or
        outside the data leaves a note that says what was kept.
        """
        keep, notes = {}, []
        for dim, span, widths, labels in (
            ("year", years, np.ones(self.deaths.sizes["year"]), self.deaths["year"].values.tolist()),
            ("age", ages, age_groups(self)[1], self.age_labels),
        ):
            if span is not None:
                keep[dim], said = _within(dim, span, self.deaths[dim].values, widths, labels)
                notes += said
        if sexes is not None:
            wanted = known_labels(self, "sex", [sexes] if isinstance(sexes, str) else sexes)
            keep["sex"] = np.flatnonzero(np.isin(self.deaths["sex"].values, wanted))
        for message in notes:
            note(message)
        return self._derive(self.deaths.isel(keep), self._raw_exposure.isel(keep), *notes)

    def rescale(self, factors: Mapping[str, float], *, before: int) -> "MortalityData":
        """Multiply each named cause's deaths by its comparability factor in the years before ``before``.

        Other causes stay as they are and nothing is rounded, so the total of deaths may change.
        """
        known_labels(self, "cause", factors)
        for cause, factor in factors.items():
            if not isinstance(factor, Real) or not 0 < float(factor) < np.inf:
                raise DataError(f"The factor for {cause!r} must be a positive number, not {factor!r}.")
        early = self.deaths["year"].values < before
        if not early.any():
            note(idle := f"No year is before {before}, so nothing was rescaled.")
            return self._derive(self.deaths, self._raw_exposure, idle)
        values = self.deaths.values.copy()
        values[early] *= [factors.get(cause, 1.0) for cause in self.deaths["cause"].values]
        listed = ", ".join(f"{cause} {factor:g}" for cause, factor in factors.items())
        done = Note(f"Deaths before {before} were multiplied by: {listed}.", caution=False)
        return self._derive(self.deaths.copy(data=values), self._raw_exposure, done)

    def group_ages(self, groups: int | Sequence[int]) -> "MortalityData":
        """Sum ages into groups that start at multiples of a width, or at the given lowest ages.

        The last group runs to the end of the data. A sum with a missing cell in it is masked; an age with
        zero exposure adds nothing. A group is never split.
        """
        ages, widths = age_groups(self)
        starts = group_starts(ages, widths, groups)

        def summed(array: xr.DataArray) -> xr.DataArray:
            grouped = array.isel(age=starts).copy(data=np.add.reduceat(array.values, starts, axis=2))
            return grouped.assign_coords(age_width=("age", np.add.reduceat(widths, starts)))

        return self._derive(summed(self.deaths.where(self._raw_exposure != 0, 0)), summed(self._raw_exposure))

    def merge_causes(self, groups: Mapping[str, Sequence[str]] | None = None) -> "MortalityData":
        """Sum causes, as in ``{"other": ["other", "mental"]}``; with no argument, all of them into "all".

        Causes that are not named stay. A sum with a masked cell in it is masked.
        """
        causes = self.deaths["cause"].values.tolist()
        target: dict[str, str] = {}
        for new, members in ({ALL_CAUSES: causes} if groups is None else groups).items():
            if not len(members):
                raise DataError(f"The merged cause {new!r} has no members.")
            for cause in known_labels(self, "cause", [members] if isinstance(members, str) else members):
                if cause in target:
                    raise DataError(f"The cause {cause!r} is named twice, so its deaths would count twice.")
                target[cause] = new
        for new in target.values():
            if new in causes and new not in target:
                raise DataError(f"There is already a cause {new!r}. To add to it, list it among the members.")
        names = xr.DataArray([target.get(cause, cause) for cause in causes], dims="cause")
        sums = [
            self.deaths.isel(cause=names.values == name).sum("cause", skipna=False).expand_dims(cause=[name])
            for name in dict.fromkeys(names.values.tolist())
        ]
        return self._derive(xr.concat(sums, "cause"), self._raw_exposure)

    def to_dataset(self) -> xr.Dataset:
        """Everything in a Dataset that NetCDF can hold. Here a zero exposure is 0 and a missing one NaN."""
        attrs = {"simulated": int(self.simulated), "notes": json.dumps(self.notes)}
        if self.personal:
            attrs["personal"] = 1
        return xr.Dataset({"deaths": self.deaths, "exposure": self._raw_exposure}, attrs=attrs).copy(
            deep=True
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "MortalityData":
        """The inverse of `to_dataset`."""
        for name in ("deaths", "exposure"):
            if name not in dataset:
                raise DataError(f"The dataset has no variable {name!r}.")
        return cls(
            dataset["deaths"],
            dataset["exposure"],
            simulated=bool(dataset.attrs.get("simulated", False)),
            personal=bool(dataset.attrs.get("personal", False)),
            notes=json.loads(dataset.attrs.get("notes", "[]")),
        )

    def equals(self, other: object) -> bool:
        """Whether values, masks, labels and ``simulated`` are the same. Notes are not compared."""
        return (
            isinstance(other, MortalityData)
            and self.simulated == other.simulated
            and self.deaths.equals(other.deaths)
            and self.exposure.equals(other.exposure)
        )

    def __repr__(self) -> str:
        lines = (f"{name + ':':7} {text}" for name, text in data_facts(self).items())
        return "\n  ".join(["MortalityData (simulated)" if self.simulated else "MortalityData", *lines])

    def _repr_html_(self) -> str:
        return as_html(repr(self), total_deaths(self) if self.deaths.count() else None)

    def _derive(self, deaths: xr.DataArray, exposure: xr.DataArray, *notes: str) -> "MortalityData":
        return MortalityData(
            deaths, exposure, simulated=self.simulated, personal=self.personal, notes=(*self.notes, *notes)
        )


def age_groups(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """The groups' lowest ages and their widths."""
    return data.deaths["age"].values, data.deaths["age_width"].values


def group_of(data: MortalityData, ages: np.ndarray) -> np.ndarray:
    """The position of the data's group that holds each age. The last holds all above it."""
    return np.maximum(np.searchsorted(data.deaths["age"].values, ages, side="right") - 1, 0)


def known_labels(data: MortalityData, dim: str, labels: Iterable[str]) -> list[str]:
    """Refuse a sex or a cause that the data do not have."""
    present, wanted = data.deaths[dim].values.tolist(), list(labels)
    for label in wanted:
        if label not in present:
            raise DataError(f"The data has no {dim} {label!r}; it has {', '.join(present)}.")
    return wanted


def total_deaths(data: MortalityData) -> pd.DataFrame:
    return data.deaths.sum(("year", "age")).to_series().unstack("sex")


def data_facts(data: MortalityData) -> dict[str, str]:
    years, ages = data.deaths["year"].values, data.age_labels
    facts = {
        "years": f"{years[0]} to {years[-1]}",
        "sexes": ", ".join(data.deaths["sex"].values),
        "ages": f"{ages[0]} to {ages[-1]} ({len(ages)} groups)",
        "causes": ", ".join(data.deaths["cause"].values),
    }
    if not data.deaths.count():
        return {**facts, "deaths": "not held, nor the exposure"}
    facts["deaths"] = f"{float(data.deaths.sum()):,.0f} in {float(data.exposure.sum()):,.0f} person-years"
    facts["masked"] = f"{int((~data.observed).sum()):,} of {data.deaths.size:,} cells"
    return facts | {f"note {number}": text for number, text in enumerate(data.notes, 1)}


def span_limits(dim: str, span: Span | None) -> tuple[float, float]:
    limits = span if isinstance(span, tuple | list) else (span, span)
    if len(limits) != 2 or not all(limit is None or isinstance(limit, Real) for limit in limits):
        raise DataError(f"{dim}s must be one number or (first, last), with None for no limit; got {span!r}.")
    return -np.inf if limits[0] is None else limits[0], np.inf if limits[1] is None else limits[1]


def _within(
    dim: str, span: Span, starts: np.ndarray, widths: np.ndarray, labels: Sequence[object]
) -> tuple[np.ndarray, list[str]]:
    """Positions of the groups that start within ``span``, and a note if they do not cover it exactly."""
    first, last = span_limits(dim, span)
    kept = np.flatnonzero((starts >= first) & (starts <= last))
    if not kept.size:
        raise DataError(f"{dim}s={span!r} selects nothing: the data has {labels[0]} to {labels[-1]}.")
    if first in (-np.inf, starts[kept[0]]) and last in (np.inf, starts[kept[-1]] + widths[kept[-1]] - 1):
        return kept, []
    text = f"Asked for {dim}s {span!r}; the data gives {labels[kept[0]]} to {labels[kept[-1]]}."
    return kept, [Note(text, caution=False)]


def nearest_exposure(data: MortalityData, years: np.ndarray) -> np.ndarray:
    """(year, sex, age): that of the nearest year in which each cell has one."""
    exposure = data.to_dataset()["exposure"].values
    distance = np.abs(np.minimum(years, 3000)[:, None] - data.deaths["year"].values)[..., None, None]
    nearest = np.where(np.isnan(exposure), np.inf, distance).argmin(axis=1)
    return np.nan_to_num(np.take_along_axis(exposure, nearest, axis=0))
