"""The verdict on the fit itself: its last years, its forecast and its variances."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import mortality_ppl as mp
from benchmarks import paper
from mortality_ppl.cli import app
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.fitting.plausibility import judged
from mortality_ppl.report.summary import judge
from mortality_ppl.storage.released.format_3 import StochasticTrend3
from tests.tables import changed, simulated

pytestmark = pytest.mark.filterwarnings(
    "ignore::mortality_ppl.DataWarning", "ignore::mortality_ppl.ConvergenceWarning"
)

CURVE = mp.ArctanTrend()
STOCHASTIC = mp.StochasticTrend()
# It has no noise in single cells, so a long table of a large country drives its variances anywhere.
RIGID = StochasticTrend3(**vars(STOCHASTIC) | {"cohort_sd": 0.08})
QUICK = {"draws": 100, "sampler": "laplace", "seed": 1, "cores": 1, "progress": False}
YEARS = np.arange(1990, 2020)
MISS = "misses its last years"


def table(change=0.0, seed=0, *, years=YEARS, lives=1e6, ages=(50, 60, 70, 80), sexes=("male",)):
    """Rates that fall by 2% a year, with ``change`` (year) added to their logs."""
    exact = simulated(years=years[[0, -1]], ages=ages, sexes=sexes, sigma=(), lives=1e12)
    mean = exact.deaths.values * lives / 1e12 * np.exp(change + np.zeros(len(years)))[:, None, None, None]
    deaths = np.random.default_rng(seed).poisson(mean).astype(float)
    counts = exact.deaths.copy(data=deaths).assign_coords(cause=["all"])
    return mp.MortalityData(counts, xr.full_like(exact.exposure, lives), simulated=True)


def bent(**options):
    """Mortality stands still, and then falls by 7% a year."""
    return table(0.02 * (YEARS - 2019) - 0.07 * np.maximum(YEARS - 2009, 0), **options)


def problems(data, trend=CURVE, **options):
    return " ".join(mp.AdditiveModel(data, trend=trend, **options).optimize().convergence.problems)


def with_values(fit, **values):
    """The verdict on the same fit with other values of some parameters."""
    tree = fit.idata.copy()
    tree["posterior"] = fit.posterior.assign(
        {name: xr.zeros_like(fit.posterior[name]) + x for name, x in values.items()}
    )
    return " ".join(judged(replace(fit, idata=tree, convergence=Convergence())).convergence.problems)


@dataclass(frozen=True, eq=False)
class Later(mp.Component):
    """After the data it adds a ``step``, a ``slope`` and a random walk with steps of ``sd``."""

    step: float = 0.0
    slope: float = 0.0
    sd: float = 0.0

    def future(self, data, draws, noise):
        moves = self.step + (self.slope + self.sd * noise.normals(1)).cumsum(axis=1)
        return [mp.Term(moves, np.eye(len(noise.years)))]


@pytest.fixture(scope="module")
def sound():
    return mp.AdditiveModel(table(), trend=STOCHASTIC).sample(**QUICK)


def continued(fit, **moves):
    model = replace(fit.model, components=[Later(**moves)])
    return " ".join(judged(replace(fit, model=model, convergence=Convergence())).convergence.problems)


@pytest.mark.parametrize(
    "options", [{}, {"risk_factors": []}, {"likelihood": "binomial"}, {"likelihood": "binomial-initial"}]
)
def test_a_curve_that_misses_the_last_years_fails(options):
    assert MISS in problems(bent(), **options)
    assert not problems(table(), **options)


def test_the_stochastic_trend_is_the_remedy():
    assert not problems(bent(), STOCHASTIC)


def test_a_miss_is_of_one_sex():
    data = table(sexes=("female", "male"))
    deaths = data.deaths.values.copy()
    deaths[-3:, 1] *= 1.5
    found = problems(changed(data, deaths), risk_factors=[])
    assert "observed male" in found
    assert "female" not in found


@pytest.mark.parametrize("seed", range(5))
def test_noise_is_no_miss(seed):
    assert not problems(table(seed=seed, lives=100))
    assert not problems(table(np.random.default_rng(seed).normal(0, 0.1, len(YEARS)), seed))


def test_masked_cells_and_causes_are_no_miss():
    data = simulated(lives=1e6, sigma=(0.02, 0.02))
    deaths = data.deaths.values.copy()
    deaths[-4:, :, :, 0] = deaths[-2, 0] = deaths[-1] = np.nan
    assert not problems(changed(data, deaths))


@pytest.mark.parametrize("last", [2020, 2021, 2022, 2023])
def test_a_hard_pandemic_is_no_miss_and_its_fading_no_jump(last):
    years = np.arange(1994, last + 1)
    excess = 0.5 * np.isin(years, [2020, 2021]) + 0.2 * (years == 2022)
    assert not problems(table(excess, years=years), STOCHASTIC)


@pytest.mark.parametrize("option", ["shocks", "excess_years"])
def test_named_years_are_no_miss(option):
    trend = replace(STOCHASTIC, **{option: (2018, 2019)})
    assert not problems(table(0.5 * (YEARS >= 2018)), trend)


def test_a_factor_that_takes_up_the_trend_of_all_causes_fails():
    class Still(mp.Trend):
        def parameters(self, data):
            return {}

        def effect(self, values, year, data):
            return 0.0 * year

    assert "The factors lie far from 1" in problems(table(), Still())


@pytest.mark.parametrize("step", [-0.4, 0.4])
def test_a_jump_fails(sound, step):
    assert "starts with a jump" in continued(sound, step=step)


def test_a_covariate_that_jumps_fails():
    values = np.random.default_rng(0).normal(0, 0.03, len(YEARS))
    covariate = mp.Covariate("cold", pd.Series([*values, 0.5], pd.Index([*YEARS, 2020], name="year")))
    assert "starts with a jump" in problems(table(values), components=[covariate])


@pytest.mark.parametrize(
    ("moves", "words"),
    [
        ({"slope": 0.08}, "No population could have its forecast: male life expectancy from age 50 to 90"),
        ({"slope": -0.08}, "No population could have"),
        ({"sd": 0.5}, "at one end of the 90% band"),
        ({"slope": np.nan}, "No population could have"),
    ],
)
def test_an_impossible_life_table_fails(sound, moves, words):
    assert not continued(sound)
    assert words in continued(sound, **moves)


@pytest.mark.parametrize("trend", [CURVE, STOCHASTIC])
def test_mortality_may_rise(trend):
    assert not problems(table(0.035 * (YEARS - 2019)), trend)


@pytest.mark.parametrize("since", [2009, 2014, 2016])
def test_mortality_may_turn_up(since):
    assert not problems(table(0.05 * np.maximum(YEARS - since, 0)), STOCHASTIC)


def test_only_children_may_improve_by_7_percent_a_year():
    fast = -0.05 * (YEARS - 2019)
    assert not problems(table(fast, ages=(5, 10), lives=1e8))
    assert "No population could have" in problems(table(fast - 2))


def test_a_long_term_rate_is_the_users_own_view():
    assert not problems(table(), replace(STOCHASTIC, long_term_rate=-0.02, long_term_years=1))


@pytest.mark.parametrize(
    "prior",
    [
        mp.Prior("HalfNormal", sigma=0.01),
        mp.Prior("LogNormal", mu=np.log(0.01), sigma=0.3),
        mp.Prior("InverseGamma", alpha=20, beta=0.2),
        mp.Prior("Gamma", alpha=10, beta=1000),
        mp.Prior("Exponential", lam=200),
    ],
    ids=repr,
)
def test_a_variance_far_above_any_prior_fails(prior):
    fit = mp.AdditiveModel(table(), trend=CURVE).optimize()
    fit = replace(fit, model=replace(fit.model, priors={"sigma": prior}))
    assert not with_values(fit, sigma=0.02)
    assert "is 0.3, far above its prior" in with_values(fit, sigma=0.3)


def test_a_variance_may_be_tiny_unless_its_prior_rules_that_out():
    for priors in (None, "flat", {"sigma": mp.Prior("HalfNormal", sigma=1e6)}):
        assert not problems(table(), priors=priors)
    fit = mp.AdditiveModel(table(), trend=CURVE, priors={"sigma": mp.Prior("LogNormal", mu=0, sigma=0.3)})
    assert "far below its prior" in with_values(fit.optimize(), sigma=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_rough_cause_passes(seed):
    data = simulated(seed, years=(1995, 2019), sexes=["male"], lives=1e6, sigma=(0.02, 0.02))
    deaths = data.deaths.values.copy()
    deaths[..., 0] *= 0.01 * np.random.default_rng(seed).lognormal(0, 1, (25, 1, 1))
    assert not problems(changed(data, deaths.round()), STOCHASTIC)


def test_a_hard_pandemic_inside_a_cause_passes():
    data = simulated(years=(2000, 2022), sexes=["male"], lives=1e6, sigma=(0.02, 0.02))
    deaths = data.deaths.values.copy()
    deaths[-3:, ..., 0] *= np.array([3, 4, 2])[:, None, None]
    assert not problems(changed(data, deaths), STOCHASTIC)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_portfolio_passes(sound, seed):
    own = table(-0.3, seed, years=YEARS[-4:], lives=100)
    assert mp.experience_model(own, sound).optimize().convergence.converged


def test_a_portfolio_that_cannot_follow_its_reference_fails():
    reference = pd.DataFrame({"age": range(50, 91), "m": 0.01 * np.exp(0.09 * np.arange(-10, 31))})
    verdict = mp.experience_model(bent(), reference).optimize().convergence
    assert MISS in str(verdict)
    assert "a reference that is more like these lives" in str(verdict)


def test_the_failure_is_said_once_and_asks_for_no_draws(tmp_path):
    model = mp.AdditiveModel(bent(), trend=CURVE)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = model.sample(**QUICK | {"draws": 20})
    (text,) = (str(each.message) for each in said if each.category is not mp.DataWarning)
    assert text.startswith("The fit has NOT converged to a plausible result; do not rely")
    assert all(words in text for words in (MISS, "80 draws", "more draws will not help", "StochasticTrend"))
    assert "draws=" not in text
    assert MISS in str(model.from_draws(fit.idata).convergence)
    assert any(MISS in point for point in judge(fit, {}, []).points)
    for data in (True, False):
        fit.save(tmp_path / "fit.nc", data=data)
        assert str(mp.load(tmp_path / "fit.nc").convergence) == text


def test_the_check_is_silent():
    cold = mp.Covariate("cold", pd.Series(np.sin(YEARS), pd.Index(YEARS, name="year")))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert mp.AdditiveModel(table(), trend=CURVE, components=[cold]).optimize().notes == ()


def test_loading_keeps_the_saved_verdict(tmp_path):
    fit = mp.AdditiveModel(bent(), trend=CURVE).optimize()
    replace(fit, convergence=Convergence(), notes=()).save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc").convergence.converged


def test_a_joint_model_names_the_population():
    data = bent(sexes=("female",), lives=1e4)
    models = {"steady": table(), "bent": data}
    joint = mp.JointModel({name: mp.AdditiveModel(each, trend=CURVE) for name, each in models.items()})
    with pytest.warns(mp.ConvergenceWarning, match=f"bent: It {MISS}"):
        fits = joint.sample(**QUICK)
    assert "steady:" not in str(fits.convergence)
    assert fits["steady"].convergence is fits["bent"].convergence


def test_a_coherent_model_names_the_population():
    # With variances this small, no gap can follow a sudden fall.
    tiny = mp.Prior("LogNormal", mu=np.log(1e-4), sigma=0.01)
    data = {"steady": table(), "broken": table(-1.0 * (YEARS >= 2017), lives=1e4)}
    spreads = [name for name in mp.CoherentModel(data, trend=STOCHASTIC).parameter_priors if "_sd" in name]
    model = mp.CoherentModel(data, trend=STOCHASTIC, priors=dict.fromkeys(spreads, tiny))
    with pytest.warns(mp.ConvergenceWarning, match=f"broken: It {MISS}"):
        fits = model.sample(**QUICK)
    assert "steady:" not in str(fits.convergence)
    assert not fits["steady"].convergence.converged


def test_the_shell_exits_with_3(tmp_path):
    path = str(tmp_path / "fit.nc")
    mp.AdditiveModel(bent(), trend=CURVE).optimize().save(path)
    result = CliRunner().invoke(app, ["forecast", path, "--years", "2020"])
    assert result.exit_code == 3
    assert "--trend stochastic" in " ".join(result.output.split())


def whole(data_dir, code):
    data = mp.read_csv(*(data_dir / "recent" / code / f"{name}.csv" for name in ("deaths", "exposure")))
    return data.group_ages([0, 1, *range(5, 101, 5)])


@pytest.mark.parametrize("code", ["DNK", "POL"])
def test_the_papers_curve_misses_a_whole_download(data_dir, code):
    assert "observed male death rates lie about" in problems(whole(data_dir, code))


def test_the_papers_own_fits_pass(data_dir):
    assert not problems(paper.australia(data_dir))
    assert paper.austria(data_dir).optimize().convergence.converged


@pytest.mark.parametrize("code", ["ESP", "JPN"])
@pytest.mark.slow
def test_a_rigid_trend_fails_on_a_whole_download(data_dir, code):
    assert "far above its prior" in problems(whole(data_dir, code), RIGID)


@pytest.mark.parametrize("code", ["BGR", "ISL", "JPN"])
def test_thirty_years_of_older_ages_pass(data_dir, code):
    assert not problems(whole(data_dir, code).select(years=(1992, None), ages=(50, None)), RIGID)
