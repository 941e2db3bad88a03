"""Made-up files in the layouts of today's downloads, each of a kind that is easy to read wrongly."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from mortality_ppl.data.tables.sources import open_source

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.DataWarning")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="deaths"):
    Path(name).write_text(text if isinstance(text, str) else "\n".join(text))
    return name


def by_cause(data):
    return data.deaths.sum(("year", "sex", "age")).to_series().to_dict()


def plain(years=range(2010, 2020)):
    index = pd.MultiIndex.from_product(
        [years, ["f"], ["60-69", "70-79", "80+"]], names=["year", "sex", "age"]
    )
    return pd.DataFrame({"deaths": 1000, "exposure": 50_000}, index).reset_index()


def test_the_cause_of_death_databases_list_codes_and_its_own_exposure():
    rows = [
        f"Q,2019,2,short,1,{code},{3 * n},{n},{2 * n}" for code, n in (("S000", 12), ("S002", 5), ("S013", 7))
    ]
    deaths = saved(["country,year,sex,list,agf,cause,total,d0,d5p", *rows])
    exposure = saved("country,year,sex,agf,total,e0,e5p\nQ,2019,2,1,900,400,500", "exposure")
    data = mp.read_data(deaths, exposure)
    assert (by_cause(data), float(data.exposure.sum())) == ({"S002": 15, "S013": 21}, 900)
    assert by_cause(mp.read_hcd(deaths, exposure, causes={"tumours": [2]})) == {"other": 21, "tumours": 15}
    no_total = saved(Path(deaths).read_text().replace("36,12,24", "3,1,2"))
    assert by_cause(mp.read_data(no_total, exposure))["S000"] == 3


def wonder(rows, footer="", cause="ICD-10 113 Cause List"):
    header = (
        f"Notes|Year|Year Code|Sex|Sex Code|Ten-Year Age Groups|Ten-Year Age Groups Code|{cause}|{cause} Code"
    )
    lines = [
        f"{'Total' * (not name)}|{year}|y|Male|M|85+ years|85+|{name}|c|{n}|9000" for year, name, n in rows
    ]
    return saved("\n".join([f"{header}|Deaths|Population", *lines, '"---"', footer]).replace("|", "\t"))


def test_wonders_nested_list_loses_no_death_and_its_part_year_is_left_out():
    causes = [
        ("Vessels (I00-I78)", 70),
        ("#Heart (I00-I09,I20-I51)", 50),
        ("Attack (I21-I22)", 20),
        ("Other vessels (I71-I78)", 20),
        ("The rest (Residual)", 9),
    ]
    data = mp.read_data(
        wonder([(y, *row) for y in ("2023", "2024 (provisional and partial)") for row in causes])
    )
    assert by_cause(data) == {"Heart (I00-I09,I20-I51)": 50, "other": 29}
    assert "left out 2024" in " ".join(data.notes)
    with pytest.raises(mp.DataError, match="multiple causes"):
        mp.read_data(wonder([(2023, *causes[1])], cause="MCD - ICD-10 113 Cause List"))


def test_wonders_totals_settle_hidden_rows_and_its_footer_a_single_year():
    rows = [(2020, "Eye", 15), (2020, "Skin", 30), (2020, "", 45), (2021, "Skin", 33), (2021, "", 33)]
    assert mp.read_data(wonder(rows)).merge_causes().deaths.values.ravel().tolist() == [45, 33]
    text = Path(wonder(rows[:3], '"Year/Month: 1999"')).read_text()
    data = mp.read_data(saved(text.replace("Year\tYear Code\t", "").replace("2020\ty\t", "")))
    assert data.deaths["year"].values.tolist() == [1999]


@pytest.mark.parametrize(
    ("query", "sex", "pooled"),
    [
        ("", "total", 5),
        ("Gender: Female", "female", 5),
        ("Sex: Male\nYear/Month: 2019; 2020; 2021", "male", 3),
        ("Year/Month: 2018; 2020", None, None),
        ("Year/Month: Jan., 2020", None, None),
    ],
)
def test_wonders_footer_names_the_sex_and_the_years_that_its_rows_lack(query, sex, pooled):
    header = "Notes\tTen-Year Age Groups\tTen-Year Age Groups Code\tDeaths\tPopulation"
    path = saved([header, "\t85+ years\t85+\t900\t7000", '"---"', "Dataset: Deaths, 2018-2022", query])
    if sex is None:
        with pytest.raises(mp.DataError, match="has no year"):
            mp.read_data(path)
    else:
        data = mp.read_data(path)
        assert (data.deaths["sex"].item(), data.deaths["year"].item(), data.pooled) == (sex, 2020, pooled)
        assert (data.deaths.item(), data.exposure.item()) == (900, 7000)


def who(kind, rows):
    def line(keys, n, groups):
        ages = [str(n) if i < groups else "" for i in range(24)]
        return ",".join(["7,,", *keys, str(n * groups), *ages, "0"])

    keys = "List,Cause,Sex,Frmat,IM_Frmat" if kind == "Deaths" else "Sex,Frmat"
    header = f"Country,Admin1,SubDiv,Year,{keys}," + ",".join(f"{kind}{i}" for i in range(1, 27))
    return saved(
        [header, *(line(keys.split(), n, groups) for keys, n, groups in rows)], f"{kind}{rows[0][0][:4]}"
    )


def test_whos_other_years_neither_block_nor_coarsen():
    codes = (("AAA", 9), ("I219", 5), ("U071", 4))
    new = who("Deaths", [(f"2021 104 {code} 1 00 01", n, 24) for code, n in codes])
    old = who(
        "Deaths",
        [("1994 09B B00 1 00 01", 9, 24), ("2003 104 AAA 1 09 01", 9, 0), ("2004 104 AAA 1 02 01", 9, 20)],
    )
    people = who("Pop", [("1950 1 08", 900, 10), ("2004 1 02", 900, 20), ("2021 1 00", 900, 24)])
    data = mp.read_data([old, new], people, country=7, covid=False)
    assert list(by_cause(data)) == ["circulatory", "other"]
    assert data.age_labels[-1] == "75+"
    assert all(text in " ".join(data.notes) for text in ("left out 1994", "left out 2003"))
    recent = mp.read_data([old, new], people, country=7, years=(2010, None))
    assert (recent.age_labels[-1], by_cause(recent)) == ("95+", {"circulatory": 120, "covid19": 96})


@pytest.mark.slow
def test_countries_of_the_who_sample(data_dir):
    paths = [data_dir / "formats/who" / name for name in ("morticd10_part6.zip", "mort_pop.zip")]
    deaths, people = (
        pd.read_csv(path, dtype={"Cause": str}, low_memory=False).query("Admin1.isna() and SubDiv.isna()")
        for path in paths
    )
    people, texts = people[people["Year"] > 2020], [open_source(path) for path in paths]
    # Luxembourg, Singapore, Thailand, and every tenth of the others.
    for code in {4190, 3350, 3380, *deaths["Country"].unique()[::10]}:
        own, lives = (rows[(rows["Country"] == code) & (rows["Sex"] < 3)] for rows in (deaths, people))
        years = set(own["Year"][own["Frmat"] != 9]) & set(lives["Year"])
        if not years:
            with pytest.raises(mp.DataError, match=r"no population|no national rows|no rows by age"):
                mp.read_data(*texts, country=code)
            continue
        own, lives = (rows[rows["Year"].isin(years)] for rows in (own, lives))
        shared = sum(own[f"Deaths{i}"].notna().all() and lives[f"Pop{i}"].notna().all() for i in range(2, 26))
        data = mp.read_data(*texts, country=code)
        totals = deaths[(deaths["Country"] == code) & deaths["Year"].isin(years)].query(
            "Cause in ['AAA', '1000']"
        )
        assert len(data.age_labels) == shared
        assert float(data.deaths.sum()) == pytest.approx(totals["Deaths1"].sum())


POPULATION = [
    "freq,unit,age,sex,geo\\TIME_PERIOD\t2019 \t2020 \t2021 \t2022 ",
    *(
        f"A,NR,{age},M,{geo}\t1000 \t1200 b\t1400 \t1600 "
        for age in ("Y_LT1", "Y1", "Y2", "Y_OPEN")
        for geo in ("EL", "SE")
    ),
]


def test_eurostats_deaths_by_age_whose_open_class_moves():
    rows = {"TOTAL": "9 \t10 \t11 p\t: ", "Y_LT1": "1 \t1 \t1 p\t: ", "Y1": "2 \t2 \t2 p\t: "}
    rows |= {"Y2": ": \t3 \t3 p\t: ", "Y_OPEN": "6 \t4 \t5 p\t: "}
    lines = [
        POPULATION[0].replace("age,sex", "sex,age"),
        *(f"A,NR,{s},{age},EL\t{x}" for age, x in rows.items() for s in "MT"),
    ]
    Path("deaths.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    data = mp.read_data("deaths.gz", saved(POPULATION, "pjan"), country="GR")
    assert data.age_labels == ["0", "1", "2", "3+"]
    np.testing.assert_array_equal(data.deaths.squeeze(), [[1, 2, np.nan, np.nan], [1, 2, 3, 4], [1, 2, 3, 5]])
    assert data.exposure.sel(age=0).values.ravel().tolist() == [1100, 1300, 1500]
    assert all(text in " ".join(data.notes) for text in ("2021 as provisional", "2020 as a break"))
    with pytest.raises(mp.DataError, match=r"holds EL, SE.*country="):
        mp.read_data("deaths.gz", "pjan")


@pytest.mark.parametrize("label", ["", ":Some words"])
def test_eurostats_nested_causes_and_ages_in_sdmx(label):
    causes = {"TOTAL": 20, "A-R_V-Y": 17, "I": 8, "I20-I25": 5, "C00-D48": 6, "C": 6, "L": 3, "U071": 3}
    ages = {"Y_LT1": 1, "Y1-2": 2, "Y_LT3": 3, "Y_GE3": 4, "Y_GE1": 6, "TOTAL": 7}
    rows = [
        f"ESTAT:HLTH_CD_ARO(1.0),A,NR,M,{age}{label},{code}{label},{resid},SE{label},2021,{n * k * more},"
        for code, n in causes.items()
        for age, k in ages.items()
        for resid, more in (("TOT_RESID", 1), ("TOT_IN", 2))
    ]
    deaths = saved(["DATAFLOW,freq,unit,sex,age,icd10,resid,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG", *rows])
    data = mp.read_data(deaths, saved(POPULATION, "pjan"), country="se")
    assert data.age_labels == ["0", "1-2", "3+"]
    assert by_cause(data) == {"circulatory": 56, "covid19": 21, "neoplasms": 42, "other": 21}
    assert by_cause(mp.read_data(deaths, "pjan", country="SE", covid=False))["other"] == 42


def test_a_mistyped_year_and_a_period_are_named():
    with pytest.raises(mp.DataError, match=r"row 29 \('2091'\).*gap of 71 years"):
        mp.read_data(plain().assign(year=[*plain()["year"][:-1], 2091]))
    with pytest.raises(mp.DataError, match="not as long as the first"):
        mp.read_data(plain(["2000-04", "2005-07"]))


@pytest.mark.parametrize(
    ("where", "said"),
    [("year == 2015", "jumps in 2015 (-80%)"), ("year == 2015 and age == '80+'", "first: 2015, female, 80")],
)
def test_jumps_are_named(where, said):
    rows = plain()
    rows.loc[rows.eval(where), "deaths"] = 200
    assert said in " ".join(mp.read_data(rows).notes)
    assert mp.read_data(plain()).notes == ()


def test_stated_totals_are_compared_with_what_was_read():
    text = plain([2010]).to_csv(index=False)
    assert (
        "says 3,300, but the rows come to 3,000" in mp.read_data(saved(f"{text}Total,,,3300,150000")).notes[0]
    )
    assert "parts to 3,000" in mp.read_data(saved(f"{text}2010,f,all ages,3100,150000")).notes[0]
    hmd = "Year Age Female Male Total\n2000 50 10 10 {}"
    assert (
        "come to 30, but their parts to 20"
        in mp.read_data(saved(hmd.format(30)), saved(hmd.replace("10", "900").format(1800), "e")).notes[0]
    )


def test_what_is_not_wanted_does_not_stand_in_the_way():
    rows = plain().astype({"deaths": object})
    rows.loc[0, "deaths"], rows.loc[rows["age"] == "80+", "exposure"] = "see note", 0
    rows.loc[5, "deaths"] = "?"
    assert mp.read_data(rows, years=(2011, 2019), ages=(60, 79)).deaths.sum() == 18_000
    old = pd.DataFrame({"year": 2020, "sex": "m", "age": [103, 104], "deaths": [2, 1], "exposure": [5, 0]})
    assert mp.read_data(old).observed.values.ravel().tolist() == [True, False]


def test_look_alike_causes_and_pxwebs_headers():
    rows = pd.DataFrame(
        {
            "year": [2020, 2021],
            "sex": "f",
            "age": "In 1st year",
            "cause": ["Heart  attack", "heart\u00a0attack"],
            "deaths": 4,
        }
    )
    people = pd.DataFrame({"Age": ["In 1st year"], "Sex": "Females", "Total 2020": 700, "Total 2021": 800})
    data = mp.read_data(rows, people)
    assert (list(by_cause(data).values()), float(data.exposure.sum())) == ([8], 1500)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("#Weekly\nCountryCode,Year,Week,Sex,D0_14\nXX,2020,1,m,3", "STMF"),
        ("Nowhere, Deaths (Lexis triangle)\n\nYear Age Cohort Female Male Total\n2000 0 2000 1 1 2", "Lexis"),
        ("year,month,sex,age,deaths\n2020,1,f,50,3\n2020,2,f,50,3", "by month"),
    ],
)
def test_a_layout_that_is_not_read_is_named(text, name):
    with pytest.raises(mp.DataError, match=name):
        mp.read_data(saved(text), plain())


def test_curves():
    assert mp.read_curve(saved("tenor,rate\n0,0\n3M,1%\n2Y,2%")).to_dict() == {0.25: 0.01, 2: 0.02}
    with pytest.raises(mp.DataError, match="rate_unit='percent'"):
        mp.read_curve(saved("maturity,rate\n1,0.2\n2,0.3"))
    with pytest.raises(mp.DataError, match="calendar year"):
        mp.read_curve(saved("year,rate\n2027,0.02"))
