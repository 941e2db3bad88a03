"""The one checked form that both kinds of portfolio take inside the package."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecrp._checks import Events, Floats, Integers, finite, non_negative, sum_to_one
from ecrp.laws import Law, as_law, is_law


@dataclass(frozen=True, eq=False)
class Losses:
    """Each event's loss as (life, column), with one column or one for each cause.

    It is `sign` times the law at the position in `law`, or where that is −1 times the fixed amount.
    """

    amounts: Floats
    law: Integers | None
    laws: tuple[Law, ...]
    sign: int

    @classmethod
    def parse(cls, given: Any, lives: int, causes: int, sign: int) -> "Losses":
        try:
            items = np.array(given, dtype=object) if is_law(given) else np.asarray(given)
        except ValueError as error:
            raise ValueError(f"loss must be a rectangular array of numbers: {error}") from error
        dims = {"life": lives} | ({"factor": causes} if items.ndim > 1 else {})
        shape = (lives, causes if items.ndim > 1 else 1)
        if items.dtype != object:
            return cls(finite("loss", given, **dims).reshape(shape), None, (), sign)
        distinct = {id(item): item for item in items.flat if is_law(item)}
        place = {key: i for i, key in enumerate(distinct)}
        law = np.reshape([place.get(id(item), -1) for item in items.flat], items.shape).astype(np.int64)
        amounts = finite("loss", np.where(law < 0, items, 0.0), **dims)
        laws = tuple(map(as_law, distinct.values()))
        law = np.broadcast_to(law, amounts.shape)
        return cls(amounts.reshape(shape), law.reshape(shape), laws, sign)

    @property
    def by_cause(self) -> bool:
        """Whether an event's loss depends on its cause."""
        return self.amounts.shape[1] > 1

    @cached_property
    def mean(self) -> Floats:
        """E[Y] as (life, column)."""
        return self.sign * (self.amounts + self.of_laws([law.mean for law in self.laws]))

    @cached_property
    def mean_square(self) -> Floats:
        """E[Y²] as (life, column)."""
        return self.amounts**2 + self.of_laws([law.mean_square for law in self.laws])

    @cached_property
    def limits(self) -> Floats:
        """The least and the most that each life can lose with one event or none, as (2, life)."""
        ends = [
            self.sign * (self.amounts + self.of_laws([law.support[i] for law in self.laws])) for i in (0, 1)
        ]
        return np.array(
            [np.minimum(*ends).min(axis=1).clip(max=0), np.maximum(*ends).max(axis=1).clip(min=0)]
        )

    def of_laws(self, values: list[float]) -> Floats | float:
        """A value for each law, spread to (life, column). A fixed amount gets 0."""
        return 0.0 if self.law is None else np.array([*values, 0.0])[self.law]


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
        """One life's intensity in each cell, by cause: (cell, cause)."""
        return self.intensity[draw, :, None] * self.weights[draw]

    @property
    def mean_loadings(self) -> Floats:
        """Over the scenarios: (cause, factor)."""
        return np.tensordot(self.probabilities, self.loadings, 1)

    def take(self, part: slice) -> "Parameters":
        return replace(
            self, intensity=self.intensity[part], weights=self.weights[part], variances=self.variances[part]
        )

    def average(self) -> "Parameters":
        """One draw with the mean intensities by cause, and the mean variances."""
        draws = len(self.intensity)
        if draws == 1:
            return self
        by_cause = np.einsum("dc,dck->ck", self.intensity, self.weights) / draws
        intensity = by_cause.sum(axis=1)
        weights = by_cause / np.where(intensity > 0, intensity, 1.0)[:, None]
        variances = self.variances.mean(axis=0)
        return replace(self, intensity=intensity[None], weights=weights[None], variances=variances[None])


