"""Tables of counts that state their own units, dates, ages and measures. All numbers are made up."""

import ast
import io
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.data.tables import statements
from mortality_ppl.notes import Option

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.DataWarning")

DEATHS = "year,sex,age,deaths\n2011,f,70,20\n2012,f,70,30\n"
COUNTS = "\n2010,f,70,1000\n2011,f,70,1200\n2012,f,70,1600\n2013,f,70,2200\n"
HEAD = "year,sex,age,"
AS_IT_STANDS = [1200, 1600]
FROM_JANUARY = [1400, 1900]
FROM_DECEMBER = [1100, 1400]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*texts, **options):
    names = ["deaths.csv", "lives.csv"][: len(texts)]
    for name, text in zip(names, texts, strict=True):
        Path(name).write_text(text, encoding="utf-8")
    return mp.read_data(*names, **options)


def flat(values):
    return values.values.ravel().tolist()


@pytest.mark.parametrize(
    ("text", "exposure"),
    [
        (f"Population on 31 December\n{HEAD}population{COUNTS}", FROM_DECEMBER),
        (f"Folkmängd den 31 december\n{HEAD}value{COUNTS}", FROM_DECEMBER),
        (f"Population au 1er janvier\n{HEAD}pop{COUNTS}", FROM_JANUARY),
        (f"{HEAD}Population on 1 January{COUNTS}", FROM_JANUARY),
        (f"{HEAD}Population (thousands){COUNTS}", [1_200_000, 1_600_000]),
        (f"Bevölkerung in 1000 am 31.12.\n{HEAD}Wert{COUNTS}", [1_100_000, 1_400_000]),
        (f"Mean of the populations on 1 January\n{HEAD}population{COUNTS}", AS_IT_STANDS),
        (f"Population\nUpdated on 1 January 2024\n{HEAD}population{COUNTS}", AS_IT_STANDS),
        (f"A study to 31 December 2013\n{HEAD}exposure{COUNTS}", AS_IT_STANDS),
        (";;31.12.2010;31.12.2011;31.12.2012\nweiblich;70-Jährige;1000;1200;1600", FROM_DECEMBER),
        (
            "sex,age,"
            + ",".join(f"Population 1 January {y}" for y in (2011, 2012, 2013))
            + "\nf,70,1200,1600,2200",
            FROM_JANUARY,
        ),
        (
            "Land, Population size (abridged)\n\nYear Age Female Male\n2011 70 1200 1\n2012 70 1600 1\n"
            "2013 70 2200 1",
            FROM_JANUARY,
        ),
    ],
)
def test_a_population_is_read_as_it_describes_itself(text, exposure):
    deaths = DEATHS if exposure[0] < 1e6 else f"{HEAD}deaths\n2011,f,70,20000\n2012,f,70,30000"
    assert flat(read(deaths, text, years=(2011, 2012)).exposure) == exposure


@pytest.mark.parametrize("text", ["per thousand", "of 5 million people", "Table 1000", "among 100 000"])
def test_what_is_no_unit(text):
    assert statements.units_in(text) == set()


@pytest.mark.parametrize("text", ["Pop ('000)", "pop (000s)", "x 1 000", "en milliers", "pop_thousands"])
def test_thousands(text):
    assert statements.units_in(text) == {1000}


def test_a_day_that_nobody_states_is_assumed_aloud_and_can_be_given():
    data = read(DEATHS, f"{HEAD}population{COUNTS}", years=(2011, 2012))
    assert re.search("middle of each year.*population_on", " ".join(data.notes))
    assert flat(data.exposure) == AS_IT_STANDS
    assert "ages last birthday" in " ".join(data.notes)
    assert flat(mp.read_data("deaths.csv", "lives.csv", population_on="1-january").exposure) == FROM_JANUARY
    flags = "--population-on 31-december --units exposure=10 --age-reached neither"
    output = CliRunner().invoke(app, f"check deaths.csv lives.csv {flags}").output
    assert "11,000" in output
    assert "14,000" in output


@pytest.mark.parametrize(
    "options",
    [{"population_on": "june"}, {"age_reached": True}, {"units": {"age": 1}}, {"units": {"deaths": 0}}],
)
def test_bad_declarations(options):
    with pytest.raises(mp.DataError, match=next(iter(options))):
        read(DEATHS, f"{HEAD}population{COUNTS}", **options)


