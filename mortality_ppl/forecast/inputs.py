"""The door of the forecasts: a public function turns its paths and tables into objects here, once."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr

from mortality_ppl.data.container.survival import MEETING_AGE
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.table import Basis, TableProjection, as_projection
from mortality_ppl.fitting.projection.together import Together, is_by_population
from mortality_ppl.forecast.closure import JOINED_AGES, converge
from mortality_ppl.forecast.coverage import LAWS, SOUND_FROM, Closure, Law
from mortality_ppl.notes import Note, keep, note, notes_of

type ClosureSource = Law | Basis
"""A law's name, a fit, a life table, or a source for one."""

type BookBasis = Basis | Mapping[str, Projection | xr.DataArray]
"""A fit or a life table; or, by population, the members of a joint fit or life tables."""

_LAST_AGE = 120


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
    note(Note(f"The life table's mortality from age {end} on is the converging closure.", caution=False))
    ages = np.arange(end, _LAST_AGE + 1)
    m = -np.log1p(-top.values.clip(1e-12, 1 - 1e-12))
    later = np.where(ended, 1.0, -np.expm1(-converge(m, end, len(ages), np.zeros(1), np.zeros(1))))
    whole = q.reindex(age=np.append(q["age"], ages))
    whole.loc[{"age": ages}] = top.reindex(age=ages).copy(data=later)
    return replace(as_projection(whole), notes=fit.notes)


def as_closure(closure: ClosureSource) -> Closure:
    if isinstance(closure, str) and closure in LAWS:
        return cast(Law, closure)
    if isinstance(closure, str) and not os.path.exists(closure):
        raise ValueError(f"closure must be one of {LAWS}, a fit or a life table, not {closure!r}")
    if is_by_population(closure):
        raise ValueError("closure is one fit or life table for all populations, such as a joint fit's total")
    return as_basis(closure)


def as_book_basis(basis: BookBasis) -> Projection:
    if not isinstance(basis, Mapping) or not is_by_population(basis):
        return as_basis(cast(Basis, basis))
    members = {str(name): as_basis(each) for name, each in basis.items()}
    if not hasattr(basis, "notes"):  # a joint fit has gathered its members' notes
        keep(text for fit in members.values() for text in notes_of(fit))
    return Together.of(members)
