"""Coordinates without a funnel, for models with unknown variances θ. `kernel.standardise` has their form.

Each round finds the mode and the Hessian of the rest given θ, and measures how both move with θ. That
gives the density of θ with the rest integrated out by Laplace's method, exact in value and slope at this
θ, and its maximum is the next round's θ. The joint mode would not serve: it lies where the variances are 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from mortality_ppl.fitting.density.base import Density, Frame, Standardised, gradients, matrix_power
from mortality_ppl.fitting.density.kernel.standardise import Standardiser, packed
from mortality_ppl.fitting.sampling.mode import check_start, climb
from mortality_ppl.model.design import Design

_ROUNDS = 20
_SETTLED = 0.25  # on the logs of the standard deviations
_STEP = 1e-5  # in x
_AXIS_STEP = 0.05  # in standard deviations
_BATCH = 256


class _Variance(NamedTuple):
    power: float
    noise: float


_OF_A_PATH = _Variance(power=2.0, noise=0.0)


class Variances(NamedTuple):
    """By θ: its position in x, and that its variance is exp(``powers`` θ), beside a ``noise`` of its own.

    ``pairs`` are those whose variances add up in a latent variable; a θ that acts alone is its own pair.
    """

    positions: np.ndarray
    powers: np.ndarray
    noise: np.ndarray
    pairs: np.ndarray

    @classmethod
    def of(cls, density: Density, designs: dict[str, Design]) -> Variances:
        """``designs`` are by the prefix of their variables. They share their factors."""
        by_position: dict[int, _Variance] = {}
        pairs: list[tuple[int, int]] = []
        for prefix, design in designs.items():
            for scales in (latent.scales for latent in design.latents.values() if latent.scales):
                first, last = (
                    density.positions[prefix + s.name].ravel()[s.element] for s in (scales[0], scales[-1])
                )
                pairs += zip(first.ravel().tolist(), last.ravel().tolist(), strict=True)
                for scale in scales:
                    by_position |= dict.fromkeys(density.positions[prefix + scale.name].flat, _OF_A_PATH)
            for pool in design.pools.values():
                by_position[int(density.positions[prefix + pool])] = _OF_A_PATH
        deaths = np.sum([design.factor_deaths.mean(axis=0) for design in designs.values()], axis=0)
        for name, power in (("sigma", 2.0), ("variance", 1.0)):
            for at, yearly in zip(density.positions.get(name, ()), deaths, strict=False):
                # Below the Poisson noise of a year's deaths, a factor's variance hardly matters.
                by_position[at] = _Variance(power, noise=1 / max(yearly, 1e-3))
                pairs.append((at, at))
        index = {at: i for i, at in enumerate(by_position)}
        return cls(
            positions=np.array(list(by_position), int),
            powers=np.array([variance.power for variance in by_position.values()], float),
            noise=np.array([variance.noise for variance in by_position.values()], float),
            pairs=np.array([(index[a], index[b]) for a, b in dict.fromkeys(pairs)], int).reshape(-1, 2),
        )

    def beyond_noise(self, x: np.ndarray) -> np.ndarray:
        """Each variance's share of itself and its noise."""
        variance = np.exp(np.clip(self.powers * x[self.positions], -600, 600))
        return np.maximum(variance / (variance + self.noise), 0.01)


@dataclass(frozen=True)
class Recentred:
    """The density in its new coordinates, its ``mode`` there, and whether the search ``settled``."""

    standardised: Standardised
    mode: np.ndarray
    settled: bool
    beyond_noise: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def stretched(self, axes: np.ndarray) -> Recentred:
        """The same with θ measured along these axes."""
        mode = self.mode.copy()
        mode[: len(axes)] = np.linalg.solve(axes, mode[: len(axes)])
        frame = self.standardised.frame
        frame = frame._replace(theta_root=frame.theta_root @ axes)
        return replace(self, standardised=Standardised(self.standardised.density, frame), mode=mode)


def recentre(density: Density, variances: Variances, start: np.ndarray, cores: int) -> Recentred:
    check_start(density, start)
    x = start.copy()
    theta = variances.positions
    rest = np.setdiff1d(np.arange(len(x)), theta)
    freedom = np.zeros(len(x))
    settled = False
    for attempt in range(_ROUNDS):
        # What the data say least about comes first, so that what they fix can make up for its moves.
        rest = rest[np.argsort(-freedom[rest], kind="stable")]
        hessian, prior_precision = _hessian(density, x, rest, theta[variances.noise == 0], cores)
        root, curved = _inverse_root(hessian)
        freedom[rest] = prior_precision * np.einsum("ij,ij->i", root, root)
        distance = np.sum((density(x)[1][rest] @ root) ** 2)
        x = _given_theta(density, x, rest, root)
        if attempt < _ROUNDS - 1 and (attempt == 0 or not curved or distance > 0.1 * len(x)):
            continue  # the Hessian was taken too far from the mode
        standardised = Standardised(density, _measure(density, x, variances, rest, root, cores))
        mode = _best_theta(standardised)
        if settled := bool(curved and np.abs(mode).max(initial=0) < _SETTLED):
            break
        x = _given_theta(density, standardised.points(mode), rest, root)
    share = variances.beyond_noise(standardised.points(mode))
    return _with_standard_theta(Recentred(standardised, mode, settled, share))


