"""A life table is read as it describes itself. All numbers are made up."""

import re
import shlex

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.data.readers.long_term import read_long_term_rates
from mortality_ppl.notes import Option

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.DataWarning")

BASE = pd.DataFrame({"sex": "female", "age": [70, 71], "q": [0.02, 0.03]})
PLAIN = {70: 0.02, 71: 0.03}


def row(values):
    return "<Axis>" + "".join(f'<Y t=" {t}">{value}</Y>' for t, value in values.items()) + "</Axis>"


def part(values, second=None, description=""):
    axes = "".join(f"<AxisDef><AxisName>{name}</AxisName></AxisDef>" for name in ("Age", second) if name)
    body = row(values)
    if isinstance(next(iter(values.values())), dict):
        body = "".join(f'<Axis t="{age}">{row(own)}</Axis>' for age, own in values.items())
    facts = f"<MetaData><TableDescription>{description}</TableDescription>{axes}</MetaData>"
    return f"<Table>{facts}<Values>{body}</Values></Table>"


def xtbml(*parts, name="A table", content="Annuitant Mortality"):
    facts = f"<ContentType>{content}</ContentType><TableName>{name}</TableName>"
    return f"<XTbML><ContentClassification>{facts}</ContentClassification>{''.join(parts)}</XTbML>"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        """Text, or a workbook's rows by sheet."""
        path = tmp_path / str(len(list(tmp_path.iterdir())))
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
            return path
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in content.items():
            sheet = book.create_sheet(name)
            for cells in rows:
                sheet.append(cells)
        book.save(path)
        return path

    return save


def at(table, **labels):
    return pytest.approx(table.sel(labels).values.ravel().tolist())


def said(table):
    return " ".join(table.attrs.get("notes", ()))


@pytest.mark.parametrize(
    ("title", "sexes"),
    [
        ("Table No. 9 Males", ["male"]),
        ("Table No. 9 Females", ["female"]),
        ("Tabla de mortalidad - Mujeres", ["female"]),
        ("Table D (60% Male Blend)", ["female", "male"]),
        ("Isle of Man", ["female", "male"]),
    ],
)
def test_a_title_gives_the_sex(saved, title, sexes):
    for content in (xtbml(part(PLAIN), name=title), f"{title}\nage,qx\n70,0.02\n71,0.03"):
        table = mp.read_life_table(saved(content))
        assert table["sex"].values.tolist() == sexes
        assert ("serve women and men" in said(table)) == (len(sexes) == 2)


@pytest.mark.parametrize("content", ["Termination Voluntary", "Selection Factors", "Claim Incidence", "ADB"])
def test_other_content_is_refused_by_its_name(saved, content):
    with pytest.raises(mp.DataError, match=f"ContentType is '{content}'"):
        mp.read_life_table(saved(xtbml(part(PLAIN), content=content)))


@pytest.mark.parametrize(
    "content", [xtbml(part(PLAIN), name="Remarriage Table"), "Lapse rates\nage,rate\n70,0.1\n71,0.1"]
)
def test_a_title_of_other_content_is_refused(saved, content):
    with pytest.raises(mp.DataError, match="title speaks of"):
        mp.read_life_table(saved(content))


@pytest.mark.parametrize(
    "content",
    [
        "age,q (%)\n30,0.05\n31,0.06",
        "age,qx (‰)\n30,0.5\n31,0.6",
        "age,1000qx\n30,0.5\n31,0.6",
        "age,qx per 1000\n30,0.5\n31,0.6",
        "age,qx_per_mille\n30,0.5\n31,0.6",
        "age,male (in %)\n30,0.05\n31,0.06",
        "age,q (%)\n30,0.05%\n31,0.06%",
        "Deaths per 100 000\nage,q\n30,50\n31,60",
        "At 3% interest\nage,q\n30,0.0005\n31,0.0006",
        "Per 100 000 born\nage,qx,lx,Lx\n30,0.0005,90000,1\n31,0.0006,89955,1",
    ],
)
def test_a_stated_unit_is_applied(saved, content):
    assert at(mp.read_life_table(saved(content)), sex="male") == [0.0005, 0.0006]


