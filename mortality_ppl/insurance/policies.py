"""A checked table of policies."""

from dataclasses import InitVar, dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortality_ppl.data import labels
from mortality_ppl.data.table import NAMED_ROWS, Source, Table, read_table

PRODUCTS = ("term", "whole_life", "endowment", "annuity")

_REQUIRED = ("sex", "age", "benefit")
_OPTIONAL = ("id", "product", "term", "count", "premium")
_LARGEST_COUNT = 10**10


@dataclass(frozen=True, eq=False, repr=False)
class Policies:
    """Policies, read and checked on construction; see `read_policies`.

    Attributes
    ----------
    table
        Columns id (text), sex, age (int), benefit, product, term (NaN if absent), count (int) and premium,
        in the order of the source and indexed from 0.
    source
        The name of the file.
    """

    policies: InitVar[Source]
    table: pd.DataFrame = field(init=False)
    source: str = field(init=False)
    _rows: pd.Index = field(init=False)

    def __post_init__(self, policies: Source) -> None:
        text = read_table(policies, "policies")
        text.expect(_REQUIRED, _OPTIONAL)
        object.__setattr__(self, "table", _parse(text))
        object.__setattr__(self, "source", text.name)
        object.__setattr__(self, "_rows", text.cells.index)

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return f"Policies({len(self):,} rows, {self.table['count'].sum():,} lives, from {self.source})"

    def describe_rows(self, mask: ArrayLike) -> str:
        """Name the first few policies where ``mask`` is true, by file, row and id, for a message."""
        positions = np.flatnonzero(mask)
        named = [f"row {self._rows[i]} (id {self.table['id'].iloc[i]})" for i in positions[:NAMED_ROWS]]
        more = f" and {positions.size - NAMED_ROWS:,} more" if positions.size > NAMED_ROWS else ""
        return f"{self.source}, {', '.join(named) or 'no rows'}{more}"


def read_policies(source: Source) -> Policies:
    """Read policies from a comma-separated file or a DataFrame.

    Parameters
    ----------
    source
        Columns sex, age (whole years) and benefit (money for each life). Optional: id (unique; by default
        1, 2, ...), product (term, whole_life, endowment or annuity; by default term), term (whole years,
        may be blank), count (identical lives; by default 1) and premium (by default 0, also if blank).

    Raises
    ------
    DataError
        For a value that is missing, negative or unreadable, or a repeated id, naming the file and the row.
    """
    return Policies(source)


def _parse(text: Table) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "id": _ids(text),
            "sex": labels.parse_sexes(text),
            "age": labels.parse_integers(text, "age", 0, labels.OLDEST_AGE),
            "benefit": labels.parse_numbers(text, "benefit"),
            "product": "term",
            "term": np.nan,
            "count": 1,
            "premium": 0.0,
        }
    )
    if "product" in text:
        products = text.cells["product"].str.lower().str.replace(r"[ -]", "_", regex=True)
        text.refuse(~products.isin(PRODUCTS), f"product must be one of {', '.join(PRODUCTS)}", "product")
        table["product"] = products.to_numpy(object)
    if "term" in text:
        terms = labels.parse_numbers(text, "term", allow_missing=True)
        bad = (terms < 1) | (terms % 1 > 0) | (terms > labels.OLDEST_AGE)
        text.refuse(bad, f"term must be a whole number of years from 1 to {labels.OLDEST_AGE}", "term")
        table["term"] = terms
    if "count" in text:
        table["count"] = labels.parse_integers(text, "count", 0, _LARGEST_COUNT)
    if "premium" in text:
        table["premium"] = np.nan_to_num(labels.parse_numbers(text, "premium", allow_missing=True))
    return table


def _ids(text: Table) -> np.ndarray:
    if "id" not in text:
        return np.arange(1, len(text) + 1).astype(str)
    text.refuse(text.cells["id"] == "", "id is missing")
    text.refuse_duplicates(text.cells[["id"]])
    return text.cells["id"].to_numpy(object)
