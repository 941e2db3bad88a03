"""A known table, written in random layouts under headers that the code has never seen. All is made up."""

import csv
import io
import string

import numpy as np
import pandas as pd
import pytest
import xlwt

import mortality_ppl as mp
from mortality_ppl.cli.data_options import Reading
from mortality_ppl.notes import Option

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.DataWarning")

SEXES = [("Females", "Males"), ("F", "M"), ("Donne", "Uomini"), ("kobiety", "mężczyźni"), ("女", "男")]
AGES = [
    ("{}-{}", "{}+"),
    ("{} to {} years", "{} years and over"),
    ("{} – {} lat", "{} lat i więcej"),
    ("{}～{}歳", "{}歳以上"),
    ("da {} a {} anni", "{} anni e oltre"),
]


def word(rng):
    return "".join(rng.choice(list(string.ascii_lowercase), rng.integers(6, 11))).title()


def known_table(rng):
    years = 1995 + rng.integers(25) + np.arange(rng.integers(1, 5))
    step = rng.choice([1, 5])
    ages = rng.choice([50, 60]) + step * np.arange(rng.integers(4, 8))
    causes = ["Cancers", "Heart diseases", "Rest"] if rng.random() < 0.4 else ["all"]
    axes = {"year": years, "sex": ["female", "male"], "age": ages, "cause": causes}
    cells = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    exposure = 10 ** rng.uniform(3, 6)
    rate = 0.004 * np.exp(0.09 * (cells["age"] - 50)) / len(causes)
    return cells.assign(deaths=1 + rng.poisson(exposure * rate), exposure=round(exposure)), step


def as_labelled(rng, cells, step):
    """With the labels of some language, and perhaps a total under a word of its own."""
    span, top = AGES[rng.integers(len(AGES))]
    ages = {x: span.format(x, x + 4) if step == 5 else str(x) for x in cells["age"]}
    ages[cells["age"].max()] = top.format(cells["age"].max()) if step == 5 else f"{cells['age'].max()}+"
    sexes = dict(zip(("female", "male"), SEXES[rng.integers(len(SEXES))], strict=True))
    years = {x: f"{x}*" if x == cells["year"].max() and rng.random() < 0.2 else str(x) for x in cells["year"]}
    table = cells.assign(
        **{k: cells[k].map(x) for k, x in {"year": years, "sex": sexes, "age": ages}.items()}
    )
    dims = ["year", "sex", "age", *(["cause"] if cells["cause"].nunique() > 1 else [])]
    table = table[[*dims, "deaths"]]
    for dim in (x for x in ("sex", "age") if rng.random() < 0.3):
        total = table.assign(**{dim: word(rng) if rng.random() < 0.5 else "Total"})
        parts = [table, total.groupby(dims, as_index=False, sort=False).sum()]
        table = pd.concat(parts[:: rng.choice([1, -1])])
    return table, dims


def laid_out(rng, table, dims):
    """Rows of cells: a title, any number of header rows and label columns, and a footer."""
    title = [[f"{word(rng)} {word(rng)}"]] if rng.random() < 0.6 else []
    if table["year"].nunique() == 1 and rng.random() < 0.5:
        title, dims = [[f"{word(rng)}, {word(rng)}, {table['year'].iloc[0][:4]}"]], dims[1:]
    dims = rng.permutation(dims).tolist()
    down, across = dims[: (split := rng.integers(1, len(dims) + 1))], dims[split:]
    order = {dim: table[dim].unique() for dim in dims}
    rows = pd.MultiIndex.from_product([order[x] for x in down]).tolist()
    columns = pd.MultiIndex.from_product([order[x] for x in across]).tolist() if across else [()]
    deaths = table.set_index(dims)["deaths"].to_dict()

    def sparse(labels):
        return [
            [x if i == 0 or a[: k + 1] != labels[i - 1][: k + 1] else "" for k, x in enumerate(a)]
            for i, a in enumerate(labels)
        ]

    head = [list(x) for x in zip(*(sparse(columns) if rng.random() < 0.5 else columns), strict=True)]
    if set(across) == {"year", "sex"} and rng.random() < 0.5:
        head = [[" ".join([*x, "Deaths"]) for x in columns]]
    head = [[""] * len(down) + x for x in head or [[word(rng)]]]
    if rng.random() < 0.7:
        head[-1][: len(down)] = [word(rng) for _ in down]
    labels = sparse(rows) if rng.random() < 0.5 else rows
    body = [[*own, *(deaths[row + x] for x in columns)] for own, row in zip(labels, rows, strict=True)]
    footer = [[], [f"{word(rng)}: {word(rng)}"], [f"1) {word(rng)} 3 May 2023"]] if rng.random() < 0.5 else []
    return [*title, *[[]] * rng.integers(2), *head, *body, *footer]


