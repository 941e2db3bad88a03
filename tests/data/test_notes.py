"""A reader's notes stay on its result, in full."""

from functools import partial

import pandas as pd
import pytest

import mortality_ppl as mp

HEADERS = [f"a_column_that_nothing_reads_{letter}" for letter in "abcdefghij"]


@pytest.mark.parametrize(
    ("read", "row"),
    [
        (mp.read_data, {"year": 2000, "sex": "male", "age": "60-64", "deaths": 10, "exposure": 1000}),
        (
            partial(mp.read_policies, ignore_unknown=True),
            {"product": "term", "sex": "male", "age": 60, "benefit": 1000},
        ),
        (mp.read_curve, {"maturity": 1, "rate": 0.02}),
        (mp.read_life_table, {"age": 60, "q": 0.01}),
    ],
)
def test_every_ignored_column_and_the_row_of_a_footnote_are_kept(tmp_path, read, row):
    footnote = "Source: " + "a long account of where these figures come from and " * 3 + "its end"
    path = tmp_path / "table.csv"
    path.write_text(pd.DataFrame([row | dict.fromkeys(HEADERS, "x")]).to_csv(index=False) + footnote + "\n")
    result = read(path)
    notes = " ".join(result.attrs["notes"] if hasattr(result, "attrs") else result.notes)
    ignored = ["10 unknown column(s)"] if "benefit" in row else HEADERS
    assert all(text in notes for text in [*ignored, "row 3: left out the footnote"])
    assert "a long account" not in notes
