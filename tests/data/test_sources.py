"""The publishers' formats: small made-up files, and then their real ones."""

import contextlib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mortality_ppl as mp

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.errors.DataWarning")

EXPOSURE = pd.DataFrame({"year": 2021, "sex": "male", "age": ["0", "1-4", "5-9", "10+"], "exposure": 1000})
HCD = """country,year,sex,list,agf,cause,total,d0,d1,d5p,d5,d10p
XXX,2021,1,short,1,0,60,10,20,30,.,.
XXX,2021,1,short,1,1,6,1,2,3,.,.
XXX,2021,1,short,1,2,54,9,18,27,.,.
XXX,2021,3,short,1,0,99,33,33,33,.,.
"""
WONDER = """"Notes"|"Year"|"Year Code"|"Sex"|"Sex Code"|"Five-Year Age Groups"|"Five-Year Age Groups Code"|\
"ICD-10 113 Cause List"|"ICD-10 113 Cause List Code"|Deaths|Population
|"2021"|"2021"|"Male"|"M"|"< 1 year"|"1"|"#Tumours (C00-C97)"|"a"|30|1000
|"2021"|"2021"|"Male"|"M"|"< 1 year"|"1"|"Lung (C33-C34)"|"b"|20|1000
|"2021"|"2021"|"Male"|"M"|"< 1 year"|"1"|"#Heart (I00-I09,I11)"|"c"|Suppressed|1000
|"2021"|"2021"|"Male"|"M"|"1-4 years"|"1-4"|"#Tumours (C00-C97)"|"a"|40|4000
"Total"|"2021"|"2021"|"Male"|"M"|"1-4 years"|"1-4"|||55|4000
|"2021"|"2021"|"Male"|"M"|"Not Stated"|"NS"|"#Tumours (C00-C97)"|"a"|11|Not Applicable
"---"
"Show Zero Values: False"
"Show Suppressed: True"
""".replace("|", "\t")
WHO = "\n".join(
    [
        "Country,Admin1,SubDiv,Year,List,Cause,Sex,Frmat,IM_Frmat,"
        + ",".join(f"Deaths{i}" for i in range(1, 27)),
        *(
            f"{place},2021,104,{cause},1,02,01,{5 * n},{n},{n},,,,{n},{n}{',' * 18}{n}"
            for place, cause, n in [
                ("1,,", "AAA", 9),
                ("1,,", "C349", 2),
                ("1,,", "D10", 3),
                ("1,,", "U071", 4),
                ("1,9,", "AAA", 7),
                ("2,,", "AAA", 8),
            ]
        ),
    ]
)
AGES = ("Y_LT1", "Y1-4", "Y5-9", "Y_GE10")
TSV = "unit,sex,age,geo\\TIME_PERIOD\t2020 \t2021 " + "".join(f"\nNR,M,{x},SE\t7 \t8 p" for x in AGES)
SDMX = "DATAFLOW,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG" + "".join(f"\nX,M,{x},SE,2021,8," for x in AGES)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    (folder / "country_codes").write_text("country,name\n1,Nowhere\n")
    return lambda text: ((folder / "file").write_text(text), folder / "file")[1]


def test_hcd(save):
    data = mp.read_data(save(HCD), EXPOSURE)
    assert data.age_labels == ["0", "1-4", "5+"]
    assert data.deaths.values.squeeze().tolist() == [[1, 9], [2, 18], [3, 27]]
    named = mp.read_hcd(save(HCD), EXPOSURE, causes={"rare": [1]})
    assert named.deaths.sum("age").squeeze().to_series().to_dict() == {"other": 54, "rare": 6}


def test_wonder(save):
    data = mp.read_data(save(WONDER))
    assert data.deaths["cause"].values.tolist() == ["Heart (I00-I09,I11)", "other", "Tumours (C00-C97)"]
    np.testing.assert_allclose(
        data.deaths.values.squeeze(), [[np.nan, np.nan, 30 * 81 / 70], [0, 15, 40 * 81 / 70]]
    )
    assert "11 deaths of unknown age" in " ".join(data.notes)
    hidden = mp.read_data(save(WONDER.replace("Suppressed: True", "Suppressed: False")))
    assert hidden.deaths.sel(age=1, cause="Heart (I00-I09,I11)").isnull()


@pytest.mark.parametrize("text", [TSV, SDMX])
def test_a_download_from_eurostat_that_is_cut_short_is_refused(save, text):
    assert mp.read_data(save(text), EXPOSURE).deaths.sum() == 32
    with pytest.raises(mp.DataError, match="row 5: it does not have a value for each column"):
        mp.read_data(save(text[:-4]), EXPOSURE)


def test_who(save):
    data = mp.read_data(save(WHO), EXPOSURE, country="nowhere")
    assert data.age_labels == ["0", "1-4", "5-9", "10+"]
    assert data.deaths.sum("age").squeeze().to_series().to_dict() == {"covid19": 20, "neoplasms": 25}
    assert "9 deaths of unknown age" in " ".join(data.notes)
    with pytest.raises(mp.DataError, match="option country"):
        mp.read_data(save(WHO), EXPOSURE)


