"""A saved fit of several populations: one of them, their total, or all."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mortality_ppl as mp

if TYPE_CHECKING:
    import pandas as pd

    from mortality_ppl.projection.base import Projection

TOTAL = "total"


def chosen(fit: Any, population: str | None, path: Path) -> Any:
    """The population that --population names, or else ``fit`` as it is."""
    if population is None:
        return fit
    if not isinstance(fit, Mapping):
        raise ValueError(f"{path} holds one population, so leave out --population.")
    if population in fit:
        return fit[population]
    if population == TOTAL:
        return fit.total  # type: ignore[attr-defined]
    raise ValueError(f"{path} has no population {population!r}. Choose from {_choices(fit)}.")


def only_one(fit: Any, population: str | None, path: Path) -> Any:
    """As `chosen`, for a command that cannot take several."""
    fit = chosen(fit, population, path)
    if isinstance(fit, Mapping):
        raise ValueError(f"{path} holds several populations. Give --population with one of {_choices(fit)}.")
    return fit


def members(fit: Any) -> list[Projection]:
    return list(fit.values()) if isinstance(fit, Mapping) else [fit]


def is_observed(subject: Any) -> bool:
    """Whether these are deaths, and not a fit."""
    return isinstance(members(subject)[0], mp.MortalityData)


def datasets(subject: Any) -> list[Any]:
    """Each population's data."""
    return members(subject) if is_observed(subject) else [member.data for member in members(subject)]


def is_simulated(subject: Any) -> bool:
    return any(data.simulated for data in datasets(subject))


def next_year(fit: Any) -> int:
    return max(member.next_year for member in members(fit))


def table_of_each(fit: Any, table_of: Callable[[Projection], pd.DataFrame]) -> pd.DataFrame:
    """One fit's table, or those of several populations under a first level "population"."""
    from mortality_ppl.projection.by_population import for_each_population

    return for_each_population(table_of)(fit)


def _choices(fit: Mapping[str, Any]) -> str:
    return f"{', '.join(fit)}, or {TOTAL}"
