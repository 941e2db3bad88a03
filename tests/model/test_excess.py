"""Pandemic years, and other years far outside the trend."""

import matplotlib.figure
import numpy as np
import pytest

import mortality_ppl as mp
from benchmarks import paper
from tests.tables import changed, simulated

DRAWS = ("chain", "draw")


def table(first, extra):
    """25 years of simulated men whose rates fall by 2% a year, with the last ones' deaths raised."""
    data = simulated(years=(first, first + 24), ages=(60, 70, 80), sexes=["male"], sigma=(), lives=1e6)
    deaths = data.deaths.values.copy()
    deaths[len(deaths) - len(extra) :] *= 1 + np.reshape(extra, (-1, 1, 1, 1))
    return changed(data, deaths)


def fitted(data, **options):
    return mp.AdditiveModel(data, trend=mp.StochasticTrend(**options)).sample(seed=1, sampler="laplace")


def against_the_trend(fit, ahead):
    """The median log rate at 60, less what the simulation's trend gives."""
    rate = fit.rates(fit.next_year - 1 + ahead).sel(age=60).median()
    return float(np.log(rate / (0.01 * np.exp(0.4 - 0.02 * ahead))))


@pytest.mark.filterwarnings("error")
def test_a_pandemic_is_counted_and_fades():
    data = table(1997, [0.15, 0.3])
    fit = fitted(data)
    excess = mp.excess_deaths(fit, level=0.99).xs("all", level="cause")
    true = data.deaths.sum(("sex", "age", "cause")).values[-2:] * [0.15 / 1.15, 0.3 / 1.3]
    assert ((excess["excess_lower"] < true) & (true < excess["excess_upper"])).all()
    assert excess["relative"].tolist() == pytest.approx([0.15, 0.3], abs=0.02)
    fading = fit.model.trend.fading
    assert against_the_trend(fit, 1) == pytest.approx(fading * np.log(1.3), abs=0.02)
    assert against_the_trend(fit, 10) == pytest.approx(0, abs=0.04)
    bars = mp.plot_excess(mp.excess_deaths(fit), ax=matplotlib.figure.Figure().add_subplot()).patches
    assert [bar.get_height() for bar in bars] == pytest.approx(excess["excess"].tolist())


def test_a_country_that_had_none_gets_none():
    excess = mp.excess_deaths(fitted(table(1998, [])))
    assert excess["relative"].abs().max() < 0.01
    assert ((excess["excess_lower"] < 0) & (excess["excess_upper"] > 0)).all()


def test_a_named_year_still_to_come_may_be_bad_however_mild_the_first():
    named, last = (fitted(table(1996, []), excess_years=years) for years in ((2020, 2021), (2020,)))
    variances = [np.log(fit.rates(2021)).var(DRAWS).mean().item() for fit in (named, last)]
    assert np.sqrt(variances[0] - variances[1]) == pytest.approx(0.05, rel=0.1)


@pytest.mark.filterwarnings("error")
def test_another_bad_year_is_an_excess_unasked():
    data = table(1898, [0.4, 0, 0, 0, 0])
    calm, struck = fitted(table(1898, [])), fitted(data)
    assert "1918 lie far outside" in struck.notes[0]
    assert mp.excess_deaths(struck).xs("all", level="cause")["relative"][1918] == pytest.approx(0.4, abs=0.04)
    assert against_the_trend(struck, 10) == pytest.approx(0, abs=0.04)
    assert (np.log(struck.rates(1932)).std(DRAWS) < 1.3 * np.log(calm.rates(1932)).std(DRAWS)).all()


@pytest.mark.filterwarnings("error")
def test_one_populations_bad_year_is_an_excess_in_its_group():
    group = {"calm": table(1898, []), "struck": table(1898, [0.4, 0, 0, 0, 0])}
    fits = mp.CoherentModel(group).sample(seed=1, sampler="laplace")
    rates = {name: fit.rates(1918).median(DRAWS) for name, fit in fits.items()}
    assert (rates["struck"] / rates["calm"]).values == pytest.approx(1.4, abs=0.05)
    assert sum("1918" in text for text in fits.notes) == 1


def test_a_last_year_far_from_the_trend_is_named_and_can_be_declared_with_its_own_fading():
    data = table(1894, [0.4])
    with pytest.warns(mp.DataWarning, match=r"1918 \(\+(39|40|41)%\).*excess_years"):
        mp.AdditiveModel(data, trend=mp.StochasticTrend()).optimize()
    fit = fitted(data, excess_years=[1918], fading=0)
    assert fit.notes == ()
    assert against_the_trend(fit, 1) == pytest.approx(0, abs=0.02)


def test_shocks_still_leave_years_out():
    trend = mp.StochasticTrend(shocks=(2020, 2021))
    calm, struck = (mp.AdditiveModel(table(1997, x), trend=trend).optimize() for x in ([], [0.2, 0.3]))
    assert calm.rates(2025).equals(struck.rates(2025))
    with pytest.raises(ValueError, match="excess_years in the data"):
        mp.excess_deaths(struck)


@pytest.mark.parametrize(
    "fit",
    [lambda d: mp.AdditiveModel(d, trend=mp.ArctanTrend()).optimize(), lambda d: mp.LeeCarter(d).sample(2)],
)
@pytest.mark.parametrize(
    ("first", "message"), [(1997, "pandemic's deaths of 2020, 2021"), (1895, "1918.*far outside")]
)
def test_models_without_an_excess_warn(fit, first, message):
    with pytest.warns(mp.DataWarning, match=message):
        assert any("StochasticTrend" in text for text in fit(table(first, [0.3, 0.1 * (first > 1900)])).notes)


def test_polands_life_expectancy_outlives_the_pandemic(data_dir):
    found = []
    for last in (2019, 2021, 2023):
        fit = fitted(paper.recent("POL", (last - 29, last), ages=(50, 94), folder=data_dir)).thin(200)
        found.append(
            mp.life_expectancy(fit, 2024, basis="cohort", complete=False).sel(age=65).mean(DRAWS).values
        )
    assert np.abs(np.subtract(found[1:], found[0])).max() < 1
