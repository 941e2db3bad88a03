"""The door of the forecasts: a public function turns its paths and tables into objects here, once."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import cast

import xarray as xr

from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.table import Basis, as_projection
from mortality_ppl.fitting.projection.together import Together, is_by_population
from mortality_ppl.forecast.coverage import LAWS, Closure, Law
from mortality_ppl.notes import keep, notes_of

type ClosureSource = Law | Basis
"""A law's name, a fit, a life table, or a source for one."""

type BookBasis = Basis | Mapping[str, Projection | xr.DataArray]
"""A fit or a life table; or, by population, the members of a joint fit or life tables."""


def as_closure(closure: ClosureSource) -> Closure:
    if isinstance(closure, str) and closure in LAWS:
        return cast(Law, closure)
    if isinstance(closure, str) and not os.path.exists(closure):
        raise ValueError(f"closure must be one of {LAWS}, a fit or a life table, not {closure!r}")
    if is_by_population(closure):
        raise ValueError("closure is one fit or life table for all populations, such as a joint fit's total")
    return as_projection(closure)


def as_book_basis(basis: BookBasis) -> Projection:
    if not isinstance(basis, Mapping) or not is_by_population(basis):
        return as_projection(cast(Basis, basis))
    members = {str(name): as_projection(each) for name, each in basis.items()}
    if not hasattr(basis, "notes"):  # a joint fit has gathered its members' notes
        keep(text for fit in members.values() for text in notes_of(fit))
    return Together.of(members)
