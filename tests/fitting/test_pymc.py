"""The graph as an analyst uses it, and PyMC as the backend."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.model_graph import ModelGraph, random_variable_symbol
from scipy import stats

import mortality_ppl as mp
from mortality_ppl.inference import posterior
from mortality_ppl.inference.graph_density import Target
from mortality_ppl.inference.interpreter import numpy_function
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build
from tests.tables import changed, simulated

DATA = simulated(years=(2000, 2009), ages=(70,), sexes=["male"], sigma=())
BY_CAUSE = simulated(years=(2000, 2009), ages=(60, 70), sexes=["male"], sigma=(0.1,))
PLAIN = pytensor.compile.Mode("py", None)


@pytest.fixture(autouse=True)
def _without_compiling():
    """Numba would take a minute for each of these graphs."""
    with pytensor.config.change_flags(mode=pytensor.compile.Mode("py", "fast_run").excluding("fusion")):
        yield


@pytest.fixture(scope="module")
def model():
    return mp.AdditiveModel(DATA, trend=mp.ArctanTrend(), risk_factors=[])


@pytest.fixture(scope="module")
def compiled(model):
    return model.sample(seed=1, progress=False)


def function_of(graph, outputs):
    """From the vector that PyMC's samplers move."""
    point = graph.initial_point()
    shapes = [point[value.name].shape for value in graph.value_vars]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    function = numpy_function(graph.value_vars, outputs)

    def call(z):
        return function(*map(np.reshape, np.split(z, ends[:-1]), shapes))

    return call


@pytest.mark.slow
def test_the_coordinates_remove_the_funnel_and_leave_the_model_as_it_is():
    design = Design(mp.AdditiveModel(BY_CAUSE, trend=mp.StochasticTrend()))
    graph = freeze_dims_and_data(design.spec.build())
    kernel = posterior.density_of(design, jacobian=False)
    evaluate = function_of(graph, [graph.logp(), *graph.replace_rvs_by_values(graph.free_RVs)])
    is_logged = {name: prior.distribution != "Normal" for name, prior in design.priors.items()}

    def natural(z):
        return np.concatenate(evaluate(z)[1:], axis=None)

    points = np.random.default_rng(1).standard_normal((40, design.size))
    z = points[0]
    x = np.empty(design.size)
    for variable, value in zip(graph.free_RVs, evaluate(z)[1:], strict=True):
        x[kernel.positions[variable.name]] = np.log(value) if is_logged.get(variable.name) else value
    jacobian = [(natural(z + step) - natural(z - step)) / 2e-5 for step in 1e-5 * np.eye(design.size)]
    assert evaluate(z)[0] == pytest.approx(kernel(x)[0] + np.linalg.slogdet(jacobian).logabsdet, abs=1e-4)
    # Given the variances, which come first, the rest is near standard normal: that alone has a spread of 7.
    count = sum(kernel.positions[name].size for name in is_logged if is_logged[name])
    is_rest = np.arange(design.size) >= count
    gaps = [evaluate(z)[0] - evaluate(z * ~is_rest)[0] + z[is_rest] @ z[is_rest] / 2 for z in points]
    assert np.std(gaps) < 2


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_set_data_gives_the_density_of_the_other_data(likelihood):
    priors = {"alpha": mp.Prior("Normal", mu=-4, sigma=2)}
    options = {"trend": mp.ArctanTrend(), "likelihood": likelihood, "priors": priors}
    deaths = BY_CAUSE.deaths.values + 7
    mask = np.ones_like(deaths)
    mask[2, 0, 1] = 0
    other = changed(BY_CAUSE, np.where(mask, deaths, np.nan), 1.1 * BY_CAUSE.exposure.values)
    graph = mp.AdditiveModel(BY_CAUSE, **options).build()
    pm.set_data({"observed_deaths": deaths, "mask": mask, "exposure": other.exposure.values}, model=graph)
    target = Target(graph, {})
    kernel = posterior.density_of(Design(mp.AdditiveModel(other, **options)))
    x = np.empty(target.size)
    for name, positions in target.positions.items():
        x[positions] = kernel.start[kernel.positions[name]]
    assert target(x)[0] == pytest.approx(kernel(kernel.start)[0], rel=1e-9)


