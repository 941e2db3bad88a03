"""Which population's rates each policy takes."""

from __future__ import annotations

import numpy as np

from mortality_ppl.data.container.policies import (
    Policies,
    label_key,
    label_positions,
    life_numbers,
    refuse_rows,
)
from mortality_ppl.errors import DataError
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.together import Together
from mortality_ppl.notes import Note, Option


def population_numbers(book: Policies, fit: Projection) -> np.ndarray:
    """For each row, the position of its population among the fit's members."""
    if not isinstance(fit, Together):
        _check_one(book)
        return np.zeros(len(book), int)
    names = list(fit.members)
    listed = ", ".join(names)
    if "population" not in book.table:
        problem = Note(
            f"{book.source} has no column population, and the rates are those of {listed}.",
            "Read the policies with",
            Option("columns", {"population": "your header"}),
            ", or, if all are in one population, with",
            Option("assume", {"population": names[0]}),
            ".",
        )
        raise DataError(problem)
    given = book.table["population"].to_numpy()
    refuse_rows(book, given == "", f"the population is missing; give one of {listed}")
    found = label_positions(names, given)
    if (found < 0).any():
        unknown = given[found < 0][0]
        refuse_rows(book, given == unknown, f"there is no population {unknown!r}; the rates have {listed}")
    moved = found != found[life_numbers(book)]
    refuse_rows(book, moved, "an earlier row has the same life_id, and another population")
    return found


def _check_one(book: Policies) -> None:
    labels = book.table["population"].unique() if "population" in book.table else ()
    if (count := len({label_key(label) for label in labels if label})) > 1:
        problem = (
            f"{book.source} has {count} populations and the rates have one. For each population's own, give "
            "the whole of a joint fit. If these rates are meant for all, read the policies with"
        )
        raise DataError(Note(problem, Option("ignore", ["population"]), "."))
