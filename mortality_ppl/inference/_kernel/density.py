"""A built-in model's log density as a function of one unconstrained vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple

import numba
import numpy as np
import xarray as xr

from mortality_ppl.inference._kernel import likelihood, nuts, predictor, priors
from mortality_ppl.inference._kernel.compiling import compiled, exponentials, inner
from mortality_ppl.inference._kernel.predictor import Predictor
from mortality_ppl.inference._kernel.standardise import (
    Standardiser,
    backward,
    place,
    plain_standardiser,
    scale,
)
from mortality_ppl.model.design import Design
from mortality_ppl.model.terms import Formula

_AT_ONCE = 250  # points


class _Model(NamedTuple):
    """``places`` (population, value) are the positions in x of what each population's terms read."""

    priors: priors.Priors
    places: np.ndarray
    predictor: Predictor
    cells: likelihood.Cells
    factors: likelihood.Factors
    jacobian: float


def is_built_in(design: Design) -> bool:
    return not any(isinstance(term, Formula) for term in design.terms) and priors.can_pack(design)


class Kernel:
    """The `Density` of a design for which `is_built_in` holds. `Target` documents the arguments."""

    def __init__(self, design: Design, start: Mapping[str, np.ndarray], *, jacobian: bool = True) -> None:
        self._design = design
        self.size = design.size
        self.positions = _positions(design)
        values = np.full(self.size, np.nan)
        for name, at in self.positions.items():
            values[at] = start.get(name, np.nan)
        own = _positions(design.template)
        places = np.empty((len(design.members), design.template.size), np.uint64)
        for name, at in own.items():
            places[:, at.ravel()] = self.positions[name].reshape(-1, at.size)
        self._model = _Model(
            priors.pack_priors(design, self.positions),
            places,
            predictor.pack_predictor(design, own),
            likelihood.pack_cells(design),
            likelihood.pack_factors(design.template, own),
            float(jacobian),
        )
        self._raw = _Compiled(self._model, plain_standardiser(np.zeros(0), np.zeros((0, 0))))
        self.start = priors.unconstrained(self._model.priors, values)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self._raw(x)

    def gradients(self, points: np.ndarray) -> np.ndarray:
        return self._raw.gradients(points)

    def standardised(self, frame: Standardiser) -> _Compiled:
        return _Compiled(self._model, frame)

    def dataset(self, x: np.ndarray) -> xr.Dataset:
        design = self._design
        factors = self._model.factors
        with np.errstate(all="ignore"):
            kinds = self._model.priors.kind
            found = {
                name: priors.constrained(kinds[at], x.take(at, axis=-1))
                for name, at in self.positions.items()
            }
            dims = {**design.free, "sigma": ("factor",)}
            for name, contrasted in design.contrasted.items():
                found[name] = found[design.sampled_name(name)] @ contrasted.basis.T
                dims[name] = (contrasted.dim,)
            if "variance" in found:
                found["sigma"] = np.sqrt(found["variance"])
            if "lambda" in found:
                shape = found["sigma"][:, :, None] ** -2.0
                after = shape + factors.deaths
                found["lambda"] = after / (shape + factors.rough) * np.exp(found["lambda"] / np.sqrt(after))
        arrays = {
            name: (("chain", "draw", *dims[name]), np.ascontiguousarray(v)) for name, v in found.items()
        }
        coords = {dim: design.coords[dim] for name in found for dim in dims[name]}
        return xr.Dataset(arrays, {"chain": np.arange(x.shape[0]), "draw": np.arange(x.shape[1]), **coords})

    def expected_by_factor(self, x: np.ndarray, cores: int = 1) -> np.ndarray:
        """ρ (chain, draw, year, factor), several times as fast as from the named draws."""
        parts = np.array_split(x.reshape(-1, self.size), 1 + x[..., 0].size // _AT_ONCE)
        with ThreadPoolExecutor(cores) as pool:
            totals = np.concatenate(list(pool.map(self._raw.totals, parts)))
        return np.reshape(totals, (*x.shape[:2], len(self._design.years), -1))[..., self._model.factors.cause]


def _positions(design: Design) -> dict[str, np.ndarray]:
    found = {}
    first = 0
    for name, dims in design.free.items():
        shape = design.shape(dims)
        found[name] = np.arange(first, first + math.prod(shape)).reshape(shape)
        first += math.prod(shape)
    return found


class _Compiled:
    """The kernel with its arrays.

    It calls the compiled code directly: Numba's check of forty arrays' types would cost more than a gradient.
    """

    def __init__(self, model: _Model, frame: Standardiser) -> None:
        self._arrays = (model, frame)
        self._types = (numba.typeof(self._arrays), numba.float64[::1])
        self._evaluate = _evaluate.compile(self._types)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        return self._evaluate(self._arrays, np.array(z, np.float64))[:2]

    def gradients(self, points: np.ndarray) -> np.ndarray:
        return self._at_each(self._pointer, self._arrays, np.ascontiguousarray(points, np.float64))[0]

    def totals(self, points: np.ndarray) -> np.ndarray:
        """ρ as (point, year and cause)."""
        return self._at_each(self._pointer, self._arrays, np.ascontiguousarray(points, np.float64))[1]

    def transition(self, state: np.ndarray, logp: float, step: float, uniforms: np.ndarray) -> tuple:
        return self._transition(self._pointer, self._arrays, state, logp, step, uniforms)

    @cached_property
    def _pointer(self) -> numba.types.CompileResultWAP:
        """As a pointer the kernel is not compiled a second time, into the sampler."""
        return numba.types.CompileResultWAP(_evaluate.overloads[self._types])

    @cached_property
    def _at_each(self) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        pointer = numba.types.FunctionType(self._pointer.signature())
        return _at_each.compile((pointer, self._types[0], numba.float64[:, ::1]))

    @cached_property
    def _transition(self) -> Callable[..., tuple]:
        pointer = numba.types.FunctionType(self._pointer.signature())
        rest = (numba.float64[:, ::1], numba.float64, numba.float64, numba.float64[::1])
        return nuts.transition.compile((pointer, self._types[0], *rest))


@compiled
def _at_each(evaluate: Any, arrays: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the flattened ρ at each row."""
    gradients = np.empty(points.shape)
    totals = np.empty((len(points), 0))
    for i in range(len(points)):
        _, gradient, own = evaluate(arrays, points[i])
        if i == 0:
            totals = np.empty((len(points), own.size))
        for j in range(len(gradient)):
            gradients[i, j] = gradient[j]
        for j, total in enumerate(own.flat):
            totals[i, j] = total
    return gradients, totals


@compiled
def _evaluate(arrays: tuple[_Model, Standardiser], z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The log density, its gradient, and ρ as (year, cause). With an empty frame, z is x itself."""
    model, frame = arrays
    moved, log_jacobian, change, by_rest = scale(frame, z)
    x = place(frame, moved) if len(frame.order) else z
    values = np.empty(len(x))
    gradient = np.zeros(len(x))
    priors.constrain(model.priors, x, values)
    logp = 0.0
    totals = np.empty((0, 0))
    for population in range(len(model.places)):
        own_logp, totals = _add_population(model, population, values, gradient)
        logp += own_logp
    logp += priors.add_priors(model.priors, model.jacobian, x, values, gradient) + log_jacobian
    if len(frame.order):
        gradient = backward(frame, change, by_rest, gradient)
    check = logp
    for i in range(len(x)):
        check += gradient[i]
    if not abs(check) < np.inf:
        return -np.inf, np.zeros(len(x)), totals
    return logp, gradient, totals


@inner
def _add_population(
    model: _Model, population: int, all_values: np.ndarray, whole_gradient: np.ndarray
) -> tuple[float, np.ndarray]:
    """Its log-likelihood and its ρ. It adds its gradient to the whole."""
    places = model.places[population]
    cells = likelihood.of_population(model.cells, population)
    values = np.zeros(len(places) + 1)
    gradient = np.zeros(len(places) + 1)
    for i in range(len(places)):
        values[i] = all_values[places[i]]
    predictors, bent = predictor.predict(model.predictor, population, values)
    loaded = len(model.predictor.loadings) > 0
    if loaded:
        weights = predictor.load(model.predictor, predictors)
    elif len(predictors) > 1:
        weights = exponentials(predictors[1:].ravel()).reshape(cells.deaths.shape)
    else:
        weights = np.ones(cells.deaths.shape)
    logp, expected, slope = likelihood.expect(cells, predictors, weights)
    totals = likelihood.by_year(expected, len(model.predictor.years))
    if len(cells.survivors):
        logp += likelihood.survive(cells, expected)
    else:
        logp += likelihood.mix(model.factors, model.jacobian, values, totals, expected, gradient)
    likelihood.residuals(cells, expected, weights, slope, predictors)
    if loaded:
        predictor.unload(model.predictor, weights, predictors)
    predictor.pull_back(model.predictor, population, values, bent, predictors, gradient)
    for i in range(len(places)):
        whole_gradient[places[i]] += gradient[i]
    return logp, totals
