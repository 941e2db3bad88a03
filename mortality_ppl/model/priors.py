"""Priors as data, so that they can be replaced, printed and saved; and the smoothing priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

_SMOOTHABLE = ("alpha", "beta", "zeta", "eta", "gamma", "u", "v")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Prior:
    """A continuous PyMC distribution by name, for a model's ``priors``.

    Parameters
    ----------
    distribution
        Its name in PyMC, such as "Normal".
    **arguments
        PyMC's arguments. Each is a number, an array that broadcasts against the parameter, or a
        ``DataArray``, which is matched to the parameter by its labels.

    Examples
    --------
    >>> mp.Prior("Normal", mu=0, sigma=[0.05, 0.1])
    Normal(mu=0, sigma=[0.05, 0.1])
    """

    distribution: str
    arguments: Mapping[str, Any]

    def __init__(self, distribution: str, **arguments: Any) -> None:
        if not _is_continuous(getattr(pm, distribution, None)):
            raise ValueError(f"{distribution!r} is not a continuous PyMC distribution, as 'Normal' is")
        values = {
            name: value if isinstance(value, xr.DataArray) else np.asarray(value, dtype=float)
            for name, value in arguments.items()
        }
        for name, value in values.items():
            if np.isnan(value).any():
                raise ValueError(f"the argument {name} of the {distribution} prior holds NaN")
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "arguments", values)

    def __repr__(self) -> str:
        shown = (f"{name}={brief(np.asarray(value))}" for name, value in self.arguments.items())
        return f"{self.distribution}({', '.join(shown)})"

    @property
    def proper(self) -> bool:
        """Whether it is not flat."""
        return self.distribution not in ("Flat", "HalfFlat")


@dataclass(frozen=True)
class Parameter:
    """A parameter of a trend family or of a component.

    Parameters
    ----------
    prior
        The default prior; the model's ``priors`` replace it by name.
    dims
        Any of "sex" and "age", in that order. One that a `Term` uses may have the dims of a `Latent`.
    start
        Where the search for the mode begins; by default at the centre of the prior.
    positive
        Whether the flat prior is flat above 0 only.

    Examples
    --------
    >>> mp.Parameter(mp.Prior("HalfNormal", sigma=0.1), dims=(), positive=True).prior
    HalfNormal(sigma=0.1)
    """

    prior: Prior
    dims: tuple[str, ...] = ("sex", "age")
    start: float | None = None
    positive: bool = False


@dataclass(frozen=True, kw_only=True)
class Pooled(Parameter):
    """The median of its log-normal prior is multiplied by the parameter ``pool``, which comes before it."""

    pool: str


@dataclass(frozen=True, kw_only=True)
class Contrasted(Parameter):
    """The prior is on contrasts, and the posterior also holds ``basis @ contrasts``, over ``dim``."""

    basis: np.ndarray
    dim: str


@dataclass(frozen=True, kw_only=True)
class Correlated(Parameter):
    """Its default normal prior ties the sexes together, and the ages, by these correlation matrices."""

    between_sexes: np.ndarray
    between_ages: np.ndarray

    def matrix_arguments(self) -> dict[str, np.ndarray]:
        """Those of ``pm.MatrixNormal``. The prior's mu is by sex and age, and its sigma by age."""
        return {
            "mu": self.prior.arguments["mu"],
            "rowchol": np.linalg.cholesky(self.between_sexes),
            "colchol": self.prior.arguments["sigma"][:, None] * np.linalg.cholesky(self.between_ages),
        }


def spread(median: float | np.ndarray, log_sd: float, *dims: str) -> Parameter:
    """A standard deviation with a log-normal prior."""
    return Parameter(Prior("LogNormal", mu=np.log(median), sigma=log_sd), dims, positive=True)


def aligned_arguments(prior: Prior, coords: Mapping[str, Sequence[Any]]) -> dict[str, np.ndarray]:
    """The arguments as plain arrays, for a parameter whose dims have these labels."""
    return {name: _align(name, value, coords) for name, value in prior.arguments.items()}


