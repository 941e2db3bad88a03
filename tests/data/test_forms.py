"""One made-up table, in the forms in which people save it."""

import contextlib
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mortality_ppl as mp
from mortality_ppl.data.tables import sources as containers

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.DataWarning")

AGES = ["0", "1-4", "5-84", "85+"]
CELLS = pd.MultiIndex.from_product([[2000, 2001], ["female", "male"], AGES], names=["year", "sex", "age"])
TABLE = CELLS.to_frame(index=False).assign(
    deaths=1000.5 + 7 * np.arange(16), exposure=1_200_000 + 1000 * np.arange(16)
)
DEATHS, EXPOSURE = TABLE.drop(columns="exposure"), TABLE.drop(columns="deaths")
TEXT = TABLE.to_csv(index=False)
BOOK = pd.DataFrame(
    {"sex": ["female", "male"], "age": [40, 50], "benefit": [1_250_000.5, 2000.25], "product": "term"}
)
CURVE = pd.DataFrame({"maturity": [1, 2], "rate": [-0.0025, 0.0125]})


def check(data):
    assert data.age_labels == AGES
    np.testing.assert_array_equal(data.deaths.sum("cause").values.ravel(), TABLE["deaths"])
    np.testing.assert_array_equal(data.exposure.values.ravel(), TABLE["exposure"])


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("forms") / "table"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def excel(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO()) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return buffer.getvalue()