def test_variables_keep_their_priors_and_the_model_can_be_changed(model):
    graph = model.build()
    prior = pm.sample_prior_predictive(500, graph, ["alpha", "beta"], random_seed=1)["prior"]
    centre = model.parameter_priors["alpha"].arguments["mu"].item()
    assert stats.kstest(prior["alpha"].values.ravel(), stats.norm(centre, 2**0.5).cdf).pvalue > 0.01
    assert stats.kstest(prior["beta"].values.ravel(), stats.norm(0, 0.05).cdf).pvalue > 0.01
    fixed = pm.do(graph, {"alpha": np.full((1, 1), -3.0), "beta": np.zeros((1, 1))})
    assert fixed["rate"].eval(mode=PLAIN) == pytest.approx(np.full((10, 1, 1), np.exp(-3) / 2))
    known = pm.observe(graph, {"alpha": np.full((1, 1), -3.0)})
    assert [variable.name for variable in known.free_RVs] == ["beta"]
    assert np.isfinite(known.compile_logp(mode=PLAIN)(known.initial_point()))


def test_the_graph_prints_and_draws_as_its_formula():
    graph = mp.AdditiveModel(BY_CAUSE, trend=mp.ArctanTrend()).build()
    assert [line.strip() for line in graph.str_repr().splitlines()][3:] == [
        "sigma ~ HalfNormal(0, 0.25)",
        "alpha ~ MatrixNormal([-3.44, -2.44], 1, [1.41, 0, 0.707, 1.22])",
        "beta ~ Normal(0, 0.05)",
        "u ~ Normal(0, 3)",
        "v ~ Normal(0, 0.1)",
        "rate = Deterministic(f(alpha, beta))",
        "weight = Deterministic(f(u, v))",
        "deaths ~ PoissonGamma(f(weight, rate, exposure), f(mask, exposure), f(sigma))",
    ]
    parents = ModelGraph(graph).make_compute_graph()
    assert {name: found for name, found in parents.items() if found} == {
        "rate": {"alpha", "beta"},
        "weight": {"u", "v"},
        "deaths": {"rate", "weight", "sigma", "exposure", "mask"},
        "observed_deaths": {"deaths"},
    }
    symbols = [random_variable_symbol(variable) for variable in graph.basic_RVs]
    assert symbols == ["HalfNormal", "MatrixNormal", "Normal", "Normal", "Normal", "PoissonGamma"]


def test_the_transforms_add_no_arrow_to_a_stochastic_model():
    model = mp.AdditiveModel(BY_CAUSE)
    graph = model.build()
    assert ModelGraph(graph).make_compute_graph() == ModelGraph(build(Design(model))).make_compute_graph()
    assert "<constant>" not in graph.str_repr()


@pytest.mark.parametrize("fix", [pm.do, pm.observe])
@pytest.mark.parametrize("sampler", ["nuts", "laplace"])
def test_a_fixed_slope_leaves_the_level_its_conditional_posterior(fix, sampler, tmp_path):
    """With β = 0 and a flat prior on α, the rate is Gamma(deaths, exposure)."""
    model = mp.AdditiveModel(
        DATA, trend=mp.ArctanTrend(), risk_factors=[], priors={"alpha": mp.Prior("Flat")}
    )
    graph = fix(model.build(), {"beta": np.zeros((1, 1))})
    fit = model.sample(500, seed=1, graph=graph, sampler=sampler, progress=False)
    exact = stats.gamma(float(DATA.deaths.sum()), scale=1 / float(DATA.exposure.sum()))
    rates = fit.rates(2012)
    assert float(rates.mean()) == pytest.approx(exact.mean(), abs=0.15 * exact.std())
    assert float(rates.std()) == pytest.approx(exact.std(), rel=0.1)
    assert (fit.posterior["beta"] == 0).all()
    assert not any("beta" in text for text in (*fit.convergence.table.index, *fit.convergence.problems))
    fit.save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="ignore"):
        assert mp.load(tmp_path / "fit.nc").rates(2012).equals(rates)


@pytest.mark.parametrize(("fix", "name", "scale"), [(pm.do, "slope_sd", 0.01), (pm.observe, "path", 1)])
@pytest.mark.slow
def test_a_stochastic_trend_is_fitted_with_a_variance_or_a_path_fixed(fix, name, scale):
    model = mp.AdditiveModel(DATA)
    value = scale * model.optimize().posterior[name].values[0, 0]
    fit = model.sample(200, seed=1, graph=fix(model.build(), {name: value}), sampler="laplace")
    assert fit.convergence.converged
    assert (fit.posterior[name] == value).all()
    observed = float(DATA.deaths[-1].sum() / DATA.exposure[-1].sum())
    assert float(fit.rates(2010).mean()) == pytest.approx(0.98 * observed, rel=0.05)


