"""The one checked form that both kinds of portfolio take inside the package."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ecrp._book.losses import Losses
from ecrp._checks import Events, Floats, Integers, finite


@dataclass(frozen=True, eq=False)
class Parameters:
    """Intensity (draw, cell), weights (draw, cell, cause), variances (draw, factor), and the scenarios.

    `loadings` is (scenario, cause, factor). A fixed factor has its value in them, and a variance of 0.
    """

    intensity: Floats
    weights: Floats
    variances: Floats
    loadings: Floats
    probabilities: Floats

    def by_cause(self, draw: int) -> Floats:
        return self.intensity[draw, :, None] * self.weights[draw]

    def take(self, part: slice) -> "Parameters":
        return replace(
            self, intensity=self.intensity[part], weights=self.weights[part], variances=self.variances[part]
        )

    def average(self) -> "Parameters":
        draws = len(self.intensity)
        if draws == 1:
            return self
        by_cause = np.einsum("dc,dck->ck", self.intensity, self.weights) / draws
        intensity = by_cause.sum(axis=1)
        weights = by_cause / np.where(intensity > 0, intensity, 1.0)[:, None]
        variances = self.variances.mean(axis=0)
        return replace(self, intensity=intensity[None], weights=weights[None], variances=variances[None])


class Shift(NamedTuple):
    """Money added to the total: each entry's part, and the whole."""

    by_life: float | Floats
    total: float


@dataclass(frozen=True, eq=False)
class Book:
    """Lives in cells. Each risk group is one more cell, after the others, with these `groups` of members."""

    parameters: Parameters
    cell: Integers
    count: Floats
    loss: Losses | Callable[[int], Any]
    shift: float | Floats | Callable[[int], Any]
    sign: int
    groups: tuple[Integers, ...]
    fixed: tuple[int, ...]
    chances: Floats | None = None
    """Each draw's probability, where they are not equally likely."""
    events: Events = "poisson"
    picked: Integers | None = None
    """The lives that the Bernoulli correction takes one by one."""
    absent: Floats | None = None
    """By life, the count of those that are given to have no event. They are not in `count`."""
    between: float = 0.0
    """The variance of the draws' means, where only their mixture is wanted and so a coarser unit will do."""
    checks: bool = True
    """Whether to note giants, and Poisson events that move the result."""

    def without(self, lives: Integers) -> "Book":
        """For P(S = x, and these lives have no event)."""
        absent = np.zeros(len(self.count))
        absent[lives] = self.count[lives]
        return replace(self, count=self.count - absent, absent=absent)

    @property
    def draws(self) -> int:
        return len(self.parameters.intensity)

    def weight(self, draw: int) -> float:
        """The draw's probability, against an equal share."""
        return 1.0 if self.chances is None else float(self.chances[draw]) * self.draws

    @property
    def cells(self) -> int:
        return self.parameters.intensity.shape[1]

    @property
    def group_cells(self) -> list[tuple[int, Integers]]:
        """Each risk group's cell, and its members."""
        return list(enumerate(self.groups, self.cells - len(self.groups)))

    @property
    def varies(self) -> bool:
        return callable(self.loss) or callable(self.shift)

    def losses(self, draw: int) -> Losses:
        if isinstance(self.loss, Losses):
            return self.loss
        given = self.loss(draw)
        if isinstance(given, Losses):
            return given
        return Losses.parse(given, len(self.cell), self.parameters.weights.shape[-1], self.sign)

    def shifts(self, draw: int) -> Shift:
        shift = parse_shift(self.shift(draw), len(self.cell)) if callable(self.shift) else self.shift
        if isinstance(shift, float):
            return Shift(by_life=0.0, total=shift)
        return Shift(by_life=self.count * shift, total=float(self.count @ shift))


def parse_shift(given: Any, lives: int) -> float | Floats:
    return finite("shift", given, life=lives) if np.ndim(given) else float(finite("shift", given, life=1)[0])
