import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortality_ppl as mp
from benchmarks import paper

BOOK = pd.DataFrame(
    {"sex": ["m", "f"], "age": [62, 70], "benefit": 10, "product": "whole_life", "count": 500}
)
RATES = np.array([0.01, 0.02])[:, None, None]


def test_the_papers_formula_fixes_the_factor(known_fit):
    fit = known_fit(RATES[:1], sigma=0.01)
    losses = mp.portfolio_loss(fit, BOOK, scenario=mp.Scenario({"mental": 0.75}))
    expected = 0.01 * float(fit.data.exposure[-1].sum()) / 4
    factor = (1e4 - 1 + 0.75 * expected) / (1e4 + expected)
    assert losses.factors.item() == pytest.approx(factor)
    counts, mean = np.arange(40), -1000 * np.expm1(-0.01) * (0.75 + factor / 4)
    np.testing.assert_allclose(
        losses.predictive.cdf(10 * counts), stats.poisson.cdf(counts, mean), atol=1e-10
    )


def test_several_causes_and_a_pandemic(known_fit):
    scenario = mp.Scenario({"mental": 2, "all": 0.5}, excess={65: 0.01}, literal=True)
    losses = mp.portfolio_loss(known_fit(RATES[:1]), BOOK, scenario=scenario)
    assert losses.predictive.mean() == pytest.approx(-1e4 * np.expm1(-0.01) * (0.5 + 0.375) + 5000 * 0.01)
    with pytest.raises(mp.DataError, match="no cause 'flu'"):
        mp.portfolio_loss(known_fit(RATES), BOOK, scenario=mp.Scenario({"flu": 2}))
    with pytest.raises(ValueError, match=r"0.75"):
        mp.Scenario({"mental": -0.25})


def test_annuities_are_paid_to_survivors(known_fit):
    book = BOOK.assign(product="annuity", deferral=[0, 5])
    losses = mp.portfolio_loss(known_fit(RATES[:1], likelihood="binomial"), book)
    assert losses.predictive.quantile(0.9) == 10 * (500 - stats.poisson.ppf(0.1, 5))


@pytest.mark.parametrize("name", ["alpha", "u", "sigma"])
def test_sensitivities_match_a_rerun(known_fit, name):
    def run(step):
        fit = known_fit(RATES)
        fit.idata["posterior"][name].values[:] += step
        return mp.portfolio_loss(fit, BOOK, events="poisson")

    change = run(1e-5).predictive.expected_shortfall(0.99) - run(-1e-5).predictive.expected_shortfall(0.99)
    assert float(run(0).sensitivities(0.99, parameters=[name])[name].sum()) == pytest.approx(
        change / 2e-5, rel=1e-4
    )


@pytest.mark.filterwarnings("ignore::ecrp.ApproximationWarning")
def test_the_papers_annuitants(australia_fit):
    fit, book, scenario = australia_fit.thin(200), paper.annuitants(), mp.Scenario({"neoplasms": 0.75})
    base, changed = (mp.portfolio_loss(fit, book, 2012, scenario=x) for x in (None, scenario))
    assert book["count"].sum() == 1600
    assert float(changed.factors.mean()) == pytest.approx(0.77, abs=0.01)
    assert (changed.predictive.quantile([0.95, 0.99]) > base.predictive.quantile([0.95, 0.99])).all()
    fit.idata["posterior"]["sigma"] = 0 * fit.posterior["sigma"] + 0.01
    assert float(mp.portfolio_loss(fit, book, 2012, scenario=scenario).factors.mean()) == pytest.approx(
        0.7991, abs=0.002
    )
