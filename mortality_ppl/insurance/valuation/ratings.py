"""The multipliers of each life's mortality, as a few levels that cells can share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mortality_ppl.data.container.policies import Policies, column, has_second_life
from mortality_ppl.insurance.valuation.assumptions import Assumptions
from mortality_ppl.insurance.valuation.segments import Segments
from mortality_ppl.notes import Note, note

_MOST_EXACT = 12
_SPACING = 1.15


class Ratings(NamedTuple):
    """The rising ``levels``, and each policy's place among them: 0.5 is between the first two."""

    levels: np.ndarray
    own: np.ndarray
    spouse: np.ndarray


def ratings_of(book: Policies, assumptions: Assumptions, segments: Segments) -> Ratings:
    """A multiplier rates the first life, and a spouse's the second, whether it is a column or assumed."""
    married = has_second_life(book)
    own = segments.each("mortality_multiplier") * column(book, "mortality_multiplier", 1)
    if assumptions.by_sex:
        segments = Segments.of(book, assumptions, "spouse_sex")
    spouse = segments.each("spouse_mortality_multiplier") * column(book, "spouse_mortality_multiplier", 1)
    if (own[married] != 1).any() and (spouse[married] == 1).all():
        note(Note("Only first lives are rated, as there is no spouse_mortality_multiplier.", caution=False))
    levels = np.union1d(own, spouse[married])
    needed = int(np.ceil(np.log(levels[-1] / levels[0]) / np.log(_SPACING))) + 1
    if len(levels) > max(needed, _MOST_EXACT):
        text = (
            f"{book.source} has {len(levels):,} mortality multipliers. Survival is interpolated between "
            f"{needed} of them, which moves a policy's benefits by up to about 0.2%."
        )
        note(Note(text, caution=False))
        levels = np.geomspace(levels[0], levels[-1], needed)
    places = np.arange(len(levels))
    return Ratings(levels, np.interp(own, levels, places), np.interp(spouse, levels, places))


def rate(q: np.ndarray, multiplier: np.ndarray) -> None:
    """Multiply q (draw, cell, time) in place. A death that is certain stays so."""
    if (multiplier != 1).any():
        np.multiply(q, multiplier[:, None], out=q, where=q < 1)
        np.minimum(q, 1, out=q)
