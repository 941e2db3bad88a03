"""The checked container of policies."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

_NAMED_ROWS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Policies:
    """Policies as `read_policies` returns them.

    Attributes
    ----------
    table
        Columns id (text), sex, age, benefit, product, term (NaN for life), count, premium, deferral and, if
        given, group; in the order of the source, and indexed from 0.
    source, rows
        The name of the file, and each policy's row in it.
    products_assumed
        Whether policies with no product and no term were taken as whole life.
    notes
        What was assumed in reading them.
    """

    table: pd.DataFrame
    source: str
    rows: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    products_assumed: bool = False
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        heading = f"Policies({len(self):,} rows, {self.table['count'].sum():,} lives, from {self.source})"
        return "\n".join([heading, *self.notes])


def describe_rows(book: Policies, mask: ArrayLike) -> str:
    """Name the first few policies where ``mask`` is true, by file, row and id, for a message."""
    positions = np.flatnonzero(mask)
    named = [f"row {book.rows[i]} (id {book.table['id'].iloc[i]})" for i in positions[:_NAMED_ROWS]]
    more = f" and {positions.size - _NAMED_ROWS:,} more" if positions.size > _NAMED_ROWS else ""
    return f"{book.source}, {', '.join(named) or 'no rows'}{more}"


def group_labels(book: Policies, by: str | ArrayLike) -> np.ndarray:
    """A column, or the caller's own label for each row."""
    if isinstance(by, str) and by not in book.table:
        raise ValueError(f"cannot group by {by!r}: the policies have {', '.join(book.table)}")
    return book.table[by].to_numpy() if isinstance(by, str) else np.asarray(by)