def test_a_unit_is_read_from_a_chosen_header():
    frame = pd.DataFrame({"age": [30, 31], "Risiko in Promille": [0.5, 0.6]})
    assert at(mp.read_life_table(frame, columns={"q": "Risiko in Promille"}), sex="male") == [0.0005, 0.0006]


@pytest.mark.parametrize(
    ("scale", "options", "factor", "words"),
    [
        (xtbml(part({70: -0.03}), content="Projection Scale"), {}, 0.97, "read as falls"),
        (xtbml(part({70: -0.03}), content="Projection Scale"), {"improvement_sign": "positive"}, 1.03, ""),
        ("age,rate\n70,-0.03", {"improvement_sign": "positive"}, 1.03, ""),
        ("age,rate\n70,-0.03", {"improvement_sign": "negative"}, 0.97, ""),
        ("age,mi,gender\n70,0.03,Female", {}, 0.97, ""),
        ("age,improvement (%)\n70,0.3", {}, 0.997, ""),
        ("age,trend in %\n65-74,0.3", {}, 0.997, ""),
    ],
)
def test_a_scale_has_its_own_sign_unit_and_header(saved, scale, options, factor, words):
    table = mp.read_life_table(BASE, improvement=saved(scale), base_year=2020, **options)
    assert at(table, year=2025, age=70) == [0.02 * factor**5]
    assert words in said(table)


def test_a_title_gives_the_base_year(saved):
    path = saved("Men (base year 2012)\nage,q\n70,0.02\n71,0.03")
    assert at(mp.read_life_table(path, improvement=0.1), year=2014, age=70) == [0.02 * 0.81]
    with pytest.raises(mp.DataError, match=r"are for 2012, not 2020.*base_year=2012"):
        mp.read_life_table(path, improvement=0.1, base_year=2020)


def test_a_sign_or_a_year_basis_in_doubt_is_refused(saved):
    with pytest.raises(mp.DataError, match=r"improvement_sign='negative'.*improvement_sign='positive'"):
        mp.read_life_table(BASE, improvement=saved("age,rate\n70,-0.03"), base_year=2020)
    path = saved("Period and cohort rates\nage,1950,1951\n70,0.02,0.01\n71,0.04,0.03")
    assert at(followed(path), sex="male", year=1950) == [0.02, 0.04]


def test_a_select_table_by_age_last_birthday_is_converted_within_each_duration(saved):
    def q(age, duration):
        return 1 - np.exp(-(0.01 + 0.002 * (age - 60)) * (0.5, 0.8, 1)[duration])

    # Those aged x last birthday are x + ½ on average.
    rows = [",".join(map(str, [x, *(q(x + 0.5 + d, d) for d in range(3))])) for x in range(60, 68)]
    text = "\n".join(["Age last birthday", "issue age,Duration 0,Duration 1,Ultimate", *rows])
    table = mp.read_life_table(saved(text))
    for duration in range(3):
        ages = np.arange(61, 68) + duration
        assert at(table, sex="male", age=ages, duration=duration) == q(ages, duration).tolist()


def test_an_ultimate_table_by_age_at_entry(saved):
    select = {age: {d + 1: (age + d) / 1e4 for d in range(6)} for age in (30, 31)}
    table = mp.read_life_table(saved(xtbml(part(select, "Duration"), part({30: 0.0036, 31: 0.0037}))))
    assert at(table, sex="male", duration=6, age=[36, 37]) == [0.0036, 0.0037]


@pytest.mark.parametrize(("description", "second"), [("", 0.012), ("values of q[x-t]+t", 0.013)])
def test_an_ultimate_table_with_an_axis_of_duration(saved, description, second):
    select = part({60: {1: 0.01, 2: 0.012}, 61: {1: 0.011, 2: 0.013}}, "Duration", description)
    table = mp.read_life_table(saved(xtbml(select, part({62: 0.02, 63: 0.03}, "Duration"))))
    assert [table.sel(sex="male", age=60 + d, duration=d).item() for d in range(3)] == [0.01, second, 0.02]


