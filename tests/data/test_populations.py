"""Made-up tables with a column of groups, several countries, and folders."""

import builtins
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from mortality_ppl.notes import Option
from tests.data.test_downloads import POPULATION, saved, who

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.DataWarning")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(deaths=None, column="decile"):
    """Four cells for each group. Each has the group's deaths, and a hundred times as many lives."""
    rows = [
        {column: group, "year": year, "sex": "f", "age": age, "deaths": count, "exposure": 100 * count}
        for group, count in (deaths or {1: 10, 2: 23}).items()
        for year in (2018, 2019)
        for age in (60, 61)
    ]
    return pd.DataFrame(rows)


def files(deaths, exposure=None):
    deaths.drop(columns="exposure").to_csv("d.csv", index=False)
    (deaths if exposure is None else exposure).drop(columns="deaths").to_csv("e.csv", index=False)
    return "d.csv", "e.csv"


def sums(data):
    if isinstance(data, dict):
        return {name: sums(each) for name, each in data.items()}
    return float(data.deaths.sum()), float(data.exposure.sum())


def said(data):
    return " ".join(data.notes)


def remedies(*given):
    with pytest.raises(mp.DataError, match=r"row .*: a duplicate of row .* differ in") as caught:
        mp.read_data(*given)
    return [part for part in caught.value.args[0].parts if isinstance(part, Option)]


@pytest.mark.parametrize("layout", ["two files", "one", "wide", "by cause", "xarray"])
def test_each_remedy_for_a_duplicate_works(layout):
    rows = table()
    wide = [
        rows.pivot(index=["year", "decile", "sex"], columns="age", values=x) for x in ("deaths", "exposure")
    ]
    halves = pd.concat([rows.assign(cause=cause, deaths=rows["deaths"] / 2) for cause in ("x", "y")])
    given = {
        "two files": files(rows),
        "one": [rows],
        "wide": wide,
        "by cause": [halves],
        "xarray": [rows.set_index(["decile", "year", "sex", "age"]).to_xarray()],
    }[layout]
    where, total, by = ({option.name: option.value} for option in remedies(*given))
    assert sums(mp.read_data(*given, **where)) == (40, 4000)
    assert sums(mp.read_data(*given, **total)) == (132, 13200)
    assert sums(mp.read_populations(*given, **by)) == {"1": (40, 4000), "2": (92, 9200)}


def test_two_columns_of_groups_and_a_serial_number():
    rows = pd.concat([table().assign(area="a"), table({1: 1, 2: 2}).assign(area="b")], ignore_index=True)
    where, total, by, rest = remedies(rows.assign(serial=range(16)))
    assert sums(mp.read_data(rows, where=where.value)) == (40, 4000)
    assert sums(mp.read_data(rows, total=total.value)) == (144, 14400)
    found = mp.read_populations(rows, by=by.value, total=rest.value)
    assert sums(found) == {"1": (44, 4400), "2": (100, 10000)}
    assert sums(mp.read_populations(rows, by="area", where={"decile": 2})) == {"a": (92, 9200), "b": (8, 800)}


@pytest.mark.parametrize("label", [1, 1.0, "1", "01", np.int64(1)])
def test_codes_match_however_they_are_written(label):
    given = files(table({"1.0": 10, "10.0": 23}), table({"10": 23, "01": 10}))
    assert sums(mp.read_data(*given, where={"Decile": label})) == (40, 4000)
    assert sums(mp.read_populations(*given, by="decile")) == {"1": (40, 4000), "10": (92, 9200)}


def test_a_column_called_population_and_regions_that_look_like_totals():
    given = files(table({"NS": 1, "T": 2, "NA": 5}, "population"))
    assert sums(mp.read_populations(*given, by="population")) == {
        "NS": (4, 400),
        "T": (8, 800),
        "NA": (20, 2000),
    }


@pytest.mark.parametrize("label", ["Total", "all", "All deciles"])
def test_a_total_is_neither_a_population_nor_counted_twice(label):
    given = files(table({label: 40, 1: 10, 2: 23}))
    with pytest.warns(mp.DataWarning, match="as a total"):
        found = mp.read_populations(*given, by="decile")
    assert list(found) == ["1", "2"]
    assert "come to 160, but the groups' to 132" in said(found["2"])
    assert sums(mp.read_data(*given, total="decile")) == (132, 13200)
    assert sums(mp.read_data(*given, where={"decile": label})) == (160, 16000)


