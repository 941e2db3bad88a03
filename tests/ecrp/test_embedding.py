"""What a program that builds on ecrp needs of it, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import ecrp

MEANS = np.array([3.0, 12.0])
CHANCES = np.array([0.9, 0.1])
COUNTS = np.arange(100)
JOINT = CHANCES[:, None] * stats.poisson.pmf(COUNTS, MEANS[:, None])


def draws(means, lives=100):
    intensity = np.reshape(means, (-1, 1)) / lives
    return ecrp.PortfolioDraws(intensity=intensity, cell=[0], loss=1.0, count=[lives])


@pytest.mark.parametrize("events", ["poisson", "bernoulli"])
def test_a_rare_state_has_its_probability_and_the_same_events(events):
    total = ecrp.aggregate_draws(draws(MEANS[0]), events=events).with_rare(draws(MEANS[1]), CHANCES[1])
    law = stats.poisson(MEANS) if events == "poisson" else stats.binom(100, MEANS / 100)
    assert total.cdf(COUNTS) == pytest.approx(law.cdf(COUNTS[:, None]) @ CHANCES, abs=1e-5)


def test_contributions_and_sensitivities_heed_the_draws_chances():
    level = 0.95
    below = JOINT.sum(axis=0).cumsum()
    at_risk = np.searchsorted(below, level)
    in_tail = 1.0 * (at_risk < COUNTS)
    in_tail[at_risk] = (below[at_risk] - level) / JOINT[:, at_risk].sum()
    tail = JOINT * in_tail / (1 - level)

    parts = ecrp.contributions(draws(MEANS), level, chances=CHANCES)
    assert parts.expected_shortfall.item() == pytest.approx((tail @ COUNTS).sum())
    assert parts.by_draw["expected_shortfall"].values == pytest.approx(tail.sum(axis=1))
    assert parts.by_draw["value_at_risk"].values == pytest.approx(JOINT[:, at_risk] / JOINT[:, at_risk].sum())

    # For a Poisson count, ∂E[(S − v)⁺]/∂mean = P(S ≥ v).
    slopes = ecrp.sensitivities(draws(MEANS), level, chances=CHANCES)["intensity"]
    assert slopes.values[:, 0] == pytest.approx(100 * JOINT[:, at_risk:].sum(axis=1) / (1 - level))


@pytest.mark.filterwarnings("error")
def test_without_checks_only_the_grids_notes_stay_and_none_warns():
    book = ecrp.PortfolioDraws(intensity=[[0.4, 1e-5]], cell=[0, 1], loss=[1.0, 50.0], count=[50, 1])
    with pytest.warns(UserWarning, match="rounding|typing error|Poisson"):
        checked = ecrp.aggregate_draws(book, unit=2.0)
    (rounding,) = ecrp.aggregate_draws(book, unit=2.0, checks=False).notes
    assert rounding.startswith("rounding to a unit of 2")
    assert {rounding} < set(checked.notes)
    assert ecrp.contributions(book, 0.99, unit=2.0, checks=False).notes == (rounding,)


@pytest.mark.parametrize("level", [0.005, 0.995])
def test_the_poisson_error_is_that_of_the_binomials_spread(level):
    error = ecrp.poisson_error(draws(1900.0, lives=10_000), level)
    poisson = stats.poisson.ppf(level, 1900)
    moved = abs(poisson - stats.binom.ppf(level, 10_000, 0.19))
    assert error.of_margin == pytest.approx(moved / abs(poisson - 1900), abs=0.01)
    assert error.of_total == pytest.approx(moved / poisson, abs=1 / poisson)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ecrp.contributions(draws(MEANS), 0.9, chances=[0.5, 0.6]), "must sum to one"),
        (lambda: ecrp.sensitivities(draws(MEANS), 0.9, chances=[1.0]), "draw=2"),
        (lambda: ecrp.aggregate_draws(draws(MEANS), between=-1), "between is -1"),
        (lambda: ecrp.aggregate_draws(draws(MEANS)).with_rare(draws(1.0), 2), "chance is 2"),
        (lambda: ecrp.poisson_error(draws(MEANS), 99.5), "strictly between"),
        (lambda: ecrp.giant_losses([1.0, np.nan]), "a number for each life"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