def test_survivors_by_year_of_birth(saved):
    alive = {70: {1950: 0.8, 1951: 1}, 71: {1950: 0.76, 1951: 0.96}, 72: {1950: 0.684, 1951: 0.8832}}
    table = mp.read_life_table(saved(xtbml(part(alive, "Year"), name="Generation Table for Men")))
    assert at(table, year=2021) == [0.04, 0.1]
    assert at(table, year=2022) == [0.04, 0.08]


@pytest.mark.parametrize(
    ("top", "options", "expected"),
    [("", {}, 1950), ("", {"year_basis": "birth"}, 2020), ("By year of birth\n", {}, 2020)],
)
def test_years_are_calendar_years_or_years_of_birth(saved, top, options, expected):
    table = mp.read_life_table(saved(f"{top}age,1950,1951\n70,0.02,0.01\n71,0.04,0.03"), **options)
    assert at(table, sex="male", year=expected, age=70) == [0.02]
    assert "year_basis" in said(table)


@pytest.mark.parametrize(("basis", "shift"), [("last", 0.5), ("next", -0.5), ("reached", -0.5)])
def test_ages_are_converted_to_exact_ones(basis, shift):
    def q(age):
        return 1 - np.exp(-(0.01 + 0.002 * (age - 60)))

    ages = np.arange(60, 65)
    table = mp.read_life_table(pd.DataFrame({"age": ages, "q": q(ages + shift)}), convert_ages=basis)
    assert at(table, sex="male", age=[61, 62, 63]) == q(ages[1:4]).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "Land, Females\n\nYear Age mx qx\n2020 60-64 0 0.1\n2020 65-69 0 0.2\n2020 70+ 0 1",
        "age,nqx\n60,0.1\n65,0.2\n70,1",
        "age,lx\n60,1000\n65,900\n70,720",
        "age,qx,lx\n60-64,0.1,1000\n65-69,0.2,900\n70+,1,720",
        f"age,m\n60-64,{-np.log(0.9) / 5}\n65-69,{-np.log(0.8) / 5}",
        xtbml(part({59: 0.01}), part({60: 0.1, 65: 0.2, 70: 1}), name="Abridged Life Table"),
    ],
)
def test_an_abridged_table_keeps_each_groups_survival(saved, content):
    q = mp.read_life_table(saved(content)).sel(sex="female", age=range(60, 70)).values.ravel()
    assert (1 - q).reshape(2, 5).prod(axis=1) == pytest.approx([0.9, 0.8])
    assert (np.diff(q) > 0).all()


def test_a_table_with_commutation_columns(saved):
    text = "Functions at 2.5 percent interest\nMales\n,,,o,,\nYear,x,q(x),l(x),L(x),d(x),D(x),M(x)\n"
    text += "".join(
        f"{year},{age},0.0{year % 10}{age},9,8,7,6,5\n" for year in (2011, 2012) for age in (7, 8)
    )
    table = mp.read_life_table(saved(text))
    assert table["sex"].values.tolist() == ["male"]
    assert at(table, year=2012) == [0.027, 0.028]


def long_table(measures, places=("North",)):
    lines = ["REF_DATE,GEO,DGUID,Age group,Sex,Element,VECTOR,VALUE"]
    for code, place in enumerate(places):
        for sex in ("Both sexes", "Females"):
            for measure, values in measures.items():
                for age, value in zip(("70 years", "71 years", "72 years and over"), values, strict=True):
                    lines.append(f"2020/2022,{place},{code},{age},{sex},{measure},v{len(lines)},{value}")
    return "\n".join(lines)


ALIVE = {"Number of survivors at age x (lx)": (1000, 980, 950.6), "Years lived (Lx)": (9, 5, 1)}
DYING = {
    "Death probability (qx)": (0.02, 0.03, 1),
    "Margin of error of the probability (m.e.(qx))": (0, 0, 0),
}


@pytest.mark.parametrize("measures", [ALIVE, ALIVE | DYING])
def test_a_long_table_with_a_column_of_measures(saved, measures):
    assert at(mp.read_life_table(saved(long_table(measures))), age=[70, 71]) == [0.02, 0.03]