def _is_continuous(family: object) -> bool:
    """PyMC builds some continuous families, such as LogitNormal, from others, outside its class tree."""
    if not isinstance(family, type):
        return False
    return issubclass(family, pm.Continuous) or (
        family.__module__ == pm.Normal.__module__ and hasattr(family, "dist")
    )


def brief(value: np.ndarray) -> str:
    """An argument of a prior, as it is printed."""
    if value.ndim == 0:
        return f"{value:g}"
    if value.ndim == 1 and value.size < 7:
        return f"[{', '.join(f'{x:.3g}' for x in value)}]"
    return f"[{value.size} values from {value.min():.3g} to {value.max():.3g}]"


def _align(name: str, value: Any, coords: Mapping[str, Sequence[Any]]) -> np.ndarray:
    if not isinstance(value, xr.DataArray):
        return value
    if "cause" in value.dims:
        value = value.rename(cause="factor" if "factor" in coords else "contrast")
    if unknown := set(value.dims) - set(coords):
        raise ValueError(f"the prior's {name} has dims {sorted(map(str, unknown))}; use only {list(coords)}")
    for dim in map(str, value.dims):
        if missing := [label for label in coords[dim] if label not in value[dim].values]:
            raise ValueError(f"the prior's {name} has no value for {dim} {', '.join(map(str, missing))}")
        value = value.sel({dim: list(coords[dim])})
    return value.expand_dims([dim for dim in coords if dim not in value.dims]).transpose(*coords).values


@dataclass(frozen=True, kw_only=True)
class Smoothing:
    """The strength c of the prior log π(x) = −c (Σ (Δᵏx)² + ε Σ x²) on each parameter; 0 is none.

    There is no factor ½, so the precision is 2c (DᵀD + εI). Differences run over neighbouring age
    groups, for each sex and cause apart. The prior multiplies the parameter's own prior.

    Parameters
    ----------
    alpha, beta, zeta, eta, gamma, u, v
        c ≥ 0 for that parameter. The differences of γ run over the years of birth.
    order
        k: 1 pulls towards a constant, 2 towards a line, 3 towards a parabola. One value for all parameters,
        or a mapping by parameter.
    epsilon
        ε ≥ 0, likewise. It pulls towards 0, except that ζ is pulled towards the year before the data.

    Examples
    --------
    >>> mp.Smoothing(alpha=10, beta=1e4, order={"alpha": 2}).strengths
    {'alpha': 10, 'beta': 10000.0}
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
            if isinstance(option, Mapping) and (unknown := set(option) - set(_SMOOTHABLE)):
                raise ValueError(f"cannot smooth {sorted(unknown)}; choose from {_SMOOTHABLE}")
        for name in _SMOOTHABLE:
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
        return {name: getattr(self, name) for name in _SMOOTHABLE if getattr(self, name) > 0}

    def scaled(self, factor: float) -> Smoothing:
        """The same priors, stronger or weaker.

        Parameters
        ----------
        factor
            What every strength is multiplied by.

        Returns
        -------
        Smoothing

        Examples
        --------
        >>> mp.Smoothing(alpha=10).scaled(2).alpha
        20
        """
        changes: dict = {name: strength * factor for name, strength in self.strengths.items()}
        return replace(self, **changes)

    def correlation(self, name: str, size: int) -> np.ndarray:
        """The correlations between ages that this prior alone implies.

        Parameters
        ----------
        name
            A parameter whose strength and epsilon are above 0.
        size
            The number of age groups.

        Returns
        -------
        ndarray
            (age, age).

        Examples
        --------
        >>> float(mp.Smoothing(alpha=1, epsilon=0.25).correlation("alpha", 2)[0, 1].round(2))
        0.8
        """
        if name not in self.strengths or order_and_epsilon(self, name)[1] == 0:
            raise ValueError(f"correlations exist only where the strength of {name} and epsilon are above 0")
        root = penalty_root(self, name, size)
        covariance = np.linalg.inv(2 * root.T @ root)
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