class _Shift(NamedTuple):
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
    individuals: Integers | None = None
    """The lives that the Bernoulli correction takes one by one."""
    absent: Floats | None = None
    """By life, the count of those that are given to have no event. They are not in `count`."""
    between: float = 0.0
    """The variance of the draws' means, where only their mixture is wanted and so a coarser unit will do."""
    checks: bool = True
    """Whether to note outlying losses, and Poisson events that move the result."""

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

    def shifts(self, draw: int) -> _Shift:
        shift = parse_shift(self.shift(draw), len(self.cell)) if callable(self.shift) else self.shift
        if isinstance(shift, float):
            return _Shift(by_life=0.0, total=shift)
        return _Shift(by_life=self.count * shift, total=float(self.count @ shift))


# --------------------
# A user's options, checked and put in the form that a `Book` holds.


def parse_shift(given: Any, lives: int) -> float | Floats:
    if isinstance(given, float) and abs(given) < np.inf:
        return float(given)
    return finite("shift", given, life=lives) if np.ndim(given) else float(finite("shift", given, life=1)[0])


def parse_chances(given: ArrayLike | None, draws: int) -> Floats | None:
    if given is None:
        return None
    chances = non_negative("chances", given, draw=draws)
    sum_to_one("chances", chances.sum(), "the draws' probabilities must sum to one")
    return chances


def parse_between(variance: float) -> float:
    if not 0 <= variance < np.inf:
        raise ValueError(f"between is {variance}: give the variance of the draws' means, in money squared")
    return float(variance)


def parse_sign(sign: int) -> int:
    if sign not in (1, -1):
        raise ValueError(f"sign is {sign!r}: use 1, or -1 where an event lowers the total")
    return int(sign)


def parse_weights(weights: ArrayLike | None, variances: ArrayLike | None, **rows: int) -> Floats:
    if (weights is None) != (variances is None):
        raise ValueError("give both weights and variances, or neither for purely idiosyncratic risk")
    shares = non_negative("weights", 1.0 if weights is None else weights, **rows, factor=None)
    remedy = "weights must sum to one over the factors; put the remainder on a factor of variance 0"
    sum_to_one("weights", shares.sum(axis=-1), remedy)
    return shares


def parse_scenarios(
    loadings: ArrayLike | None, probabilities: ArrayLike | None, causes: int
) -> tuple[Floats, Floats]:
    """Loadings (scenario, cause, factor) and the scenarios' probabilities."""
    if (probabilities is not None) != (loadings is not None and np.ndim(loadings) == 3):
        raise ValueError(
            "scenarios need both loadings (scenario, cause, factor) and probabilities (scenario,)"
        )
    if loadings is None:
        return np.eye(causes)[None], np.ones(1)
    chances = non_negative("probabilities", 1.0 if probabilities is None else probabilities, scenario=None)
    sum_to_one("probabilities", chances.sum(), "the scenarios' probabilities must sum to one")
    leading = {} if probabilities is None else {"scenario": len(chances)}
    mix = non_negative("loadings", loadings, **leading, cause=causes, factor=None)
    mix = mix.reshape(len(chances), causes, -1)
    remedy = "each cause's loadings must sum to one over the factors, on average over any scenarios"
    sum_to_one("loadings", chances @ mix.sum(axis=-1), remedy)
    return mix, chances / chances.sum()


def fix(parameters: Parameters, fixed: Mapping[int, float] | None) -> Parameters:
    """Hold factors at given values."""
    if not fixed:
        return parameters
    loadings = parameters.loadings.copy()
    variances = parameters.variances.copy()
    for factor, value in fixed.items():
        if not isinstance(factor, int | np.integer) or not 0 <= factor < variances.shape[1]:
            raise ValueError(
                f"fixed names factor {factor!r}: use a position from 0 to {variances.shape[1] - 1}"
            )
        if not 0 <= value < np.inf:
            raise ValueError(
                f"factor {factor} is fixed at {value}: give a value of zero or more; the mean is 1"
            )
        loadings[..., factor] *= value
        variances[:, factor] = 0.0
    return replace(parameters, loadings=loadings, variances=variances)
