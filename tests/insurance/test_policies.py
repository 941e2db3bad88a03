import pandas as pd
import pytest

from mortality_ppl.data.policies import describe_rows
from mortality_ppl.data.readers.policies import read_policies
from mortality_ppl.errors import DataError
from tests.noting import noting

ROW = {"id": "a", "sex": "F", "age": 60, "benefit": 1e5, "product": "term", "term": 5, "count": 2}


def test_defaults():
    table = read_policies(
        pd.DataFrame({"sex": ["M"], "age": [60.0], "benefit": [0.1], "product": "whole_life"})
    ).table
    assert list(table) == ["id", "sex", "age", "benefit", "product", "term", "count", "premium", "deferral"]
    assert table.drop(columns="term").iloc[0].tolist() == ["1", "male", 60, 0.1, "whole_life", 1, 0, 0]
    assert table["term"].isna().all()


def test_rows_are_named_by_line_and_id(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text("id,sex,age,benefit,product\n007,f,50,1,term\n\n008,m,90,2,Whole life\n")
    policies = read_policies(path)
    assert len(policies) == 2
    assert describe_rows(policies, policies.table["product"] == "whole_life") == f"{path}, row 4"


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("id", "a"),
        ("sex", 1),
        ("age", "sixty"),
        ("benefit", -1),
        ("benefit", None),
        ("benefit", "1,000"),
        ("product", "car"),
        ("term", 0),
        ("count", 1.5),
    ],
)
def test_bad_value_names_its_row(column, value):
    with pytest.raises(DataError, match=f"row 1.*{column}"):
        read_policies(pd.DataFrame([ROW, {**ROW, "id": "b", column: value}]))


def test_a_misspelt_column_is_refused_and_one_that_is_ignored_named():
    with pytest.raises(DataError, match="premiums"):
        read_policies(pd.DataFrame([{**ROW, "premiums": 3}]))
    assert (
        "ignored 1 unknown column(s)"
        in read_policies(pd.DataFrame([{**ROW, "postcode": 3}]), ignore_unknown=True).notes[0]
    )


def test_new_business_and_a_row_of_totals():
    rows = pd.DataFrame(
        {
            "point_id": [1, "Total"],
            "sex": ["m", None],
            "age_at_entry": [40, None],
            "benefit": 5,
            "product": "term",
        }
    )
    rows = rows.assign(policy_term=[10, None])
    with pytest.raises(DataError, match=r"assume=.'duration': 0"):
        read_policies(rows)
    with noting("totals"):
        book = read_policies(rows, assume={"duration": 0})
    assert book.table[["age", "term"]].values.tolist() == [[40, 10]]
