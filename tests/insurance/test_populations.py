"""A book with lives in several populations, under their joint futures."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import mortality_ppl as mp
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.populations import GroupFit
from tests.tables import simulated

pytestmark = pytest.mark.filterwarnings("ignore:With .* draws the")

STEP = 0.03
YEARS = 12
DATA = simulated(ages=range(60, 90), sigma=(), lives=1e8)


@dataclass(frozen=True)
class Walk:
    data: mp.MortalityData
    level: float
    variance: float


class WalkFit(Projection):
    """One rate for every age, twice as high for men, whose logarithm is a random walk."""

    stochastic = True

    def _rates(self, years):
        ahead = np.minimum(years - self.next_year + 1, self.random_years)
        walk = self.posterior["steps"].values @ (np.arange(YEARS) < ahead[:, None]).T
        by_sex = np.where(self.data.deaths["sex"] == "male", 2.0, 1.0)[:, None]
        return self.model.level * np.exp(walk)[..., None, None] * by_sex * np.ones(30)

    def _variances(self):
        return np.full((1, self.draws, 1), self.model.variance)


class InformedFit(WalkFit):
    """Its signals hold all the news that matters to it, as those of a `CoherentModel`'s fit do."""

    def signals(self, rng):
        return self.posterior["steps"].values[0, :, :1]


def walks(correlation, levels=(0.01, 0.02), draws=400, variance=0.0, seed=1):
    """The populations A, B, ..., whose steps have this correlation."""
    rng = np.random.default_rng(seed)
    common = rng.normal(0, STEP, (1, draws, YEARS))
    verdict = Convergence()
    fits = {}
    for name, level in zip("ABCDEFGHIJKL", levels, strict=False):
        own = rng.normal(0, STEP, common.shape)
        steps = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
        labels = {"chain": [0], "draw": range(draws)}
        posterior = xr.Dataset({"steps": (("chain", "draw", "ahead"), steps)}, labels)
        tree = xr.DataTree.from_dict({"posterior": posterior})
        fits[name] = WalkFit(Walk(DATA, level, variance), tree, verdict)
    return GroupFit(fits, None)


FITS = walks(0.6)
MIXED = pd.DataFrame(
    {
        "population": ["B", "A", "B", "A"],
        "sex": ["m", "f", "f", "m"],
        "age": [65.5, 70, 62, 61],
        "product": ["annuity", "annuity", "term", "endowment"],
        "benefit": [900, 700, 5000, 3000],
        "term": [10, 8, 5, 3],
        "count": [300, 200, 400, 100],
        "spouse_sex": ["f", "m", None, None],
        "spouse_age": [63, 72.3, None, None],
        "spouse_share": [0.5, 0.6, None, None],
        "quota_share": [0, 0.2, 0.5, 0],
    }
)
COVER = pd.DataFrame(
    {
        "population": ["A", "B"],
        "sex": "f",
        "age": 65,
        "benefit": [1, 2],
        "product": "term",
        "term": 1,
        "count": 50_000,
    }
)
PENSIONS = COVER.assign(product="annuity", benefit=1, term=10, count=10**7)
CALM = {"discount": 0, "pandemic": False}


def part(book, name):
    return book[book["population"] == name]


def test_the_best_estimate_is_the_sum_of_the_parts_in_every_draw():
    options = {"discount": 0.02, "valuation_date": "2015-06-30", "lapse": [0.0]}
    whole = mp.best_estimate(FITS, MIXED, **options)
    a, b = (mp.best_estimate(FITS[name], part(MIXED, name), **options) for name in "AB")
    np.testing.assert_allclose(whole.total, a.total + b.total, rtol=1e-12)
    np.testing.assert_allclose(whole.gross.total, a.gross.total + b.gross.total, rtol=1e-12)
    np.testing.assert_allclose(whole.by_policy.iloc[[1, 3, 0, 2]], [*a.by_policy, *b.by_policy], rtol=1e-12)
    flows = [each.cash_flows.sum("time") for each in (whole, a, b)]
    np.testing.assert_allclose(flows[0], flows[1] + flows[2], rtol=1e-12)


@pytest.mark.filterwarnings("ignore:A JointModel")
@pytest.mark.parametrize("variance", [0.0, 0.002])
def test_the_losses_match_a_simulation_over_matching_draws(variance):
    fits = walks(0.6, draws=100, variance=variance)
    losses = mp.portfolio_loss(fits, COVER, pandemic=False, events="poisson").predictive
    rng = np.random.default_rng(2)
    size = (2000, 100)
    factor = rng.gamma(1 / variance, variance, size) if variance else np.ones(size)
    total = np.zeros(size)
    for name, benefit in (("A", 1), ("B", 2)):
        rate = fits[name].model.level * np.exp(fits[name].posterior["steps"].values[0, :, 0])
        total += benefit * rng.poisson(50_000 * -np.expm1(-rate) * factor)
    assert losses.mean() == pytest.approx(total.mean(), abs=4 * total.std() / total.size**0.5)
    assert losses.std() == pytest.approx(total.std(), rel=4 / (2 * total.size) ** 0.5)


