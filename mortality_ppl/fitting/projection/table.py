"""A published life table as a projection with one draw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.data.container.mortality import MortalityData
from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.data.container.withheld import Withheld
from mortality_ppl.data.readers.life_table import Sources, as_life_table
from mortality_ppl.fitting.projection.base import Projection, Use
from mortality_ppl.fitting.projection.given import GivenRates, are_rates
from mortality_ppl.fitting.projection.verdict import verdict_in
from mortality_ppl.notes import Note, keep, note, notes_of

type Basis = Projection | xr.DataArray | Sources
"""A fit, or a life table: `read_life_table`'s result, or a source for it."""

_NO_RISK = Note("A life table holds no trend or parameter risk.", caution=False)


@dataclass(frozen=True)
class _Table:
    q: xr.DataArray
    data: MortalityData
    likelihood: str = "binomial"


@dataclass(frozen=True, eq=False, repr=False)
class TableProjection(Projection):
    """A table of one year serves every year. Nobody outlives its last age by more than a year."""

    model: _Table

    @property
    def next_year(self) -> int:
        known = self.model.q["year"].values
        if len(known) > 1:
            raise self._needs_year()
        return int(known[0])

    @property
    def final_age(self) -> int:
        return int(self.model.q["age"][-1]) + 1

    @property
    def timeless(self) -> bool:
        return self.model.q.sizes["year"] == 1

    @property
    def frozen_after(self) -> float:
        if not self.model.q.attrs.get("period_table"):
            return np.inf
        return -np.inf if self.timeless else int(self.model.q["year"][-1])

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self.model.q["risk_class"].values.tolist()) if "risk_class" in self.model.q.dims else ()

    @property
    def select_years(self) -> int:
        return self.model.q.sizes.get("duration", 1) - 1

    def variant(self, risk_class: int, duration: int) -> Projection:
        q = self.model.q.isel(risk_class=risk_class, duration=duration, missing_dims="ignore", drop=True)
        return replace(self, model=replace(self.model, q=q))

    def cautions(self, last_year: float, use: Use = "rates") -> list[str]:
        return [_NO_RISK]

    def describe(self) -> dict[str, object]:
        return {"model": "a life table"}

    def _rates(self, years: np.ndarray) -> np.ndarray:
        known = self.model.q["year"].values
        if self.classes:
            raise ValueError(
                f"the table has classes: choose one, as in table.sel(risk_class={self.classes[0]!r})"
            )
        if self.select_years:
            note(Note("Of the select table, the ultimate rates are used.", caution=False))
            return self.variant(0, -1).rates(years).values
        if len(known) > 1 and years.min() < known[0]:
            raise self._needs_year()
        if len(known) > 1 and years.max() > known[-1]:
            note(
                Note(
                    f"The life table ends in {known[-1]}; later years keep that year's rates.", caution=False
                )
            )
        rows = (np.clip(years, known[0], known[-1]) - known[0]).astype(int)
        return self.model.q.values[None, None, rows]

    def _needs_year(self) -> ValueError:
        first, last = self.model.q["year"].values[[0, -1]]
        return ValueError(f"the life table runs from {first} to {last}: give a year from then on")


def as_projection(basis: Basis) -> Projection:
    if isinstance(basis, Projection):
        return basis
    if isinstance(basis, xr.DataArray) and are_rates(basis):
        return GivenRates.of(basis)
    q = as_life_table(basis)
    notes = tuple(dict.fromkeys([*notes_of(basis), *notes_of(q)]))
    keep(notes)
    coords: dict[str, Any] = {dim: q[dim].values for dim in ("year", "sex", "age")}
    coords |= {"age_width": ("age", np.ones(q.sizes["age"])), "cause": [ALL_CAUSES]}
    labels = xr.Dataset({"age_share": (("sex", "age"), np.ones(q.shape[1:3]))}, coords, {"simulated": 0})
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset(coords={"chain": [0], "draw": [0]})})
    return TableProjection(
        _Table(q, Withheld(labels, "a life table has neither")), tree, verdict_in(q.attrs), notes=notes
    )
