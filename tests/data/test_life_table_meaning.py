"""Open groups, and m against q. All numbers are made up."""

import numpy as np
import pandas as pd
import pytest

import mortality_ppl as mp

pytestmark = pytest.mark.filterwarnings("ignore::mortality_ppl.DataWarning")


@pytest.fixture
def saved(tmp_path):
    return lambda text: ((tmp_path / "table").write_text(text), tmp_path / "table")[1]


@pytest.mark.parametrize(
    ("text", "women", "men"),
    [
        ("age,mx\n80-84,0.07\n85-89,0.12\n90+,0.25", 4, 4),
        ("age,mx\n88,0.14\n89,0.15\n90+,0.25", 4, 4),
        ("age,mx\n88,0.14\n89,0.3\n90+,0.25", 4, 4),
        ("age,nmx,nqx\n80-84,0.07,0.3\n85-89,0.12,0.46\n90+,0.25,1", 4, 4),
        ("age,lx,ex\n80-84,1000,9\n85-89,700,6\n90+,380,4.4", 4.4, 4.4),
        ("age,nqx,ex\n80,0.3,9\n85,0.46,6\n90,1,4.4", 4.4, 4.4),
        ("age;qx;ex\n88;0,13;5\n89;0,14;4,7\n90;1;4,4", 4.4, 4.4),
        ("age,qx female,qx male,ex female,ex male\n89,0.13,0.16,5,4\n90+,1,1,4.6,3.7", 4.6, 3.7),
        ("sex,age,mx\nf,89,0.15\nf,90+,0.2\nm,89,0.18\nm,90+,0.25", 5, 4),
    ],
)
def test_an_open_group_keeps_its_life_expectancy(saved, text, women, men):
    assert mp.life_expectancy(saved(text), 2020).sel(age=90).values.ravel() == pytest.approx([women, men])


def test_an_open_group_with_no_rate_is_closed_as_counts_are(saved):
    counts = pd.DataFrame({"year": 2020, "sex": "f", "age": ["70-74", "75-79", "80+"], "exposure": 1e4})
    observed = mp.life_table(mp.read_data(counts.assign(deaths=[200, 350, 1000])), 2020).loc["female"]
    text = "age,nqx\n" + "\n".join(f"{age},{q}" for age, q in zip(counts["age"], observed["q"], strict=True))
    found = mp.life_expectancy(saved(text), 2020).sel(sex="female", age=80).item()
    assert found == pytest.approx(observed.loc[80, "e"], rel=0.05)


@pytest.mark.parametrize(("rule", "m"), [(None, 0.2 / 0.9), ("constant-force", -np.log(0.8)), ("q=m", 0.2)])
def test_a_tables_q_stands_and_the_rule_gives_its_m(rule, m):
    table = pd.DataFrame({"age": [90, 91, 92], "qx": [0.1, 0.2, 1]})
    found = mp.life_table(table, 2020, rule=rule)
    assert found.loc[("male", 91), ["q", "m"]].tolist() == pytest.approx([0.2, m])
    assert np.isfinite(found[["m", "a", "e"]]).all(axis=None)


@pytest.mark.parametrize("top", [0.6, 1.8])
def test_hmds_death_rates_are_central_rates(saved, top):
    text = (
        "Utopia, Death rates (period 1x1), \tLast modified: 1 May 2020\n\n  Year  Age  Female  Male  Total\n"
    )
    text += f"  2010  103  0.45  0.55  0.5\n  2010  104  0.5  {top}  0.55\n"
    found = mp.read_life_table(saved(text)).sel(sex="male").values.ravel()
    assert found == pytest.approx(1 - np.exp([-0.55, -top]))


@pytest.mark.parametrize("sex", ["female", "male"])
@pytest.mark.parametrize("m", [0.004, 0.15])
def test_an_infant_rate_gives_the_q_of_its_counts(sex, m):
    ages = ["0", "1-4", *(f"{age}-{age + 4}" for age in range(5, 85, 5)), "85+"]
    table = pd.DataFrame({"year": 2020, "sex": sex, "age": ages, "mx": [m, *np.geomspace(0.01, 0.2, 18)]})
    counts = table.assign(deaths=1e4 * table["mx"], exposure=1e4).drop(columns="mx")
    read, observed = (mp.life_table(x, 2020).loc[sex, 0] for x in (table, mp.read_data(counts)))
    assert read["q"] == pytest.approx(observed["q"])
    assert read["m"] == pytest.approx(m, rel=1e-3)