def test_a_book_in_one_population_has_that_members_results():
    book = part(MIXED, "B")
    fits = {name: InformedFit(fit.model, fit.idata, fit.convergence) for name, fit in FITS.items()}
    options = {"pandemic": False, "events": "poisson", "unit": 200}
    joint, alone = (mp.solvency_capital(x, book, discount=0, draws=200, **options) for x in (fits, fits["B"]))
    pd.testing.assert_frame_equal(joint.summary(), alone.summary())
    joint, alone = (mp.portfolio_loss(fit, book, draws=20, **options) for fit in (FITS, FITS["B"]))
    pd.testing.assert_frame_equal(joint.summary(), alone.summary())


def test_identical_populations_do_not_diversify():
    # With 200 draws the 99.5% point lies on a flat stretch between the two highest, where rounding decides.
    twins = walks(1.0, levels=(0.01, 0.01), draws=300)
    split = mp.solvency_capital(twins, PENSIONS, discount=0)
    pooled = mp.solvency_capital(twins["A"], PENSIONS.drop(columns="population"), discount=0)
    assert split.scr == pytest.approx(pooled.scr, abs=pooled.monte_carlo_error)
    assert split.scr_run_off == pytest.approx(pooled.scr_run_off, rel=1e-3)
    np.testing.assert_allclose(split.standard_formula, pooled.standard_formula)
    np.testing.assert_allclose(split.contributions("population")["scr"], split.scr / 2, rtol=1e-3)


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_the_one_year_view_hears_every_populations_first_step(correlation):
    fits = walks(correlation, levels=(0.01, 0.01))
    capital = mp.solvency_capital(fits, PENSIONS, **CALM)
    # Next year's data reveal each first step, which moves that population's rate for good.
    times = np.arange(1, 11)
    rates = 0.01 * np.exp([fit.posterior["steps"].values[0, :, 0] for fit in fits.values()])
    values = 10**7 * np.exp(-rates[..., None] * times).sum(axis=(0, 2))
    assert capital.view == "one-year"
    assert capital.distribution.std() == pytest.approx(values.std(), rel=0.02)
    one_alone = 10**7 * STEP * 0.01 * (times * np.exp(-0.01 * times)).sum()
    expected = stats.norm.ppf(0.995) * one_alone * np.sqrt(2 + 2 * correlation)
    assert capital.scr == pytest.approx(expected, abs=3 * capital.monte_carlo_error)


def test_a_tiny_population_hears_of_its_step_from_one_that_the_book_lacks():
    twins = walks(1.0, levels=(0.01, 0.01), draws=200)
    tiny = replace(twins["A"], model=Walk(simulated(ages=range(60, 90), sigma=(), lives=100), 0.01, 0.0))
    book = part(PENSIONS, "A")
    told = mp.solvency_capital({"A": tiny, "B": twins["B"]}, book, **CALM)
    large = mp.solvency_capital(twins["A"], book, **CALM)
    assert told.distribution.std() == pytest.approx(large.distribution.std(), rel=0.02)
    assert mp.solvency_capital(tiny, book, **CALM).scr < told.scr / 2


def test_too_few_draws_for_all_the_regressors_give_no_scr():
    fits = walks(0.5, levels=[0.01] * 11, draws=200)
    book = pd.concat([PENSIONS[:1].assign(population=name, term=2, count=10) for name in fits])
    capital = mp.solvency_capital(fits, book, **CALM)
    with pytest.raises(ValueError, match=r"no SCR.*220 draws"):
        _ = capital.scr


def test_a_scenario_and_the_pandemic_strike_every_population():
    fits = FITS.thin(20)
    for options in ({"scenario": mp.Scenario({"all": 1.2}, excess=0.001)}, {"pandemic": True}):
        whole = mp.portfolio_loss(fits, COVER, **options).predictive
        parts = [mp.portfolio_loss(fits[name], part(COVER, name), **options).predictive for name in fits]
        assert whole.mean() == pytest.approx(sum(each.mean() for each in parts), rel=1e-6)
    # A pandemic makes the tail, and the populations have the same one.
    shortfalls = [each.expected_shortfall(0.999) - each.mean() for each in (whole, *parts)]
    assert shortfalls[0] > 0.95 * sum(shortfalls[1:])


