"""The general route: any PyMC model's log density as a function of one unconstrained vector."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pytensor.graph import graph_inputs, graph_replace
from pytensor.tensor.sharedvar import TensorSharedVariable

from mortality_ppl.inference._kernel import nuts
from mortality_ppl.inference._kernel.standardise import Standardiser, backward, place, scale
from mortality_ppl.inference.convergence import FIXED
from mortality_ppl.inference.density import Function
from mortality_ppl.inference.interpreter import GRAPH_LOCK, Evaluator, numpy_function, simplify
from mortality_ppl.model.coordinates import on_usual_scales
from mortality_ppl.model.graph import kept_variables


class Target:
    """The log density of ``model``, its gradient, and the way back to named parameters.

    With ``jacobian`` it is the density of the unconstrained vector, which samplers need. Without,
    it is the density of the parameters as declared, whose maximum is the posterior mode. The ``fixed``
    variables are no part of the vector, and join its draws.
    """

    def __init__(
        self,
        model: pm.Model,
        start: Mapping[str, np.ndarray],
        *,
        jacobian: bool = True,
        fixed: xr.Dataset | None = None,
    ) -> None:
        self._fixed = fixed
        model = on_usual_scales(model)
        self.model = model
        with GRAPH_LOCK:
            point = _unconstrained(model, start)
        self.start = np.concatenate([point[value.name].ravel() for value in model.value_vars])
        self.size = len(self.start)
        self._shapes = [point[value.name].shape for value in model.value_vars]
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])
        self._slices = [slice(begin, end) for begin, end in pairwise([0, *ends])]
        self.positions = {
            variable.name: np.arange(self.size)[part].reshape(shape)
            for variable, part, shape in zip(model.free_RVs, self._slices, self._shapes, strict=True)
        }
        # Known shapes let the rewrites fold all that does not depend on the parameters.
        self._inputs = [pt.tensor(shape=shape, dtype="float64") for shape in self._shapes]
        (logp,) = simplify(self._bind([model.logp(jacobian=jacobian)]), "canonicalize", "stabilize")
        gradients = pt.grad(logp, self._inputs, disconnected_inputs="ignore")
        self._with_gradient = numpy_function(self._inputs, [logp, *gradients])

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient; −inf wherever the model cannot be evaluated."""
        with np.errstate(all="ignore"):
            logp, *gradients = self._with_gradient(*self._split(x))
            gradient = np.concatenate(gradients, axis=None)
            if not np.isfinite(logp + gradient.sum()):
                return -np.inf, np.zeros(self.size)
        return float(logp), gradient

    def standardised(self, frame: Standardiser) -> Interpreted:
        return Interpreted(self, frame)

    def dataset(self, x: np.ndarray) -> xr.Dataset:
        """The model's variables at vectors (chain, draw, parameter)."""
        variables = kept_variables(self.model)
        with np.errstate(all="ignore"):
            rows = [self._constrain(*self._split(vector)) for vector in x.reshape(-1, self.size)]
        arrays = {}
        for variable, column in zip(variables, zip(*rows, strict=True), strict=True):
            unnamed = [f"{variable.name}_dim_{i}" for i in range(np.ndim(column[0]))]
            dims = self.model.named_vars_to_dims.get(variable.name, unnamed)
            arrays[variable.name] = (
                ("chain", "draw", *dims),
                np.reshape(column, x.shape[:2] + np.shape(column[0])),
            )
        used = {dim for dims, _ in arrays.values() for dim in dims}
        coords = {dim: list(labels) for dim, labels in self.model.coords.items() if dim in used}
        draws = xr.Dataset(arrays, {"chain": np.arange(x.shape[0]), "draw": np.arange(x.shape[1]), **coords})
        return with_fixed(draws, self._fixed)

    @cached_property
    def _constrain(self) -> Evaluator:
        values = self.model.replace_rvs_by_values(kept_variables(self.model))
        return numpy_function(self._inputs, self._bind(values))

    def _bind(self, outputs: list) -> list:
        inputs = {
            old: old.type.filter_variable(new)
            for old, new in zip(self.model.value_vars, self._inputs, strict=True)
        }
        shared = [x for x in graph_inputs(outputs) if isinstance(x, TensorSharedVariable)]
        fixed = {x: pt.constant(x.get_value()) for x in shared}
        return graph_replace(outputs, inputs | fixed, strict=False)

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        return [x[part].reshape(shape) for part, shape in zip(self._slices, self._shapes, strict=True)]


@dataclass(frozen=True)
class Interpreted:
    """The `Dynamics` of any log density, with the sampler uncompiled."""

    target: Function
    frame: Standardiser

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        moved, log_jacobian, change, by_rest = scale(self.frame, np.array(z, np.float64))
        logp, gradient = self.target(place(self.frame, moved))
        gradient = backward(self.frame, change, by_rest, gradient)
        if not np.isfinite(logp + log_jacobian) or not np.isfinite(gradient).all():
            return -np.inf, np.zeros(len(z))
        return logp + log_jacobian, gradient

    def transition(self, state: np.ndarray, logp: float, step: float, uniforms: np.ndarray) -> tuple:
        return nuts.transition.py_func(Interpreted.__call__, self, state, logp, step, uniforms)


def with_fixed(draws: xr.Dataset, fixed: xr.Dataset | None) -> xr.Dataset:
    """The draws, with the same value of each ``fixed`` variable in every one."""
    if not fixed:
        return draws
    repeated = fixed.expand_dims(chain=draws["chain"].values, draw=draws["draw"].values)
    return draws.assign({name: x.copy().assign_attrs({FIXED: 1}) for name, x in repeated.items()})


def _unconstrained(model: pm.Model, start: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The start by value variable; the prior's centre for what is absent or outside the prior's range."""
    free = {variable.name for variable in model.free_RVs}
    overrides = {name: value for name, value in start.items() if name in free}
    with np.errstate(all="ignore"):
        point = make_initial_point_fn(model=model, overrides=overrides, return_transformed=True)(0)
        if all(np.isfinite(value).all() for value in point.values()):
            return point
        centre = model.initial_point(0)
    return {name: np.where(np.isfinite(value), value, centre[name]) for name, value in point.items()}
