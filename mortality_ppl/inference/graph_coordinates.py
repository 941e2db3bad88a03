"""Measures a posterior around its mode, for the coordinates of `model.coordinates`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from mortality_ppl.inference.density import Density
from mortality_ppl.model.coordinates import Block, Coordinates, Precisions, Response
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import SPREADS, scale_names
from mortality_ppl.model.terms import Latent, Scale

_STEP = 1e-5  # on the unconstrained scale
_AXIS_STEP = 0.05  # in standard deviations
_VARIANCE_STEP = 0.5  # on the log of a standard deviation, where one near 0 has little curvature at its mode
_WIDEST = 2.0  # on the same scale


def graph_coordinates(density: Density, mode: np.ndarray, designs: Mapping[str, Design]) -> Coordinates:
    """``designs`` are by the prefix of their variables. It raises LinAlgError if ``mode`` is no peak."""
    peak = _Peak(density, mode, designs)
    variances = {}
    for name in peak.powers:
        positions = density.positions[name]
        root = np.diag([peak.spread(position) for position in positions.flat])
        variances[name] = Block(mode[positions], root, np.zeros((positions.size, 0)))
    rest = {name: peak.block(name) for name in peak.order}
    return Coordinates(variances, rest, peak.response if peak.powers else None)


def free_scales(density: Density, prefix: str, name: str, latent: Latent) -> list[Scale]:
    """The parts of a latent variable's variance that are sampled. A user's graph may fix them, or fix it."""
    return [x for x in latent.scales if {prefix + name, prefix + x.name} <= density.positions.keys()]


def latent_weights(density: Density, designs: Mapping[str, Design], theta: list[int]) -> np.ndarray:
    """(position, θ): the weight of each variance in that of a latent value. ``theta`` are their positions."""
    column = np.zeros(len(density.start), int)
    column[theta] = np.arange(len(theta))
    weights = np.zeros((len(column), len(theta)))
    for prefix, design in designs.items():
        for name, latent in design.latents.items():
            for scale in free_scales(density, prefix, name, latent):
                source = density.positions[prefix + scale.name].ravel()[scale.element]
                weights[density.positions[prefix + name], column[source]] += scale.weight
    return weights


@dataclass(frozen=True)
class _Peak:
    density: Density
    mode: np.ndarray
    designs: Mapping[str, Design]

    @cached_property
    def powers(self) -> dict[str, int]:
        """The variables that set the variances, and the power of each that is a variance."""
        found = {name: 2 if name == "sigma" else 1 for name in SPREADS if name in self.density.positions}
        for prefix, design in self.designs.items():
            found |= {prefix + name: 2 for name in scale_names(design)}
        return found

    @cached_property
    def order(self) -> list[str]:
        """The other variables. What the data say least about comes first, so the rest can make up for it."""
        found = []
        for prefix, design in self.designs.items():
            latents = [prefix + name for name in design.latents]
            found += sorted(latents, key=lambda name: -self.freedom[self.density.positions[name]].mean())
            found += [prefix + name for name in design.free if prefix + name not in latents]
        return [name for name in found if name in self.density.positions and name not in self.powers]

    @cached_property
    def theta(self) -> np.ndarray:
        """The positions of the variables in `powers`."""
        return np.array([at for name in self.powers for at in self.density.positions[name].flat], int)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The inverse of minus the Hessian, given the variances, whose own rows and columns are 0."""
        rest = np.setdiff1d(np.arange(len(self.mode)), self.theta)
        hessian = np.array([self._gradient_change(position)[rest] for position in rest])
        factor = scipy.linalg.cho_factor(-(hessian + hessian.T) / 2)
        covariance = np.zeros((len(self.mode), len(self.mode)))
        covariance[np.ix_(rest, rest)] = scipy.linalg.cho_solve(factor, np.eye(len(rest)))
        return covariance

    @cached_property
    def latent_weights(self) -> np.ndarray:
        return latent_weights(self.density, self.designs, self.theta.tolist())

    @cached_property
    def variances(self) -> np.ndarray:
        """At the mode, by θ."""
        values = self._values(self.mode)
        return np.array([x**power for name, power in self.powers.items() for x in values[name].flat])

    @cached_property
    def prior_precision(self) -> np.ndarray:
        """By position, where it rests on unknown variances; 0 elsewhere."""
        variance = self.latent_weights @ self.variances
        return np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)

    @cached_property
    def freedom(self) -> np.ndarray:
        """By position: the share of such a prior's variance that the data leave."""
        return self.prior_precision * np.diag(self.covariance)

    @cached_property
    def root(self) -> np.ndarray:
        """(position, axis): a root of the covariance, triangular in `order` and then in `freedom`."""
        order: list[int] = []
        for name in self.order:
            order += sorted(self.density.positions[name].flat, key=lambda at: -self.freedom[at])
        root = np.zeros((len(self.mode), len(order)))
        root[order] = np.linalg.cholesky(self.covariance[np.ix_(order, order)])
        return root

    def block(self, name: str) -> Block:
        positions = self.density.positions[name]
        before = self.order[: self.order.index(name)]
        earlier = [at for other in before for at in self.density.positions[other].flat]
        rows = self.root[positions.ravel()]
        first = len(earlier)
        regression = np.linalg.solve(self.root[earlier, :first].T, rows[:, :first].T).T
        return Block(self.mode[positions], rows[:, first : first + positions.size], regression)

    @cached_property
    def response(self) -> Response:
        parts = [self._latent_response(), self._factor_response()]
        weights = np.vstack([part.precisions.weights for part in parts])
        noise = np.concatenate([part.precisions.noise for part in parts])
        curvatures = np.hstack([part.curvatures for part in parts])
        # The curvature must stay above 0 however large the variances grow.
        curvatures /= np.maximum(1, (1 + 1e-6) * curvatures.sum(axis=1, keepdims=True))
        return Response(
            Precisions(self.powers, weights, noise),
            np.concatenate([part.at_centre for part in parts]),
            np.hstack([part.slopes for part in parts]),
            curvatures,
        )

    def spread(self, position: int) -> float:
        """The standard deviation of one θ, with the rest integrated out by Laplace's method."""
        heights = []
        for step in (-_VARIANCE_STEP, 0.0, _VARIANCE_STEP):
            x = self.mode.copy()
            x[position] += step
            shift, width = self.response(self._values(x))
            heights.append(self.density(x + self.root @ shift)[0] + np.log(width).sum())
        curvature = (2 * heights[1] - heights[0] - heights[2]) / _VARIANCE_STEP**2
        return max(curvature, _WIDEST**-2) ** -0.5 if np.isfinite(curvature) else _VARIANCE_STEP

    def _latent_response(self) -> Response:
        """A latent value x adds −p x² / 2 to the log density. Those whose p move alike share a precision."""
        nested = np.flatnonzero(self.prior_precision)
        precision = self.prior_precision[nested]
        relative = self.latent_weights[nested] * precision[:, None]
        shares = np.round(relative * self.variances, 9)
        _, first, group = np.unique(shares, axis=0, return_index=True, return_inverse=True)
        by_group = precision[:, None] * (group[:, None] == np.arange(len(first)))
        axes = self.root[nested].T
        precisions = Precisions(self.powers, relative[first], np.zeros(len(first)))
        return Response(
            precisions, np.ones(len(first)), -(axes * self.mode[nested]) @ by_group, axes**2 @ by_group
        )

    def _factor_response(self) -> Response:
        """A factor's variance adds to the Poisson noise of a year's deaths. Its effect is measured."""
        deaths = np.sum([design.factor_deaths.mean(axis=0) for design in self.designs.values()], axis=0)
        positions = self.theta[: len(deaths)]
        variances = self.variances[: len(deaths)]
        # Far below the noise a variance has too little effect to measure.
        noise = np.minimum(1 / np.maximum(deaths, 1e-3), 100 * variances)
        precisions = Precisions(self.powers, np.eye(len(deaths), len(self.theta)), noise)
        at_centre = 1 / (variances + noise)
        moved = self.mode.copy()
        moved[positions] += _STEP
        change = (precisions(self._values(moved)) / at_centre - 1) / _STEP
        slopes = np.zeros((self.root.shape[1], len(deaths)))
        curvatures = np.zeros_like(slopes)
        centre = self.density(self.mode)[1][positions]
        for i, axis in enumerate(self.root.T if len(deaths) else ()):
            up = self.density(self.mode + _AXIS_STEP * axis)[1][positions]
            down = self.density(self.mode - _AXIS_STEP * axis)[1][positions]
            slopes[i] = (up - down) / (2 * _AXIS_STEP)
            curvatures[i] = (2 * centre - up - down) / _AXIS_STEP**2
        return Response(precisions, at_centre, slopes / change, np.maximum(curvatures / change, 0))

    def _gradient_change(self, position: int) -> np.ndarray:
        step = np.zeros(len(self.mode))
        step[position] = _STEP
        return (self.density(self.mode + step)[1] - self.density(self.mode - step)[1]) / (2 * _STEP)

    def _values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        named = self.density.dataset(x[None, None])
        return {name: named[name].values[0, 0] for name in self.powers}
