import pickle
import subprocess
import sys
from dataclasses import dataclass

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import mortality_ppl as mp
from mortality_ppl.inference.convergence import diagnose
from mortality_ppl.storage import netcdf
from tests.tables import changed, simulated

DATA = simulated()
SHORT = {"draws": 20, "chains": 2, "tune": 20, "progress": False}


@pytest.fixture(scope="module")
def fit():
    return mp.AdditiveModel(DATA, trend=mp.ArctanTrend()).sample(seed=1, progress=False)


@pytest.fixture(scope="module")
def unconverged():
    with pytest.warns(mp.ConvergenceWarning, match="NOT converged.*Try draws=1000"):
        return mp.AdditiveModel(DATA, trend=mp.ArctanTrend()).sample(seed=1, **SHORT)


def test_the_true_parameters_are_recovered(fit):
    assert fit.convergence.converged
    rate = fit.rates(2014).sel(sex="female", age=60)
    for draws, truth in [(rate, 0.01), (fit.weights(2014).sel(sex="male", age=70, cause="heart"), 0.4)]:
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.25 * truth
    low, high = fit.variances().quantile([0.005, 0.995], ("chain", "draw")).values
    assert np.all((low <= [0.05**2, 0.15**2, 0]) & (high >= [0.05**2, 0.15**2, 0]))
    assert fit.weights([2030, 2040]).sum("cause").values == pytest.approx(1)
    assert fit.weights().dims == ("chain", "draw", "year", "sex", "age", "cause")


def test_posterior_of_one_rate_and_its_factor_equals_quadrature():
    data = simulated(years=(2000, 2000), ages=(60,), sexes=("female",), sigma=(), lives=900)
    priors = {"alpha": mp.Prior("Normal", mu=-4, sigma=0.3), "sigma": mp.Prior("Normal", mu=0.4, sigma=1e-5)}
    posterior = (
        mp.AdditiveModel(data, trend=mp.ArctanTrend(), risk_factors=["other"], priors=priors)
        .sample(seed=2, progress=False)
        .posterior
    )
    alpha, factor = np.meshgrid(np.linspace(-6, -2, 400), np.linspace(0.01, 4, 400))
    density = stats.poisson.pmf(data.deaths.item(), 450 * np.exp(alpha) * factor)
    density *= stats.norm.pdf(alpha, -4, 0.3) * stats.gamma.pdf(factor, 6.25, scale=0.16)
    for name, grid in (("alpha", alpha), ("lambda", factor)):
        mean, square = (integrate.trapezoid(density * x).sum() / density.sum() for x in (grid, grid**2))
        sd = np.sqrt(square - mean**2)
        assert posterior[name].mean() == pytest.approx(mean, abs=0.08 * sd)
        assert posterior[name].std() == pytest.approx(sd, rel=0.07)


@pytest.mark.filterwarnings("ignore::mortality_ppl.ConvergenceWarning")
def test_a_seed_repeats_the_draws_on_any_cores_and_a_fresh_one_is_recorded(unconverged, monkeypatch):
    model = unconverged.model
    for cores in (1, 2):
        assert model.sample(seed=1, cores=cores, **SHORT).posterior.equals(unconverged.posterior)
    monkeypatch.setattr("secrets.randbits", lambda bits: 77)
    fresh = model.sample(**SHORT)
    assert fresh.idata.attrs["seed"] == 77
    assert not fresh.posterior.equals(unconverged.posterior)


def test_masked_cells_are_not_read_as_zero():
    deaths = DATA.deaths.values.copy()
    deaths[-4:, 0, 0] = np.nan
    whole, masked = (
        mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize().rates(2014)
        for data in (DATA, changed(DATA, deaths))
    )
    assert masked.values == pytest.approx(whole.values, rel=0.05)


@pytest.mark.parametrize("use", [lambda f: f.rates(), lambda f: f.weights(), lambda f: f.thin(4).variances()])
def test_an_unconverged_fit_warns_wherever_it_is_used(unconverged, use, tmp_path):
    unconverged.save(tmp_path / "fit.nc")
    with pytest.warns(mp.ConvergenceWarning):
        loaded = mp.load(tmp_path / "fit.nc")
    with pytest.warns(mp.ConvergenceWarning, match="R-hat") as caught:
        use(loaded)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("fault", "message"),
    [("apart", "R-hat is above"), ("stuck", "never moved"), ("diverged", "1 of 4000 draws diverged")],
)
def test_each_fault_is_named(fault, message):
    x = np.random.default_rng(0).standard_normal((4, 1000))
    x = {"apart": x + np.arange(4)[:, None], "stuck": 0 * x}.get(fault, x)
    sample_stats = xr.Dataset({"diverging": ("draw", [fault == "diverged"])})
    verdict = diagnose(xr.Dataset({"x": (("chain", "draw"), x)}), sample_stats, {})
    assert not verdict.converged
    assert message in str(verdict)