@pytest.mark.filterwarnings("ignore::mortality_ppl.ConvergenceWarning")
@pytest.mark.slow
def test_pymcs_own_sampler_takes_a_fixed_graph():
    priors = {"variance": mp.Prior("HalfNormal")}
    model = mp.AdditiveModel(DATA, trend=mp.ArctanTrend(), risk_factors=["other"], priors=priors)
    graph = pm.do(model.build(), {"variance": np.array([0.01])})
    options = {"tune": 10, "chains": 2, "cores": 1}
    idata = pm.sample(10, model=graph, random_seed=1, quiet=True, **options)
    for fit in (model.from_draws(idata), model.sample(10, seed=1, graph=graph, backend="pymc", **options)):
        assert fit.posterior["sigma"].values == pytest.approx(0.1)
        assert [name.partition("[")[0] for name in sorted(fit.convergence.table.index)] == ["alpha", "beta"]


def test_a_change_that_no_fit_can_follow_is_refused(model):
    graph = model.build()
    with pytest.raises(ValueError, match="cannot follow this change to rate"):
        model.sample(graph=pm.do(graph, {"rate": np.full((10, 1, 1), 0.02)}))
    with pytest.warns(UserWarning, match="do_alpha"):
        shifted = pm.do(graph, {"alpha": graph["alpha"] + 0.1})
    with pytest.raises(ValueError, match="cannot follow this change to alpha"):
        model.sample(graph=shifted)
    with pytest.raises(ValueError, match="no free variable"):
        model.sample(graph=pm.do(graph, {"alpha": np.zeros((1, 1)), "beta": np.zeros((1, 1))}))
    with pytest.warns(mp.DataWarning, match="differ from the model's, in observed_deaths"):
        model.sample(seed=1, graph=pm.observe(graph, {"deaths": DATA.deaths.values + 1}), sampler="laplace")


@pytest.mark.slow
def test_models_of_several_populations_take_a_graph_too():
    other = simulated(seed=1, years=(2000, 2009), ages=(70,), sexes=["male"], sigma=())
    members = {"a": DATA, "b": other}
    options = {"trend": mp.ArctanTrend(), "risk_factors": ["other"]}
    joint = mp.JointModel({name: mp.AdditiveModel(x, **options) for name, x in members.items()})
    graph = pm.do(joint.build(), {"sigma": np.array([0.01]), "b.beta": np.full((1, 1), -0.02)})
    fits = joint.sample(200, seed=1, graph=graph, sampler="laplace")
    assert fits.convergence.converged
    assert (fits["b"].posterior["beta"] == -0.02).all()
    assert fits["a"].posterior["beta"].std() > 0
    coherent = mp.CoherentModel(members)
    usual = coherent.sample(200, seed=1, sampler="laplace")
    given = coherent.sample(200, seed=1, graph=coherent.build(), sampler="laplace")
    assert float(given["b"].rates(2009).mean()) == pytest.approx(
        float(usual["b"].rates(2009).mean()), rel=0.005
    )


def test_an_opinion_on_a_rate_is_weighed_by_its_precision(model, compiled):
    before = np.log(compiled.rates(2009)).values.ravel()
    graph = model.build()
    with graph:
        pm.Normal(
            "opinion", pm.math.log(graph["rate"][-1, 0, 0]), before.std(), observed=before.mean() + 0.05
        )
    fit = model.sample(seed=1, graph=graph, sampler="laplace")
    assert float(np.log(fit.rates(2009)).mean()) == pytest.approx(before.mean() + 0.025, abs=0.001)
    assert set(fit.posterior) == {"alpha", "beta"}


@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
@pytest.mark.slow
def test_pymcs_samplers_converge_and_agree_with_the_compiled_route(model, compiled, sampler):
    fit = model.sample(700, chains=2, tune=200, seed=1, sampler=sampler, backend="pymc", progress=False)
    assert fit.convergence.converged
    assert (fit.method, fit.idata.attrs["backend"]) == (sampler, "pymc")
    assert set(fit.posterior) == {"alpha", "beta"}
    assert fit.posterior.sizes["draw"] == fit.idata["sample_stats"].sizes["draw"] == 700
    error = np.sqrt(1 / fit.convergence.table["ess_bulk"].min() + 1 / 2000)
    for name, theirs in fit.posterior.items():
        ours = compiled.posterior[name]
        assert abs(theirs.mean() - ours.mean()) < 4 * error * ours.std()
        assert abs(theirs.std() / ours.std() - 1) < 4 * error


