"""The plots of the answers by cause, and their section of the report."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import mortality_ppl as mp
from mortality_ppl.notes import collecting
from mortality_ppl.report import outlook
from mortality_ppl.report.causes import causes_of_death
from mortality_ppl.report.document import Picture, Table
from mortality_ppl.report.summary import of_expectancy


@pytest.fixture(scope="module")
def data():
    return mp.simulate_population(seed=1)


@pytest.fixture(scope="module")
def fit(known_fit):
    return known_fit(np.array([0.04, 0.05, 0.06])[:, None, None])


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_stacked_bars_hold_every_cause(data, ax):
    parts = mp.decompose(data, 1990, 2011)
    mp.plot_decomposition(parts, sex="male", ax=ax)
    heights = np.array([[bar.get_height() for bar in bars] for bars in ax.containers])
    tops = np.array([[bar.get_y() + bar.get_height() for bar in bars] for bars in ax.containers])
    assert heights.sum(axis=0) == pytest.approx(parts.sel(sex="male").sum("cause").values)
    assert tops.max(axis=0) == pytest.approx(heights.clip(min=0).sum(axis=0))
    assert all(text in ax.get_title() for text in ("Complete period", "1990 to 2011", "simulated"))
    with pytest.raises(ValueError, match="sex must be one of"):
        mp.plot_decomposition(parts, ax=ax)


def test_standardised_rates_have_bands_and_observed_dots(fit, ax):
    rates = mp.standardised_rates(fit)
    observed = mp.standardised_rates(fit.data)
    mp.plot_standardised_rates(rates, sex="male", observed=observed, causes=["mental"], level=0.5, ax=ax)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((4500 / 4, 5500 / 4))
    assert ax.lines[1].get_ydata() == pytest.approx(observed.sel(sex="male", cause="mental").values)
    with pytest.raises(ValueError, match="same standard"):
        mp.plot_standardised_rates(
            rates, sex="male", observed=mp.standardised_rates(fit.data, standard="who")
        )


def test_each_burden_stands_at_its_cause(data, ax):
    lost = mp.years_of_life_lost(data, 2011)
    mp.plot_burden(lost, ax=ax)
    causes = [label.get_text() for label in ax.get_yticklabels()]
    expected = lost.sel(sex="male", cause=causes).sum("age").values
    assert [bar.get_width() for bar in ax.containers[1]] == pytest.approx(expected)
    with pytest.raises(TypeError, match="lifetime_risk"):
        mp.plot_burden(mp.standardised_rates(data))


def test_the_section_keeps_its_removed_causes_to_itself(fit):
    with collecting() as notes:
        blocks = causes_of_death(fit, 2, "constant", has_life_table=True)
    assert sum(isinstance(block, Picture) for block in blocks) == 3
    assert not any("no mental" in note for note in notes)
    row = [block for block in blocks if isinstance(block, Table)][-1].frame.loc["mental"]
    assert row["Males, lifetime risk in %"] == "25.0 (25.0 to 25.0)"
    gain = lived(0.75).mean() - lived(1).mean()
    assert float(row["Males, years gained without it"].split()[0]) == pytest.approx(gain, abs=0.02)


def test_the_report_leads_with_the_complete_expectancy(fit):
    table = outlook.expectancy(fit, 2012, "constant")
    label, answer, _ = next(of_expectancy(table, 2012))
    assert label == "Complete cohort life expectancy, females of 65 in 2012"
    assert float(answer.split()[0]) == pytest.approx(lived(1, age=65).mean(), abs=0.06)


def lived(part, age=50):
    """Under a constant force, up to the middle of the last year of age."""
    force = part * np.array([0.04, 0.05, 0.06])
    return -np.expm1(-force * (120.5 - age)) / force
