"""What is assumed or warned of stays on every result that rests on it."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import xarray as xr

import mortality_ppl as mp
from mortality_ppl.cli.output import in_flags
from mortality_ppl.notes import Note, Option, collecting, note, notes_of
from mortality_ppl.projection.tables import tidy_tables
from tests.tables import simulated

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BOOK = pd.DataFrame({"sex": ["m"], "age": 65, "benefit": 100, "product": "term", "term": 5, "count": 1000})


@pytest.fixture(scope="module")
def fit():
    tables = tidy_tables(simulated(ages=(60, 70, 80), sigma=(0.05,)))
    data = mp.read_data(tables["deaths"].assign(clerk="x"), tables["exposure"])
    return mp.AdditiveModel(data, trend=mp.ArctanTrend(), smoothing=mp.Smoothing(gamma=1)).sample(
        100, seed=1, sampler="laplace"
    )


def said(result):
    return " ".join(notes_of(result))


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.thin(10).rates(2015),
        lambda fit: mp.forecast_rates(fit, 2015, seed=1),
        lambda fit: mp.predict_deaths(fit, 2015, seed=1),
        lambda fit: mp.death_distribution(fit, 2015, draws=4),
        lambda fit: mp.life_table(fit.thin(4), 2015),
        lambda fit: mp.life_expectancy(fit.thin(4), 2015),
        lambda fit: mp.cause_shares(fit, 2015),
        mp.residuals,
        lambda fit: mp.information_criteria(fit.thin(4)),
        lambda fit: mp.experience_model(simulated(sigma=()), fit.thin(4)).optimize(),
        lambda fit: pickle.loads(pickle.dumps(fit)),
    ],
)
def test_the_notes_of_the_data_and_the_fit_reach_each_result(fit, use):
    assert all(text in said(use(fit)) for text in ("'clerk'", "smoothing of gamma"))


@pytest.mark.parametrize("value", [mp.best_estimate, mp.solvency_capital])
def test_valuation_prints_the_notes_of_all_its_inputs(fit, value):
    curve = mp.read_curve(pd.DataFrame({"maturity": [1, 2], "rate": 0.01, "dealer": "x"}))
    printed = repr(
        value(fit.thin(20), mp.read_policies(BOOK.assign(broker="x"), ignore_unknown=True), discount=curve)
    )
    assert all(
        text in printed for text in ("'clerk'", "1 unknown column", "'dealer'", "The curve ends at 2 years")
    )


def test_a_backtest_keeps_what_was_said_in_its_workers(fit):
    with ThreadPoolExecutor(1) as pool:
        result = mp.backtest(
            fit.model, 2012, fitter=lambda m, seed: m.sample(9, sampler="laplace"), executor=pool
        )
    assert "'clerk'" in repr(result)
    assert "--draws 1000" in " ".join(map(in_flags, result.notes))


def test_notes_are_saved_with_both_wordings_unless_they_go_with_the_data(fit, tmp_path):
    with collecting(fit) as notes:
        note(Note("Odd.", "Pass", Option("odd", True), "."))
    marked = mp.Fit(fit.model, fit.idata, fit.convergence, notes=tuple(notes))
    marked.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert loaded.notes == marked.notes
    assert (loaded.notes[-1], in_flags(loaded.notes[-1])) == ("Odd. Pass odd=True.", "Odd. Pass --odd.")
    marked.save(tmp_path / "fit.nc", data=False)
    private = said(mp.load(tmp_path / "fit.nc"))
    assert ("clerk" in private, "1 note(s)" in private, "Odd." in private) == (False, True, True)


def test_a_result_with_notes_still_goes_to_netcdf(fit, tmp_path):
    (result := mp.forecast_rates(fit, 2030, seed=1)).to_netcdf(tmp_path / "forecast.nc")
    assert notes_of(xr.load_dataset(tmp_path / "forecast.nc")) == notes_of(result)
    cautions = [text for text in notes_of(xr.load_dataset(tmp_path / "forecast.nc")) if text.caution]
    assert any("fixed curve" in text for text in cautions)


def test_a_warning_is_given_once_at_the_callers_line(fit):
    with warnings.catch_warnings(record=True, action="always") as caught:
        mp.forecast_rates(fit, range(2015, 2030), seed=1)
    assert [(warning.category, warning.filename) for warning in caught] == [(mp.ForecastWarning, __file__)]


def test_an_experience_fit_with_few_draws_gives_no_scr(stochastic_fit):
    own = mp.experience_model(stochastic_fit.data, stochastic_fit).sample(10, sampler="laplace", seed=1)
    assert "no SCR, as it comes from too few draws" in said(mp.solvency_capital(own, BOOK, discount=0))
