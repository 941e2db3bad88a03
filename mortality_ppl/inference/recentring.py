"""Coordinates without a funnel, for models with unknown variances θ. `_kernel.standardise` has their form.

Each round finds the mode and the Hessian of the rest given θ, and measures how both move with θ. That
gives the density of θ with the rest integrated out by Laplace's method, exact in value and slope at this
θ, and its maximum is the next round's θ. The joint mode would not serve: it lies where the variances are 0.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from mortality_ppl.inference._kernel.standardise import Standardiser, packed
from mortality_ppl.inference.density import Density, Frame, Standardised, gradients, matrix_power
from mortality_ppl.inference.graph_coordinates import free_scales, latent_weights
from mortality_ppl.inference.mode import check_start, climb
from mortality_ppl.inference.root import Arrowhead, Root
from mortality_ppl.model.design import Design

_ROUNDS = 20
_CONVERGED = 0.4  # on the logs of the standard deviations
# Laplace's draws are only as good as these coordinates. With θ off by 0.4, a rate's spread can be off by 17%.
_CLOSELY = 0.1
_CLOSER_ROUNDS = 3
_LONGEST_MOVE = 1.5
_STEP = 1e-5  # in x
_ONE_SIDED_STEP = 1e-7
_THETA_STEP = 1e-3
_AXIS_STEP = 0.02  # in standard deviations
_BATCH = 256


class _Variance(NamedTuple):
    power: float
    noise: float


_OF_A_PATH = _Variance(power=2.0, noise=0.0)


class Variances(NamedTuple):
    """By θ: its position in x, and that its variance is exp(``powers`` θ), beside a ``noise`` of its own.

    ``pairs`` are those whose variances add up in a latent variable; a θ that acts alone is its own pair.
    ``weights`` (position in x, θ) give each latent value's variance, beside the part that is ``fixed``.
    ``blocks`` (population, value) are the positions of what each population of a group has for itself.
    """

    positions: np.ndarray
    powers: np.ndarray
    noise: np.ndarray
    pairs: np.ndarray
    weights: np.ndarray
    fixed: np.ndarray
    blocks: np.ndarray

    @classmethod
    def of(cls, density: Density, designs: Mapping[str, Design]) -> Variances:
        """``designs`` are by the prefix of their variables. They share their factors."""
        by_position: dict[int, _Variance] = {}
        pairs: list[tuple[int, int]] = []
        for prefix, design in designs.items():
            for scales in filter(None, (free_scales(density, prefix, *x) for x in design.latents.items())):
                first, last = (
                    density.positions[prefix + s.name].ravel()[s.element] for s in (scales[0], scales[-1])
                )
                pairs += zip(first.ravel().tolist(), last.ravel().tolist(), strict=True)
                for scale in scales:
                    by_position |= dict.fromkeys(density.positions[prefix + scale.name].flat, _OF_A_PATH)
            for pool in design.pools.values():
                if prefix + pool in density.positions:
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
            weights=latent_weights(density, designs, list(by_position)),
            fixed=_fixed_variances(density, designs),
            blocks=_blocks(density, designs),
        )

    def prior_precisions(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By position, 0 where the variance is known; and each θ's share in the variance: (position, θ)."""
        parts = self.weights * np.exp(np.clip(self.powers * x[self.positions], -600, 600))
        variance = parts.sum(axis=1) + self.fixed
        precision = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        return precision, parts * precision[:, None]

    def beyond_noise(self, x: np.ndarray) -> np.ndarray:
        """Each variance's share of itself and its noise."""
        variance = np.exp(np.clip(self.powers * x[self.positions], -600, 600))
        return np.maximum(variance / (variance + self.noise), 0.01)


def _fixed_variances(density: Density, designs: Mapping[str, Design]) -> np.ndarray:
    """By position in x: the part of a latent value's variance that a user's graph has fixed."""
    found = np.zeros(len(density.start))
    for prefix, design in designs.items():
        for name, latent in design.latents.items():
            for scale in latent.scales if prefix + name in density.positions else ():
                if prefix + scale.name not in density.positions:
                    sd = density.dataset(density.start[None, None])[prefix + scale.name].values.ravel()
                    found[density.positions[prefix + name]] += scale.weight * sd[scale.element] ** 2
    return found


