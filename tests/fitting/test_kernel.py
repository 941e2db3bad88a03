"""The compiled kernel against the PyMC graph, which defines the model."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mortality_ppl as mp
from mortality_ppl.inference._kernel.density import Kernel, _evaluate
from mortality_ppl.inference.graph_density import Target
from mortality_ppl.inference.posterior import density_of
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build
from mortality_ppl.model.presets.reference import ReferenceTrend
from mortality_ppl.model.regression import starting_values
from mortality_ppl.model.surface import expected_by_factor
from tests.tables import changed, simulated

pytestmark = pytest.mark.filterwarnings("ignore:smoothing of")

BENT = mp.ArctanTrend(estimate=True, t0=2003)
PLAIN = pytensor.compile.Mode("py", None)
TRENDS = ("fixed", "bent", "stochastic", "reference")


def trend(name, data):
    if name == "reference":
        values = np.random.default_rng(0).normal([[[[-4]]], [[[0]]], [[[0]]]], 0.1, (3, *data.exposure.shape))
        table = xr.DataArray(values, data.exposure.coords, ("component", *data.exposure.dims))
        return ReferenceTrend(table=table, length=20)
    return {
        "fixed": mp.ArctanTrend(),
        "bent": BENT,
        "stochastic": mp.StochasticTrend(shocks=[2002], excess_years=[2005], coding_changes=[2004]),
    }[name]


def covariate(data, dims):
    coords = {dim: data.deaths[dim].values for dim in dims}
    values = np.random.default_rng(0).normal(size=[len(labels) for labels in coords.values()])
    return mp.Covariate("cold", xr.DataArray(values, coords), by_age=True, by_cause=True)


@st.composite
def models(draw, name):
    sexes, sigma = (
        draw(st.sampled_from([("male",), ("female", "male")])),
        (0.05, 0.3)[: draw(st.integers(0, 2))],
    )
    data = simulated(years=(2000, draw(st.integers(2006, 2008))), sexes=sexes, sigma=sigma, lives=2000)
    deaths = 0.93 * data.deaths.values
    deaths[:, :, -1] *= draw(st.sampled_from([1, 12]))  # rates above ½, where the link bends
    deaths[1, 0, 1, 0] = deaths[3, 0, 0] = np.nan
    if sigma and draw(st.booleans()):
        deaths[:5, ..., 0] *= 0  # a cause that starts late
    likelihood = draw(st.sampled_from(["poisson", "poisson", "binomial", "binomial-initial"]))
    data = changed(data, np.minimum(deaths, 1900 / deaths.shape[-1]))
    model = mp.AdditiveModel(
        data,
        trend=trend(name, data),
        weight_trend=draw(st.sampled_from([None, None, mp.ArctanTrend(), BENT])),
        likelihood=likelihood,
        risk_factors=draw(st.sampled_from([None, ["other"], []])) if likelihood == "poisson" else None,
        cohort=draw(st.booleans()),
        smoothing=draw(
            st.sampled_from(
                [
                    None,
                    mp.Smoothing(
                        alpha=5,
                        beta=1e3,
                        zeta=0.1,
                        eta=1e4,
                        gamma=9,
                        u=2,
                        v=50,
                        order={"alpha": 2},
                        epsilon=0.01,
                    ),
                ]
            )
        ),
        explicit_factors=draw(st.booleans()),
        anchor_factors=draw(st.booleans()),
        components=draw(
            st.sampled_from([[], [covariate(data, ["year"])], [covariate(data, ["year", "age"])]])
        ),
    )
    own = {"alpha": mp.Prior("Normal", mu=[-4, -3, -2], sigma=2)}
    if model.factors:
        families = [mp.Prior("LogNormal", mu=-4), mp.Prior("InverseGamma", alpha=3, beta=0.05)]
        own["variance"] = draw(st.sampled_from(families))
    return replace(
        model, priors=draw(st.sampled_from([None, own] if name == "stochastic" else [None, own, "flat"]))
    )


@pytest.mark.parametrize("name", TRENDS)
@settings(max_examples=10)
@given(data=st.data(), jacobian=st.booleans(), seed=st.integers(0, 99))
def test_density_and_gradient_are_pymcs(name, data, jacobian, seed):
    model = data.draw(models(name))
    kernel, graph = density_of(Design(model), jacobian=jacobian), build(Design(model))
    assert isinstance(kernel, Kernel)
    x = kernel.start + 0.01 * np.random.default_rng(seed).standard_normal(kernel.size)
    places = [kernel.positions[variable.name] for variable in graph.free_RVs]
    assert sum(at.size for at in places) == kernel.size
    # Uncompiled, PyTensor adds at most 32 terms at once.
    logp = sum(term.sum() for term in graph.logp(jacobian=jacobian, sum=False))
    outputs = [logp, *pytensor.grad(logp, graph.value_vars)]
    expected, *slopes = pytensor.function(graph.value_vars, outputs, mode=PLAIN)(*(x[at] for at in places))
    found, gradient = kernel(x)
    assert math.isfinite(found)
    assert found == pytest.approx(expected, rel=1e-10, abs=1e-6)
    for at, slope in zip(places, slopes, strict=True):
        assert gradient[at] == pytest.approx(slope, rel=1e-6, abs=1e-6)


def test_named_draws_and_expected_deaths_are_the_graphs():
    priors = {"variance": mp.Prior("HalfNormal", sigma=0.1)}
    model = mp.AdditiveModel(simulated(), trend=BENT, cohort=True, explicit_factors=True, priors=priors)
    design = Design(model)
    kernel, target = density_of(design), Target(build(design), starting_values(design))
    x = kernel.start + 0.01 * np.random.default_rng(0).standard_normal((2, 3, kernel.size))
    y = np.empty_like(x)
    for name, at in kernel.positions.items():
        y[..., target.positions[name]] = x[..., at]
    xr.testing.assert_allclose(kernel.dataset(x), target.dataset(y), rtol=1e-12)
    np.testing.assert_allclose(kernel.expected_by_factor(x), expected_by_factor(design, target.dataset(y)))


def test_an_inverse_gamma_prior_is_scipys():
    def logp(prior):
        design = Design(
            mp.AdditiveModel(simulated(sigma=(0.05,)), trend=mp.ArctanTrend(), priors={"sigma": prior})
        )
        kernel = density_of(design, jacobian=False)
        assert isinstance(kernel, Kernel)
        x = kernel.start.copy()
        x[kernel.positions["sigma"]] = np.log(0.03)
        return kernel(x)[0]

    added = logp(mp.Prior("InverseGamma", alpha=5, beta=0.1)) - logp(mp.Prior("HalfFlat"))
    assert added == pytest.approx(scipy.stats.invgamma.logpdf(0.03, 5, scale=0.1), abs=1e-6)
    with pytest.raises(ValueError, match="does not suit sigma"):
        logp(mp.Prior("InverseGamma", alpha=-1, beta=0.1))


def test_tables_of_any_shape_share_one_compilation():
    table = pd.DataFrame({"age": range(50, 90), "mx": 0.01})
    for model in (
        mp.AdditiveModel(simulated(), trend=mp.ArctanTrend(), likelihood="binomial"),
        mp.AdditiveModel(simulated(ages=(60,), sexes=["male"], sigma=()), trend=mp.StochasticTrend()),
        mp.AdditiveModel(
            simulated(),
            trend=mp.ArctanTrend(),
            anchor_factors=True,
            explicit_factors=True,
            smoothing=mp.Smoothing(u=1),
        ),
        mp.experience_model(simulated(sigma=()), table),
    ):
        model.optimize()
    assert len(_evaluate.signatures) == 1


def test_where_the_model_cannot_be_evaluated_the_density_is_0():
    kernel = density_of(Design(mp.AdditiveModel(simulated(), trend=mp.ArctanTrend())))
    for value in (np.nan, np.inf, 1e200):
        logp, gradient = kernel(np.full(kernel.size, value))
        assert (logp, gradient.any()) == (-np.inf, False)


def test_the_general_route_gives_the_same_fit():
    data = simulated(years=(2000, 2007), ages=(60, 70), sexes=["male"], sigma=())
    fits = []
    for spread in ({"sigma": 0.01}, {"tau": 1e4}):
        model = mp.AdditiveModel(
            data, trend=mp.StochasticTrend(), priors={"drift": mp.Prior("Normal", **spread)}
        )
        fits.append((isinstance(density_of(Design(model)), Kernel), model.optimize()))
    assert [compiled for compiled, _ in fits] == [True, False]
    xr.testing.assert_allclose(fits[0][1].rates(2020), fits[1][1].rates(2020), rtol=1e-3)
    found, general = (fit.standard_errors for _, fit in fits)
    xr.testing.assert_allclose(found.drop_vars("path"), general.drop_vars("path"), rtol=1e-2)
    # The two searches stop 0.03 standard deviations apart in level_sd, and the path's error follows it.
    xr.testing.assert_allclose(found["path"], general["path"], rtol=0.05)
