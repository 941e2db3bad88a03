"""Files that could be read as something they are not."""

import pandas as pd
import pytest

import mortality_ppl as mp

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.DataWarning")

CELLS = pd.DataFrame({"year": 2000, "sex": "male", "age": ["60-64", "65-69"], "exposure": 50_000})
BOOK = pd.DataFrame({"sex": ["m"], "age": 60, "benefit": 1000, "product": "annuity"})


@pytest.fixture
def save(tmp_path):
    def save(text="", name="file", **sheets):
        if not sheets:
            (tmp_path / name).write_text(text)
            return tmp_path / name
        with pd.ExcelWriter(tmp_path / "file.xlsx") as writer:
            for sheet, frame in sheets.items():
                frame.to_excel(writer, sheet_name=sheet, index=False)
        return tmp_path / "file.xlsx"

    return save


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sex,age,benefit,product,term\nm,60,9,annuity,0", "row 2.*ended or for life"),
        ("sex,age,benefit,product,term,premium\nm,60,9,whole life,0,1", "row 2.*ended or for life"),
        ("sex,age,benefit\nm,70,9\n\nsex,age,benefit,term\nm,61,9,10", "rows 1 and 4: two headers"),
        ("product,sex,age,benefit,premium\nterm,m,60,9,#N/A", "row 2.*premium is not a number"),
        ("product;sex;age;benefit;group\nterm;m;60;100.000;2.1", "row 2.*ambiguous"),
    ],
)
def test_policies(save, text, message):
    with pytest.raises(mp.DataError, match=message):
        mp.read_policies(save(text))


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"Policies": BOOK, "More": BOOK.assign(term=5)}, "choose one of its sheets"),
        ({"Book": BOOK.assign(term="=70-B2")}, "=70-B2 was never calculated"),
        ({"Book": BOOK.assign(benefit="100.000", product="whole life", premium=120.5)}, "row 2.*ambiguous"),
    ],
)
def test_workbooks_of_policies(save, sheets, message):
    with pytest.raises(mp.DataError, match=message):
        mp.read_policies(save(**sheets))


def test_a_header_that_was_named_must_exist():
    with pytest.raises(mp.DataError, match="no such header"):
        mp.read_policies(BOOK, columns={"premium": "prem"})


@pytest.mark.parametrize(
    "label",
    ["All-cause", "all_cause", "Total (all causes)", "All\u00a0causes (a)", "Overall", "All (A00-Y89)"],
)
def test_the_total_in_any_dress(label):
    rows = [CELLS.assign(cause=cause, deaths=n) for cause, n in (("Cancer", 200), (label, 600))]
    assert mp.read_data(pd.concat(rows)).deaths.values.squeeze().tolist() == [[200, 400]] * 2


def test_a_total_under_an_unknown_name():
    rows = [CELLS.assign(cause=cause, deaths=n) for cause, n in (("A", 200), ("B", 400), ("Razem", 600))]
    with pytest.raises(mp.DataError, match=r"'Razem' equals the sum.*recode"):
        mp.read_data(pd.concat(rows))
    many = mp.read_data(pd.concat(x.assign(year=year) for x in rows for year in range(2000, 2005)))
    assert many.deaths.sum(("year", "sex", "age")).to_series().to_dict() == {"A": 2000, "B": 4000}
    assert mp.read_data(pd.concat(rows), recode={"cause": {"Razem": "all"}}).deaths.sum() == 1200


def test_stated_units(save):
    with pytest.raises(mp.DataError, match="holds rates"):
        mp.read_data({"male": save("Deaths per 100,000\nage,2000,2001\n60-64,823.4,810.2")}, CELLS)
    with pytest.raises(mp.DataError, match="units of 1,000"):
        mp.read_policies(save("Sums in EUR thousands\nsex,age,benefit\nm,60,100"))
    assert mp.read_curve(save("maturity,rate (%)\n1,0.25\n2,1.5")).tolist() == [0.0025, 0.015]
    with pytest.raises(mp.DataError, match="per cent"):
        mp.read_curve(save("Spot rates in %\nmaturity,rate\n1,0.05\n2,0.25"))


def test_each_sex_has_its_own_decimal_mark(save):
    parts = {
        "female": save("year,age,deaths\n2000,60-64,120.5", "female"),
        "male": save("year;age;deaths\n2000;60-64;1.234\n2000;65-69;1.500,5", "male"),
    }
    data = mp.read_data(parts, pd.concat([CELLS, CELLS.assign(sex="female")]))
    assert data.deaths.sel(age=60).values.ravel().tolist() == [120.5, 1234]


def test_one_population_does_not_serve_each_sex(save):
    with pytest.raises(mp.DataError, match="not divided by sex"):
        mp.read_data(save("year,age,male,female,population\n2000,60-64,123,130,50000"))
