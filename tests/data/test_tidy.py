import re

import numpy as np
import pandas as pd
import pytest

from mortality_ppl import read_comparability, read_csv
from mortality_ppl.errors import DataError, DataWarning


@pytest.fixture
def read(tmp_path):
    def read(deaths, exposure):
        for name, rows in {"deaths": deaths, "exposure": exposure}.items():
            (tmp_path / f"{name}.csv").write_text("\n".join([f"year,sex,age,{name}", *rows.split(" ")]))
        return read_csv(tmp_path / "deaths.csv", tmp_path / "exposure.csv")

    return read


def rows(ages, value):
    return " ".join(f"2000,male,{age},{value}" for age in ages)


@pytest.mark.parametrize("ages", [["50"], ["0", "1-4", "5+"], ["98", "99", "100+"], ["50-54", "55-59"]])
def test_age_labels(read, ages):
    data = read(rows(ages[::-1], 1.5), rows(ages, 10))
    assert data.age_labels == ages
    assert data.deaths.sel(cause="all").sum() == 1.5 * len(ages)


@pytest.mark.parametrize(
    ("ages", "labels", "said"),
    [
        ([50, 55, "60+"], ["50-54", "55-59", "60+"], r"last being 60\+"),
        ([50, 55], ["50-54", "55-59"], "last being 55-59"),
        ([90, 95], ["90-94", "95+"], r"last being 95\+"),
        ([50, 51, 53], ["50", "51", "52", "53"], "masked"),
    ],
)
def test_assumed_age_groups_are_stated(read, ages, labels, said):
    data = read(rows(ages, 1), rows(ages, 10))
    assert data.age_labels == labels
    assert re.search(said, " ".join(data.notes))


def test_bare_groups_of_deaths_take_all_their_finer_exposure(read):
    data = read(rows([50, 55], 1), rows([f"{age}-{age}" for age in range(50, 60)], 10))
    assert (data.age_labels, data.exposure.values.ravel().tolist()) == (["50-54", "55-59"], [50, 50])


def test_deaths_of_unknown_age_or_sex_are_spread_within_their_cause():
    known = {("f", 60): (10, 40), ("f", 61): (30, 60), ("m", 60): (20, 50), ("m", 61): (20, 50)}
    unknown = {("f", "unknown"): (4, 4), ("unknown", 60): (3, 9)}
    table = pd.DataFrame(
        [
            (*cell, *each)
            for cell, n in (known | unknown).items()
            for each in zip(("a", "all"), n, strict=True)
        ],
        columns=["sex", "age", "cause", "deaths"],
    ).assign(year=2000)
    lived = pd.DataFrame(list(known), columns=["sex", "age"]).assign(year=2000, exposure=1000)
    with pytest.warns(DataWarning, match="13 deaths of unknown age or sex"):  # over 5% of all
        deaths = read_csv(table, lived).deaths
    assert deaths.sel(cause="a").values.ravel() == pytest.approx([10 + 1 + 1, 30 + 3, 20 + 2, 20])
    assert deaths.sel(cause="other").values.ravel() == pytest.approx([30 + 6 * 4 / 9, 30, 30 + 6 * 5 / 9, 30])


def test_missing_and_zero_exposure_are_masked(read):
    data = read(
        "2000,f,50,0 2001,f,50, 2003,f,50,0 2004,f,50,2", "2000,f,50,9 2001,f,50,9 2003,f,50,0 2004,f,50,9"
    )
    assert "2 of 5 cells" in data.notes[0]
    np.testing.assert_array_equal(data.deaths.values.ravel(), [0, np.nan, np.nan, np.nan, 2])


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("2000,male,51,-1", "negative"),
        ("2000,male,51,inf", "not a number"),
        ("2000,M,50,1", "duplicate of row 2"),
        ("2000,male,49,1", "without exposure"),
        ("2000,female,51,1", "without exposure"),
        ("2000,either,51,1", "sex"),
        ("2000,male,old,1", "age"),
        ("2000,male,50-54,1", "overlaps"),
        ("2000,male,51,1,234", "5 values"),
    ],
)
def test_refusal_names_the_row(read, row, problem):
    with pytest.raises(DataError, match=rf"deaths\.csv, row 3.*{problem}"):
        read(f"2000,male,50,1 {row}", "2000,male,50,9 2000,male,51,9 2000,male,49,0")


def test_australia(data_dir):
    folder = data_dir / "australia_causes"
    data = read_csv(folder / "deaths.csv", folder / "exposure.csv")
    assert data.exposure.sel(year=2011).sum() == 22_340_024
    expected = pd.read_csv(folder / "deaths.csv").groupby(["year", "sex", "cause"])["deaths"].sum()
    np.testing.assert_array_equal(data.deaths.sum("age").values.ravel(), expected)
    assert read_comparability(folder / "comparability.csv")["mental"] == 0.78
