"""What one more year of data can change in the best estimate, under a trend that wanders.

Next year's best estimate is the expected survival curve given next year's national death rates. Each
draw gives both, so a regression over the draws finds it without refitting.
"""

from __future__ import annotations

import numpy as np

from mortality_ppl.projection.base import Projection

_SIGNALS = 10
FEWEST_DRAWS = 200


def signals(fit: Projection, year: int) -> np.ndarray:
    """Orthonormal columns (draw, signal) that sum up the log death rates observed in ``year``."""
    # Seeded, so that the same fit always gives the same capital.
    totals = fit.news(year, np.random.default_rng(year))
    scores = np.sqrt(totals + 3 / 8)  # whose Poisson noise is the same in every cell
    axes, strengths, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    return axes[:, strengths > 1e-9 * strengths[0]][:, :_SIGNALS]


def revise(alive: np.ndarray, totals: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, float]:
    """The change that the signals foretell in each draw's curves, and the standard error of its size.

    ``totals`` are the book's values under ``alive``. A regression explains signals/draws of any noise
    by chance, and the change is shrunk by as much.
    """
    draws, count = basis.shape
    explained = float(np.sum((basis.T @ totals) ** 2))
    noise = max(draws * totals.var() - explained, 0.0) / (draws - count - 1)
    shrink = np.sqrt(max(1 - count * noise / explained, 0.0)) if explained > 0 else 0.0
    return np.tensordot(shrink * basis, np.tensordot(basis.T, alive, 1), 1), float(np.sqrt(noise / draws))
