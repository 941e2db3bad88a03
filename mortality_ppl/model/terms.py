"""The language in which components state themselves. The graph, the kernel and the projection read it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import numpy as np

from mortality_ppl.model.arrays import Array
from mortality_ppl.model.priors import Parameter
from mortality_ppl.model.trend import Clock


class Scale(NamedTuple):
    """Part of a latent variable's variance: ``weight`` times the square of ``name``'s flat ``element``."""

    name: str
    element: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class Latent:
    """Independent normal variables with mean 0. They belong to the model's structure, and take no prior.

    Attributes
    ----------
    dims
        Any of "year", "sex", "age", "cause" and the component's own `Component.coords`.
    sd
        The name of the parameter that is their standard deviation. Without one it is 1.
    """

    dims: tuple[str, ...]
    sd: str | None = None

    @property
    def scales(self) -> tuple[Scale, ...]:
        """The parts whose sum is the variance. Without any it is 1."""
        return () if self.sd is None else (Scale(self.sd, np.array(0), np.array(1.0)),)


@dataclass(frozen=True)
class ScaledLatent(Latent):
    """A latent variable whose variance differs by element, or is the sum of two ``parts``."""

    parts: tuple[Scale, ...] = ()

    @property
    def scales(self) -> tuple[Scale, ...]:
        return self.parts


@dataclass(frozen=True, eq=False)
class Term:
    """A linear part of the log death rate: Σₖ Σₚ basis[year, k] coefficients[k, p] patterns[p, sex, age].

    Attributes
    ----------
    coefficients
        The name of a variable with k × p values. In `Component.future`, their draws, with the draw first.
    basis
        As (year, k), or (year, sex, age, k) where it differs by cell. The last axis may be left out if k
        is 1, and an axis of sexes or ages may have length 1.
    patterns
        As (p, sex, age), or anything that broadcasts to it. By default all sexes and ages move alike.
    by_cause
        The coefficients have a first dim "cause", and move the log of each cause's share instead.
    """

    coefficients: str | np.ndarray
    basis: np.ndarray
    patterns: np.ndarray = field(default_factory=lambda: np.ones(1))
    _: KW_ONLY
    by_cause: bool = False

    def __post_init__(self) -> None:
        basis = np.asarray(self.basis, dtype=float)
        if basis.ndim in (1, 3):
            basis = basis[..., None]
        if basis.ndim == 2:
            basis = basis[:, None, None, :]
        patterns = np.array(self.patterns, dtype=float, ndmin=3)
        if basis.ndim != 4 or patterns.ndim != 3:
            raise ValueError(
                "a term's basis is (year, k) or (year, sex, age, k), and its patterns (p, sex, age), not "
                f"{np.shape(self.basis)} and {np.shape(self.patterns)}"
            )
        object.__setattr__(self, "basis", basis)
        object.__setattr__(self, "patterns", patterns)


@dataclass(frozen=True, eq=False)
class Line:
    """level + slope T(year), where both are variables by sex and age, and ``clock`` is T.

    ``zeta`` and ``eta`` name the variables that bend T, where those are estimated. With a ``placement``
    (contrast, cause) the variables have a last dim "contrast", and the line is in the causes' scores.
    """

    level: str | None = None
    slope: str | None = None
    clock: Clock | None = None
    zeta: str | None = None
    eta: str | None = None
    placement: np.ndarray | None = None

    @property
    def by_cause(self) -> bool:
        return self.placement is not None


@dataclass(frozen=True, eq=False)
class Offset:
    """What no parameter moves: (year, sex, age), or (year, cause) in the causes' scores."""

    values: np.ndarray
    by_cause: bool = False


@dataclass(frozen=True, eq=False)
class Formula:
    """Any elementwise ``function(values, year)`` of some ``parameters``. It cannot be compiled."""

    owner: str
    function: Callable[[Mapping[str, Array], np.ndarray], Array]
    parameters: Mapping[str, Parameter]
    by_cause: bool = False


type AnyTerm = Term | Line | Offset | Formula
