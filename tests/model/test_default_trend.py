"""Which trend a model gets, and what is refused with the stochastic one."""

from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import mortality_ppl as mp
from mortality_ppl.cli import app
from mortality_ppl.cli.model_options import Sampling
from mortality_ppl.projection.populations import GroupFit
from mortality_ppl.projection.tables import tidy_tables
from tests.tables import simulated

DATA = simulated(sexes=["male"], sigma=(0.05,))
NORMAL = mp.Prior("Normal", mu=0, sigma=1)
STOCHASTIC = mp.StochasticTrend()
ADVICE = r"trend=mp\.ArctanTrend\(\)"


@pytest.fixture(scope="module")
def fit():
    return mp.AdditiveModel(DATA).optimize()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"likelihood": "binomial"},
        {"risk_factors": []},
        {"explicit_factors": True},
        {"priors": {"alpha": NORMAL, "u": NORMAL, "sigma": mp.Prior("HalfNormal", sigma=0.1)}},
    ],
)
def test_the_default_is_stochastic(options):
    model = mp.AdditiveModel(DATA, **options)
    assert model.trend == STOCHASTIC
    assert "trend: stochastic" in repr(model)


@pytest.mark.parametrize(
    "options",
    [
        {"cohort": True},
        {"smoothing": mp.Smoothing(alpha=1)},
        {"anchor_factors": True},
        {"anchor_factors": False},
        {"weight_trend": mp.ArctanTrend()},
        {"priors": "flat"},
        {"priors": {"beta": NORMAL}},
    ],
)
def test_an_option_of_the_papers_model_chooses_it(options):
    for model in (mp.AdditiveModel(DATA, **options), replace(mp.AdditiveModel(DATA), **options)):
        assert model.trend == mp.ArctanTrend()
        assert "trend: the paper's fixed curve" in repr(model)


def test_a_trend_that_is_given_is_kept():
    options = {"cohort": True, "weight_trend": mp.ArctanTrend(), "smoothing": mp.Smoothing(alpha=1, v=1)}
    assert mp.AdditiveModel(DATA, trend=STOCHASTIC, **options).trend is STOCHASTIC


@pytest.mark.parametrize("priors", ["flat", {"beta": NORMAL}])
def test_the_papers_priors_are_refused_with_a_stochastic_trend(priors):
    with pytest.raises(ValueError, match=ADVICE):
        mp.AdditiveModel(DATA, trend=STOCHASTIC, priors=priors)


@pytest.mark.filterwarnings("ignore:smoothing of beta")
def test_smoothing_that_a_stochastic_trend_cannot_have_is_refused_but_loads(fit, tmp_path):
    model = mp.AdditiveModel(DATA, trend=STOCHASTIC, smoothing=mp.Smoothing(beta=1))
    for call in (model.sample, model.optimize, model.build, lambda: mp.choose_smoothing(model)):
        with pytest.raises(ValueError, match=f"no parameter beta.*{ADVICE}"):
            call()
    replace(fit, model=model).save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc").rates(2030).equals(fit.rates(2030))


def test_the_papers_estimators_choose_its_trend():
    default, paper = mp.AdditiveModel(DATA), mp.AdditiveModel(DATA, trend=mp.ArctanTrend())
    assert mp.match_moments(default).rates(2030).equals(mp.match_moments(paper).rates(2030))
    assert mp.estimate_factors(default).equals(mp.estimate_factors(paper))
    with pytest.raises(ValueError, match=ADVICE):
        mp.match_moments(mp.AdditiveModel(DATA, trend=STOCHASTIC))


@pytest.mark.filterwarnings("ignore:The best smoothing is at the edge")
def test_cross_validation_of_smoothing_chooses_the_papers_trend():
    candidates = [mp.Smoothing(), mp.Smoothing(beta=1e4)]
    default, paper = (
        mp.choose_smoothing(mp.AdditiveModel(DATA, **options), candidates, folds=2).scores
        for options in ({}, {"trend": mp.ArctanTrend()})
    )
    assert default.equals(paper)


def test_growth_and_the_long_term_limit_need_the_papers_trend(fit):
    for call in (lambda: mp.estimate_growth(fit.model), lambda: fit.rates(np.inf)):
        with pytest.raises(ValueError, match=ADVICE):
            call()


def test_a_joint_model_refuses_a_stochastic_member():
    joint = mp.JointModel({"a": mp.AdditiveModel(DATA, trend=mp.ArctanTrend()), "b": mp.AdditiveModel(DATA)})
    for call in (joint.sample, joint.build):
        with pytest.raises(ValueError, match=f"stochastic trend of b:.*CoherentModel.*{ADVICE}"):
            call()


def test_a_saved_joint_fit_with_stochastic_members_loads(fit, tmp_path):
    GroupFit({"a": fit, "b": fit}, mp.JointModel({"a": fit.model, "b": fit.model})).save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc")["b"].rates(2030).equals(fit.rates(2030))


@pytest.fixture
def shell(tmp_path, monkeypatch):
    """Runs `fit` up to the sampling, whose model the result's exception then holds."""

    def stop(self, model, quiet):
        raise NotImplementedError(model)

    monkeypatch.setattr(Sampling, "run", stop)
    monkeypatch.chdir(tmp_path)
    for name, table in tidy_tables(DATA).items():
        table.to_csv(f"{name}.csv", index=False)
    return lambda flags: CliRunner().invoke(app, f"fit deaths.csv exposure.csv --out fit.nc {flags}")


@pytest.mark.parametrize(
    ("flags", "trend"),
    [
        ("", STOCHASTIC),
        ("--likelihood binomial", STOCHASTIC),
        ("--shocks 2003", mp.StochasticTrend(shocks=[2003])),
        ("--long-term-rate 0.01", mp.StochasticTrend(long_term_rate=0.01)),
        ("--trend stochastic --cohort", STOCHASTIC),
        ("--trend arctan", mp.ArctanTrend()),
        ("--cohort", mp.ArctanTrend()),
        ("--flat-priors", mp.ArctanTrend()),
        ("--smooth beta=1", mp.ArctanTrend()),
    ],
)
def test_the_shell_chooses_alike(shell, flags, trend):
    assert shell(flags).exception.args[0].trend == trend


def test_the_shell_names_its_own_flags(shell):
    assert "With --flat-priors use --trend arctan." in shell("--trend stochastic --flat-priors").stderr
