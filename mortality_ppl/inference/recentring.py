"""Coordinates without a funnel, for models in which normal variables have unknown variances.

Given the variances θ, all other parameters ξ are close to Gaussian. Write ξ = ξ₀ + C y, with C the
Cholesky factor of their covariance at θ₀. The log density is linear in the prior precisions φ(θ), so
the curvature q and the slope b along each yᵢ are too, and u = (y − b/q) √q is near standard normal for
every θ. The change of variables is exact; only its benefit rests on these approximations.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.optimize
import xarray as xr
from pytensor.graph import ancestors

from mortality_ppl.inference.evaluator import numpy_function
from mortality_ppl.inference.mode import Frame, climb_from, find_mode
from mortality_ppl.inference.target import Density, Target
from mortality_ppl.model.arrays import Array

_ROUNDS = 6
_SETTLED = 0.1  # on the logs of the standard deviations


def locate(
    model: pm.Model, start: Mapping[str, np.ndarray], *, jacobian: bool = True, others: Array = None
) -> tuple[Density, Frame, bool]:
    """The density to sample, its mode and curvature, and whether the search converged.

    ``others`` is a vector of further precisions in which the log density is nearly linear. Where there
    are unknown variances the mode is that of their logs, with the rest integrated out: the joint mode
    would lie where they are 0.
    """
    free = set(model.free_RVs)
    normals = [rv for rv in model.free_RVs if isinstance(rv.owner.op, pm.Normal)]
    nested = [rv for rv in normals if free & set(ancestors([rv.owner.inputs[-1]]))]
    target: Density
    if nested:
        target = _recentre(_Precisions(Target(model, start), nested, others))
    else:
        target = Target(model, start, jacobian=jacobian)
    return target, *find_mode(target)


class _Precisions:
    """φ(θ): first one for each element of the nested normal variables, then the others."""

    def __init__(self, target: Target, nested: list[Array], others: Array) -> None:
        parts = [1 / rv.owner.inputs[-1].ravel() ** 2 for rv in nested] + [others] * (others is not None)
        (phi,) = target._bind(target.model.replace_rvs_by_values([pt.concatenate(parts)]))
        needed, every = set(ancestors([phi])), np.arange(target.size)
        chosen = [i for i, variable in enumerate(target._inputs) if variable in needed]
        inputs, weights = [target._inputs[i] for i in chosen], pt.dvector()
        self.target, self._chosen = target, [(target._slices[i], target._shapes[i]) for i in chosen]
        self._values = numpy_function(inputs, [phi])
        self._slopes = numpy_function([*inputs, weights], pt.grad(None, inputs, known_grads={phi: weights}))
        self.theta = np.concatenate([every[part] for part, _ in self._chosen])
        self.rest = np.setdiff1d(every, self.theta)
        positions = [every[target._slices[target.model.free_RVs.index(rv)]] for rv in nested]
        self.nested = np.searchsorted(self.rest, np.concatenate(positions))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._values(*self._split(x))[0]

    def pull_back(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.concatenate(self._slopes(*self._split(x), weights), axis=None)

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        return [x[part].reshape(shape) for part, shape in self._chosen]


@dataclass(frozen=True, eq=False)
class _Given:
    """The density of ξ with θ held at that of ``x``."""

    phi: _Precisions
    x: np.ndarray

    def __call__(self, rest: np.ndarray) -> tuple[float, np.ndarray]:
        x = self.x.copy()
        x[self.phi.rest] = rest
        logp, gradient = self.phi.target(x)
        return logp, gradient[self.phi.rest]


class _Recentred:
    """The density of (θ, u), laid out as (θ, ξ) is."""

    def __init__(self, phi: _Precisions, x: np.ndarray, frame: Frame) -> None:
        self.phi, self.size, self.centre = phi, len(x), frame.centre
        self.start, self.origin = x.copy(), phi(x)
        self.start[phi.rest] = 0.0
        count = len(phi.nested)
        # What the data say least about comes first, so that what they fix can make up for its moves.
        freedom = np.zeros(len(phi.rest))
        freedom[phi.nested] = self.origin[:count] * (frame.root[phi.nested] ** 2).sum(axis=1)
        order = np.argsort(-freedom, kind="stable")
        self.root = np.empty_like(frame.root)
        self.root[order] = np.linalg.qr(frame.root[order].T, mode="r").T
        self.curvatures, self.slopes = np.zeros((2, len(self.origin), len(order)))
        self.curvatures[:count] = self.root[phi.nested] ** 2
        self.slopes[:count] = -self.centre[phi.nested, None] * self.root[phi.nested]
        self._measure_others(x, count)
        self.base = np.maximum(1 - self.origin @ self.curvatures, 1e-3)

    def __call__(self, w: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            x, q, shift, scaled = self._expand(w)
            logp, gradient = self.phi.target(x)
            by_y = gradient[self.phi.rest] @ self.root
            by_q = -(by_y * (shift + scaled / 2) + 0.5) / q
            gradient[self.phi.theta] += self.phi.pull_back(
                w, self.curvatures @ by_q + self.slopes @ (by_y / q)
            )
            gradient[self.phi.rest] = by_y / np.sqrt(q)
            logp -= 0.5 * np.log(q).sum()
            return (logp, gradient) if np.isfinite(logp + gradient.sum()) else (-np.inf, np.zeros(self.size))

    def logp(self, w: np.ndarray) -> float:
        return self(w)[0]

    def dataset(self, w: np.ndarray) -> xr.Dataset:
        with np.errstate(all="ignore"):
            return self.phi.target.dataset(np.apply_along_axis(lambda one: self._expand(one)[0], -1, w))

    def step(self) -> np.ndarray:
        """The (θ, ξ) that maximises the density at u = 0, not too far from here."""
        theta, w = self.phi.theta, self.start.copy()

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            w[theta] = values
            logp, gradient = self(w)
            return min(-logp, 1e100), -gradient[theta]

        near = np.add.outer(w[theta], [-1.0, 1.0])
        w[theta] = scipy.optimize.minimize(loss, w[theta], jac=True, method="L-BFGS-B", bounds=near).x
        return self._expand(w)[0]

    def _expand(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        precisions = self.phi(w)
        q = self.base + precisions @ self.curvatures
        shift, scaled = (precisions - self.origin) @ self.slopes / q, w[self.phi.rest] / np.sqrt(q)
        x = w.copy()
        x[self.phi.rest] = self.centre + self.root @ (shift + scaled)
        return x, q, shift, scaled

    def _measure_others(self, x: np.ndarray, count: int) -> None:
        """By differences, along each θ that moves just one of the other precisions."""
        for index in self.phi.theta:
            moved = x.copy()
            moved[index] += 0.5
            change = self.phi(moved) - self.origin
            (changed,) = np.nonzero(np.abs(change) > 1e-6 * self.origin)
            if len(changed) == 1 and changed[0] >= count:
                given, k = _Given(self.phi, moved), changed[0]
                slope = given(self.centre)[1]
                q = [(slope - given(self.centre + 1e-3 * axis)[1]) @ axis / 1e-3 for axis in self.root.T]
                self.curvatures[k] = np.maximum((np.array(q) - 1) / change[k], 0)
                self.slopes[k] = slope @ self.root / change[k]


def _recentre(phi: _Precisions) -> _Recentred:
    x = phi.target.start
    frame = Frame.around(x[phi.rest])
    for _ in range(_ROUNDS):
        frame = climb_from(_Given(phi, x), Frame(x[phi.rest], frame.root))[0]
        density = _Recentred(phi, x, frame)
        x, before = density.step(), x
        if np.abs(x - before)[phi.theta].max() < _SETTLED:
            break
    return density
