"""Life tables as publishers and insurers lay them out, and a fit as a base table."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mortality_ppl as mp
from tests.insurance.makeham import V, book, value

WOMEN, MEN = [0.004, 0.005], [0.007, 0.008]


@pytest.mark.parametrize(
    "text",
    [
        "x;qx;qy\n70;0,007;0,004\n71;0,008;0,005",
        "age,M,F\n70,0.007,0.004\n71,0.008,0.005",
        "Age,Female qx,Male qx\n70,0.004,0.007\n71,0.005,0.008",
        "x,lx,ly\n70,1000,1000\n71,993,996\n72,985.056,991.02",
        "Tafel\n;weiblich;;männlich;\n;[q(x)];;[q(x)];\n2021/23;;;;\n70 Jahre;0,004;e;0,007;e\n71 "
        "Jahre;0,005;e;0,008;e",
    ],
)
def test_each_sex_gets_its_own_column(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text)
    assert mp.read_life_table(path).values.ravel() == pytest.approx([*WOMEN, *MEN])


def test_a_workbook_with_blocks_side_by_side_gives_its_latest_period(tmp_path):
    workbook = openpyxl.Workbook()
    for name, scale in (("2001-2003", 2), ("2002-2004", 1)):
        sheet = workbook.create_sheet(name)
        sheet.append(["Age", "Males", None, "Females"])
        sheet.append(["x", "mx", "qx", "mx", "qx"])
        for age, man, woman in zip((70, 71), MEN, WOMEN, strict=True):
            sheet.append([age, 1, scale * man, 1, scale * woman])
    workbook.save(tmp_path / "t.xlsx")
    assert mp.read_life_table(tmp_path / "t.xlsx").values.ravel() == pytest.approx([*WOMEN, *MEN])


def test_blank_top_ages_and_years_across():
    rows = pd.DataFrame({"age": [70, 71], "male": [0.007, None], "female": WOMEN})
    with pytest.raises(mp.DataError, match="blank from age 71"):
        mp.read_life_table(rows)
    with pytest.warns(mp.DataWarning, match="blank from age 96"):
        table = mp.read_life_table(rows.assign(age=[95, 96]))
    assert table.sel(sex="male").values.tolist() == [[0.007, 1]]
    years = mp.read_life_table(pd.DataFrame({"age": [70, 71], 2030: MEN, 2031: WOMEN}))
    assert years.sel(year=2031, sex="male", age=71) == 0.005


SELECT = {
    "Duration 0": [0.01, 0.02, 0.03, 0.04],
    "Duration 1": [0.05, 0.06, 0.07, 0.08],
    "Durations 2+": [0.1, 0.2, 0.3, 0.4],
}


@pytest.mark.parametrize(
    ("header", "duration", "path"),
    [("age", 0, [0.01, 0.06, 0.3]), ("age", 1, [0.05, 0.2, 0.3]), ("issue age", 0, [0.01, 0.05, 0.1])],
)
def test_a_select_table_is_followed_by_duration(header, duration, path):
    table = pd.DataFrame({header: [50, 51, 52, 53], **SELECT})
    expected = -np.diff(np.cumprod(np.append(1, 1 - np.array(path)))) @ V ** np.arange(1, 4)
    assert value(age=50, term=3, duration=duration, table=table) == pytest.approx(expected)


def test_the_select_period_of_cover_that_starts_later_begins_with_it():
    table = pd.DataFrame({"age": [50, 51, 52, 53], **SELECT})
    expected = 0.99 * (0.02 * V**2 + 0.98 * 0.07 * V**3)
    assert value(age=50, term=2, duration=-1, table=table) == pytest.approx(expected)


def test_classes_and_an_improvement_scale():
    base = pd.DataFrame({"age": [50, 51], "smoker": [0.02, 0.03], "non-smoker": [0.01, 0.015]})
    scale = pd.DataFrame({"age": [50, 51], 2026: [0.1, 0.2], 2027: [0.05, 0.04]})
    table = mp.read_life_table(base, improvement=scale, base_year=2025)
    result = mp.best_estimate(table, book({"smoker": "Y"}, {"smoker": "N"}, age=50, term=2), 2027, discount=0)
    first, second = np.array([0.02, 0.01]) * 0.9 * 0.95, np.array([0.03, 0.015]) * 0.8 * 0.96**2
    assert result.by_policy.values == pytest.approx(first + (1 - first) * second)
    with pytest.raises(mp.DataError, match="needs a risk_class"):
        mp.best_estimate(table, book(age=50, term=2), 2027, discount=0)
    with pytest.raises(mp.DataError, match="base_year"):
        mp.read_life_table(base, improvement=0.01)


def test_a_fit_goes_out_as_a_base_table_and_comes_back(stochastic_fit, tmp_path):
    fit = stochastic_fit.thin(1000)
    pension = book(age=60, product="annuity", deferral=25)
    mp.base_table(fit, 2020).to_csv(tmp_path / "basis.csv")
    ours, theirs = (mp.best_estimate(x, pension, 2020, discount=0.02) for x in (fit, tmp_path / "basis.csv"))
    assert theirs.total.item() == pytest.approx(float(ours.total.mean()), rel=1e-9)


def test_the_publishers_own_files(data_dir):
    def read(name, **options):
        return mp.read_life_table(data_dir / "formats/life_tables" / name, **options)

    assert read("mltper_1x1.txt").sel(year=2021, sex="male", age=65) == 0.01979
    assert read("nationallifetables3yearuk.xlsx").sel(age=65).values.tolist() == [[0.007988, 0.012025]]
    assert read("Sterbetafel2022-2024.csv").sel(sex="male", age=0) == 0.00338118
    assert read("AF92.csv").sizes["age"] == 109
    select, exported = read("t3224.xml"), read("t428.csv")
    assert (select["sex"].item(), select.sizes["duration"], exported.sizes["duration"]) == ("female", 26, 16)
    assert [exported.sel(age=1, duration=d).item() for d in (0, 1)] == [0.00047, 0.00047]
    improved = read("t2581.xml", improvement=data_dir / "formats/life_tables/t2583.xml", base_year=2012)
    assert (improved.sel(year=2022, age=65) / improved.sel(year=2012, age=65)).item() == pytest.approx(
        0.985**10
    )
    with pytest.raises(mp.DataError, match="Healthy Annuitant"):
        read("t3123.xml")
    assert read("t3123.xml", sheet="healthy annuitant")["age"][0] == 50
    with pytest.raises(mp.DataError, match="sex does not cover"):
        read("t2581.xml", improvement=data_dir / "formats/life_tables/t3609.xml", base_year=2012)
    assert read("t3224.xml", improvement=data_dir / "formats/life_tables/t3609.xml", base_year=2015).ndim == 4