@pytest.mark.parametrize("code", ["", "3"])
def test_a_spreadsheets_last_row_and_two_ways_to_write_an_accent(code):
    rows = table({"Li\u00e8ge": 10, "2": 23}).to_csv(index=False).replace("\u00e8", "e\u0300", 1)
    Path("d.csv").write_text(f"{rows}{code},Total,,,132,13200\n", encoding="utf-8")
    assert list(sums(mp.read_populations("d.csv", by="decile")).values()) == [(40, 4000), (92, 9200)]


def test_a_total_under_another_name_is_left_out_unless_it_can_be_chance():
    rows = table({"Land": 33, "a": 10, "b": 23})
    many = pd.concat(rows.assign(year=rows["year"] - back) for back in (0, 2, 4))
    assert sums(mp.read_data(many, total="decile")) == (396, 39600)
    assert list(mp.read_populations(many, by="decile")) == ["a", "b"]
    for doubtful in (rows, many.assign(deaths=20)):
        with pytest.raises(mp.DataError, match=r"'land' equals the sum of the others.*where"):
            mp.read_data(doubtful, total="decile")
    assert len(mp.read_populations(rows, by="decile", where={"decile": ["Land", "a", "b"]})) == 3
    assert sums(mp.read_data(rows, total="decile", recode={"decile": {"Land": "total"}})) == (132, 13200)


def test_deaths_of_an_unknown_group_count_in_the_total_only():
    given = files(pd.concat([table(), table({"Unknown": 3})[:1]]), table())
    assert sums(mp.read_data(*given, total="decile")) == (135, 13200)
    with pytest.raises(mp.DataError, match=r"\(decile Unknown\), row 10.*where=\{'decile': \['1', '2'\]"):
        mp.read_populations(*given, by="decile")
    assert list(mp.read_populations(*given, by="decile", where={"decile": [1, 2]})) == ["1", "2"]


def test_an_exposure_without_the_column():
    given = files(table(), table({0: 33}).drop(columns="decile"))
    assert [option.name for option in remedies(*given)] == ["total", "where", "columns"]
    assert sums(mp.read_data(*given, total="decile")) == (132, 13200)
    with pytest.raises(mp.DataError, match=r"e\.csv: .* may be of all groups.*recode=\{'decile': \{'': '1'"):
        mp.read_data(*given, where={"decile": 1})
    assert sums(mp.read_data(*given, where={"decile": 1}, recode={"decile": {"": 1}})) == (40, 13200)
    with pytest.raises(mp.DataError, match=r"e\.csv: it has no column 'decile'"):
        mp.read_populations(*given, by="decile")


def test_a_sum_never_lacks_a_part():
    data = mp.read_data(*files(table()[:-1], table()), total="decile")
    np.testing.assert_array_equal(data.deaths.values.ravel(), [33, 33, 33, np.nan])
    with pytest.raises(mp.DataError, match=r"e\.csv, row 8 .*d\.csv has nothing for this decile"):
        mp.read_data(*files(table()[:-2], table()), total="decile", years=2019)


@pytest.mark.parametrize("read", [{"by": "decile"}, {"by": "sex2", "total": "decile"}])
@pytest.mark.parametrize(
    ("deaths", "message"),
    [
        (table({1: 10, 2: -1}), r"d\.csv \(.*\), row 6 .*negative"),
        (table({1: 10, "": 23}), r"d\.csv, row 6.*decile is blank"),
        (table({1: 10, 2: 23, 3: 4}), r"d\.csv, row 10 .*e\.csv has no row of this decile"),
        (table({1: 10}), r"e\.csv, row 6 .*d\.csv has no row of this decile"),
        (pd.concat([table(), table()[-1:]]), r"row 10: a duplicate of row 9"),
    ],
)
def test_errors_name_the_file_the_row_and_the_cause(read, deaths, message):
    with pytest.raises(mp.DataError, match=message):
        mp.read_populations(*files(deaths.assign(sex2="f"), table().assign(sex2="f")), **read)


def test_a_part_is_read_with_the_whole_files_decimal_mark():
    saved("area;year;sex;age;deaths;exposure\na;2019;f;60;10;1.500\nb;2019;f;60;10;2.000,5")
    assert sums(mp.read_data("deaths", where={"area": "a"})) == (10, 1500)


def test_each_population_has_its_own_notes_and_each_file_is_opened_once(monkeypatch):
    given = files(table()[:-1].assign(remark="x"), table())
    opened = Counter()

    def counted(path, *args):
        opened[path.name] += 1
        return builtins.open(path, *args)

    monkeypatch.setattr(Path, "open", counted)
    found = mp.read_populations(*given, by="decile")
    assert opened == {"d.csv": 1, "e.csv": 1}
    assert ["masked" in said(data) for data in found.values()] == [False, True]
    assert all("'remark'" in said(data) for data in found.values())