def test_ages_reached_give_the_rates_by_age_last_birthday():
    """Against a brute-force count, for births spread evenly over the year and a known hazard."""
    born, time = np.meshgrid(np.arange(-6, 1, 0.01) + 0.005, np.arange(0, 1, 0.01) + 0.0025)
    age = (time - born)[time > born]
    reached = -np.floor(born[time > born]).astype(int)

    def table(ages, column, weights):
        counts = np.bincount(np.minimum(ages, 4), weights)
        return pd.DataFrame({"year": 2020, "sex": "f", "age": [0, 1, 2, 3, "4+"], column: counts})

    hazard = 0.01 + 0.002 * age
    deaths = table(reached, "deaths", hazard)
    lived = table(reached, "exposure", np.ones(age.size))
    title = "By age reached during the year\n"
    told = read(title + deaths.to_csv(index=False), title + lived.to_csv(index=False))
    declared = mp.read_data(deaths, lived, age_reached="both")
    for data in (told, declared):
        assert data.age_labels == ["0", "1", "2", "3+"]
        assert float(data.deaths.sum()) == pytest.approx(hazard.sum())
        np.testing.assert_allclose(
            flat(data.exposure), np.bincount(np.minimum(age, 3).astype(int)), rtol=0.01
        )
        # Halving misplaces a twelfth of the yearly rise in the hazard, which is 1.5% at age 0.
        np.testing.assert_allclose(
            flat(data.deaths), np.bincount(np.minimum(age, 3).astype(int), hazard), 0.03
        )


@pytest.mark.parametrize(("day", "exposure"), [("1-january", [2000, 3000]), ("31-december", [1000, 2000])])
def test_ages_reached_at_the_turn_of_the_year(day, exposure):
    lives = pd.DataFrame([(y, "f", 70 + i, 1000 * (i + 1)) for y in (2010, 2011, 2012) for i in range(3)])
    lives.columns = ["year", "sex", "age", "population"]
    deaths = pd.DataFrame({"year": 2011, "sex": "f", "age": [70, 71], "deaths": 9})
    assert flat(mp.read_data(deaths, lives, population_on=day, age_reached="exposure").exposure) == exposure


@pytest.mark.parametrize(
    "text",
    [
        "measure,metric,sex,age,year,val\nDeaths,Number,f,70,2011,20\nDeaths,Rate,f,70,2011,1667\n"
        "YLLs,Number,f,70,2011,300\nDeaths,Number,f,70,2012,30",
        '"sex" "age" "2011" "2012"\n"women" "70 years" 20 30\n',
        "Deaths of women\nyear,70\n2011,20\n2012,30",
        "sex,age,Deaths 2011,Deaths 2012,Death rate 2011,Death rate 2012\nf,70,20,30,17,19",
        f"{DEATHS}Source: an office, table 3\nprovisional\nFigures for later years, if any, may change\n",
        "GENESIS-Tabelle: 11111-0001\nGestorbene: Land, Jahre, Geschlecht, Altersjahre;;;\n;;2011;2012\n"
        'weiblich;70-Jährige;20;30\nweiblich;Alter unbekannt;-;-\n______\n"Eine\n\nNotiz"\nStand: 1.1.2020',
    ],
)
def test_layouts(text):
    assert flat(read(text, f"{HEAD}exposure{COUNTS}").deaths) == [20, 30]


def test_one_long_table_holds_both_measures():
    data = read("year,sex,age,variable,value\n2011,f,70,Deaths,20\n2011,f,70,Mid-year population ('000),2")
    assert (flat(data.deaths), flat(data.exposure)) == ([20], [2000])


@pytest.mark.parametrize("options", [{}, {"where": {"metric": "Rate"}}])
def test_a_measure_of_rates_is_refused(options):
    with pytest.raises(mp.DataError, match="needs counts"):
        read("year,sex,age,metric,val\n2011,f,70,Rate,20", f"{HEAD}exposure{COUNTS}", **options)


def test_a_dash_is_none_only_where_the_publisher_says_so():
    text = "sex;age;2011;2012\nf;70;-;30"
    assert flat(read(f"Tabelle: 11111-0001\n{text}", f"{HEAD}exposure{COUNTS}").deaths) == [0, 30]
    assert np.isnan(flat(read(text, f"{HEAD}exposure{COUNTS}", recode={"deaths": {"-": "NA"}}).deaths)[0])
    assert flat(mp.read_data("deaths.csv", "lives.csv", years=2012).deaths) == [30]
    assert flat(mp.read_data("deaths.csv", "lives.csv", recode={"deaths": {"-": 0}}).deaths) == [0, 30]


