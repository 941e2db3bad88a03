"""Several populations' data, by name, on one grid."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mortality_ppl.data.mortality import MortalityData, check_for_model
from mortality_ppl.data.withheld import has_counts
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option


def on_one_grid(populations: Mapping[str, MortalityData]) -> dict[str, MortalityData]:
    """Each with the years of all, masked where it has none, and with the first's order of labels."""
    if not isinstance(populations, Mapping) or len(populations) < 2:
        raise ValueError("give the data of at least two populations by name, such as {'NLD': a, 'FRA': b}")
    named = {str(name): data for name, data in populations.items()}
    if len(named) < len(populations):
        raise ValueError(f"two populations have the same name among {list(populations)}")
    first_name, first = next(iter(named.items()))
    for name, data in named.items():
        if not isinstance(data, MortalityData):
            raise TypeError(f"the population {name} must be MortalityData, not {type(data).__name__}")
        check_for_model(data)
        _check_labels(name, data, first_name, first)
        if has_counts(data) and not data.observed.any():
            raise DataError(f"The population {name} has no observed cell.")
    ends = np.array([data.deaths["year"].values[[0, -1]] for data in named.values()])
    labels = {dim: first.deaths[dim].values for dim in ("sex", "cause")}
    labels["year"] = np.arange(ends.min(), ends.max() + 1)
    return {name: _reindexed(data, labels) for name, data in named.items()}


def check_order(names: Sequence[str]) -> None:
    """Refuse numbered names that were sorted as text, as 1, 10, 2 are."""
    parts = [re.fullmatch(r"(\D*)(\d+).*", name) for name in names]
    numbered = [part for part in parts if part]
    if len(numbered) < len(names) or len({part[1] for part in numbered}) > 1:
        return
    numbers = [int(part[2]) for part in numbered]
    if list(names) == sorted(names) and numbers not in (sorted(numbers), sorted(numbers, reverse=True)):
        raise DataError(
            f"The populations come in the order {', '.join(names)}, which is that of their names as text. "
            "Give them in the order of their scale, or name them 01, 02 and so on."
        )


def pooled(populations: Sequence[MortalityData]) -> MortalityData:
    """The sum, in each cell, of the populations that have every cause there. They are on one grid."""
    first = populations[0]
    deaths = np.zeros(first.deaths.shape)
    exposure = np.zeros(first.exposure.shape)
    for data in populations:
        whole = data.observed.values.all(axis=-1)
        deaths[whole] += data.deaths.values[whole]
        exposure[whole] += data.exposure.values[whole]
    return _together(populations, deaths, exposure)


def summed(populations: Sequence[MortalityData]) -> MortalityData:
    """Their total, which is masked where any of them is missing. They are on one grid."""
    tables = [data.to_dataset() for data in populations]
    deaths = sum(table["deaths"].where(table["exposure"] != 0, 0).values for table in tables)
    exposure = sum(table["exposure"].values for table in tables)
    return _together(populations, deaths, exposure)


def _together(populations: Sequence[MortalityData], deaths: ArrayLike, exposure: ArrayLike) -> MortalityData:
    return MortalityData(
        populations[0].deaths.copy(data=deaths),
        populations[0].exposure.copy(data=exposure),
        simulated=any(data.simulated for data in populations),
        personal=any(data.personal for data in populations),
    )


def _check_labels(name: str, data: MortalityData, first_name: str, first: MortalityData) -> None:
    remedies = {
        "age groups": ("Make them the same with", Option("ages"), "and", Option("group_ages")),
        "sexes": ("Select the same ones",),
        "causes": ("Make them the same with", Option("merge_causes")),
    }
    for (kind, remedy), own, wanted in zip(remedies.items(), _labels(data), _labels(first), strict=True):
        if own != wanted:
            only = [label for label in own if label not in wanted] or [x for x in wanted if x not in own]
            text = f"{name} and {first_name} differ in their {kind}: only one of them has {only[0]}."
            raise DataError(Note(text, *remedy, "."))


def _labels(data: MortalityData) -> list[list[str]]:
    return [data.age_labels, *(sorted(data.deaths[dim].values) for dim in ("sex", "cause"))]


def _reindexed(data: MortalityData, labels: Mapping[str, np.ndarray]) -> MortalityData:
    if all(np.array_equal(data.deaths[dim].values, values) for dim, values in labels.items()):
        return data
    table = data.to_dataset().reindex(labels)
    return MortalityData(
        table["deaths"], table["exposure"], simulated=data.simulated, personal=data.personal, notes=data.notes
    )
