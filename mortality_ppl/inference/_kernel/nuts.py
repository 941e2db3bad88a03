"""One draw of the No-U-Turn sampler with a unit mass matrix.

It is Hoffman and Gelman's (2014), with Betancourt's (2017) multinomial choice along the trajectory. A
stretch has turned if its ends approach each other, or either of its halves does with one more step. Compiled
with the kernel, a whole trajectory runs without the interpreter's lock, so chains in threads run side by
side. The general route runs the same code uncompiled.

The density is near standard normal. A step follows that part exactly, as a rotation, and integrates only the
rest (Shahbaba, Lan, Johnson and Neal, 2014). So steps stay long however many parameters there are.

Where a variance is very small, the posterior is locally too steep for the step that suits the rest of it.
There a step is taken in 2, 4 or more parts: the fewest that keep the energy. That is the idea of Bou-Rabee,
Carpenter, Kleppe and Liu (2025). If the way back would take other parts, the trajectory ends before that
step, which keeps the sampler exact.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mortality_ppl.inference._kernel.compiling import compiled

MAX_DEPTH = 10
STATISTICS = ("lp", "energy", "energy_error", "n_steps", "tree_depth", "acceptance_rate", "diverging")

POSITION, MOMENTUM, GRADIENT = range(3)
"""The rows of a state."""

_DIVERGENT = 1000.0
_STEADY = 1.0  # the largest change of energy in a step that is not split
_MOST_HALVINGS = 3


def uniforms_for(depth: int) -> int:
    """How many uniform numbers a trajectory of at most this depth needs."""
    return 2**depth + 2 * MAX_DEPTH


@compiled
def _kick(state: np.ndarray, time: float) -> None:
    """By what the gradient has beyond a standard normal's."""
    for i in range(state.shape[1]):
        state[MOMENTUM, i] += time * (state[GRADIENT, i] + state[POSITION, i])


@compiled
def _rotate(state: np.ndarray, time: float) -> None:
    """The exact motion under a standard normal."""
    cosine = math.cos(time)
    sine = math.sin(time)
    for i in range(state.shape[1]):
        position = state[POSITION, i]
        state[POSITION, i] = cosine * position + sine * state[MOMENTUM, i]
        state[MOMENTUM, i] = cosine * state[MOMENTUM, i] - sine * position


@compiled
def _kinetic(momentum: np.ndarray) -> float:
    total = 0.0
    for i in range(len(momentum)):
        total += momentum[i] * momentum[i]
    return total / 2


@compiled
def _turned(first: np.ndarray, last: np.ndarray, sign: float) -> bool:
    """For states (position, momentum, gradient), ``sign`` being the direction in time from first to last."""
    at_first = at_last = 0.0
    for i in range(first.shape[1]):
        at_first += (last[POSITION, i] - first[POSITION, i]) * first[MOMENTUM, i]
        at_last += (last[POSITION, i] - first[POSITION, i]) * last[MOMENTUM, i]
    return sign * at_first <= 0 or sign * at_last <= 0


@compiled
def _store(state: np.ndarray, position: np.ndarray, momentum: np.ndarray, gradient: np.ndarray) -> None:
    for i in range(len(position)):
        state[POSITION, i] = position[i]
        state[MOMENTUM, i] = momentum[i]
        state[GRADIENT, i] = gradient[i]


@compiled
def _copy(target: np.ndarray, state: np.ndarray) -> None:
    _store(target, state[POSITION], state[MOMENTUM], state[GRADIENT])