def _blocks(density: Density, designs: Mapping[str, Design]) -> np.ndarray:
    names = [name for design in designs.values() for name in design.own_variables]
    own = [density.positions[name] for name in names if name in density.positions]
    return np.hstack([at.reshape(len(at), -1) for at in own]) if own else np.zeros((0, 0), int)


@dataclass(frozen=True)
class Recentred:
    """The density in its new coordinates, its ``mode`` there, and whether the search ``converged``."""

    standardised: Standardised
    mode: np.ndarray
    converged: bool

    def stretched(self, axes: np.ndarray) -> Recentred:
        """The same with θ measured along these axes."""
        mode = self.mode.copy()
        mode[: len(axes)] = np.linalg.solve(axes, mode[: len(axes)])
        frame = self.standardised.frame
        frame = frame._replace(theta_root=frame.theta_root @ axes)
        return replace(self, standardised=Standardised(self.standardised.density, frame), mode=mode)

    def dispersed_starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        """A start for each chain from the Gaussian approximation, drawn in where that overshoots."""
        standardised = self.standardised
        floor = standardised(self.mode)[0] - 2 * standardised.size - 20
        starts = []
        for z in rng.standard_normal((chains, standardised.size)):
            while standardised(self.mode + z)[0] < floor:
                z = z / 2
            starts.append(self.mode + z)
        return np.array(starts)


def recentre(density: Density, variances: Variances, start: np.ndarray, cores: int) -> Recentred:
    """It takes a few more rounds where the search has converged only roughly."""
    check_start(density, start)
    x = start.copy()
    blocks = variances.blocks
    shared = np.setdiff1d(np.arange(len(x)), np.append(variances.positions, blocks))
    # The more populations there are, the better they fix the variances.
    close_enough = _CONVERGED / max(len(blocks) / 4, 1) ** 0.5
    freedom = np.zeros(len(x))
    converged = False
    spare_rounds = _CLOSER_ROUNDS
    hessian: Arrowhead | None = None
    precisions = np.zeros(len(x))
    for attempt in range(_ROUNDS):
        # What the data say least about comes first, so that what they fix can make up for its moves.
        shared_order = np.argsort(-freedom[shared], kind="stable")
        own_order = np.argsort(-freedom[blocks], kind="stable")
        shared = shared[shared_order]
        blocks = np.take_along_axis(blocks, own_order, axis=1)
        rest = np.append(shared, blocks)
        earlier = precisions
        precisions = variances.prior_precisions(x)[0]
        if hessian is None or not len(blocks):
            hessian = _hessian(density, x, shared, blocks, cores)
        else:
            # A group has no factors. So near the mode θ moves its Hessian through the priors alone.
            hessian = hessian.reordered(shared_order, own_order)
            hessian.add_to_diagonal((precisions - earlier)[rest])
        root, curved = Root.of_inverse(hessian)
        left_open = np.append((root.shared**2).sum(axis=1), (root.own**2).sum(axis=2))
        freedom[rest] = precisions[rest] * left_open
        if len(blocks) and "alpha" in density.positions:
            pivots = _coarse_to_fine(root, shared, density.positions["alpha"])
            freedom[pivots] = np.linspace(2e-9, 1e-9, len(pivots))
        distance = np.sum(root.transposed_times(density(x)[1][None, rest]) ** 2)
        x = _given_theta(density, x, rest, root)
        if attempt < _ROUNDS - 1 and (attempt == 0 or not curved or distance > 0.1 * len(x)):
            hessian = None  # it was taken too far from the mode
            continue
        standardised = Standardised(density, _measure(density, x, variances, rest, root, hessian, cores))
        mode = _best_theta(standardised)
        move = np.abs(mode).max(initial=0)
        converged = bool(curved and move < close_enough)
        if converged and (move < _CLOSELY or not spare_rounds):
            break
        spare_rounds -= converged
        x = _given_theta(density, standardised.points(mode), rest, root)
    return _with_standard_theta(Recentred(standardised, mode, converged))


