import numpy as np
import pymc as pm
import pytest
import xarray as xr

import mortality_ppl as mp
from tests.tables import changed, simulated

DATA = simulated()


def test_the_papers_model_has_362_parameters_with_named_dims(australia):
    model = mp.AdditiveModel(australia, trend=mp.ArctanTrend()).build()
    assert isinstance(model, pm.Model)
    assert sum(value.size for value in model.initial_point().values()) == 362
    assert model.named_vars_to_dims["deaths"] == ("year", "sex", "age", "cause")
    assert model.named_vars_to_dims["sigma"] == ("factor",)


def test_factors_are_all_causes_but_other_unless_named():
    assert mp.AdditiveModel(DATA, trend=mp.ArctanTrend()).factors == ("cancer", "heart")
    assert mp.AdditiveModel(DATA, trend=mp.ArctanTrend(), risk_factors=["other", "cancer"]).factors == (
        "cancer",
        "other",
    )
    assert "sigma" not in mp.AdditiveModel(DATA, trend=mp.ArctanTrend(), risk_factors=[]).build().named_vars


def test_default_priors_are_proper_and_the_papers_are_flat_on_the_variance():
    assert all(
        prior.proper
        for prior in mp.AdditiveModel(DATA, trend=mp.ArctanTrend(), cohort=True).parameter_priors.values()
    )
    assert (
        mp.AdditiveModel(DATA, trend=mp.ArctanTrend(), priors="flat")
        .parameter_priors["variance"]
        .distribution
        == "HalfFlat"
    )


def test_a_labelled_prior_is_matched_by_label():
    centre = xr.DataArray([0.03, 0.01], {"sex": ["male", "female"]})
    fit = mp.AdditiveModel(
        DATA, trend=mp.ArctanTrend(), priors={"beta": mp.Prior("Normal", mu=centre, sigma=1e-7)}
    ).optimize()
    assert fit.posterior["beta"].sel(sex="male").values == pytest.approx(0.03, abs=1e-6)
    assert fit.posterior["beta"].sel(sex="female").values == pytest.approx(0.01, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk_factors": ["lungs"]}, "not among the causes"),
        ({"likelihood": "normal"}, "likelihood must be"),
        ({"likelihood": "binomial", "risk_factors": ["heart"]}, "no common factors"),
        ({"priors": {"tau": mp.Prior("Normal")}}, "no parameter .*tau"),
        ({"priors": {"beta": mp.Prior("Normal", mu=np.zeros(7))}}, "does not suit beta"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mp.AdditiveModel(DATA, trend=mp.ArctanTrend(), **options).build()


def test_more_deaths_than_lives_names_the_cell():
    exposure = DATA.exposure.values.copy()
    exposure[3, 1, 2] = 10
    with pytest.raises(mp.DataError, match="2003, male, age 70-74"):
        mp.AdditiveModel(
            changed(DATA, exposure=exposure), trend=mp.ArctanTrend(), likelihood="binomial"
        ).build()
