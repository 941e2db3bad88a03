"""What one more year of data can change in the best estimate, under a trend that wanders.

Next year's best estimate is the expected survival curve given next year's national death rates. Each
draw gives both, so a regression over the draws finds it without refitting.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mortality_ppl.errors import ForecastWarning
from mortality_ppl.fitting.projection.base import Projection, principal_axes
from mortality_ppl.fitting.projection.together import members_of
from mortality_ppl.notes import note

FEWEST_DRAWS = 200
_FROM_OTHERS = 20


def signals(fit: Projection, held: Sequence[Projection], number: int = 0) -> np.ndarray:
    """Orthonormal columns (draw, signal) that sum up the next year of data in all the fit's populations.

    Each population that is ``held`` in the book has its own columns. The others share a few.
    Each ``number`` gives other chance deaths.
    """
    # Seeded, so that the same fit always gives the same capital.
    rng = np.random.default_rng([held[0].next_year, number])
    axes = [_axes(member, rng) for member in held]
    others = [member for member in members_of(fit) if member not in held]
    if others and not any(map(_hears_others, held)):
        axes.append(principal_axes(np.hstack([_axes(member, rng) for member in others]), _FROM_OTHERS))
    if len(axes) == 1:
        return axes[0]
    found = np.hstack(axes)
    draws, count = found.shape
    if count > draws // 2:
        text = (
            f"{draws:,} draws cannot hold all the news of {len(held)} populations, so the SCR may be too "
            f"low. Use {2 * count:,} draws or more."
        )
        note(text, ForecastWarning)
    # The leading axes are the news that the populations have in common.
    return principal_axes(found, draws // 2)


def _axes(fit: Projection, rng: np.random.Generator) -> np.ndarray:
    found = fit.signals(rng)
    return principal_axes(found, found.shape[1])


def _hears_others(fit: Projection) -> bool:
    """The default signals are a population's own deaths. A fit with its own adds all else that matters."""
    return type(fit).signals is not Projection.signals


def revise(alive: np.ndarray, totals: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, float]:
    """The change that the signals foretell in each draw's curves, and the standard error of its size.

    ``totals`` are the book's values under ``alive``. A regression explains signals/draws of any noise
    by chance, and the change is shrunk by as much.
    """
    draws, count = basis.shape
    explained = float(np.sum((basis.T @ totals) ** 2))
    noise = max(draws * totals.var() - explained, 0.0) / (draws - count - 1)
    shrink = np.sqrt(max(1 - count * noise / explained, 0.0)) if explained > 0 else 0.0
    slopes = np.tensordot(basis.T, alive, 1)
    change = np.tensordot(shrink * basis, slopes, 1)
    return change, float(np.sqrt(noise / draws))


def in_curves(alive: np.ndarray, totals: np.ndarray, basis: np.ndarray, revisions: np.ndarray) -> np.ndarray:
    """`revise`'s change in each draw's curves, moved so that it changes the totals by these ``revisions``."""
    change = revise(alive, totals, basis)[0]
    foretold = basis @ (basis.T @ totals)
    if foretold.any():
        per_unit = np.tensordot(foretold / (foretold @ foretold), alive, 1)
        for curves, gap in zip(change, revisions - revise(totals, totals, basis)[0], strict=True):
            curves += gap * per_unit
    return change