def save(rng, rows, path):
    if rng.random() < 0.25:
        sheet = (book := xlwt.Workbook()).add_sheet(word(rng))
        margin = rng.integers(3)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, int(j + margin), int(cell) if str(cell).isdigit() else cell)
        return book.save(path)
    text = io.StringIO()
    csv.writer(text, delimiter=rng.choice(list(",;\t|")), quoting=int(rng.integers(2))).writerows(rows)
    return path.write_bytes(text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))


def is_read(seed, path):
    rng = np.random.default_rng(seed)
    cells, step = known_table(rng)
    save(rng, laid_out(rng, *as_labelled(rng, cells, step)), path)
    lived = cells.drop_duplicates(["year", "sex", "age"])[["year", "sex", "age", "exposure"]]
    ages = [f"{x}+" if x == cells["age"].max() else f"{x}-{x + step - 1}" for x in lived["age"]]
    try:
        data = mp.read_data(path, lived.assign(age=ages))
    except mp.DataError:
        return False
    found = data.deaths.to_dataframe().reset_index()[["year", "sex", "age", "cause", "deaths"]]
    assert found.values.tolist() == cells.drop(columns="exposure").values.tolist(), seed
    return True


def test_any_layout_gives_the_same_numbers_or_a_refusal(tmp_path):
    assert np.mean([is_read(seed, tmp_path / "table") for seed in range(80)]) >= 0.95


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / f"{len(list(tmp_path.iterdir()))}.csv").write_text(text, encoding="utf-8")
        return path

    return save


LIVED = pd.DataFrame(
    [(year, sex, age, 5000) for year in (2020, 2021) for sex in "fm" for age in ("70-74", "75+")],
    columns=["year", "sex", "age", "exposure"],
)


@pytest.mark.parametrize(
    "text",
    [
        "Age,2020,,2020\n,Women,,Men\n70-74,50,p,70\n75+,200,,260",
        "Deaths in 2020\nWomen\nAge,n\n70-74,50\n75+,200\nMen\nAge,n\n70-74,70\n75+,260",
        "Ages,2020\nFemales\n70-74,50\n75+,200\nMales\n70-74,70\n75+,260",
        "Group,2020 (p)\nWomen 70-74,50\nWomen 75+,200\nMen 70-74,70\nMen 75+,260",
        "Year,F_70-74,F_75+,M_70-74,M_75+\n2020,50,200,70,260",
        "Women,,,Men,\nage,2020,,age,2020\n70-74,50,,70-74,70\n75+,200,,75+,260",
        "Deaths, Atlantis, 2020\nKind;Who;70\xad74;75+;All\nx;Women;50;200;250\nx;Men;70;260;330",
        "SEX: Sex,AGE: Age,TIME,OBS_VALUE\n2: Females,A70: 70-74,2020,50\n2: Females,A75: 75+,2020,200\n"
        "1: Males,A70: 70-74,2020,70\n1: Males,A75: 75+,2020,260",
        "SEX,Sex,Age,2020\n2,Female,[70-74],50\n2,Female,[75+],200\n1,Male,[70-74],70\n1,Male,[75+],260",
        "Year,Sex,70-74,75+\n2020 [note 3],Females(a),50,200\n2020 [note 3],Males,70,260",
        '"sex" "age" "X2020"\n"1" "f" "70-74" 50\n"2" "f" "75+" 200\n"3" "m" "70-74" 70\n"4" "m" "75+" 260',
        "Deaths\nsex:,Female\nAge,2020\n70-74,50\n75+,200\nDeaths\nsex:,Male\nAge,2020\n70-74,70\n75+,260",
        "Year,Sex,70+,70-74,75+\n2020,f,250,50,200\n2020,m,330,70,260",
        "2020,2019,age,sex\n50,9,70-74,f\n200,9,75+,f\n70,9,70-74,m\n260,9,75+,m",
        '"REF","Group","Who","ID","VALUE","DECIMALS"\n'
        + "\n".join(
            f"2020,{x},7,{n},0" for x, n in {"70-74,F": 50, "75+,F": 200, "70-74,M": 70, "75+,M": 260}.items()
        ),
    ],
)
def test_layouts_that_agencies_use(saved, text):
    assert mp.read_data(saved(text), LIVED).deaths.values.ravel().tolist() == [50, 200, 70, 260]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("Deaths, revised 3 May 2020\nAge,Women,Men\n70-74,50,70\n75+,200,260", "found no year"),
        ("Deaths (2020 boundaries)\nAge,Women,Men\n70-74,50,70\n75+,200,260", "found no year"),
        ("Source Year,Period,Sex,Age,Value\n2021,2020,f,70-74,50\n2021,2020,f,75+,200", "two columns hold"),
        ("Age,2020\n65-69,30\n70-74,50\n75+,not yet known", "not a number"),
        ("Year,Sex,70-74,75+\n2020/21,f,50,200", "twelve months"),
        ("Women\nAge,2020,2021\n65-69,9,9\n70-74,50,51\n*75 and over,200,201", "age is not a label"),
        ("Women\n\nAge 2020 2021\n60-64 8 8\n65-69 9 9\n70-74 51\n75+ 200 201", "a number is missing"),
        ("Year,Sex,70+,70-74,75+\n2020,f,240,50,200", "overlaps"),
        ("sex,age,2020\nfemale.,70-74,5\nfemale,75+,200\nmale,70-74,70\nmale,75+,260", "must be female or"),
    ],
)
def test_what_could_be_misread_is_refused(saved, text, problem):
    with pytest.raises(mp.DataError, match=problem):
        mp.read_data(saved(text), LIVED)


