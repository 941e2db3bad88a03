"""Death rates and cause weights from the components' terms, symbolic or sampled."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.common.randomness import batch_means
from mortality_ppl.model.components.base import Component, has_future
from mortality_ppl.model.design import Design
from mortality_ppl.model.formulas import (
    Array,
    laplace_cdf,
    log_laplace_cdf,
    log_softmax,
    log_sum_exp,
    math_for,
    with_common_move,
)
from mortality_ppl.model.noise import SEED, Ahead, Noise
from mortality_ppl.model.terms import AnyTerm, Evaluation, Formula, Term

TERM = "added_term"
LATER_TERM = "added_term_ahead"
LATER_YEAR = "year_ahead"
"""In a posterior: the term that a user added to the graph, and its values after the data."""

_CHUNK = 2**20  # cells times draws held at once
_SIMULATED_AT_ONCE = 1000  # draws


def symbolic_surface(design: Design, values: Mapping[str, Array], added: Array) -> tuple[Array, Array]:
    """In the graph: log m (year, sex, age), and log w, which broadcasts to (year, sex, age, cause)."""
    if design.own_variables:
        predictor, scores = _of_a_group(design, values)
    else:
        evaluation = Evaluation(values, (), design.years, design.data.deaths.shape[1:])
        predictor, scores = evaluation.rate(design.terms), evaluation.scores(design.terms)
    if design.loadings.size:
        total = (predictor - design.usual_change(design.years))[..., None]
        offset = (log_sum_exp(scores) - total)[..., -1:, :, :, :]
        scores = with_common_move(scores, design.loadings, total + offset)
    return log_laplace_cdf(predictor + added), log_softmax(scores)


def _of_a_group(design: Design, values: Mapping[str, Array]) -> tuple[Array, Array]:
    """The predictor and the scores, by population. The terms that all have alike are added up at once."""
    count = len(design.members)
    grid = design.data.deaths.shape
    own = design.own_variables
    terms = [design.terms if design.alike else member.terms for member in design.members.values()]
    alike = [_are_alike(same) for same in zip(*terms, strict=True)]
    repeated = {
        name: x if name in own else math_for(x).repeat(x[None], count, axis=0) for name, x in values.items()
    }
    together = Evaluation(repeated, (count,), design.years, grid[1:])
    common = list(compress(design.terms, alike))
    predictor, scores = together.rate(common), together.scores(common)
    if all(alike):
        return predictor, scores
    predictors, all_scores = [], []
    for i, of_member in enumerate(terms):
        alone = Evaluation(
            {name: x[i] if name in own else x for name, x in values.items()}, (), design.years, grid[1:]
        )
        rest = list(compress(of_member, np.logical_not(alike)))
        predictors.append(alone.rate(rest) + np.zeros(grid[:-1]))
        all_scores.append(alone.scores(rest) + np.zeros(grid))
    stack = math_for(predictor).stack
    return predictor + stack(predictors), scores + stack(all_scores)


def _are_alike(terms: Sequence[Any]) -> bool:
    """Whether one term of each population can be taken for all at once. A user's formula cannot."""
    first = terms[0]
    if not isinstance(first, Term):
        return not isinstance(first, Formula)
    return all(
        np.array_equal(x.basis, first.basis) and np.array_equal(x.patterns, first.patterns) for x in terms
    )


