"""What one more year of data can change in the best estimate, under a trend that wanders.

Next year's best estimate is the expected survival curve given next year's national death rates. Each
draw gives both, so a regression over the draws finds it without refitting.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mortality_ppl.fitting.projection.base import Projection, principal_axes
from mortality_ppl.fitting.projection.together import members_of

FEWEST_DRAWS = 200
_FROM_OTHERS = 20


def signals(fit: Projection, held: Sequence[Projection], number: int = 0) -> np.ndarray:
    """Orthonormal columns (draw, signal) that sum up the next year of data in all the fit's populations.

    Each population that is ``held`` in the book has its own columns. The others share a few.
    Each ``number`` gives other chance deaths.
    """
    axes = _all_axes(fit, held, number)
    if len(axes) == 1:
        return axes[0]
    # The leading axes are the news that the populations have in common.
    return principal_axes(np.hstack(axes), fit.draws // 2)


def draws_needed(fit: Projection, held: Sequence[Projection]) -> int:
    """To hold all the news: twice as many as there are signals."""
    if len(members_of(fit)) == 1:
        return FEWEST_DRAWS
    return max(2 * sum(each.shape[1] for each in _all_axes(fit, held, 0)), FEWEST_DRAWS)


def _all_axes(fit: Projection, held: Sequence[Projection], number: int) -> list[np.ndarray]:
    # Seeded, so that the same fit always gives the same capital.
    rng = np.random.default_rng([held[0].next_year, number])
    axes = [_axes(member, rng) for member in held]
    others = [member for member in members_of(fit) if member not in held]
    if others and not any(map(_hears_others, held)):
        axes.append(principal_axes(np.hstack([_axes(member, rng) for member in others]), _FROM_OTHERS))
    return axes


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
