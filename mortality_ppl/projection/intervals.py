"""Draws to a mean and a credible interval."""

from numbers import Real

import numpy as np


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}")


def summarise(name: str, draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Flat columns of the mean and the equal-tailed interval over the first two axes, chain and draw.

    A point estimate has NaN for its limits: an interval of no width would claim certainty.
    """
    draws = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    if len(draws) == 1:
        limits[:] = np.nan
    return {name: draws.mean(axis=0), f"{name}_lower": limits[0], f"{name}_upper": limits[1]}