class Surface:
    """The rates and weights of some draws, in any years. It keeps the futures that it has simulated.

    ``views`` are further components that move only the forecast, as an expert's long-term rate does.
    """

    def __init__(
        self,
        design: Design,
        posterior: xr.Dataset,
        random_years: float = np.inf,
        views: Sequence[Component] = (),
    ) -> None:
        self._design = design
        self._views = views
        self._random_years = random_years
        self._values = {str(name): posterior.variables[name].values for name in posterior.data_vars}
        self._leading = (posterior.sizes["chain"], posterior.sizes["draw"])
        self._added = [posterior[name] for name in (TERM, LATER_TERM) if name in posterior]
        self._futures: dict[int, Ahead[tuple[list[Term], list[Term]]]] = {}
        self._with_shocks = False

    def rates(self, years: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
        """m as (chain, draw, year, sex, age). ``offset`` is added to F⁻¹(m)."""
        predictor = self.effect([*self._design.rate_components, *self._views], years) + offset
        for term in self._added:
            place = term.indexes[term.dims[2]].get_indexer(years)
            predictor = predictor + term.values[:, :, place] * (place >= 0)[:, None, None]
        return laplace_cdf(predictor)

    def weights(self, years: np.ndarray) -> np.ndarray:
        """w as (chain, draw, year, sex, age, cause)."""
        scores = self._scores(years)
        if self._design.loadings.size:
            scores = with_common_move(scores, self._design.loadings, self._total(years) + self._offset)
        shape = (*self._leading, len(years), *self._design.data.deaths.shape[1:])
        weights = np.exp(np.broadcast_to(scores, shape))
        weights /= weights.sum(axis=-1, keepdims=True)
        return weights

    def effect(self, components: Sequence[Component], years: np.ndarray) -> np.ndarray:
        """What these components add to F⁻¹(m). It broadcasts to (chain, draw, year, sex, age)."""
        return self._evaluation(years).rate(self._terms(components, years))

    def innovations(self, years: np.ndarray) -> np.ndarray:
        """The `batch_means` of what the future's shocks add to F⁻¹(m): (batch, year, sex, age)."""
        if not self._with_shocks:  # from now on they are simulated with the futures, from the same numbers
            self._with_shocks = True
            self._futures.clear()
        terms = self._future_terms([*self._design.rate_components, *self._views], years, shocks=True)
        batches = len(batch_means(self._values[SEED].ravel()))
        effect = replace(self._evaluation(years), leading=(batches,)).rate(terms)
        return np.broadcast_to(effect, (batches, len(years), *self._design.data.exposure.shape[1:]))

    def _scores(self, years: np.ndarray) -> np.ndarray:
        return self._evaluation(years).scores(self._terms(self._design.share_components, years))

    def _total(self, years: np.ndarray) -> np.ndarray:
        """The total's predictor, less the usual change that all causes share."""
        predictor = self.effect(self._design.rate_components, years)
        return (predictor - self._design.usual_change(years))[..., None]

    @cached_property
    def _offset(self) -> np.ndarray:
        """With it the scores add up to the total in the data's last year."""
        last = self._design.years[-1:]
        return log_sum_exp(self._scores(last)) - self._total(last)

    def _evaluation(self, years: np.ndarray) -> Evaluation:
        return Evaluation(self._values, self._leading, years, self._design.data.deaths.shape[1:])

    def _terms(self, components: Sequence[Component], years: np.ndarray) -> list[AnyTerm]:
        found = [term for component in components for term in self._design.terms_of(component, years)]
        return [*found, *self._future_terms(components, years)]

    def _future_terms(
        self, components: Sequence[Component], years: np.ndarray, shocks: bool = False
    ) -> list[Term]:
        found = []
        ahead = years - self._design.years[-1]
        for component in filter(has_future, components) if ahead.max() > 0 else ():
            if np.isinf(ahead).any():
                raise ValueError(f"{type(component).__name__} has a random future, and so no long-term limit")
            rows = np.maximum(ahead - 1, 0).astype(int)
            for term in self._future(component, int(ahead.max()))[shocks]:
                found.append(replace(term, basis=term.basis[rows] * (ahead > 0)[:, None, None, None]))
        return found

    def _future(self, component: Component, horizon: int) -> tuple[list[Term], list[Term]]:
        simulation = Ahead(partial(self._simulate, component))
        return self._futures.setdefault(id(component), simulation).up_to(horizon)

    def _simulate(self, component: Component, horizon: int) -> tuple[list[Term], list[Term]]:
        """The future's terms, and if they are wanted the `batch_means` of its shocks."""
        data = self._design.data
        years = self._design.years[-1] + 1 + np.arange(horizon)
        flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in self._values.items()}
        # By its variables' names, so that a component keeps its future wherever it stands in the list.
        names = " ".join(sorted([*component.parameters(data), *component.latents(data)]))
        stream = (1 + zlib.crc32((names or type(component).__name__).encode()) % 2**31) << 32
        with_shocks = self._with_shocks and any(
            component is x for x in (*self._design.rate_components, *self._views)
        )
        parts, mirrors = [], []
        for first in range(0, len(flat[SEED]), _SIMULATED_AT_ONCE):
            some = {name: value[first : first + _SIMULATED_AT_ONCE] for name, value in flat.items()}
            noise = Noise(some[SEED], years, self._random_years, stream)
            mirrors.append(component.future(data, some, noise.mirrored()) if with_shocks else ())
            parts.append(component.future(data, some, noise))
        terms = _joined(parts)
        # Half the gap to the mirror image has the mean 0 even if a component's future is not linear.
        return terms, [
            replace(own, coefficients=(_means(own) - _means(mirror)) / 2)
            for own, mirror in zip(terms, _joined(mirrors), strict=with_shocks)
        ]


def _joined(parts: Sequence[Sequence[Term]]) -> list[Term]:
    # In any other order in memory, each call for one year would copy the whole future.
    return [
        replace(same[0], coefficients=np.ascontiguousarray(np.concatenate([x.coefficients for x in same])))
        for same in zip(*parts, strict=True)
    ]


def _means(term: Term) -> np.ndarray:
    return batch_means(np.asarray(term.coefficients))


def mean_changes(design: Design, posterior: xr.Dataset, horizon: int) -> np.ndarray:
    """The trend's expected change in each year after the data, over all the draws: (year, sex, age)."""
    years = design.years[-1] + np.arange(horizon + 1)
    total = np.zeros((len(years), *design.data.exposure.shape[1:]))
    components = design.trend.components()
    step = max(1, 4 * _CHUNK // (total.size * posterior.sizes["chain"]))
    for first in range(0, posterior.sizes["draw"], step):
        surface = Surface(design, posterior.isel(draw=slice(first, first + step)), random_years=0)
        total += surface.effect(components, years).sum(axis=(0, 1))
    return np.diff(total, axis=0) / (posterior.sizes["chain"] * posterior.sizes["draw"])


def expected_deaths(design: Design, posterior: xr.Dataset) -> Iterator[np.ndarray]:
    """E m w as (chain, draw, year, sex, age, cause), 0 where masked, a few draws at a time."""
    counts = design.counts
    step = max(1, _CHUNK // (counts.seen.size * posterior.sizes["chain"]))
    for first in range(0, posterior.sizes["draw"], step):
        surface = Surface(design, posterior.isel(draw=slice(first, first + step)))
        expected = surface.weights(design.years)
        expected *= (counts.exposure * surface.rates(design.years))[..., None]
        expected *= counts.seen
        yield expected


def expected_by_factor(design: Design, posterior: xr.Dataset) -> np.ndarray:
    """ρ, the expected deaths over sexes and ages: (chain, draw, year, factor)."""
    parts = [design.by_factor(expected) for expected in expected_deaths(design, posterior)]
    return np.concatenate(parts, axis=1)
