"""The sum of some terms, for PyTensor variables in the graph and for arrays of draws in a projection."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mortality_ppl.model.arrays import Array, math_for
from mortality_ppl.model.symbolic import call_on_graph
from mortality_ppl.model.terms import AnyTerm, Formula, Line, Offset, Term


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
        if isinstance(coefficients, np.ndarray):
            # A long future has a coefficient for each year, and a call may ask for one of them.
            needed = basis.any(axis=0)
            basis = basis[:, needed]
            coefficients = coefficients[:, needed]
        rows = math_for(coefficients).swapaxes(coefficients, 1, 2)
        rows = rows.reshape((shape[0] * shape[2], basis.shape[1]))
        return (rows @ basis.T).reshape((shape[0], shape[2], len(basis)))