def _coarse_to_fine(root: Root, shared: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The positions of a group's ``levels``, each the one that those before it leave most open.

    They share their uncertainty with the populations' smooth gaps. In this order the first few axes hold that
    part, and so can scale with the gaps' sizes. In the order of age it would be spread thinly over all.
    """
    chosen = np.flatnonzero(np.isin(shared, levels))
    rows = root.shared[chosen]
    return shared[chosen[scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1]]]


def _differences(
    density: Density, x: np.ndarray, count: int, move: Callable[[int, np.ndarray], None], cores: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """The gradient's changes, for a batch of the ``count`` steps at a time.

    ``move(i, point)`` adds step i to a copy of x.
    """
    centre = density(x)[1]
    for first in range(0, count, _BATCH):
        points = np.tile(x, (min(_BATCH, count - first), 1))
        for i, point in enumerate(points, first):
            move(i, point)
        changes = gradients(density, points, cores)
        changes -= centre
        yield slice(first, first + _BATCH), changes


def _hessian(
    density: Density, x: np.ndarray, shared: np.ndarray, blocks: np.ndarray, cores: int
) -> Arrowhead:
    """Minus the Hessian of all but θ. No block bears on another, so one step serves for a value of each.

    For one population, making the matrix symmetric takes away the error of a one-sided difference.
    """
    count, size = blocks.shape
    among_shared = np.zeros((len(shared), len(shared)))
    coupling = np.zeros((count, size, len(shared)))
    own = np.zeros((count, size, size))
    steps = (_STEP, -_STEP) if count else (_ONE_SIDED_STEP,)
    for step in steps:
        weight = -1 / (step * len(steps))
        for batch, changes in _differences(density, x, len(shared), partial(_move, shared, step), cores):
            among_shared[batch] += weight / 2 * changes.take(shared, axis=1)
            coupling[..., batch] += weight * changes.T[blocks]
        for batch, changes in _differences(density, x, size, partial(_move, blocks.T, step), cores):
            own[..., batch] += weight * changes.T[blocks]
    return Arrowhead(among_shared + among_shared.T, coupling, own)


def _move(positions: np.ndarray, step: float, i: int, point: np.ndarray) -> None:
    point[positions[i]] += step


def _given_theta(density: Density, x: np.ndarray, rest: np.ndarray, root: Root) -> np.ndarray:
    """x with the rest at its mode."""
    x = x.copy()

    def given(values: np.ndarray) -> tuple[float, np.ndarray]:
        x[rest] = values
        logp, gradient = density(x)
        return logp, gradient[rest]

    x[rest] = climb(given, Frame(x[rest], root.operator()), tolerance=1e-3).centre
    return x


def _measure(
    density: Density,
    x: np.ndarray,
    variances: Variances,
    rest: np.ndarray,
    root: Root,
    hessian: Arrowhead,
    cores: int,
) -> Standardiser:
    """How the slope and the curvature along each axis change with θ: so does θ's gradient along the axis."""
    theta = variances.positions
    powers = variances.powers
    pairs = variances.pairs
    # A latent value x adds x² times its precision times θ's share to that gradient.
    precision, shares = variances.prior_precisions(x)
    effects = (precision[:, None] * shares)[rest].T
    slopes = 2 * root.transposed_times(effects * x[rest])
    curvatures = -2 * root.squared().transposed_times(effects)
    if (of_factors := variances.noise > 0).any():  # their effect is measured; a group has none
        slopes[of_factors], curvatures[of_factors] = _of_factors(
            density, x, theta[of_factors], rest, root, cores
        )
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
    return Standardiser(
        order, x[order], *packed(root, hessian.diagonal()), np.eye(len(theta)), powers, pairs, response
    )


def _of_factors(
    density: Density, x: np.ndarray, theta: np.ndarray, rest: np.ndarray, root: Root, cores: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first derivative, and minus the second, of these θ's gradient along each axis: (θ, axis)."""
    steps = _THETA_STEP * (theta[:, None] == np.arange(len(x)))
    mixed = (gradients(density, x + steps) - gradients(density, x - steps)) / (2 * _THETA_STEP)
    slopes = root.transposed_times(mixed[:, rest])
    curvatures = np.empty_like(slopes)
    axes = np.ascontiguousarray(root.shared.T)

    def move(i: int, point: np.ndarray) -> None:
        point[rest] += _AXIS_STEP * axes[i]

    for batch, changes in _differences(density, x, len(rest), move, cores):
        curvatures[:, batch] = 2 * (_AXIS_STEP * slopes[:, batch] - changes[:, theta].T) / _AXIS_STEP**2
    return slopes, curvatures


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
        options = {
            "jac": True,
            "method": "L-BFGS-B",
            "bounds": [(-_LONGEST_MOVE, _LONGEST_MOVE)] * count,
            "tol": 1e-6,
        }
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
