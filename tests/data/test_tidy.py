import numpy as np
import pandas as pd
import pytest

from mortality_ppl.data import read_comparability, read_csv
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
    ("ages", "labels", "warning"),
    [
        ([50, 55, "60+"], ["50-54", "55-59", "60+"], r"last being 60\+"),
        ([50, 55], ["50-54", "55-59"], "last being 55-59"),
        ([50, 51, 53], ["50", "51", "52", "53"], "masked"),
    ],
)
def test_assumed_age_groups_warn(read, ages, labels, warning):
    with pytest.warns(DataWarning, match=warning):
        assert read(rows(ages, 1), rows(ages, 10)).age_labels == labels


def test_missing_and_zero_exposure_are_masked(read):
    with pytest.warns(DataWarning, match="2 of 5 cells"):
        data = read(
            "2000,f,50,0 2001,f,50, 2003,f,50,0 2004,f,50,2",
            "2000,f,50,9 2001,f,50,9 2003,f,50,0 2004,f,50,9",
        )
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
        ("2000,male,51,1,234", "5 comma-separated"),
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
