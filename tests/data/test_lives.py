"""Files of lives and of policies, as people save and type them. Every row is made up."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp
from mortality_ppl.cli.book_options import BookReading
from mortality_ppl.cli.output import in_flags
from mortality_ppl.notes import Option

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.DataWarning")
HEADER = "sex,birth_date,entry_date,death_date\n"


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def lives(text, **options):
    return mp.read_lives(frame(text), **{"end": "2020-12-31"} | options)


def deaths(data):
    found = data.deaths.sum(("sex", "cause")).to_series()
    return found[found > 0].to_dict()


def births(*labels, **options):
    rows = pd.DataFrame({"sex": "f", "benefit": 1, "product": "term", "birth_date": labels})
    return mp.read_policies(rows, **options).table["birth_date"].dt.strftime("%Y-%m-%d").tolist()


def remedies(read):
    """The options that the error advises, each as keyword arguments."""
    with pytest.raises(mp.DataError) as caught:
        read()
    return [{part.name: part.value} for part in caught.value.args[0].parts if isinstance(part, Option)]


def test_one_day_in_all_its_spellings():
    spellings = [
        *("14-Mar-56", "14MAR1956", "14MAR1956:00:00:00", "14MAR56", "1956-03-14 13:45:00", "20528"),
        *("1956-03-14T00:00:00+01:00", "20528.75", "19560314", "19560314.0", "14031956", "14/3/56"),
        *("14/03/1956 1:45 PM", "14.03.1956", "March 14th, 1956", "14. März 1956", "14 mars 1956"),
        *("14 de marzo de 1956", "14-mrt-1956", "14. maaliskuuta 1956", "1956-Mar-14"),
    ]
    assert births(*spellings, date_origin="1899-12-30") == ["1956-03-14"] * len(spellings)
    assert births("1er août 1956", "2 juil. 1956", "3 dic 1956") == ["1956-08-01", "1956-07-02", "1956-12-03"]


@pytest.mark.parametrize("label", ["1956", "1956-11", "195611", "990314", "31/02/1956", "2 jui 1956", "#N/A"])
def test_what_is_no_whole_date_is_refused(label):
    with pytest.raises(mp.DataError, match="is not a date"):
        births(label)


def test_doubts_are_asked_about_and_each_answer_reads_the_file():
    answers = remedies(lambda: births("01/02/56"))
    assert [births("01/02/56", **answer) for answer in answers] == [["1956-02-01"], ["1956-01-02"]]
    labels = ("14-Mar-24", "14-Mar-56", "14-Mar-03")
    years = [[day[:4] for day in births(*labels, **answer)] for answer in remedies(lambda: births(*labels))]
    assert years == [["1924", "1956", "2003"], ["2024", "1956", "2003"]]
    with pytest.raises(mp.DataError, match="If its year is last"):
        births("15-03-04")
    with pytest.raises(mp.DataError, match="need the same order"):
        births("14/03/1956", "03/14/1956")
    with pytest.raises(mp.DataError, match="two ways"):
        lives(HEADER + "f,1950-01-01,2015-01-01,", end="01/02/2020")
    with pytest.warns(mp.DataWarning, match="may have swapped"):
        births("14/03/1956", "1956-05-03")


def test_the_entry_tells_the_century_of_a_birth():
    assert deaths(lives(HEADER + "f,14-Mar-24,01-Jan-15,01-Jun-18")) == {(2018, 94): 1}


@pytest.mark.parametrize("missing", ["NA", ".", "NULL", "NaT", "31/12/9999"])
def test_a_missing_date_is_no_death(missing):
    data = lives(HEADER + f"F,1951-04-01,2016-01-01,{missing}\nM,1940-08-15,2016-01-01,2019-02-10")
    assert deaths(data) == {(2019, 78): 1}


@pytest.mark.parametrize("day", ["06-15", "12-31", "01-01", "02-28"])
def test_a_death_on_a_birthday_is_at_the_new_age(day):
    data = lives(HEADER + f"f,1950-{day},2019-01-01,2020-{day}")
    assert deaths(data) == {(2020, 70): 1}
    lived = (pd.Timestamp(f"2020-{day}") - pd.Timestamp("2019-01-01")).days / 365.25
    assert float(data.exposure.sum()) == pytest.approx(lived, abs=0.01)


def test_deaths_at_the_edges_of_a_study():
    rows = "f,1950-06-01,2015-01-01,2017-12-31\nf,1950-06-01,2020-12-31,2020-12-31\nf,1940-06-01,2015-01-01,"
    assert deaths(lives(HEADER + rows, start="2018-01-01")) == {(2020, 70): 1}
    assert deaths(lives("sex,entry_age,death_age\nf,70.5,72", start="2018-01-01")) == {(2019, 72): 1}


CENSUS = """pol_num,status,issue_date,issue_age,gender,term_date
7,In force,2015-03-01,50,M,NA
8,Storno,2015-03-01,50,M,2016-03-01
9,Deceased,2015-03-01,50,M,2019-09-02
"""


@pytest.mark.parametrize("total", ["", "Total,,,,,", "3,Summe,,50,,"])
def test_a_census_with_a_row_of_totals(total):
    assert deaths(lives(CENSUS + total)) == {(2019, 54): 1}
    assert mp.lapse_rates(frame(CENSUS + total), end="2020-02-29")["lapses"].tolist() == [1, 0, 0, 0, 0]


def test_a_census_must_say_that_an_age_or_an_entry_is_that_of_the_issue():
    text = CENSUS.replace("issue_age", "age")
    (answer,) = remedies(lambda: lives(text))
    assert deaths(lives(text, **answer)) == {(2019, 54): 1}
    rows = frame(CENSUS.replace("issue_date", "entry_date"))
    (answer,) = remedies(lambda: mp.lapse_rates(rows, end="2020-02-29"))
    assert mp.lapse_rates(rows, end="2020-02-29", **answer)["lapses"].tolist() == [1, 0, 0, 0, 0]


def test_a_lifes_policies_weigh_as_one_policy_of_their_sum():
    def read(rows):
        return lives(f"life_id,amount,exit_date,{HEADER}B,9,,f,1950-03-01,2012-01-01,\n{rows}", by="amounts")

    several = read("A,5,,f,1950-03-01,2012-01-01,2018-06-01\nA,7,,f,1950-03-01,2015-07-01,2018-06-01")
    spells = read("A,5,2015-07-01,f,1950-03-01,2012-01-01,\nA,12,,f,1950-03-01,2015-07-01,2018-06-01")
    np.testing.assert_allclose(several.deaths, spells.deaths)
    np.testing.assert_allclose(several.exposure, spells.exposure)


def test_a_note_counts_the_columns_that_are_not_read():
    with pytest.warns(mp.DataWarning, match="ignored 1 column.*exit_date"):
        data = lives(f"Mrs Jones,{HEADER}x,f,1950-03-01,2012-01-01,")
    assert "jones" not in " ".join(data.notes).lower()


def test_statuses_that_leave_doubt():
    with pytest.raises(mp.DataError, match="status must be"):
        lives(CENSUS.replace("Deceased", "Terminated"))
    blank = CENSUS.replace("In force", "")
    (answer,) = remedies(lambda: lives(blank))
    assert deaths(lives(blank, **answer)) == {(2019, 54): 1}
    with pytest.warns(mp.DataWarning, match="although their status"):
        lives("status," + HEADER + "active,f,1950-01-01,2015-01-01,2018-03-01")
    with pytest.raises(mp.DataError, match="one row for each policy"):
        mp.lapse_rates(frame(CENSUS.replace("9,Dec", "8,Dec")), end="2020-12-31")


def test_a_repeated_life_is_at_risk_once_and_dies_once():
    first = "f,1950-03-01,2012-01-01,2018-06-01\n"
    second = "f,1950-03-01,2015-01-01,2018-06-01\n"
    once = lives(HEADER + first)
    for key in ("life_id", "policy_id"):
        twice = lives(f"{key},{HEADER}A,{second}A,{first}A,{first}")
        assert "counted once" in twice.notes[0]
        assert deaths(twice) == deaths(once)
        np.testing.assert_allclose(twice.exposure, once.exposure)
    with pytest.warns(mp.DataWarning, match="1 death.* same as an earlier"):
        lives(HEADER + first + first)
    with pytest.raises(mp.DataError, match="die earlier"):
        lives(f"life_id,{HEADER}A,{first}A,f,1950-03-01,2015-01-01,")
    with pytest.raises(mp.DataError, match="another sex or birth"):
        lives(f"life_id,{HEADER}A,{first}A,m{first[1:]}")
    with pytest.raises(mp.DataError, match="count twice"):
        lives(f"id,amount,{HEADER}A,5,{first}A,5,{first}", by="amounts")


def test_spells_of_one_life_and_two_lives_of_one_policy_are_no_repeats():
    rows = """id,sex,birth_date,entry_date,exit_date,dead