def grouped(frame, thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return frame.assign(
        **{
            c: [f"{x:,}".translate(marks) for x in frame[c]]
            for c in ("deaths", "exposure", "benefit", "rate")
            if c in frame
        }
    )


FORMS = {
    "bom": lambda f: f.to_csv(index=False).encode("utf-8-sig"),
    "utf-16": lambda f: f.to_csv(index=False, sep="\t").encode("utf-16"),
    "code page": lambda f: ("Décès – 2001\r\n" + f.to_csv(index=False, lineterminator="\r\n")).encode(
        "cp1252"
    ),
    "decimal commas": lambda f: f.to_csv(index=False, sep=";", decimal=","),
    "sep line": lambda f: "sep=;\n" + grouped(f, ".", ",").to_csv(index=False, sep=";"),
    "thousands": lambda f: grouped(f, ",", ".").to_csv(index=False),
    "spaces": lambda f: grouped(f, "\u202f", ",").to_csv(index=False, sep=";"),
    "title and footnote": lambda f: f"Table 1, made up\n\n{f.to_csv(index=False)}\nSource: made up\n",
    "blank rows": lambda f: f.to_csv(index=False).replace("\n", ",\n\n,,\n"),
    "upper case": lambda f: f.to_csv(index=False).upper(),
    "headers": lambda f: f.rename(columns={"sex": "Gender", "exposure": "Population"}).to_csv(index=False),
    "sexes": lambda f: f.replace({"male": "Men", "female": "Females"}).to_csv(index=False),
    "excel": lambda f: excel(Notes=pd.DataFrame({"About": ["made up"]}), Data=f),
    "parquet": lambda f: f.to_parquet(),
    "gzip": lambda f: gzip.compress(f.to_csv(index=False).encode()),
    "zip": lambda f: zipped(f.to_csv(index=False)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_every_kind_of_table(save, form):
    check(mp.read_data(save(FORMS[form](TABLE.sample(frac=1, random_state=1)))))
    assert mp.read_policies(save(FORMS[form](BOOK))).table[list(BOOK)].values.tolist() == BOOK.values.tolist()
    assert mp.read_curve(save(FORMS[form](CURVE))).tolist() == CURVE["rate"].tolist()


@pytest.mark.parametrize(
    "labels",
    [
        ["< 1 year", "1 to 4 years", "5–84", "85 and over"],
        ["Under 1", "01-04", "5 - 84 years", "85 years or older"],
        ["Y_LT1", "Y1-4", "Y5-84", "Y_GE85"],
        ["[0, 1)", "[1, 5)", "[5, 85)", "≥85"],
    ],
)
def test_age_labels(labels):
    check(mp.read_data(TABLE.replace({"age": dict(zip(AGES, labels, strict=True))})))


def test_shapes(save):
    data = mp.read_csv(DEATHS, EXPOSURE)
    check(mp.read_data(data.to_dataset()))
    check(mp.read_data(data.deaths, data.exposure))
    check(mp.read_data(TABLE.set_index(["year", "sex", "age"])))
    check(mp.read_data(save(excel(Deaths=DEATHS, Population=EXPOSURE))))
    for across in ("year", "sex", "age"):
        check(mp.read_data(DEATHS.set_index(["year", "sex", "age"])["deaths"].unstack(across), EXPOSURE))
    matrices = {
        sex: rows.pivot(index="age", columns="year", values="deaths") for sex, rows in DEATHS.groupby("sex")
    }
    check(mp.read_data({sex: matrix.rename_axis(None) for sex, matrix in matrices.items()}, EXPOSURE))
    check(
        mp.read_data(
            save(excel(**{sex: m.rename_axis("").reset_index() for sex, m in matrices.items()})), EXPOSURE
        )
    )


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (
            TEXT.replace("female", "2").replace("male", "1"),
            "row 2.*code.*recode",
            {"recode": {"sex": {1: "m", 2: "f"}}},
        ),
        (TEXT.replace("1-4", "01-Apr"), "row 3.*Excel.*recode", {"recode": {"age": {"01-Apr": "1-4"}}}),
        (TEXT.replace("deaths", "Rate"), "no deaths", {"columns": {"deaths": "Rate"}}),
    ],
)
def test_doubt_names_the_option_that_settles_it(save, text, message, options):
    with pytest.raises(mp.DataError, match=message):
        mp.read_data(save(text))
    check(mp.read_data(save(text), **options))


@pytest.mark.parametrize(("number", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_ambiguous_numbers(save, number, point, comma):
    path = save(f"product;sex;age;benefit\nterm;m;40;{number}\nterm;f;40;900\n")
    with pytest.raises(mp.DataError, match=r"row 2.*ambiguous.*decimal"):
        mp.read_policies(path)
    assert [mp.read_policies(path, decimal=mark).table["benefit"][0] for mark in ".,"] == [point, comma]


@pytest.mark.parametrize(("dim", "label"), [("sex", "Persons"), ("age", "All ages"), ("year", "Total")])
def test_totals_are_not_counted_twice(dim, label):
    totals = TABLE.assign(**{dim: label}).groupby(["year", "sex", "age"], as_index=False).sum()
    data = mp.read_data(pd.concat([TABLE, totals]))
    check(data)
    assert data.notes == ()


def test_the_total_of_all_causes_gives_other():
    rows = [TABLE.assign(cause="All causes"), TABLE.assign(cause="Heart", deaths=100)]
    data = mp.read_data(pd.concat(rows))
    check(data)
    assert data.deaths["cause"].values.tolist() == ["Heart", "other"]
    with pytest.raises(mp.DataError, match="counted twice"):
        mp.read_data(pd.concat([*rows, TABLE.assign(cause="Nested")]))


def test_suppressed_and_unknown_are_reported(save):
    data = mp.read_data(save(TEXT.replace("1000.5", "Suppressed") + "2000,male,Not stated,12,\n"))
    assert np.isnan(data.deaths.values.flat[0])
    assert "12 deaths of unknown age" in data.notes[1]
    assert "masked (first: 2000, female, 0, all)" in data.notes[0]


def test_different_age_groups_become_the_common_ones():
    cell = {"year": 2000, "sex": "f"}
    deaths = pd.DataFrame({**cell, "age": ["0", "1-4", "5-9", "10+"], "deaths": [1, 2, 4, 8]})
    exposure = pd.DataFrame({**cell, "age": ["0-4", "5-9", "10-14", "15+"], "exposure": [100, 200, 400, 800]})
    data = mp.read_data(deaths, exposure)
    assert (data.age_labels, data.deaths.values.ravel().tolist()) == (["0-4", "5-9", "10+"], [3, 4, 8])
    assert data.exposure.values.ravel().tolist() == [100, 200, 1200]
    assert "summed to the age groups" in data.notes[0]
    with pytest.raises(mp.DataError, match=r"does not match.*10\+"):
        mp.read_data(deaths, exposure[:3])


@pytest.mark.parametrize(
    ("deaths", "exposure", "message"),
    [
        (EXPOSURE, DEATHS, "swapped"),
        (
            EXPOSURE.rename(columns={"exposure": "deaths"}),
            DEATHS.rename(columns={"deaths": "exposure"}),
            "swapped",
        ),
        (DEATHS.assign(deaths=TABLE["deaths"] / TABLE["exposure"]), EXPOSURE, "look like rates"),
        (DEATHS.rename(columns={"deaths": "Deaths per 100,000"}), EXPOSURE, "holds rates"),
        (DEATHS.replace({"5-84": "4-84"}), EXPOSURE, "overlaps"),
        (
            pd.concat([DEATHS.assign(cause="C00-D48"), DEATHS.assign(cause="Lung (C34)")]),
            EXPOSURE,
            "overlaps 'C00",
        ),
        (DEATHS[:1].assign(age="All ages"), EXPOSURE, "only totals over age"),
        (pd.concat([DEATHS.assign(region="a"), DEATHS.assign(region="b")]), EXPOSURE, "differ in region"),
    ],
)
def test_mistakes_are_named(deaths, exposure, message):
    with pytest.raises(mp.DataError, match=message):
        mp.read_data(deaths, exposure)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n<!DOCTYPE html><title>Log in</title>", "login page"),
        (b"%PDF-1.4", "PDF"),
        (zipped(TEXT)[:90], "cut short"),
        ("", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",  # an archive holds the time of day
)
def test_what_is_no_table(save, content, message):
    with pytest.raises(mp.DataError, match=message):
        mp.read_data(save(content))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped])
def test_limits(save, monkeypatch, pack):
    monkeypatch.setattr(containers, "MAX_FILE_BYTES", 1000)
    monkeypatch.setattr(containers, "MAX_UNPACKED_BYTES", 2000)
    with pytest.raises(mp.DataError, match="too large"):
        mp.read_data(save(pack(b"0" * 3000)))


@given(form=st.sampled_from(sorted(FORMS)), seed=st.integers(0, 10**6))
def test_any_numbers_come_back(save, form, seed):
    rng = np.random.default_rng(seed)
    table = TABLE.assign(deaths=np.round(10 ** rng.uniform(0, 5, 16), rng.integers(0, 5)))
    data = mp.read_data(save(FORMS[form](table.sample(frac=1, random_state=seed))), years=(2000, 2001))
    np.testing.assert_allclose(data.deaths.values.ravel(), table["deaths"], rtol=1e-14)


PIECES = [
    b"",
    b",",
    b";",
    b"\t",
    b"\n",
    b"\r",
    b'"',
    b"\0",
    b"\xff",
    b"-",
    b"+",
    b"1e999",
    b"9999",
    b"Total",
    b"age",
    b" ",
    b".",
]


@settings(max_examples=250)
@given(
    form=st.sampled_from(sorted(FORMS)),
    reader=st.sampled_from(
        [(mp.read_data, TABLE), (mp.read_data, TABLE[:2]), (mp.read_policies, BOOK), (mp.read_curve, CURVE)]
    ),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(PIECES)), min_size=1, max_size=3
    ),
)
def test_damage_gives_a_table_or_our_error(save, form, reader, edits):
    content = save(FORMS[form](reader[1])).read_bytes()
    for place, length, piece in edits:
        start = int(place * len(content))
        content = content[:start] + piece + content[start + length :]
    with contextlib.suppress(mp.DataError):
        assert isinstance(reader[0](save(content)), mp.MortalityData | mp.Policies | pd.Series)


def test_codes_saved_as_decimals(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text(
        "sex,age,benefit,product,frequency,smoker\n1.0,70,9,annuity,12.0,1.0\n2.0,71,9,annuity,,0.0\n"
    )
    with pytest.raises(mp.DataError, match="sex is a code"):
        mp.read_policies(path)
    table = mp.read_policies(path, recode={"sex": {1: "male", 2: "female"}}).table
    assert table[["sex", "frequency", "risk_class"]].values.tolist() == [
        ["male", 12, "smoker"],
        ["female", 1, "nonsmoker"],
    ]
