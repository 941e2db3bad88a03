"""Rates and life tables that the user gives, as projections.

A public function passes its arguments through `as_basis`, `as_book_basis` or `as_closure`, so that nothing
beneath it reads a file.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import xarray as xr

from mortality_ppl.common.verdict import verdict_in
from mortality_ppl.data.mortality import ALL_CAUSES, MortalityData
from mortality_ppl.data.readers.life_table import Sources, as_life_table
from mortality_ppl.data.survival import MAX_AGE, MEETING_AGE
from mortality_ppl.data.withheld import Withheld
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, keep, notes_of, state
from mortality_ppl.projection.base import DataOnly, Projection, Use
from mortality_ppl.projection.closure import JOINED_AGES, LAWS, SOUND_FROM, Closure, Law, converge
from mortality_ppl.projection.populations import GroupFit, is_by_population, require_matching_draws

_DIMS = ("chain", "draw", "year", "sex", "age")

type Basis = Projection | xr.DataArray | Sources
"""A fit, or a life table: `read_life_table`'s result, or a source for it."""

_NO_RISK = Note("A life table holds no trend or parameter risk.", caution=False)

type ClosureSource = Law | Basis
"""A law's name, a fit, a life table, or a source for one."""

type BookBasis = Basis | Mapping[str, Projection | xr.DataArray]
"""A fit or a life table; or, by population, the members of a joint fit or life tables."""


@dataclass(frozen=True, eq=False, repr=False)
class GivenRates(Projection):
    """The result of a fit's ``rates``, as a projection again. It has the given years alone."""

    @classmethod
    def of(cls, rates: xr.DataArray) -> GivenRates:
        facts = rates["age"].attrs | rates.attrs
        rates = rates.expand_dims([dim for dim in _DIMS if dim not in rates.dims]).transpose(*_DIMS)
        coords = {dim: rates[dim].values for dim in _DIMS[2:]} | {"cause": [ALL_CAUSES]}
        shares = {"age_share": (("sex", "age"), np.ones(rates.shape[3:]))}
        labels = xr.Dataset(shares, coords, {"simulated": facts.get("simulated", 0)})
        limits = np.asarray(facts["age_limits"], float)
        widths = np.diff(limits)[np.searchsorted(limits, coords["age"])]
        if not np.array_equal(np.diff(coords["age"]), widths[:-1]):
            raise ValueError(
                "these rates skip some ages, and a life table needs all between its first and last"
            )
        labels = labels.assign_coords(age_width=("age", widths))
        model = DataOnly(Withheld(labels, "rates have neither"), facts["likelihood"])
        draws = rates.assign_coords({dim: rates[dim].values for dim in _DIMS[:2]}).to_dataset(name="rate")
        return cls(
            model, xr.DataTree.from_dict({"posterior": draws}), verdict_in(facts), notes=notes_of(rates)
        )

    @property
    def stochastic(self) -> bool:
        """Whatever is random in the future is in the draws already."""
        return self.draws > 1

    def cautions(self, last_year: float, use: Use = "rates") -> list[str]:
        return []

    def _rates(self, years: np.ndarray) -> np.ndarray:
        rates = self.posterior["rate"]
        if missing := [year for year in years if year not in rates["year"].values]:
            text = (
                f"These rates lack the year {missing[0]:g}. Give the fit itself, or for one year's rates use"
            )
            raise ValueError(Note(text, Option("basis", "period"), "."))
        return rates.sel(year=years).values


def _are_rates(source: xr.DataArray) -> bool:
    """Whether it comes from a fit's ``rates``, perhaps through a selection or a mean over the draws."""
    if source.name != "rate" or not {"year", "sex", "age"} <= set(source.coords):
        return False
    return "age_limits" in source["age"].attrs | source.attrs and set(source.dims) <= set(_DIMS)


@dataclass(frozen=True)
class _Table:
    q: xr.DataArray
    data: MortalityData
    likelihood: str = "binomial"


@dataclass(frozen=True, eq=False, repr=False)
class TableProjection(Projection):
    """A life table, as one draw. Nobody outlives its last age by more than a year.

    A table of one year serves every year.
    """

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
            state("Of the select table, the ultimate rates are used.")
            return self.variant(0, -1).rates(years).values
        if len(known) > 1 and years.min() < known[0]:
            raise self._needs_year()
        if len(known) > 1 and years.max() > known[-1]:
            state(f"The life table ends in {known[-1]}; later years keep that year's rates.")
        rows = (np.clip(years, known[0], known[-1]) - known[0]).astype(int)
        return self.model.q.values[None, None, rows]

    def _needs_year(self) -> ValueError:
        first, last = self.model.q["year"].values[[0, -1]]
        return ValueError(f"the life table runs from {first} to {last}: give a year from then on")


def as_projection(basis: Basis) -> Projection:
    if isinstance(basis, Projection):
        return basis
    if isinstance(basis, xr.DataArray) and _are_rates(basis):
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


def as_basis(basis: Basis) -> Projection:
    """A table that stops in old age with lives left, as many do at 100, goes on by the converging closure."""
    fit = as_projection(basis)
    if not isinstance(fit, TableProjection) or not SOUND_FROM <= (end := fit.final_age) <= MEETING_AGE:
        return fit
    q = fit.model.q
    top = q.isel(age=slice(-JOINED_AGES, None)).transpose(..., "age")
    ended = top.values[..., -1:] >= 1
    if ended.all() or top.sizes["age"] < JOINED_AGES:
        return fit
    state(f"The life table's mortality from age {end} on is the converging closure.")
    ages = np.arange(end, MAX_AGE + 1)
    m = -np.log1p(-top.values.clip(1e-12, 1 - 1e-12))
    later = np.where(ended, 1.0, -np.expm1(-converge(m, end, len(ages), np.zeros(1), np.zeros(1))))
    whole = q.reindex(age=np.append(q["age"], ages))
    whole.loc[{"age": ages}] = top.reindex(age=ages).copy(data=later)
    return replace(as_projection(whole), notes=fit.notes)


def require_closed(fit: Projection, max_age: int) -> None:
    """Refuse a table that ends with lives left, at an age too low for `as_basis` to continue it."""
    if not isinstance(fit, TableProjection) or fit.final_age >= min(SOUND_FROM, max_age):
        return
    if (fit.model.q.max("age") < 1).any():
        raise DataError(
            f"The life table ends at age {fit.final_age - 1}, with lives left. Give it up to age "
            f"{SOUND_FROM - 1} or more, or end it with a q of 1."
        )


def as_closure(closure: ClosureSource) -> Closure:
    if isinstance(closure, str) and closure in LAWS:
        return cast(Law, closure)
    if isinstance(closure, str) and not os.path.exists(closure):
        raise ValueError(f"closure must be one of {LAWS}, a fit or a life table, not {closure!r}")
    if is_by_population(closure):
        raise ValueError("closure is one fit or life table for all populations, such as a joint fit's total")
    return as_basis(closure)


def as_book_basis(basis: BookBasis) -> Projection:
    """One projection, or a `GroupFit` whose draws match."""
    if not isinstance(basis, Mapping) or not is_by_population(basis):
        return as_basis(cast(Basis, basis))
    fits = basis
    if not isinstance(fits, GroupFit):
        fits = GroupFit({str(name): as_basis(each) for name, each in basis.items()})
        keep(text for fit in fits.values() for text in notes_of(fit))
    require_matching_draws(fits)
    return fits
