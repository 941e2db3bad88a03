import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import mortality_ppl as mp
from mortality_ppl.classic.li_lee import own_term
from mortality_ppl.projection.base import central
from tests.noting import noting

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside the trend")

YEARS = np.arange(1985, 2015)
AGES = np.arange(60, 85, 5)


def simulated(seed, size=1e6, level=0.0, trend=0.0):
    """Deaths under a Li–Lee model. ``trend`` is an accelerating departure from the group."""
    common = np.random.default_rng(0).normal(-0.02, 0.02, (len(YEARS), 2)).cumsum(axis=0)
    rng = np.random.default_rng(seed)
    own = np.zeros(len(YEARS))
    for t in range(1, len(YEARS)):
        own[t] = 0.6 * own[t - 1] + rng.normal(0, 0.03)
    own += trend * np.linspace(0, 1, len(YEARS)) ** 3
    log_rates = level - 4.5 + 0.09 * (AGES - 60) + common[..., None] * np.linspace(1.3, 0.7, 5)
    log_rates += own[:, None, None] * np.linspace(0.5, 1.5, 5)
    coords = {"year": YEARS, "sex": ["female", "male"], "age": AGES}
    exposure = xr.DataArray(np.full(log_rates.shape, size), coords).assign_coords(age_width=("age", [5] * 5))
    deaths = exposure.copy(data=rng.poisson(size * np.exp(log_rates)).astype(float))
    return mp.MortalityData(deaths.expand_dims(cause=["all"], axis=-1), exposure, simulated=True)


DATA = {"N": simulated(1), "F": simulated(2, level=0.3), "D": simulated(3, level=-0.2)}
MEN = {"sex": "male", "cause": "all"}


@pytest.fixture(scope="module")
def fits():
    return mp.LiLee(DATA).sample(2000, seed=1)


def by_optimiser(deaths, expected):
    """The best log ratios aᵢ(x) + b(x) κ(t), for (population, year, age)."""
    count, _, ages = deaths.shape

    def log_ratios(x):
        a, b, kappa = np.split(x, [count * ages, (count + 1) * ages])
        return a.reshape(count, 1, ages) + np.outer(kappa, b)

    def deviance_residuals(x):
        mean = expected * np.exp(log_ratios(x))
        deviance = 2 * (deaths * np.log(deaths / mean) - deaths + mean)
        return (np.sign(deaths - mean) * np.sqrt(np.abs(deviance))).ravel()

    crude = np.log(deaths / expected)
    start = [*crude.mean(axis=1).ravel(), *np.ones(ages), *(crude.mean(axis=(0, 2)) - crude.mean())]
    return log_ratios(optimize.least_squares(deviance_residuals, start, ftol=1e-13).x)


def test_both_steps_match_a_general_optimiser(fits):
    deaths = np.array([data.deaths.sel(MEN) for data in DATA.values()])
    common = by_optimiser(deaths, 1e6)
    for i, fit in enumerate(fits.values()):
        own = by_optimiser(deaths[i][None], 1e6 * np.exp(common[i]))[0]
        np.testing.assert_allclose(fit.thin(1).rates().sel(sex="male")[0, 0], np.exp(common[i] + own), 1e-4)
    assert fits.convergence.converged


def test_the_futures_follow_the_fitted_time_series(fits):
    residuals = []
    drawn = []
    for name, sex in (("N", "male"), ("N", "female"), ("F", "male")):
        known = fits[name].estimates.sel(sex=sex, cause="all")
        kappa = known["kappa"].values
        line = stats.linregress(kappa[:-1], kappa[1:])
        assert [known["slope"], known["intercept"]] == pytest.approx([line.slope, line.intercept])
        own = kappa[1:] - line.intercept - line.slope * kappa[:-1]
        steps = np.diff(known["K"])
        residuals += [steps, own]
        log_rates = np.log(fits[name].rates(2015).sel(sex=sex).values[0, :, 0]) - known["a"].values
        indices = np.linalg.lstsq(np.column_stack([known["B"], known["b"]]), log_rates.T)[0]
        drawn += list(indices)
        means = [known["K"][-1] + steps.mean(), line.intercept + line.slope * kappa[-1]]
        turn = (line.stderr * (kappa[-1] - kappa[:-1].mean())) ** 2
        sds = np.sqrt([steps.var(ddof=1) * 30 / 29, own.var(ddof=2) * 30 / 29 + turn])
        assert (np.abs(indices.mean(axis=1) - means) < 4 * sds / np.sqrt(2000)).all()
        np.testing.assert_allclose(indices.std(axis=1), sds, 0.065)
    np.testing.assert_allclose(np.corrcoef(drawn), np.corrcoef(residuals), atol=0.1)


def test_without_surprises_the_own_index_decays_to_its_limit(fits):
    fit = fits["N"].thin(5)
    known = fit.estimates.sel(MEN)
    drawn = fit.posterior.sel(MEN)
    own = drawn["own_limit"] + (known["kappa"][-1] - drawn["own_limit"]) * drawn["own_slope"] ** 3
    expected = known["a"] + known["B"] * (known["K"][-1] + 3 * drawn["drift"]) + known["b"] * own
    found = np.log(central(fit).rates(2017).sel(sex="male", year=2017))
    np.testing.assert_allclose(found, expected.transpose(*found.dims), atol=1e-6)
    xr.testing.assert_allclose(central(fit, 1).rates(2015), fit.rates(2015))