@pytest.mark.filterwarnings("ignore::mortality_ppl.ConvergenceWarning")
def test_a_seed_repeats_a_run_on_any_number_of_cores_and_it_saves(model, tmp_path):
    options = {"chains": 2, "tune": 20, "seed": 1, "backend": "pymc", "progress": False}
    fit = model.sample(10, cores=1, **options)
    assert fit.posterior.equals(model.sample(10, cores=2, **options).posterior)
    assert {"energy", "reached_max_treedepth"} <= set(fit.idata["sample_stats"])
    fit.save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc").rates(2012).equals(fit.rates(2012))


@pytest.mark.filterwarnings("ignore::mortality_ppl.ConvergenceWarning")
def test_from_draws_keeps_the_groups_and_a_file_without_data_drops_them(model, tmp_path):
    with model.build() as graph:
        pm.Normal("opinion", graph["rate"][-1, 0, 0], 1, observed=0.02)
        idata = pm.sample(10, tune=20, chains=2, cores=1, random_seed=1, quiet=True)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, random_seed=1, progressbar=False)
    assert idata["posterior"]["weight"].dims[2:] == ("year", "sex", "age", "cause")
    fit = model.from_draws(idata)
    assert fit.rates().values == pytest.approx(idata["posterior"]["rate"].values)
    assert set(fit.posterior) == {"alpha", "beta"}
    assert len(fit.convergence.table) == 2
    assert fit.idata["posterior_predictive"].to_dataset().equals(idata["posterior_predictive"].to_dataset())
    assert fit.idata["observed_data"]["opinion"] == 0.02
    fit.save(tmp_path / "all.nc")
    assert "posterior_predictive" in mp.load(tmp_path / "all.nc").idata
    fit.save(tmp_path / "bare.nc", data=False)
    with xr.open_datatree(tmp_path / "bare.nc") as saved:
        assert not {"posterior_predictive", "observed_data", "constant_data"} & set(saved.children)
    with pytest.warns(mp.DataWarning, match="differ from the model's, in observed_deaths"):
        mp.AdditiveModel(
            changed(DATA, DATA.deaths.values + 1), trend=mp.ArctanTrend(), risk_factors=[]
        ).from_draws(idata)


def test_without_a_mode_the_graph_is_plain_and_says_so(model, monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("not positive definite")

    monkeypatch.setattr(posterior, "graph_coordinates", fail)
    with pytest.warns(mp.DataWarning, match="usual scales"):
        graph = model.build()
    assert graph.initial_point() == build(Design(model)).initial_point()


def test_a_prior_that_leaves_the_compiled_route_is_named(compiled):
    priors = {"alpha": mp.Prior("Normal", mu=-4, sigma=1), "beta": mp.Prior("StudentT", nu=3, sigma=0.1)}
    notes = mp.AdditiveModel(DATA, trend=mp.ArctanTrend(), risk_factors=[], priors=priors).optimize().notes
    (text,) = [text for text in notes if "compiled route" in text]
    assert "StudentT" in text
    assert "of beta" in text
    assert "alpha" not in text
    assert not any("compiled route" in text for text in compiled.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "stan"}, "'compiled' or 'pymc'"),
        ({"backend": "pymc", "sampler": "laplace"}, "not laplace"),
    ],
)
def test_a_backend_that_cannot_serve_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.sample(**options)


def test_a_joint_graph_starts_at_its_mode_and_names_each_populations_rates():
    other = simulated(seed=1, years=(2002, 2009), ages=(70,), sexes=["male"], sigma=(0.1,))
    graph = mp.JointModel(
        {
            "a": mp.AdditiveModel(BY_CAUSE, trend=mp.ArctanTrend()),
            "b": mp.AdditiveModel(other, trend=mp.ArctanTrend()),
        }
    ).build()
    assert graph.named_vars_to_dims["b.rate"] == ("b.year", "b.sex", "b.age")
    graph = freeze_dims_and_data(graph)
    evaluate = function_of(graph, [graph.logp()])
    steps = np.eye(13)  # σ, and α, β, u and v for three ages
    heights = [evaluate(z)[0] - evaluate(0 * z)[0] for z in steps[1:]]
    assert heights == pytest.approx(np.full(12, -0.5), abs=0.05)
