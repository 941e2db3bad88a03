"""The general graph against the paper's model in plain PyMC, and what its default priors say."""

from pathlib import Path

import numpy as np
import pytensor
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import mortality_ppl as mp
from mortality_ppl.model import paper
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build
from mortality_ppl.model.surface import Surface
from tests.tables import changed, simulated

DATA = simulated(years=(2000, 2007), lives=2000)
DATA = changed(DATA, DATA.deaths.values * np.array([1, 1, 22])[:, None])  # rates above ½, where F bends
STRENGTHS = {"alpha": 5, "beta": 1e3, "u": 2, "v": 50}


def log_density(graph, values):
    graph = remove_value_transforms(graph)
    function = pytensor.function(graph.value_vars, graph.logp(), mode=pytensor.compile.Mode("py", None))
    return function(*(values[variable.name] for variable in graph.free_RVs))


@pytest.mark.filterwarnings("ignore::mortality_ppl.ConvergenceWarning")
@pytest.mark.parametrize("order", [1, 2])
def test_the_general_graph_has_the_density_of_the_plain_model(order):
    options = {"smoothing": mp.Smoothing(**STRENGTHS, order=order), "anchor_factors": False}
    model = mp.AdditiveModel(DATA, **options)
    rng = np.random.default_rng(order)
    draw = model.optimize().posterior
    draw = draw.map(lambda x: x * rng.uniform(0.95, 1.05, x.shape)).assign(sigma=draw["sigma"] + 0.05)
    values = {name: x.values[0, 0] for name, x in draw.items()}
    assert values["alpha"].min() < 0 < values["alpha"].max()
    plain = log_density(paper.paper_model(DATA, STRENGTHS, order), values)
    explicit = build(Design(mp.AdditiveModel(DATA, explicit_factors=True, **options)))
    assert log_density(explicit, values) == pytest.approx(plain, rel=1e-10)

    # With the factors integrated out it lacks their conjugate posterior, Gamma(σ⁻² + N, σ⁻² + ρ).
    surface, years = Surface(Design(model), draw), DATA.deaths["year"].values
    expected = ((DATA.exposure.values * surface.rates(years))[..., None] * surface.weights(years))[0, 0]
    shape, rate = (values["sigma"] ** -2 + x.sum(axis=(1, 2))[:, :2] for x in (DATA.deaths.values, expected))
    conjugate = stats.gamma.logpdf(values["lambda"], shape, scale=1 / rate).sum()
    assert log_density(model.build(), values) == pytest.approx(plain - conjugate, rel=1e-10)


def test_the_manual_shows_the_file():
    code = Path(paper.__file__).read_text(encoding="utf-8").split('"""\n\n', 1)[1]
    page = Path(__file__).parents[2] / "docs/methods/model.md"
    assert f"```python\n{code}```" in page.read_text(encoding="utf-8")


def test_the_default_priors_give_plausible_mortality():
    model = mp.AdditiveModel(simulated(years=(1987, 2011), ages=range(50, 100, 5)), trend=mp.ArctanTrend())
    prior = mp.prior_predictive(model, seed=1)["prior"].to_dataset()
    first, last = np.moveaxis(Surface(Design(model), prior).rates(np.array([1987, 2011]))[0], 1, 0)
    assert (last[..., 0] > last[..., -1]).mean() < 0.005
    assert (first[..., 0] > first[..., -1]).mean() < 0.04  # 24 years of each age's own slope away
    low, high = np.quantile(last[:, 1], [0.025, 0.975], axis=0)
    assert 0.0001 < low[0] < 0.002 < 0.02 < high[0] < 0.1  # men of 50
    assert 0.01 < low[-1] < 0.2 < 0.5 < high[-1]


def test_the_default_priors_leave_the_papers_posterior_to_the_data(australia):
    """The Monte Carlo error of a mean of 4,000 draws is 0.016 standard deviations."""
    vague = {"alpha": mp.Prior("Normal", mu=-4, sigma=4)}
    ours, other = (
        mp.AdditiveModel(australia, trend=mp.ArctanTrend(), priors=x).optimize() for x in (None, vague)
    )
    for name, error in other.standard_errors.items():
        assert (abs(ours.posterior[name] - other.posterior[name]) < 0.005 * error).all()
