import numpy as np
import pytest

import mortality_ppl as mp
from benchmarks import paper

AGES = np.arange(60, 101)
GOMPERTZ = 0.005 * np.exp(0.1 * (AGES - 60))


def clock(year):
    angle = np.arctan((np.array([year, 2011, 2010]) - 2008) / 150)
    return (angle[0] - angle[1]) / (angle[1] - angle[2])


@pytest.mark.parametrize("basis", ["period", "cohort"])
def test_constant_force_gives_a_geometric_sum_at_every_exact_age(given_fit, basis):
    fit = given_fit([0.1] * 4, [70, 75, 80, 85], last_width=np.inf)
    e = mp.life_expectancy(fit, year=2013, basis=basis, closure="constant", complete=False)
    assert e.dims == ("chain", "draw", "sex", "age")
    p = np.exp(-0.1)
    np.testing.assert_allclose(e.squeeze(), p * (1 - p ** (120 - np.arange(70, 121))) / (1 - p), rtol=1e-7)


def test_the_standard_ultimate_annuity(given_fit):
    ages = np.arange(20, 106)
    force = 0.00022 + 2.7e-6 * 1.124**ages * 0.124 / np.log(1.124)
    alive = mp.life_table(given_fit(force, ages), 2011, age=65)["l"].to_numpy()
    assert alive @ 1.05 ** -np.arange(len(alive)) / 100_000 == pytest.approx(13.5498, abs=1e-3)


@pytest.mark.parametrize(("basis", "pace"), [("cohort", 1), ("period", 0)])
def test_against_a_life_followed_year_by_year(given_fit, basis, pace):
    fit = given_fit(GOMPERTZ, AGES, beta=-0.02)
    m = np.array([GOMPERTZ[min(5 + j, 40)] * np.exp(-0.02 * clock(2020 + pace * j)) for j in range(56)])
    alive = np.exp(-np.cumsum(m[:-1]))
    options = {"basis": basis, "closure": "constant", "complete": False}
    assert mp.life_expectancy(fit, 2020, **options).sel(age=65).item() == pytest.approx(alive.sum())
    table = mp.life_table(fit, 2020, age=65, **options).loc["female"]
    np.testing.assert_allclose(table["m"], m)
    np.testing.assert_allclose(table["l"], 1e5 * np.append(1, alive))
    assert table["e"][75] == pytest.approx(alive[10:].sum() / alive[9])
    assert table["year"][75] == 2020 + 10 * pace
    assert table["q"][120] == 1
    assert table["e_lower"].isna().all()


def test_intervals_are_quantiles_of_the_draws(given_fit):
    fit = given_fit(np.linspace(0.5, 1.5, 101)[:, None] * GOMPERTZ, AGES)
    row = mp.life_table(fit, 2011, level=0.8).loc["female", 60]
    np.testing.assert_allclose(row[["m_lower", "m", "m_upper", "level"]], [0.003, 0.005, 0.007, 0.8])
    e = mp.life_expectancy(fit, 2011).sel(age=60).values.ravel()
    np.testing.assert_allclose(row[["e_lower", "e", "e_upper"]], [e[90], e.mean(), e[10]])


def test_each_sex_keeps_its_own_rows(known_fit):
    table = mp.life_table(known_fit(np.array([[[0.1], [0.2]]])), 2012, basis="cohort", closure="constant")
    np.testing.assert_allclose(table["m"].unstack("sex"), [[0.1, 0.2]] * 71, rtol=1e-6)
    assert table["year"].xs(60, level="age").tolist() == [2022, 2022]
    assert table.attrs["simulated"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("basis", "generation"),
        ("rule", "exp"),
        ("closure", "gompertz"),
        ("max_age", 60),
        ("max_age", 110.5),
        ("age", 59),
        ("level", 90),
        ("year", []),
        ("year", None),
        ("year", 13),
    ],
)
def test_bad_options_are_named(given_fit, name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        mp.life_table(given_fit(GOMPERTZ, AGES), **{"year": 2011, name: value})


def test_the_papers_ten_life_expectancies(data_dir):
    fit = paper.australia_single_ages(data_dir).optimize()
    for options in ({"rule": "q=m", "closure": "constant"}, {}):
        e = mp.life_expectancy(fit, year=2013, basis="cohort", complete=False, **options)
        e = e.sel(age=paper.LIFE_EXPECTANCY.index.to_numpy())
        np.testing.assert_allclose(e.squeeze().T, paper.LIFE_EXPECTANCY, atol=0.75, rtol=0)
