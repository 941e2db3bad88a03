"""Readers for tidy files, which have one value a row."""

import pandas as pd

from mortality_ppl.data import labels
from mortality_ppl.data.assemble import Records, assemble
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.table import Source, Table, read_table
from mortality_ppl.errors import DataError


def read_csv(deaths: Source, exposure: Source) -> MortalityData:
    """Read deaths and exposure from two comma-separated files, or DataFrames.

    Parameters
    ----------
    deaths
        Columns year, sex, age, deaths and, optionally, cause. Ages are labels such as ``50``, ``50-54``
        and ``85+``. Causes are put in sorted order.
    exposure
        Columns year, sex, age and exposure, in person-years.

    Raises
    ------
    DataError
        For a negative or unreadable value, a duplicate row, overlapping age groups or deaths without
        exposure, naming the file and the row. Missing cells are masked, with a `DataWarning`.
    """
    counts, person_years = read_table(deaths, "deaths"), read_table(exposure, "exposure")
    if "deaths" not in counts and "exposure" in counts and "deaths" in person_years:
        raise DataError(f"{counts.name} and {person_years.name} are swapped: give the deaths first.")
    counts.expect(("year", "sex", "age", "deaths"), ("cause",))
    person_years.expect(("year", "sex", "age", "exposure"))
    return assemble(
        Records(counts, _parse(counts, "deaths").assign(cause=labels.parse_causes(counts))),
        Records(person_years, _parse(person_years, "exposure")),
    )


def read_comparability(path: Source) -> dict[str, float]:
    """Read a file with the columns cause and factor, for `MortalityData.rescale`."""
    table = read_table(path, "comparability")
    table.expect(("cause", "factor"))
    causes, factors = labels.parse_causes(table), labels.parse_numbers(table, "factor")
    table.refuse(factors == 0, "factor must be above zero", "factor")
    table.refuse_duplicates(pd.DataFrame({"cause": causes}))
    return dict(zip(causes.tolist(), factors.tolist(), strict=True))


def _parse(table: Table, column: str) -> pd.DataFrame:
    age, width = labels.parse_ages(table)
    return pd.DataFrame(
        {
            "year": labels.parse_integers(table, "year", 1500, 2500),
            "sex": labels.parse_sexes(table),
            "age": age,
            "width": width,
            "value": labels.parse_numbers(table, column, allow_missing=True),
        }
    )