def test_words_that_go_with_one_age_are_part_of_it(saved):
    text = "Rok,kobiety 70-74,kobiety 75-79,kobiety 80 i więcej\n2020,50,80,120"
    assert mp.read_data(saved(text), LIVED).deaths.values.ravel().tolist() == [50, 200]


def test_codes_of_age_groups_are_not_taken_for_ages():
    cells = pd.DataFrame({"year": 2020, "sex": "f", "age": range(1, 19), "exposure": 9000})
    with pytest.raises(mp.DataError, match="may be codes"):
        mp.read_data(cells.assign(deaths=np.geomspace(2, 1400, 18).round()))


def test_the_first_advice_for_a_point_in_counts_keeps_them_whole(saved):
    with pytest.raises(mp.DataError, match=r"Pass decimal=',' or(?s:.*)deaths 1,250 in"):
        mp.read_data(saved("Year;Sex;70-74;75+\n2020;f;50;1.200"), LIVED)


@pytest.mark.parametrize(("name", "remark"), [("Wmn", None), ("T2", "see note")])
def test_a_sheet_with_the_same_ages_is_not_passed_over(tmp_path, name, remark):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        for sheet, cell in (("Men", None), (name, remark)):
            rows = [["Age", 2020, None], ["70-74", 50, cell], ["75+", 200, None]]
            pd.DataFrame(rows).to_excel(writer, sheet_name=sheet, header=False, index=False)
    with pytest.raises(mp.DataError, match=name):
        mp.read_data(path, LIVED)


def test_the_shell_names_a_sheet_for_each_sex():
    assert Reading(sheet=["male=T4", "female=T5"]).arguments() == {"sheet": {"male": "T4", "female": "T5"}}
    assert Reading(sheet=["T4"]).arguments() == {"sheet": "T4"}


def test_a_dash_is_none_where_the_total_shows_it(saved):
    text = "year,sex,70-74,75+,Total\n2020,f,--,200,{}\n2020,m,70,260,330"
    assert mp.read_data(saved(text.format(200)), LIVED).deaths.values.ravel().tolist() == [0, 200, 70, 260]
    with pytest.raises(mp.DataError, match="a dash may mean"):
        mp.read_data(saved(text.format(204)), LIVED)


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_a_sheet_for_each_sex_by_its_title_or_by_the_option(tmp_path, suffix):
    def write(*titles):
        with pd.ExcelWriter(path := tmp_path / f"book.{suffix}") as writer:
            pd.DataFrame([["About these tables"]]).to_excel(
                writer, sheet_name="Notes", header=False, index=False
            )
            for i, title in enumerate(titles):
                rows = [
                    [title, None, None],
                    ["Age", 2021, 2020],
                    ["70-74", 51 + i, 50 + i],
                    ["75+", 201, 200],
                ]
                pd.DataFrame(rows).to_excel(writer, sheet_name=f"T{i}", header=False, index=False)
        return path

    titled = mp.read_data(write("Female deaths", "Male deaths"), LIVED)
    assert titled.deaths.sel(year=2020, age=70).values.ravel().tolist() == [50, 51]
    with pytest.raises(mp.DataError, match="choose one of its sheets"):
        mp.read_data(write("One", "Two"), LIVED)
    assert mp.read_data(write("One", "Two"), LIVED, sheet={"female": "T0", "male": "T1"}).equals(titled)
    with pytest.raises(mp.DataError, match="has another sex"):
        mp.read_data(write("Female deaths", "Male deaths"), LIVED, sheet={"female": "T1", "male": "T0"})


