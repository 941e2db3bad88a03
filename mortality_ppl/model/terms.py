"""The terms in which components state themselves, and their sum, symbolic or for draws.

The graph, the kernel and the projection all read these, so a component is written once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import numpy as np

from mortality_ppl.model.formulas import Array, call_on_graph, math_for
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

    Parameters
    ----------
    dims
        Any of "year", "sex", "age", "cause" and the component's own `Component.coords`.
    sd
        The name of the parameter that is their standard deviation. Without one it is 1.

    Examples
    --------
    >>> mp.Latent(("year",), sd="winter_sd")
    Latent(dims=('year',), sd='winter_sd')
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

    Parameters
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

    Examples
    --------
    >>> mp.Term("slope", [-2, -1, 0], patterns=[0, 1]).basis.shape  # three years; the second of two ages
    (3, 1, 1, 1)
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


@dataclass(frozen=True)
class Evaluation:
    """``values`` are by name. Draws begin with the axes ``leading``, which the graph's variables lack.

    ``shape`` is the number of sexes, ages and causes.
    """

    values: Mapping[str, Array]
    leading: tuple[int, ...]
    years: np.ndarray
    shape: tuple[int, ...]

    def rate(self, terms: Sequence[AnyTerm]) -> Array:
        """The predictor of the death rate: (*leading, year, sex, age)."""
        own = [term for term in terms if not term.by_cause]
        total = self._linear([term for term in own if isinstance(term, Term)], self.leading)
        for term in own:
            if isinstance(term, Line):
                total = total + self._line(term)
            elif isinstance(term, Offset):
                total = total + term.values
            elif isinstance(term, Formula):
                total = total + self.formula(term)
        return total

    def scores(self, terms: Sequence[AnyTerm]) -> Array:
        """The causes' scores, which broadcast to (*leading, year, sex, age, cause)."""
        own = [term for term in terms if term.by_cause]
        total: Array = np.zeros((len(self.years), 1, 1, 1))
        if linear := [term for term in own if isinstance(term, Term)]:
            cause_first = self._linear(linear, (*self.leading, self.shape[-1]))
            total = math_for(cause_first).moveaxis(cause_first, -4, -1)
        for term in own:
            if isinstance(term, Line):
                total = total + self._line(term) @ term.placement
            elif isinstance(term, Offset):
                total = total + term.values[:, None, None]
        return total

    def formula(self, term: Formula) -> Array:
        year = np.asarray(self.years, dtype=float)[:, None, None]
        values = {}
        for name, parameter in term.parameters.items():
            grid = [slice(None) if dim in parameter.dims else None for dim in ("sex", "age")]
            draws = (slice(None), slice(None), None) if self.leading else ()
            values[name] = self.values[name][(*draws, *grid)]
        if self.leading:
            return term.function(values, year)
        return call_on_graph(lambda given: term.function(given, year), values)

    def _line(self, line: Line) -> Array:
        """(*leading, year, sex, age), and then the contrast if the line is by cause."""
        axes = 3 if line.by_cause else 2

        def by_year(name: str) -> Array:
            value = self.values[name]
            own = value.ndim - len(self.leading)
            return value[(..., *[None] * (1 + axes - own), *[slice(None)] * own)]

        total = 0.0 if line.level is None else by_year(line.level)
        if line.slope is None or line.clock is None:
            return total
        bend = [by_year(name) for name in (line.zeta, line.eta) if name is not None]
        year = self.years.astype(float).reshape(-1, *[1] * axes)
        return total + by_year(line.slope) * line.clock(year, *bend)

    def _linear(self, terms: Sequence[Term], leading: tuple[int, ...]) -> Array:
        """(*leading, year, sex, age). The terms that are the same in each cell of a year make one product."""
        grid = self.shape[:2]
        yearly = [term for term in terms if term.basis.shape[1:3] == (1, 1)]
        total: Array = np.zeros((len(self.years), 1, 1))
        if yearly:
            levels = [self._levels(term, leading) for term in yearly]
            functions = math_for(*levels)
            stacked = functions.swapaxes(functions.concatenate(levels, axis=1), 1, 2)
            patterns = np.concatenate([np.broadcast_to(t.patterns, (len(t.patterns), *grid)) for t in yearly])
            product = stacked.reshape((-1, len(patterns))) @ patterns.reshape(len(patterns), -1)
            total = product.reshape((*leading, len(self.years), *grid))
        for term in terms:
            if term.basis.shape[1:3] != (1, 1):
                by_cell = self._levels(term, leading)
                for p, pattern in enumerate(term.patterns):
                    total = total + by_cell[:, p].reshape((*leading, *term.basis.shape[:3])) * pattern
        return total

    def _levels(self, term: Term, leading: tuple[int, ...]) -> Array:
        """The basis times the coefficients, as (all of leading, pattern, the basis's cells)."""
        given = term.coefficients
        basis = term.basis.reshape(-1, term.basis.shape[-1])
        shape = (math.prod(leading), basis.shape[1], len(term.patterns))
        coefficients = (self.values[given] if isinstance(given, str) else given).reshape(shape)
        # A long future has a coefficient for each year, and a call may ask for one of them.
        if isinstance(coefficients, np.ndarray) and not (needed := basis.any(axis=0)).all():
            basis = basis[:, needed]
            coefficients = coefficients[:, needed]
        rows = math_for(coefficients).swapaxes(coefficients, 1, 2)
        rows = rows.reshape((shape[0] * shape[2], basis.shape[1]))
        return (rows @ basis.T).reshape((shape[0], shape[2], len(basis)))
