import pandas as pd
import pytest

import mortality_ppl as mp
from mortality_ppl.data.policies import describe_rows
from mortality_ppl.data.readers import lives, policy_rows
from mortality_ppl.data.readers.policies import COLUMNS, read_policies
from mortality_ppl.errors import DataError
from tests.insurance.makeham import TABLE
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


COVER = {"sex": "f", "benefit": 9000, "product": "term"}


def worth(row):
    rows = pd.DataFrame([COVER | row])
    return mp.best_estimate(TABLE, rows, discount=0.02, valuation_date="2030-03-31").total.item()


def test_a_headers_words_may_stand_in_any_order():
    theirs = {"DateOfBirth": "1971-02-03", "Start of cover date": "2019-04-05", "INSURED_SUM": 7, "SEX": "m"}
    rows = pd.DataFrame([theirs | {"TypeOfPolicy": "T", "StatusCurrent": x} for x in ("active", "lapsed")])
    table = read_policies(rows, recode={"product": {"T": "term"}}).table
    found = table[["birth_date", "start_date", "benefit", "product"]].values.tolist()
    assert found == [[pd.Timestamp("1971-02-03"), pd.Timestamp("2019-04-05"), 7, "term"]]


@pytest.mark.parametrize("columns", [COLUMNS, lives._COLUMNS | policy_rows.GROUPING_COLUMNS])
def test_no_wording_names_two_columns(columns):
    wordings = [header for found in policy_rows.in_any_wording(columns).values() for header in set(found)]
    assert len(wordings) == len(set(wordings))


@pytest.mark.parametrize("header", ["policy_age", "no_of_policy", "policy_duration", "payment_mode"])
def test_a_header_with_another_possible_meaning_is_refused(header):
    with pytest.raises(DataError, match=f"'{header}' are unknown"):
        read_policies(pd.DataFrame([COVER | {"age": 50, header: 12}]))


def test_a_start_date_overrules_a_duration_in_the_age_and_the_term_too():
    row = {"birth_year": 1972, "issue_age": 50, "issue_date": "2022-03-31", "policy_term": 15, "premium": 30}
    expected = worth({"age": 58, "remaining_term": 7, "premium": 30, "frequency": 4})
    assert worth(row | {"policy_duration": 3, "payment_mode": "Quarterly"}) == pytest.approx(expected)
    with pytest.raises(DataError, match="birth_year does not agree"):
        worth(row | {"birth_year": 1962})
    with pytest.raises(DataError, match="policy_term needs a start_date"):
        worth(row | {"issue_date": None, "age": 58})


def test_a_year_of_birth_alone_is_its_middle():
    assert worth({"YearOfBirth": 1972, "term": 5}) == worth({"birth_date": "1972-07-01", "term": 5})


def test_a_label_is_one_however_its_accents_and_spaces_are_stored():
    rows = pd.DataFrame(COVER | {"age": 50, "group": ["Z\u00fcrich Ost", "Zu\u0308rich\u00a0Ost"]})
    assert read_policies(rows).table["group"].tolist() == ["Zürich Ost", "Zürich Ost"]