def test_ages_across_on_a_sheet_for_each_sex(saved):
    def sheet(title, first):
        header = [[None, "Âge atteint dans l'année"], ["Année", "70 ans", "71 ans"]]
        return [[title], *header, [2010, 1, 1], [2011, first, 3000], ["Champ : inventé"]]

    title = "Quotients de mortalité pour 100 000 survivants - Sexe "
    sheets = {"a": sheet(title + "masculin", 2500), "b": sheet(title + "féminin", 2000)}
    path = saved(sheets | {"c": sheet("Survivants - Sexe féminin", 9000)})
    assert at(mp.read_life_table(path, convert_ages="exact"), year=2011, age=70) == [0.02, 0.025]
    table = mp.read_life_table(path)
    assert at(table, year=2011, age=70) == [1 - (0.98 * 0.97) ** 0.5, 1 - (0.975 * 0.97) ** 0.5]
    assert "age reached in the year" in said(table)


def test_zeros_after_the_last_rate_make_nobody_immortal():
    table = mp.read_life_table(pd.DataFrame({"age": range(99, 103), "q": [0.4, 0.5, 0, 0]}))
    assert at(table, sex="male") == [0.4, 0.5]


@pytest.mark.parametrize(
    ("first_age", "q", "words"),
    [(20, 0.5, "under age 40"), (85, 0.0002, "over age 85"), (60, 0.99, "surviving")],
)
def test_implausible_rates_are_refused_until_their_unit_is_given(first_age, q, words):
    rows = pd.DataFrame({"age": first_age + np.arange(12), "q": q * np.linspace(0.95, 1, 12)})
    with pytest.raises(mp.DataError, match=f"{words}.*per="):
        mp.read_life_table(rows)
    assert at(mp.read_life_table(rows, per=1), sex="male") == rows["q"].tolist()


UNSETTLED = [
    "age,q\n70,20\n71,30",
    long_table(DYING, ("North", "South")),
    "age,region,q\n70,a,0.02\n71,a,0.03\n70,b,0.5\n71,b,0.5",
    xtbml(part(PLAIN, description="Alike"), part({70: 0.5, 71: 0.5}, description="Alike")),
    xtbml(part({60: {1: 0.1, 2: 0.1}, 65: {1: 0.1, 2: 0.1}}, "Duration"), part(PLAIN)),
]


def followed(path):
    """The table, by the first option that its error names."""
    with pytest.raises(mp.DataError) as error:
        mp.read_life_table(path)
    option = next(part for part in error.value.args[0].parts if isinstance(part, Option))
    return mp.read_life_table(path, **{option.name: option.value})


@pytest.mark.parametrize("content", UNSETTLED)
def test_an_errors_advice_reads_the_file(saved, content):
    assert at(followed(saved(content)), sex="female", age=[70, 71]) == [0.02, 0.03]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("Rates per 1000\nage,q\n30,0.5\n31,0.6", 0.0005),
        ({"t": [["age", "q (%)"], [30, 0.5], [31, 0.6]]}, 0.005),
        ("age,q\n30-31,0.19", 0.1),
    ],
)
def test_a_doubtful_number_is_asked_about(saved, content, expected):
    assert at(followed(saved(content)), sex="male", age=30) == [expected]


@pytest.mark.parametrize(
    "content",
    [
        "age,q\n70,20\n71,30\n72,1000",
        UNSETTLED[1],
        "age,region,q\n70,a,0.02\n71,a,1\n70,b,0.5\n71,b,1",
        xtbml(part({70: 0.02, 71: 1}, description="Alike"), part({70: 0.5, 71: 1}, description="Alike")),
    ],
)
def test_the_advice_can_be_followed_in_the_shell(saved, content):
    command = ["life-table", str(saved(content)), "--year", "2025"]
    refused = CliRunner().invoke(app, command)
    advice = re.search(r"as in (.*?)\. With the first", " ".join(refused.output.split()))[1]
    assert refused.exit_code
    assert CliRunner().invoke(app, [*command, *shlex.split(advice)]).exit_code == 0


def test_long_term_rates_in_per_cent():
    rates = read_long_term_rates(pd.DataFrame({"age": [60, 90], "rate (%)": [1.5, 0.05]}))
    assert rates.tolist() == pytest.approx([0.015, 0.0005])