def test_grim(tmp_path):
    def write(name, title, count):
        book = openpyxl.Workbook()
        for sheet, n in (("Deaths", count), ("Populations", 1000)):
            page = book.create_sheet(sheet)
            for row in (
                [title],
                ["Males", *[None] * 3, "Females"],
                ["Age"],
                ["Year", "0–4", "5+", "Total"] * 2,
            ):
                page.append(row)
            page.append([2000, n, n, 2 * n] * 2)
        book.save(tmp_path / f"{name}.xlsx")

    write("all", "All causes combined (ICD-10 all), 2000", 10)
    write("cancer", "All neoplasms (ICD-10 C00–D48), 2000", 3)
    assert mp.read_data(tmp_path).deaths.sum(("year", "sex", "age")).to_series().to_dict() == {
        "neoplasms": 12,
        "other": 28,
    }
    write("lung", "Lung cancer (ICD-10 C33, C34), 2000", 1)
    with pytest.raises(mp.DataError, match="overlap"):
        mp.read_grim(tmp_path)


@settings(max_examples=150)
@given(
    text=st.sampled_from([HCD, WONDER, WHO, TSV, SDMX]),
    place=st.floats(0, 1),
    length=st.integers(0, 40),
    piece=st.sampled_from(["", ",", "\t", "\n", '"', "9", ".", "x"]),
)
def test_damage_gives_a_table_or_our_error(save, text, place, length, piece):
    start = int(place * len(text))
    path = save(text[:start] + piece + text[start + length :])
    with contextlib.suppress(mp.DataError):
        assert mp.read_data(
            path, None if text is WONDER else EXPOSURE, country=1 if text is WHO else None
        ).observed.any()


def test_real_grim_gives_the_converted_table(data_dir):
    folder, data = data_dir / "australia_causes", mp.read_data(data_dir / "formats/grim")
    known = mp.read_csv(folder / "deaths.csv", folder / "exposure.csv")  # without the deaths of unknown age
    assert data.exposure.equals(known.exposure)
    spread = data.deaths - known.deaths
    assert (spread.shape, float(abs(spread).sum())) == (known.deaths.shape, pytest.approx(785, abs=1))
    assert data.exposure.sel(year=2011).sum() == 22_340_024
    assert float(data.deaths.sel(year=2011).sum()) == pytest.approx(146_932)


def test_real_hcd_and_hmd(data_dir):
    folder = data_dir / "formats"
    data = mp.read_data(folder / "hcd/CZE_d_interm_idr.csv", folder / "hmd/CZE.Exposures_1x1.txt")
    stated = pd.read_csv(folder / "hcd/CZE_d_interm_idr.csv").query("cause == 0 and sex == 3")["total"]
    np.testing.assert_allclose(data.deaths.sum(("sex", "age", "cause")), stated, rtol=1e-4)
    data = mp.read_data(folder / "hmd/NSW.Deaths_5x1.txt", folder / "hmd/NSW.Exposures_5x1.txt")
    stated = pd.read_csv(folder / "hmd/NSW.Deaths_5x1.txt", sep=r"\s+", skiprows=2)["Total"].sum()
    assert float(data.deaths.sum()) == pytest.approx(stated, rel=1e-5)


def test_real_wonder_exports_of_both_sexes_and_of_pooled_years(data_dir):
    data = mp.read_data(data_dir / "formats/cdc_wonder/year-age-injury-mechanism.txt")
    assert data.deaths["sex"].values.tolist() == ["total"]
    assert (data.deaths.sum(), data.exposure.sum()) == (926_061, 2_185_588_402)  # its last row
    assert "their parts" not in " ".join(data.notes)
    path = data_dir / "formats/cdc_wonder/cod113-gender-5yr.txt"
    data, rows = mp.read_data(path), pd.read_csv(path, sep="\t")
    rows = rows[(rows["Five-Year Age Groups Code"] == "60-64") & (rows["Gender"] == "Male")]
    stated, cell = (
        rows.set_index("ICD-10 113 Cause List").loc["#COVID-19 (U07.1)"],
        {"sex": "male", "age": 60},
    )
    assert (data.pooled, data.exposure.sel(cell).item()) == (22, float(stated["Population"]))
    assert data.deaths.sel(cell).sel(cause="COVID-19 (U07.1)").item() == pytest.approx(
        stated["Deaths"], abs=1
    )
    assert data.deaths.sel(cause="other").isnull().all()  # every cell hides some cause


def test_real_who(data_dir):
    folder = data_dir / "formats/who"
    data = mp.read_data(folder / "morticd10_part6.zip", folder / "mort_pop.zip", country="Australia")
    raw = pd.read_csv(
        folder / "morticd10_part6.zip",
        usecols=["Country", "Year", "Cause", "Deaths1"],
        dtype={"Cause": str},
    )
    rows = raw[(raw["Country"] == 5020) & (raw["Year"] == 2021)].set_index("Cause")
    stated, deaths = rows["Deaths1"], data.deaths.sel(year=2021)
    assert float(deaths.sum()) == pytest.approx(stated["AAA"].sum())
    circulatory = stated[stated.index.str.startswith("I")].sum()
    assert float(deaths.sel(cause="circulatory").sum()) == pytest.approx(circulatory)


def test_real_curve(data_dir):
    path = data_dir / "formats/eiopa/EIOPA_RFR_20241231_Term_Structures.xlsx"
    curve = mp.read_curve(path)
    assert (len(curve), curve[1]) == (150, 0.02236)
    assert (
        mp.read_curve(path, sheet="RFR_spot_with_VA")[1]
        == mp.read_curve(path, volatility_adjustment=True)[1]
        > curve[1]
    )