@compiled
def transition(
    density: Any, model: Any, state: np.ndarray, logp: float, step: float, uniforms: np.ndarray
) -> tuple[float, float, float, int, int, float, bool]:
    """Move ``state``, whose rows are the position, a fresh momentum and the gradient. Returns `STATISTICS`.

    ``density(model, z)`` gives the log density and its gradient first. The number of ``uniforms`` sets the
    greatest depth, as in `uniforms_for`.
    """

    def leap(moving: np.ndarray, length: float, parts: int) -> float:
        """Take one step in so many parts, and return the log density there."""
        part = length / parts
        reached = 0.0
        for _ in range(parts):
            _kick(moving, part / 2)
            _rotate(moving, part)
            found = density(model, moving[POSITION].copy())
            reached = found[0]
            _store(moving, moving[POSITION], moving[MOMENTUM], found[1])
            _kick(moving, part / 2)
            if reached == -np.inf:
                break
        return reached

    start = _kinetic(state[MOMENTUM]) - logp
    energy = start
    weight = 0.0
    accepted = 0.0
    steps = 0
    gradients = 0
    depth = 0
    # By level k: the first state of the open stretch of 2ᵏ steps, and the last one of the stretch before.
    firsts = np.empty((MAX_DEPTH + 1, *state.shape))
    lasts = np.empty((MAX_DEPTH + 1, *state.shape))
    ends = np.empty((2, *state.shape))
    errors = np.zeros(2)  # of the energy, at the ends
    spare = np.empty(state.shape)
    candidate = np.empty(state.shape)
    for side in range(2):
        _copy(ends[side], state)
    for depth in range(int(math.log2(len(uniforms) - 2 * MAX_DEPTH))):
        side = int(uniforms[2 * depth] < 0.5)
        sign = 2.0 * side - 1
        end = ends[side]
        other = ends[1 - side]
        _copy(firsts[depth + 1], other)
        _copy(lasts[depth], end)
        new_weight = -np.inf
        new_logp = logp
        new_energy = energy
        turned = 0
        for i in range(1 << depth, 2 << depth):
            _copy(spare, end)
            halvings = 0
            while True:
                height = leap(end, sign * step, 1 << halvings)
                gradients += 1 << halvings
                error = _kinetic(end[MOMENTUM]) - height - start
                if abs(error - errors[side]) < _STEADY or halvings == _MOST_HALVINGS:
                    break
                _copy(end, spare)
                halvings += 1
            errors[side] = error
            steps = steps + 1
            if not error < _DIVERGENT:
                return logp, energy, energy - start, gradients, depth + 1, accepted / steps, True
            for fewer in range(halvings):
                _copy(spare, end)
                back = leap(spare, -sign * step, 1 << fewer)
                gradients += 1 << fewer
                if abs(_kinetic(spare[MOMENTUM]) - back - start - error) < _STEADY:
                    return logp, energy, energy - start, gradients, depth + 1, accepted / steps, False
            if not halvings:  # the tuning counts a split step as a failure, and so keeps them rare
                accepted += math.exp(-max(error, 0.0))
            new_weight = max(new_weight, -error) + math.log1p(math.exp(-abs(new_weight + error)))
            if uniforms[2 * MAX_DEPTH + i] < math.exp(-error - new_weight):
                _copy(candidate, end)
                new_logp = height
                new_energy = start + error
            for k in range(depth + 2):
                if i % (1 << k) == 0:
                    _copy(firsts[k], end)
                if k and not turned and (i + 1) % (1 << k) == 0:
                    whole = _turned(firsts[k], end, sign)
                    left = _turned(firsts[k], firsts[k - 1], sign)
                    turned = k if whole or left or _turned(lasts[k - 1], end, sign) else 0
                if (i + 1) % (2 << k) == 1 << k:
                    _copy(lasts[k], end)
            if 0 < turned <= depth:  # within the new half, none of which may then be chosen
                return logp, energy, energy - start, gradients, depth + 1, accepted / steps, False
        if uniforms[2 * depth + 1] < math.exp(min(new_weight - weight, 0.0)):
            _copy(state, candidate)
            logp = new_logp
            energy = new_energy
        weight = max(weight, new_weight) + math.log1p(math.exp(-abs(weight - new_weight)))
        if turned:
            break
    return logp, energy, energy - start, gradients, depth + 1, accepted / steps, False
