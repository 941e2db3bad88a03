"""The reader for long-term rates of improvement."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mortality_ppl.data.readers.life_table_rates import unit_in_title
from mortality_ppl.data.readers.tidy import COLUMNS
from mortality_ppl.data.tables.ages import parse_ages
from mortality_ppl.data.tables.labels import parse_sexes
from mortality_ppl.data.tables.numbers import parse_numbers
from mortality_ppl.data.tables.reading import Source, read_table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import reader

_COLUMNS = {
    "sex": COLUMNS["sex"],
    "age": COLUMNS["age"],
    "rate": ("long_term_rate", "improvement", "rate (%)"),
}
LARGEST_RATE = 0.1


@reader
def read_long_term_rates(source: Source) -> pd.Series:
    """A table with the column rate (``0.015`` or ``1.5%``), and sex, age or both.

    An age group's rate stands at its middle, and an open group's at its lowest age.
    """
    table = read_table(source, "long-term rates", _COLUMNS)
    table.expect(("rate",), ("sex", "age"))
    keys = pd.DataFrame()
    if "sex" in table:
        keys["sex"] = parse_sexes(table)
    if "age" in table:
        lowest, width = parse_ages(table)
        keys["age"] = lowest + np.where(np.isfinite(width), width / 2, 0)
    if keys.empty:
        raise DataError(f"{table.name}: long-term rates need a column sex or age, beside rate.")
    rates = parse_numbers(table, "rate", signed=True, percent=True)
    if unit := unit_in_title(table.title):
        bare = ~table.cells["rate"].str.endswith("%").to_numpy(bool)
        doubt = "the heading has a unit, but the rates may be fractions: write 1.5% in each cell"
        table.refuse(bare & (np.abs(rates[bare]).max(initial=0) < LARGEST_RATE), doubt, "rate")
        rates = np.where(bare, rates / unit, rates)
    problem = f"a rate must lie between -{LARGEST_RATE} and {LARGEST_RATE}: write 1.5% as 0.015"
    table.refuse(np.abs(rates) >= LARGEST_RATE, problem, "rate")
    table.refuse_duplicates(keys)
    return keys.assign(rate=rates).set_index(list(keys))["rate"]