def test_one_error_lists_every_doubt_and_one_call_settles_them(saved):
    rows = "2020;B;80;1,250;40000\n2020;B;85;3,500;30000\n2020;A;80;1,900;30000\n2020;A;85;2,000;10000"
    path = saved(f"Rok;Pohlavi;Vek;Zemreli;Population\n{rows}")
    with pytest.raises(mp.DataError, match=r"There are 3 doubts(?s:.*)deaths 8,650 in") as raised:
        mp.read_data(path)
    call = {x.name: x.value for x in raised.value.args[0].parts if isinstance(x, Option)}
    data = mp.read_data(path, **{name: call[name] for name in ("recode", "decimal")})
    assert data.age_labels == ["80-84", "85+"]
    # The advice takes the older lives for the women, whatever their labels' order.
    assert data.deaths.sel(sex="female").values.ravel().tolist() == [1250, 3500]


def test_deaths_and_population_are_told_apart_by_their_numbers(saved):
    data = mp.read_data(saved("Rok,Kdo,Vek,Stav,Zemreli\n2020,ženy,70-74,9000,150\n2020,ženy,75+,5000,400"))
    assert (data.deaths.values.ravel().tolist(), data.exposure.values.ravel().tolist()) == (
        [150, 400],
        [9000, 5000],
    )


@pytest.mark.parametrize(
    ("deaths", "sex", "pooled", "exposure"),
    [
        ("2020,Persons,70-74,120\n2020,Persons,75+,460", "total", 1, 10_000),
        ("2020-2021,f,70-74,120\n2020-2021,f,75+,460", "female", 2, 10_000),
        ("2020-2021,Both sexes,70-74,120\n2020-2021,Both sexes,75+,460", "total", 2, 20_000),
    ],
)
def test_persons_and_pooled_years_take_all_their_exposure(saved, deaths, sex, pooled, exposure):
    data = mp.read_data(saved(f"year,sex,age,deaths\n{deaths}"), LIVED)
    assert (data.deaths["sex"].item(), data.pooled) == (sex, pooled)
    assert data.exposure.values.ravel().tolist() == [exposure] * 2


@pytest.mark.parametrize(
    ("text", "age", "q"),
    [
        ("age,qx,comment\n70,0.02\n71,0.03,smoothed", 70, 0.02),
        ("age,0,1,2+\n70,0.02,0.025,0.03\n71,0.022,0.027,0.033", 70, 0.02),
        ("Alter,Geschlecht,qx\n70,M,0.02\n70,F,0.01\n70,U,0.015", 70, 0.02),
        (
            "Sesso,Età,Probabilità (per mille)\nMaschi,70,20\nMaschi,71,22\nFemmine,70,9\nFemmine,71,10",
            70,
            0.02,
        ),
        ("Age,qx_Male (%),qx_Female (%)\n0,3,2\n1,0.8,0.5\n5,0.3,0.2\n10,100,100", 0, 0.03),
        ("Vek,Zijici,Zemreli\n0,100000,2000\n1,98000,490\n2,97510,200\n3,97310,100", 0, 0.02),
    ],
)
def test_life_tables_follow_the_same_rules(saved, text, age, q):
    assert mp.read_life_table(saved(text)).sel(sex="male", age=age).values.flat[0] == pytest.approx(q)


def test_bare_ages_in_steps_are_groups_of_a_life_table(saved):
    q = mp.read_life_table(saved("age,mx\n60,0.01\n65,0.02\n70,0.03")).sel(sex="male").values.reshape(3, 5)
    assert (1 - q).prod(axis=1) == pytest.approx(np.exp(-5 * np.array([0.01, 0.02, 0.03])))
    with pytest.raises(mp.DataError, match="may hold all older lives"):
        mp.read_life_table(saved("age,mx\n75,0.04\n80,0.07\n85,0.16"))


def test_a_curve_across_is_read_and_par_yields_are_refused(saved):
    assert mp.read_curve(saved("Date,6M,1Y,10Y\n2024-12-31,2%,2.5%,3%")).to_dict() == {
        0.5: 0.02,
        1: 0.025,
        10: 0.03,
    }
    with pytest.raises(mp.DataError, match="par yields"):
        mp.read_curve(saved("Date,3 Mo,1 Yr\n12/31/2024,4.3,4.2"))
