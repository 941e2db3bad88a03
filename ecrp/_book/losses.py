"""What each event costs: a fixed amount, or a law."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecrp._checks import Floats, Integers, finite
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
