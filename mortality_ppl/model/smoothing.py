"""Gaussian smoothing priors across ages (and across cohorts, for γ)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

_PARAMETERS = ("alpha", "beta", "zeta", "eta", "gamma", "u", "v")


@dataclass(frozen=True, kw_only=True)
class Smoothing:
    """The strength c of the prior log π(x) = −c (Σ (Δᵏx)² + ε Σ x²) on each parameter; 0 is none.

    There is no factor ½, so the precision is 2c (DᵀD + εI). Differences run over neighbouring age
    groups, for each sex and cause apart. The prior multiplies the parameter's own prior.

    Attributes
    ----------
    order
        k: 1 pulls towards a constant, 2 towards a line, 3 towards a parabola.
    epsilon
        ε ≥ 0. It pulls towards 0, except that ζ is pulled towards the year before the data.

    ``order`` and ``epsilon`` are one value for all parameters, or a mapping by parameter.
    """

    alpha: float = 0.0
    beta: float = 0.0
    zeta: float = 0.0
    eta: float = 0.0
    gamma: float = 0.0
    u: float = 0.0
    v: float = 0.0
    order: int | Mapping[str, int] = 1
    epsilon: float | Mapping[str, float] = 0.0

    def __post_init__(self) -> None:
        for option in (self.order, self.epsilon):
            if isinstance(option, Mapping) and (unknown := set(option) - set(_PARAMETERS)):
                raise ValueError(f"cannot smooth {sorted(unknown)}; choose from {_PARAMETERS}")
        for name in _PARAMETERS:
            order, epsilon = order_and_epsilon(self, name)
            if not 0 <= getattr(self, name) < np.inf:
                raise ValueError(f"the smoothing strength of {name} must be finite and at least 0")
            if order not in (1, 2, 3):
                raise ValueError(f"the difference order must be 1, 2 or 3, not {order!r}")
            if not 0 <= epsilon < np.inf:
                raise ValueError(f"epsilon must be finite and at least 0, not {epsilon!r}")

    @property
    def strengths(self) -> dict[str, float]:
        """c for each parameter that is smoothed."""
        return {name: getattr(self, name) for name in _PARAMETERS if getattr(self, name) > 0}

    def scaled(self, factor: float) -> Smoothing:
        """The same priors with every strength multiplied by ``factor``."""
        changes: dict = {name: strength * factor for name, strength in self.strengths.items()}
        return replace(self, **changes)

    def precision(self, name: str, size: int) -> np.ndarray:
        """The precision matrix 2c (DᵀD + εI) over ``size`` ages."""
        root = penalty_root(self, name, size)
        return 2 * root.T @ root

    def correlation(self, name: str, size: int) -> np.ndarray:
        """The correlations that this prior alone implies between ``size`` ages."""
        if name not in self.strengths or order_and_epsilon(self, name)[1] == 0:
            raise ValueError(f"correlations exist only where the strength of {name} and epsilon are above 0")
        covariance = np.linalg.inv(self.precision(name, size))
        scale = np.sqrt(np.diag(covariance))
        return covariance / np.outer(scale, scale)


def penalty_root(smoothing: Smoothing, name: str, size: int) -> np.ndarray:
    """R with log π(x) = −|Rx|², which unlike xᵀQx loses no digits to cancellation."""
    order, epsilon = order_and_epsilon(smoothing, name)
    rows = np.diff(np.eye(size), order, axis=0)
    if epsilon > 0:
        rows = np.vstack([rows, np.sqrt(epsilon) * np.eye(size)])
    return np.sqrt(getattr(smoothing, name)) * rows


def order_and_epsilon(smoothing: Smoothing, name: str) -> tuple[int, float]:
    order = smoothing.order
    epsilon = smoothing.epsilon
    return (
        order.get(name, 1) if isinstance(order, Mapping) else order,
        epsilon.get(name, 0.0) if isinstance(epsilon, Mapping) else epsilon,
    )