def _differences(
    density: Density, x: np.ndarray, rest: np.ndarray, steps: np.ndarray, cores: int
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For a batch of rows of ``steps`` at a time: the gradient's first and second central differences."""
    centre = density(x)[1]
    for first in range(0, len(steps), _BATCH):
        batch = slice(first, first + _BATCH)
        moves = np.zeros((len(steps[batch]), len(x)))
        moves[:, rest] = steps[batch]
        up = gradients(density, x + moves, cores)
        down = gradients(density, x - moves, cores)
        yield batch, (up - down) / 2, up + down - 2 * centre


def _hessian(
    density: Density, x: np.ndarray, rest: np.ndarray, scales: np.ndarray, cores: int
) -> tuple[np.ndarray, np.ndarray]:
    """Minus the Hessian of the rest, and the part of its diagonal that comes from the θ at ``scales``."""
    hessian = np.diag(np.full(len(rest), _STEP))  # each row is a step until its result replaces it
    from_scales = np.empty(len(rest))
    for batch, first, second in _differences(density, x, rest, hessian, cores):
        hessian[batch] = first.take(rest, axis=1) / -_STEP
        from_scales[batch] = second[:, scales].sum(axis=1) / (2 * _STEP**2)
    return hessian, from_scales


def _inverse_root(hessian: np.ndarray) -> tuple[np.ndarray, bool]:
    """The lower triangle C with C Cᵀ = H⁻¹, and whether H was positive definite without a ridge."""
    diagonal = np.abs(np.diag(hessian)) + 1e-12
    for ridge in (0.0, *np.logspace(-8, 8, 17)):
        backwards = np.asfortranarray(hessian[::-1, ::-1].T)
        backwards[np.diag_indices(len(diagonal))] += ridge * diagonal[::-1]
        upper, failed = scipy.linalg.lapack.dpotrf(backwards, overwrite_a=True)
        if not failed:
            inverse = scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)[0]
            return np.ascontiguousarray(inverse[::-1, ::-1]), ridge == 0
    raise ValueError("the posterior has no curvature at the starting values: check the priors")


def _given_theta(density: Density, x: np.ndarray, rest: np.ndarray, root: np.ndarray) -> np.ndarray:
    """x with the rest at its mode."""
    x = x.copy()

    def given(values: np.ndarray) -> tuple[float, np.ndarray]:
        x[rest] = values
        logp, gradient = density(x)
        return logp, gradient[rest]

    x[rest] = climb(given, Frame(x[rest], root), tolerance=1e-3).centre
    return x


def _measure(
    density: Density, x: np.ndarray, variances: Variances, rest: np.ndarray, root: np.ndarray, cores: int
) -> Standardiser:
    """How the slope and the curvature along each axis change with θ: so does θ's gradient along the axis."""
    theta = variances.positions
    powers = variances.powers
    pairs = variances.pairs
    slopes, curvatures = np.empty((2, len(theta), len(rest)))
    for batch, first, second in _differences(density, x, rest, _AXIS_STEP * root.T, cores):
        slopes[:, batch] = first[:, theta].T / _AXIS_STEP
        curvatures[:, batch] = -second[:, theta].T / _AXIS_STEP**2
    slopes, curvatures = (values[pairs] / powers[pairs][..., None] for values in (slopes, curvatures))
    curvatures = np.minimum(curvatures, -1e-12)
    alone = pairs[:, 0] == pairs[:, 1]
    slopes[alone, 1] = curvatures[alone, 1] = 0.0
    beyond_noise = variances.beyond_noise(x)[pairs[:, :1, None]]
    weights = (1 - 1e-6) * beyond_noise * curvatures / curvatures.sum(axis=1, keepdims=True)
    # The curvature must stay above 0 however large the variances grow.
    curvatures /= np.maximum((-curvatures / beyond_noise).sum(axis=(0, 1)) * (1 + 1e-5), 1)
    order = np.concatenate([theta, rest])
    response = np.stack([weights, curvatures, slopes], axis=1, dtype=np.float32)
    return Standardiser(order, x[order], packed(root), np.eye(len(theta)), powers, pairs, response)


def _best_theta(standardised: Standardised) -> np.ndarray:
    """The z with the highest density that has the rest at 0, not too far from here."""
    count = standardised.variances
    z = np.zeros(standardised.size)
    height = standardised(z)[0]

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        z[:count] = values
        logp, gradient = standardised(z)
        return min(height - logp, 1e10), -gradient[:count]

    if count:
        options = {"jac": True, "method": "L-BFGS-B", "bounds": [(-1.0, 1.0)] * count, "tol": 1e-6}
        z[:count] = scipy.optimize.minimize(loss, np.zeros(count), **options).x
    return z


def _with_standard_theta(coordinates: Recentred) -> Recentred:
    """Standardise θ too, by the curvature at its mode."""
    standardised = coordinates.standardised
    count = standardised.variances
    if not count:
        return coordinates
    steps = 0.01 * np.eye(count, standardised.size)
    below = gradients(standardised, coordinates.mode - steps)
    above = gradients(standardised, coordinates.mode + steps)
    hessian = (below - above)[:, :count] / 0.02
    return coordinates.stretched(matrix_power(hessian, -0.5, floor=0.1))
