"""Variance reduction leaves the expected values alone, and a failed verdict travels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.common.randomness import batch_means
from mortality_ppl.common.verdict import Convergence
from tests.single_ages import single_age_probabilities

PENSION = pd.DataFrame({"sex": ["m"], "age": 70, "product": "annuity", "benefit": 1000, "term": 15})
FAILED = Convergence(problems=("It is made up.",))


@pytest.fixture(scope="module")
def walk():
    data = mp.simulate_population(seed=1, causes=[]).select(ages=(60, 84), sexes="male")
    return mp.LeeCarter(data)


def test_the_best_estimate_varies_less_than_the_plain_mean_and_its_error_says_how_much(walk):
    ours, plain, errors = [], [], []
    for seed in range(16):
        fit = walk.sample(1000, seed=seed)
        found = mp.best_estimate(fit, PENSION, discount=0)
        ours.append(found.total.mean().item())
        errors.append(found.monte_carlo_error)
        q = single_age_probabilities(fit, fit.next_year + np.arange(15), max_age=85).values[0, :, :, 0]
        plain.append(
            1000 * np.cumprod(1 - q[:, np.arange(15), 10 + np.arange(15)], axis=1).mean(axis=0).sum()
        )
    assert np.std(ours) < 0.8 * np.std(plain)
    assert abs(np.mean(ours) - np.mean(plain)) < 3 * np.std(plain) / 4
    assert 0.55 < np.std(ours, ddof=1) / np.mean(errors) < 1.55


def test_shocks_and_other_futures_leave_the_fit_and_its_past_alone(stochastic_fit):
    fit = stochastic_fit.thin(400)
    years = np.array([2010, 2030])
    rates = fit.rates(years).values
    expected = replace(fit, random_years=0).rates(years).values
    surprise = batch_means(np.log(rates / expected).reshape(fit.draws, *rates.shape[2:]))
    assert np.corrcoef(fit.innovations(years)[:, 1].ravel(), surprise[:, 1].ravel())[0, 1] > 0.8
    other = fit.with_other_futures(1).rates(years).values
    np.testing.assert_array_equal(other[:, :, 0], rates[:, :, 0])
    random = np.abs(fit.posterior["future"].values) > 1e-4  # a seed of 0 stands for the central path
    assert (other[:, :, 1] != rates[:, :, 1])[random].all()
    assert np.log(other[:, :, 1]).std() == pytest.approx(np.log(rates[:, :, 1]).std(), rel=0.05)
    np.testing.assert_array_equal(fit.rates(years).values, rates)


@pytest.mark.filterwarnings("ignore")
def test_a_failed_verdict_travels_with_all_that_rests_on_it(walk, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sound = walk.sample(20, seed=1)
    failed = replace(sound, convergence=FAILED)
    sound.save("sound.nc")
    failed.save("failed.nc")
    PENSION.to_csv("book.csv", index=False)
    rows = pd.DataFrame({"year": range(2007, 2012), "sex": "m", "age": 70, "deaths": 20, "exposure": 1000})
    rows.to_csv("own.csv", index=False)
    valuing = "book.csv --discount 0 --year 2015 --out scr.csv"
    for command in (
        "experience own.csv --reference failed.nc --out own.nc --sampler laplace --seed 1",
        f"scr own.nc {valuing} --draws 8",
        f"scr sound.nc {valuing} --close-with failed.nc",
        "base-table failed.nc --year 2007 --out basis.csv",
        f"scr basis.csv {valuing}",
        "experience own.csv --reference basis.csv --out own.nc --sampler laplace --seed 1",
    ):
        done = CliRunner().invoke(app, command.split())
        assert done.exit_code == 3, (command, done.output)
        if command.startswith("scr"):
            assert not pd.read_csv("scr.csv")["converged"].any()
    assert not mp.load("own.nc").convergence.converged
    closed = {"discount": 0, "closure": failed}
    assert not mp.best_estimate(sound, PENSION, **closed).convergence.converged
    assert not mp.solvency_capital(sound, PENSION, **closed).convergence.converged
    assert not mp.portfolio_loss(sound, PENSION, closure=failed).convergence.converged
    assert not mp.life_expectancy(sound, 2015, closure=failed, max_age=85).attrs["converged"]
    assert not mp.life_expectancy(failed.rates(2015), 2015, basis="period").attrs["converged"]


@pytest.mark.filterwarnings("ignore")
def test_the_capital_of_a_basis_on_58_deaths_matches_a_refit_after_every_outcome():
    """The nation is so large and regular that only the portfolio's own deaths revise the basis."""
    grid = pd.MultiIndex.from_product([range(2000, 2012), range(70, 82)], names=["year", "age"])
    rows = grid.to_frame(index=False).assign(sex="m", exposure=1e8)
    rate = 0.03 * np.exp(0.1 * (rows["age"] - 70) - 0.001 * (rows["year"] - 2000))
    nation = mp.LeeCarter(mp.read_data(rows.assign(deaths=1e8 * rate))).sample(1200, seed=1)
    lives = 400
    own = pd.DataFrame({"year": range(2007, 2012), "deaths": [11, 13, 10, 12, 12], "exposure": lives})
    data = mp.read_data(own.assign(sex="m", age=70))
    fit = mp.experience_model(data, nation, gap_sd=0).sample(300, seed=1, sampler="laplace")
    capital = mp.solvency_capital(fit, PENSION.assign(count=lives, term=10), discount=0, pandemic=False)

    years = np.arange(10)
    q = single_age_probabilities(fit, 2012 + years, max_age=81).values.reshape(fit.draws, 10, -1)[
        :, years, years
    ]
    survivor = 1000 * (1 + np.cumprod(1 - q[:, 1:], axis=1).sum(axis=1))
    deaths = np.arange(60)
    chances = stats.binom.pmf(deaths[:, None], lives, q[:, 0]) / fit.draws
    # Bayes' rule over the draws is the refit.
    owed = (lives - deaths) * (chances @ survivor) / chances.sum(axis=1)
    chance = chances.sum(axis=1)
    loss = owed - chance @ owed
    assert capital.distribution.std() == pytest.approx(np.sqrt(chance @ loss**2), rel=0.06)
    assert capital.scr == pytest.approx(np.interp(0.005, chance.cumsum() - chance / 2, loss), rel=0.12)
    truth = lives * (1 - q[:, 0]) * survivor
    assert capital.scr_own_experience == pytest.approx(np.quantile(truth, 0.995) - truth.mean(), rel=0.1)