@pytest.mark.filterwarnings("ignore:A JointModel")
def test_a_shared_factor_is_fixed_by_the_deaths_of_all_populations():
    fits = walks(0.6, draws=10, variance=1e-8)
    losses = mp.portfolio_loss(fits, COVER, scenario=mp.Scenario({"all": 1.5}), pandemic=False)
    lives = DATA.exposure.values[-1]
    load = 1e-8 * sum((fit.rates(losses.year).values[0] * lives).sum(axis=(1, 2, 3)) for fit in fits.values())
    np.testing.assert_allclose(losses.factors[:, 0], (1 + 1.5 * load) / (1 + load))


def test_life_tables_by_population_keep_their_own_ages():
    tables = {
        1: mp.read_life_table(pd.DataFrame({"age": [90, 91, 92], "q": [0.2, 0.5, 1.0]})),
        2: mp.read_life_table(pd.DataFrame({"age": [80, 81, 82], "q": [0.1, 0.5, 1.0]})),
    }
    book = pd.DataFrame(
        {"population": [2, 1], "sex": "f", "age": [80, 90], "benefit": 1000, "product": "whole_life"}
    )
    value = mp.best_estimate(tables, book.assign(product="annuity"), discount=0)
    np.testing.assert_allclose(value.by_policy, [900 + 450, 800 + 400])
    with pytest.raises(mp.DataError, match=r"id 2\): age 80 is outside the rates' ages, 90 to 92"):
        mp.best_estimate(tables, book.assign(product="annuity", age=80), discount=0)


@pytest.mark.parametrize(
    ("book", "message"),
    [
        (COVER.assign(population=["A", "C"]), r"\(id 2\): there is no population 'C'; the rates have A, B"),
        (COVER.assign(population=["A", None]), r"\(id 2\): the population is missing"),
        (COVER.drop(columns="population"), "has no column population"),
        (COVER.assign(life_id="x"), r"\(id 2\): an earlier row has the same life_id, and another population"),
    ],
)
def test_a_row_needs_one_known_population(book, message):
    with pytest.raises(mp.DataError, match=message):
        mp.best_estimate(FITS, book, discount=0)


@pytest.mark.parametrize("other", [walks(0.6, seed=2)["B"], FITS["B"].thin(100)])
def test_draws_that_do_not_match_are_refused(other):
    with pytest.raises(ValueError, match=r"draws of A and B do not match.*CoherentModel"):
        mp.best_estimate({"A": FITS["A"], "B": other}, COVER, discount=0)


def test_a_joint_fit_is_taken_whole_or_from_its_members_files(tmp_path):
    options = {"years": (2000, 2011), "causes": []}
    data = {name: mp.simulate_population(seed=seed, **options) for seed, name in enumerate("AB")}
    fits = mp.LiLee(data).sample(50, seed=1)
    for name, fit in fits.items():
        fit.save(tmp_path / name)
    loaded = {name: mp.load(tmp_path / name) for name in fits}
    whole = mp.best_estimate(fits, MIXED, discount=0)
    assert whole.simulated
    np.testing.assert_allclose(mp.best_estimate(loaded, MIXED, discount=0).total, whole.total)
    with pytest.raises(ValueError, match="do not match"):
        mp.best_estimate(loaded | {"B": mp.LiLee(data).sample(50, seed=2)["B"]}, MIXED, discount=0)


def test_what_needs_a_single_fit_says_so():
    with pytest.raises(ValueError, match="closure is one fit"):
        mp.best_estimate(FITS, COVER, discount=0, closure=FITS)
    with pytest.raises(TypeError, match="need a single fit"):
        mp.portfolio_loss(FITS, COVER, draws=1, pandemic=False).sensitivities()


def test_a_single_fit_pools_the_populations_only_on_request():
    with pytest.raises(
        mp.DataError, match=r"has 2 populations and the rates have one.*ignore=\['population'\]"
    ):
        mp.best_estimate(FITS["A"], COVER, discount=0)
    pooled = mp.best_estimate(FITS["A"], mp.read_policies(COVER, ignore=["population"]), discount=0)
    as_one = mp.best_estimate(FITS, COVER.assign(population="A"), discount=0)
    np.testing.assert_allclose(pooled.total, as_one.total)


def test_independent_trends_are_warned_of():
    with pytest.warns(mp.ForecastWarning, match="stochastic trends are independent"):
        mp.portfolio_loss(walks(0.0, draws=10, variance=0.002), COVER, pandemic=False)


@pytest.mark.parametrize("gather", [dict, GroupFit])
def test_notes_and_the_verdict_travel(gather):
    failed = Convergence(problems=("R-hat is 2.",))
    fits = {name: replace(fit, convergence=failed, notes=(f"Of {name}.",)) for name, fit in FITS.items()}
    with pytest.warns(mp.ConvergenceWarning):
        value = mp.best_estimate(gather(fits), COVER, discount=0)
    assert not value.convergence.converged
    assert sum(text.endswith(("Of A.", "Of B.")) for text in value.notes) == 2
