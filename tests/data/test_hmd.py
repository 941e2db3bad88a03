import numpy as np
import pytest

import mortality_ppl as mp

HEADER = "  Year  Age  Female  Male  Total\n"
DEATHS = "1959 109 1.5 2 999\n1959 110+ 3 4 999\n"
EXPOSURE = "1959 109 10 20 999\n1959 110+ 30 40 999\n"


@pytest.fixture
def read(tmp_path):
    def read(deaths=DEATHS, exposure=EXPOSURE, titles=("", "")):
        paths = tmp_path / "d.txt", tmp_path / "e.txt"
        for path, title, body in zip(paths, titles, (deaths, exposure), strict=True):
            path.write_text((title and f"{title}\n\n") + HEADER + body, newline="\r\n")
        return mp.read_hmd(*paths)

    return read


def test_titles_are_optional_and_the_total_is_not_counted(read):
    data = read()
    assert data.deaths.values.ravel().tolist() == [1.5, 3, 2, 4]
    assert list(data.age_labels) == ["109", "110+"]
    assert data.equals(read(titles=("Utopia, Deaths (period 1x1)", "Utopia, Exposure to risk (period 1x1)")))


def test_a_change_of_territory_counts_once(read):
    before = "1959- 109 7 7 14\n1959- 110+ 7 7 14\n"
    data = read(before + DEATHS.replace("1959", "1959+"), EXPOSURE.replace("1959", "1959+") + before)
    assert data.equals(read())
    assert "territory changed in 1959" in " ".join(data.notes)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"deaths": DEATHS.replace("1.5", ".")}, "masked"),
        ({"exposure": EXPOSURE.replace(" 10 ", " 0 ")}, "1.5 deaths"),
    ],
)
def test_unusable_cells_are_masked(read, files, message):
    data = read(**files)
    assert data.observed.values.ravel().tolist() == [False, True, True, True]
    assert message in " ".join(data.notes)


def test_a_population_is_averaged_within_one_territory(read):
    deaths = "".join(f"{year} 70 9 9 18\n" for year in (1958, 1959, 1960))
    counts = {"1958": 100, "1959-": 120, "1959+": 300, "1960": 320, "1961": 360}
    lives = "".join(f"{year} 70 {n} {n} {2 * n}\n" for year, n in counts.items())
    data = read(deaths, lives, titles=("", "Utopia, Population size (abridged)"))
    assert data.exposure.sel(sex="male").values.ravel().tolist() == [110, 310, 340]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"deaths": DEATHS.replace(" 4 ", " -4 ")}, r"d.txt, row 3 .*deaths is negative"),
        ({"deaths": DEATHS + DEATHS}, "row 4: a duplicate of row 2"),
        ({"deaths": DEATHS + "1960 109 1\n"}, "row 4: a number is missing"),
        ({"deaths": ""}, "no rows"),
        ({"deaths": DEATHS.replace("1959", "1955-1959")}, "no observed cell"),
        ({"deaths": DEATHS.replace("1959", "1959-")}, "other side of a change"),
        ({"deaths": "1959 50 1 1 2\n", "exposure": "1959 50 0 9 9\n"}, "deaths without exposure"),
        ({"deaths": EXPOSURE, "exposure": DEATHS}, "deaths first"),
        ({"titles": ("Utopia, Death rates (period 1x1)", "")}, "says death rates"),
        ({"titles": ("", "Utopia, Exposure to risk (cohort 1x1)")}, "years of birth"),
        ({"titles": ("Utopia, Deaths", "Erewhon, Exposure to risk")}, "two populations"),
    ],
)
def test_bad_files_are_refused(read, files, message):
    with pytest.raises(mp.DataError, match=message):
        read(**files)


def test_real_files(data_dir):
    folder = data_dir / "australia_hmd"
    data = mp.read_hmd(folder / "AUS.Deaths_1x1.txt", folder / "AUS.Exposures_1x1.txt")
    assert data.deaths.shape == (99, 2, 111, 1)
    assert float(data.deaths.sel(year=2011).sum()) == pytest.approx(146_623, abs=1)
    folder = data_dir / "formats" / "hmd"
    data = mp.read_hmd(folder / "NSW.Deaths_5x1.txt", folder / "NSW.Exposures_5x1.txt")
    assert data.deaths["age_width"].values.tolist() == [1, 4, *[5] * 21, np.inf]
    with pytest.raises(mp.DataError, match="not a file of the Human Mortality Database"):
        mp.read_hmd(*[data_dir / "australia_causes" / "deaths.csv"] * 2)
