"""Age groups, each a lowest age and a width in years (inf for an open group)."""

from collections.abc import Sequence

import numpy as np

from mortality_ppl.errors import DataError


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
        raise DataError(
            f"No group can start at age {bound}, {where} the group {age_label(ages[inside], widths[inside])}."
        )
    return np.searchsorted(ages, bounds)
