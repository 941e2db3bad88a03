"""The door of the forecasts: a public function turns its paths and tables into objects here, once."""

from __future__ import annotations

import os
from typing import cast

from mortality_ppl.fitting.projection.table import Basis, as_projection
from mortality_ppl.forecast.single_ages import LAWS, Closure, Law

type ClosureSource = Law | Basis
"""A law's name, a fit, a life table, or a source for one."""


def as_closure(closure: ClosureSource) -> Closure:
    if isinstance(closure, str) and closure in LAWS:
        return cast(Law, closure)
    if isinstance(closure, str) and not os.path.exists(closure):
        raise ValueError(f"closure must be one of {LAWS}, a fit or a life table, not {closure!r}")
    return as_projection(closure)