def test_eurostats_countries():
    counts = {"EL": 2, "SE": 3, "EU27_2020": 5, "SE1": 1, "NO": 4}
    ages = ("Y_LT1", "Y1", "Y2", "Y_OPEN")
    lines = [f"A,NR,{age},M,{geo}\t{n} \t{n} \t{n} \t: " for age in ages for geo, n in counts.items()]
    given = saved([POPULATION[0], *lines]), saved(POPULATION, "pjan")
    found = mp.read_populations(*given, by="country")
    assert sums(found) == {"EL": (24, 15600), "SE": (36, 15600)}
    assert all(text in said(found["SE"]) for text in ("left out EU27_2020, SE1", "Left out NO"))
    assert found["EL"].notes == found["SE"].notes
    own = table({"GR": 7}, "country").assign(sex="m", age=["0-1", "2+"] * 2, year=[2019, 2019, 2020, 2020])
    assert sums(mp.read_populations(given[0], own, country=["GR"], years=(2019, 2020))) == {"GR": (16, 2800)}
    with pytest.raises(mp.DataError, match="pjan: it has no rows for NO"):
        mp.read_populations(*given, country=["SE", "NO"])
    saved([POPULATION[0], *lines[:-4], lines[-4].replace("3 ", "-3 ", 1)])
    with pytest.raises(mp.DataError, match=r"deaths \(country SE\), row 18 .*negative"):
        mp.read_populations(*given, country=["SE"])


def test_whos_countries():
    def two(kind, keys, first, second):
        lines = [Path(who(kind, [(keys, n, 24)])).read_text().splitlines() for n in (first, second)]
        return saved([*lines[0], "8" + lines[1][1][1:]], kind)

    given = two("Deaths", "2021 104 AAA 1 00 01", 9, 5), two("Pop", "2021 1 00", 900, 700)
    assert sums(mp.read_populations(*given, by="country")) == {"7": (216, 21600), "8": (120, 16800)}
    saved("country,name\n7,Seven\n8,Eight", "country_codes")
    assert list(mp.read_populations(*given, by="country")) == ["Seven", "Eight"]
    assert sums(mp.read_populations(*given, country=["eight"])) == {"eight": (120, 16800)}


def test_a_folder_for_each():
    for name, count in {"a": 10, "b": 23, "total": 33}.items():
        Path("all", name).mkdir(parents=True)
        for file in files(table({1: count, 2: 1})):
            Path(file).rename(Path("all", name, {"d.csv": "Deaths.csv", "e.csv": "population.csv"}[file]))
    found = mp.read_populations("all", where={"decile": 1})
    assert sums(found) == {"a": (40, 4000), "b": (92, 9200)}
    assert "total: left out" in said(found["a"])
    assert list(mp.read_populations(["all/b", "all/a"], total="decile")) == ["b", "a"]
    Path("all/c").mkdir()
    with pytest.raises(mp.DataError, match="c: a population's folder needs"):
        mp.read_populations("all", total="decile")


def test_folders_lose_their_total_and_share_a_warning():
    for name, count in {"a": 30, "b": 43, "land": 73}.items():
        Path("all", name).mkdir(parents=True)
        rows = pd.concat([table({1: count})] * 3).assign(year=np.repeat(range(2014, 2020), 2))
        rows.assign(deaths=rows["deaths"].mask(np.arange(12) == 3)).to_csv(f"all/{name}/x.csv", index=False)
    with pytest.warns(mp.DataWarning, match=r"^x\.csv: 1 of 12 cells") as caught:
        assert list(mp.read_populations("all")) == ["a", "b"]
    assert len(caught) == 1
    assert len(mp.read_populations("all", country=["a", "b", "land"])) == 3


def test_covid_is_a_cause_only_if_every_country_has_it():
    def lines(code, causes):
        rows = [(f"2021 104 {cause} 1 00 01", n, 24) for cause, n in causes.items()]
        return Path(who("Deaths", rows)).read_text().replace("\n7,", f"\n{code},").splitlines()

    first, second = lines(7, {"AAA": 9, "I219": 5, "U071": 3}), lines(8, {"AAA": 9, "I219": 5})
    people = Path(who("Pop", [("2021 1 00", 900, 24)])).read_text().splitlines()
    given = saved([*first, *second[1:]]), saved([*people, "8" + people[1][1:]], "people")
    assert "covid19" in mp.read_populations(*given, country=[7])["7"].deaths["cause"]
    for data in mp.read_populations(*given, by="country").values():
        assert data.deaths.sum(("year", "sex", "age")).to_series().to_dict() == {
            "circulatory": 120,
            "other": 96,
        }