def test_strict_open_xml():
    usual = io.BytesIO()
    pd.read_csv(io.StringIO(DEATHS)).assign(exposure=900).to_excel(usual, index=False)
    names = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    with zipfile.ZipFile(usual) as source, zipfile.ZipFile("strict.xlsx", "w") as strict:
        for name in source.namelist():
            strict.writestr(name, re.sub(names, rb"http://purl.oclc.org/ooxml/\1/", source.read(name)))
    assert flat(mp.read_data("strict.xlsx").deaths) == [20, 30]


def eurostat(rows, years, dims="sex,age,geo"):
    lines = [f"A,NR,{key}\t" + " \t".join(map(str, values)) for key, values in rows.items()]
    return "\n".join([f"freq,unit,{dims}\\TIME_PERIOD\t" + " \t".join(map(str, years)), *lines])


def of_countries(value, years, codes=("DE", "DE_TOT")):
    rows = {f"F,{age},{geo}": [value] * len(years) for age in ("Y70", "Y_OPEN") for geo in codes}
    return eurostat(rows, years)


BOTH = f"{HEAD}deaths,exposure\n"
DECILES = "year,decile,sex,70,71\n2011,1,f,{0},{0}\n2011,2,f,{0},{0}"
TWO_COUNTRIES = [of_countries(10, [2011], ["SE", "NO"]), of_countries(900, [2011, 2012], ["SE", "NO"])]
# The files, and the deaths that each remedy gives, in the order in which the error offers them.
FAULTS = {
    "coded sexes": ([f"{BOTH}2011,1,70,20,900\n2011,2,70,30,900"], [50]),
    "Spanish initials": ([f"{BOTH}2011,H,70,20,900\n2011,M,70,30,900"], [50]),
    "Dutch initials": ([f"{BOTH}2011,V,70,20,900\n2011,M,70,30,900"], [50]),
    "an unknown word": ([f"{BOTH}2011,wanita,70,20,900\n2011,pria,70,30,900"], [50]),
    "an age as a date": ([f"{BOTH}2011,f,5-Sep,20,900"], [20]),
    "other ages as dates": (
        [f"{BOTH}2011,f,01-Apr,2,900\n2011,f,09.05.2024,2,900\n2011,f,Oct-14,2,900"],
        [6],
    ),
    "a decimal mark": (["year;sex;age;deaths;exposure\n2011;f;70;1,250;90000"], [1250, 1.25]),
    "a unit": ([f"In thousands\n{BOTH}2011,f,70,20,9"], [20]),
    "one year's end": ([DEATHS, f"{HEAD}Population 31 December\n2011,f,70,900"], [20]),
    "two days": ([DEATHS, f"Population on 1 January or at mid-year\n{HEAD}pop{COUNTS}"], [50]),
    "groups of ages reached": ([f"By age reached\n{BOTH}2011,f,70-74,20,900"], [20]),
    "a pooled population": ([f"{HEAD}deaths,population\n2011-2013,f,70,20,900"], [20, 20]),
    "deciles": ([DECILES.format(10), DECILES.format(900)], [20, 40, 40]),
    "a dash": ([f"{BOTH}2011,f,70,-,900\n2011,f,71,5,900"], [5, 5]),
    "a last group": ([f"{BOTH}2011,f,80,20,900\n2011,f,85,30,900"], [50, 50]),
    "a part year": ([f"{BOTH}2010,f,70,900,50000\n2011,f,70,880,50000\n2012,f,70,300,50000"], [1780, 2080]),
    "a rate that is too low": ([f"{BOTH}2011,f,70,4,200000"], [4000, 4]),
    "exposure by age reached": (
        [
            f"{HEAD}deaths\n2011,f,70,20\n2011,f,71,30",
            f"By age reached\n{HEAD}exposure\n2011,f,70,900\n2011,f,71,900\n2011,f,72,900",
        ],
        [25, 50],
    ),
    "deaths by age reached": (
        [
            f"By age reached\n{HEAD}deaths\n2011,f,70,20\n2011,f,71,30",
            f"{HEAD}exposure\n2011,f,70,900\n2011,f,71,900",
        ],
        [25, 25],
    ),
    "countries": (TWO_COUNTRIES, [20]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_following_an_errors_advice_reads_the_file(fault):
    texts, expected = FAULTS[fault]
    with pytest.raises(mp.DataError) as raised:
        read(*texts)
    files = ["deaths.csv", "lives.csv"][: len(texts)]
    remedies = [part for part in raised.value.args[0].parts if isinstance(part, Option)]
    for remedy, deaths in zip(remedies, expected, strict=True):
        name, _, typed = str(remedy).partition("=")
        options = {name: ast.literal_eval(typed)}
        found = (
            mp.read_populations(*files, **options) if name == "by" else {"": mp.read_data(*files, **options)}
        )
        assert sum(float(data.deaths.sum()) for data in found.values()) == deaths


def test_west_germany_is_named_and_the_readmes_years_are_clear_of_it():
    files = of_countries(10, range(1988, 1994)), of_countries(900, range(1988, 1995))
    data = read(*files, country="DE")
    assert "country='DE_TOT'" in " ".join(data.notes)
    assert flat(data.deaths["year"]) == [1991, 1992, 1993]
    assert flat(read(*files, country="DE", years=(None, 1990)).deaths["year"]) == [1988, 1989]
    for options in ({"country": "DE", "years": (1992, None)}, {"country": "DE_TOT"}):
        data = read(*files, **options)
        assert data.observed.all()
        assert "West" not in " ".join(data.notes)


def test_an_open_age_that_changes_in_both_files():
    deaths = {"F,Y70,UK": [1] * 3, "F,Y71,UK": [2] * 3, "F,Y72,UK": [":", 3, 3], "F,Y_OPEN,UK": [7, 4, 4]}
    lives = {"F,Y70,UK": [100] * 4, "F,Y71,UK": [":", 50, 50, 50], "F,Y72,UK": [":", 40, 40, 40]}
    lives["F,Y_OPEN,UK"] = [120, 30, 30, 30]
    files = eurostat(deaths, range(2000, 2003)), eurostat(lives, range(2000, 2004))
    data = read(*files)
    assert (flat(data.deaths), flat(data.exposure)) == ([1, 9] * 3, [100, 120] * 3)
    assert "years=(2001, 2002)" in " ".join(data.notes)
    assert read(*files, years=(2001, 2002)).age_labels == ["70", "71", "72", "73+"]


def test_years_are_not_lost_silently_between_the_two_series_of_deaths():
    def read_series(residents, within):
        rows = {"F,Y70,TOT_RESID,SE": residents, "F,Y70,TOT_IN,SE": within}
        return read(eurostat(rows, range(2010, 2014), "sex,age,resid,geo"), f"{HEAD}exposure{COUNTS}")

    assert flat(read_series([10, 10, 10, ":"], [11] * 4).deaths) == [11] * 4
    assert flat(read_series([10] * 4, [11] * 4).deaths) == [10] * 4
    assert "left out 2010, with" in " ".join(read_series([10, 10, 10, ":"], [":", 11, 11, 11]).notes)


def test_eurostats_labels_beside_its_codes():
    rows = {"Total": "1,210", "70 years": "10", "Open-ended age class": "1,200"}
    lines = [f'"2011","Sweden","Number","Females","{age}","{value}",""' for age, value in rows.items()]
    deaths = "\n".join(['"TIME","GEO","UNIT","SEX","AGE","Value","Flag and Footnotes"', *lines])
    data = read(deaths, of_countries(9000, [2011, 2012], ["SE", "NO"]), country="SE")
    assert (data.age_labels, flat(data.deaths)) == (["70", "71+"], [10, 1200])
    with pytest.raises(mp.DataError, match="two countries"):
        read(deaths, of_countries(9000, [2011, 2012], ["NO"]))
    with pytest.raises(mp.DataError, match="Leave out population_on"):
        read(*TWO_COUNTRIES, country="SE", population_on="mid-year")


def test_eurostats_csv_as_a_spreadsheet_leaves_it():
    text = "Obs_Value,Sex,Age,Geo,Time_Period,Dataflow\n10,F,Y70,SE,2011,x\n,,,,,\n30,F,Y_OPEN,SE,2011,x"
    lives = of_countries(900, [2011, 2012], ["SE"])
    assert flat(read(text, lives).deaths) == [10, 30]
    with pytest.raises(mp.DataError, match=r"row 4 .*age is not a code"):
        read(text.replace("Y_OPEN", "old"), lives)