@pytest.mark.parametrize("years", [30, [2020.5], [], "2020", [np.nan]])
def test_bad_years_are_refused(fit, years):
    with pytest.raises(ValueError, match="calendar year"):
        fit.rates(years)


def test_a_saved_fit_loads_whole_in_a_new_process(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    script = "import mortality_ppl as mp, numpy as np; np.save('rates', mp.load('fit.nc').rates(2030))"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert np.array_equal(np.load(tmp_path / "rates.npy"), fit.rates(2030))
    loaded = mp.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.idata, fit.idata)
    assert loaded.data.equals(DATA)
    assert loaded.convergence.table.equals(fit.convergence.table)
    assert pickle.loads(pickle.dumps(loaded)).rates(2030).equals(fit.rates(2030))


def test_every_option_is_saved(tmp_path):
    priors = {
        "alpha": mp.Prior("Normal", mu=[-4, -3.5, -3], sigma=1),
        "sigma": mp.Prior(
            "LogNormal", mu=xr.DataArray([-2.0, -3.0], {"cause": ["heart", "cancer"]}), sigma=1
        ),
    }
    smoothing = mp.Smoothing(alpha=1, gamma=100, order={"alpha": 2}, epsilon=0.01)
    options = {"trend": mp.ArctanTrend(zeta=1990, eta=0.02, t0=2005), "smoothing": smoothing, "cohort": True}
    fit = mp.AdditiveModel(DATA, risk_factors=["heart", "cancer"], priors=priors, **options).optimize()
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert {name: getattr(loaded.model, name) for name in options} == options
    xr.testing.assert_equal(loaded.model.optimize().posterior, fit.posterior)
    assert loaded.method == "mode"


@dataclass(frozen=True)
class Line(mp.Trend):
    origin: int = 2000

    def parameters(self, data):
        return {"slope": mp.Parameter(mp.Prior("Normal", mu=0, sigma=0.1), dims=("sex",))}

    def effect(self, values, year, data):
        return values["slope"] * (year - self.origin)


def test_a_users_trend_fits_forecasts_and_is_saved(tmp_path):
    fit = mp.AdditiveModel(simulated(sigma=(), lives=1e7), trend=Line(2010)).optimize()
    assert fit.rates(2034).sel(sex="female", age=60).item() == pytest.approx(0.01 * np.exp(-0.4), rel=0.01)
    fit.save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc").rates(2034).equals(fit.rates(2034))


def test_files_that_are_no_fit_are_named_for_what_they_are(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    fit.save(path)
    whole = path.read_bytes()
    foreign = bytes(xr.Dataset({"x": 1}).to_netcdf(engine="h5netcdf"))
    for content, message in [
        (whole[:5000], "cut short"),
        (b"", "empty"),
        (b"a,b", "not a saved"),
        (foreign, "not a fit"),
    ]:
        path.write_bytes(content)
        with pytest.raises(mp.DataError, match=f"fit.nc: .*{message}"):
            mp.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "FORMAT_VERSION", 99)
        fit.save(path, force=True)
    with pytest.raises(mp.DataError, match=r"version is 99.*Upgrade"):
        mp.load(path)


@pytest.mark.parametrize(
    ("name", "size", "message"), [("draw", 4 * 10**8, "of coordinates"), ("values", 2 * 10**9, "unpacked")]
)
def test_a_huge_file_is_refused_before_any_of_it_is_loaded(name, size, message, tmp_path, monkeypatch):
    with h5netcdf.File(tmp_path / "fit.nc", "w") as file:
        file.attrs["format"] = netcdf.FORMAT
        group = file.create_group("member_0/posterior")
        group.dimensions = {"draw": size}
        group.create_variable(name, ("draw",), float, chunks=(10**5,))
    monkeypatch.delattr(xr, "open_datatree")
    with pytest.raises(mp.DataError, match=f"too large.*{message}"):
        mp.load(tmp_path / "fit.nc")