A,f,1950-03-01,2011-12-31,2013-12-31,0
A,f,1950-03-01,2013-12-31,2015-12-31,1
A,m,1950-03-01,2011-12-31,2016-12-31,1"""
    with warnings.catch_warnings(action="error"):
        data = lives(rows)
    assert deaths(data) == {(2015, 65): 1, (2016, 66): 1}
    assert float(data.exposure.sum()) == pytest.approx(9)


def test_currencies_are_not_added_up():
    for rows in ("benefit\nf,60,£5\nf,60,¥5", "benefit,premium\nf,60,£5,$1", "benefit,currency\nf,60,£5,EUR"):
        with pytest.raises(mp.DataError, match="cannot be added up"):
            mp.read_policies(frame("sex,age," + rows), assume={"product": "term"})
    with pytest.raises(mp.DataError, match="cannot be added up"):
        lives(f"amount,{HEADER}$5,f,1950-03-01,2012-01-01,\n5 €,m,1950-03-01,2012-01-01,", by="amounts")
    book = mp.read_policies(frame("sex,age,benefit,currency\nf,60,£5,GBP\nf,60,7,gbp").assign(product="term"))
    assert book.table["benefit"].sum() == 12


def test_na_in_a_book_is_a_blank():
    rows = "sex,age,benefit,product,life_id,spouse_sex,frequency\nf,60,5,annuity,NA,NA,NA\n,,5,,,,"
    table = mp.read_policies(frame(rows), assume={"frequency": 12}).table
    assert table[["life_id", "frequency"]].to_numpy().tolist() == [["", 12]]
    book = frame("sex,age,benefit,premium\nf,60,5,NA\nf,60,5,-").assign(product="term")
    assert mp.read_policies(book, assume={"premium": 2}).table["premium"].tolist() == [2, 0]
    with pytest.raises(mp.DataError, match="age is missing"):
        births("NA")


@pytest.mark.parametrize(
    "rows",
    [
        "sex,age,benefit,currency\nf,60,5,GBP\nf,60,7,USD",
        "sex,age,benefit,monthly_benefit\nf,60,12,1",
        "sex,age,benefit,bonus\nf,60,12,1",
        "sex,age,benefit,id\nf,60,5,A\nf,60,7,A",
        "sex,age_at_entry,benefit,term\nf,60,12,10",
        "sex,age,benefit,policy_term\nf,60,12,10",
        "sex,age,benefit,end_date\nf,60,12,open",
        "sex,age,benefit,status\nf,60,12,IF",
    ],
)
def test_an_errors_advice_reads_the_book(rows):
    book = frame(rows).assign(product="term")
    *_, advice = remedies(lambda: mp.read_policies(book))
    assert mp.read_policies(book, **advice).table["benefit"].sum() == 12


def test_the_century_is_a_flag_too(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text("product,sex,benefit,birth_date\nterm,f,1,14-Mar-24")
    with pytest.raises(mp.DataError) as caught:
        BookReading().read_policies(path)
    assert "--century birth_date=1924" in in_flags(caught.value)
    book = BookReading(century=["birth_date=1924"]).read_policies(path)
    assert book.table["birth_date"].dt.year.item() == 1924