def test_an_explosive_index_is_held_and_its_gap_stays_bounded():
    with noting("held at 0.98"):
        fits = mp.LiLee({**DATA, "X": simulated(4, 1e5, trend=-1.5)}).sample(200, seed=1)
    assert (fits["X"].estimates["slope"] == 0.98).all()
    rates = {name: central(fits[name]).rates([2014, 2024, 2204, 2214]) for name in "XN"}
    log_rates = np.log(rates["X"] / rates["N"])
    gap = log_rates.mean(("chain", "draw", "sex", "age")).values
    assert abs(gap[3] - gap[2]) < 0.05 * abs(gap[1] - gap[0])  # 0.98¹⁹⁰ is 0.02


def test_the_observed_jump_off_shifts_each_forecast_by_its_last_residual():
    data = {**DATA, "F": DATA["F"].select(years=(1990, 2010))}
    fitted, observed = (mp.LiLee(data, jump_off=x).sample(50, seed=1) for x in ("fitted", "observed"))
    for name, last in (("N", 2014), ("F", 2010)):
        crude = data[name].deaths.sel(year=last).values[..., 0] / 1e6
        ratio = observed[name].rates([last + 1, 2030]).values / fitted[name].rates([last + 1, 2030]).values
        np.testing.assert_allclose(ratio * fitted[name].rates(last).values / crude, 1, 1e-6)


def test_a_population_that_ends_early_moves_no_trend_and_is_brought_up_to_date():
    high = simulated(2, level=1.0)
    fits = mp.LiLee({**DATA, "F": high.select(years=(1990, 2008))}).sample(500, seed=1)
    whole = mp.LiLee({**DATA, "F": high}).sample(10, seed=1)
    trends = [each["N"].estimates["K"] * each["N"].estimates["B"].mean("age") for each in (fits, whole)]
    assert np.abs(trends[0] - trends[1]).max() < 0.08  # pooled deaths would jump by 0.47
    rates = np.log(fits["F"].rates([2008, 2014]))
    spread = rates.std("draw")
    assert spread.sel(year=2008).max() < 1e-9 < spread.sel(year=2014).min()
    known = fits["F"].estimates
    drawn = fits["F"].posterior
    own = drawn["own_limit"] + (known["kappa"].sel(year=2008) - drawn["own_limit"]) * drawn["own_slope"] ** 6
    expected = known["a"] + known["B"] * known["K"].sel(year=2014) + known["b"] * own
    error = (rates.sel(year=2014) - expected).mean("draw") / spread.sel(year=2014)
    assert np.abs(error).max() < 4 / np.sqrt(500)
    assert any(text.startswith("F: Its data end in 2008") for text in fits.notes)


def test_a_tiny_population_follows_the_group():
    with noting(r"under 30 deaths for T \(female\)"):
        fits = mp.LiLee({**DATA, "T": simulated(5, 10.0)}, jump_off="observed").sample(200, seed=1)
    assert fits.convergence.converged
    assert not fits["T"].estimates["b"].any()
    gap = np.log(fits["T"].rates(2030) / fits["N"].rates(2030)).mean("draw")
    assert np.abs(gap).max() < 0.8  # three standard errors of a level from 14 deaths


def test_one_absurd_population_fails_the_verdict_of_all():
    with pytest.warns(mp.ConvergenceWarning, match="X: Its death rates are absurd"):
        fits = mp.LiLee({**DATA, "X": simulated(4, 1e5, -5, trend=7)}).sample(100, seed=1)
    assert not any(fit.convergence.converged for fit in fits.values())


def test_years_must_overlap():
    data = {"N": DATA["N"].select(years=(1985, 1999)), "F": DATA["F"].select(years=(2000, 2014))}
    with pytest.raises(mp.DataError, match="none link N and F"):
        mp.LiLee(data).sample(seed=1)


@pytest.mark.parametrize("with_data", [True, False])
def test_it_saves_as_one_file(tmp_path, with_data):
    data = {"N": DATA["N"], "F": DATA["F"].select(years=(1990, 2010))}
    fits = mp.LiLee(data, jump_off="observed").sample(20, seed=1)
    fits.save(tmp_path / "all.nc", data=with_data)
    loaded = mp.load(tmp_path / "all.nc")
    assert repr(loaded) == repr(fits)
    assert repr(loaded.model) == repr(fits.model)
    for name, fit in fits.items():
        assert loaded[name].rates([1987, 2012, 2050]).equals(fit.rates([1987, 2012, 2050]))
    fits["F"].save(tmp_path / "one.nc", data=with_data)
    assert mp.load(tmp_path / "one.nc").rates(2050).equals(fits["F"].rates(2050))


def test_pure_noise_seldom_gets_an_own_term():
    rng = np.random.default_rng(1)
    expected = np.tile(np.linspace(20, 200, 8), (30, 1))
    found = [own_term(rng.poisson(expected).astype(float), expected).b.any() for _ in range(40)]
    assert sum(found) <= 8  # Tracy and Widom's law puts the chance under 17%


def test_a_tiny_populations_capital_hears_the_groups_news():
    with noting("under 30 deaths"):
        fit = mp.LiLee(DATA | {"tiny": simulated(5, 10.0)}).sample(1000, seed=1)["tiny"]
    change = np.log(fit.rates([2014, 2015])).diff("year").mean(("sex", "age")).values.ravel()
    signals = np.column_stack([np.ones(fit.draws), fit.signals(np.random.default_rng(1))])
    left = change - signals @ np.linalg.lstsq(signals, change)[0]
    assert left.var() < 0.1 * change.var()
