"""All that a new component with a future of its own needs is in this file."""

from dataclasses import dataclass

import numpy as np
import pytest

import mortality_ppl as mp
from mortality_ppl.inference._kernel.density import Kernel
from mortality_ppl.inference.posterior import density_of
from mortality_ppl.model.design import Design
from tests.tables import changed, simulated


@dataclass(frozen=True)
class Winters(mp.Component):
    """Each winter strikes the ages from 75, and the part ``memory`` of it lasts another year."""

    memory: float = 0.5

    def parameters(self, data):
        return {"winter_sd": mp.Parameter(mp.Prior("LogNormal", mu=np.log(0.03), sigma=1), dims=())}

    def latents(self, data):
        return {"winter": mp.Latent(("year",), sd="winter_sd")}

    def terms(self, data, years):
        return [mp.Term("winter", self.left(years, data.deaths["year"].values), self.struck(data))]

    def future(self, data, draws, noise):
        winters = draws["winter_sd"][:, None, None] * noise.normals()
        return [mp.Term(winters, self.left(noise.years, noise.years), self.struck(data))]

    def left(self, years, winters):
        since = years[:, None] - winters
        return np.where(since >= 0, self.memory ** np.abs(since), 0)

    def struck(self, data):
        return data.deaths["age"].values >= 75


@pytest.fixture(scope="module")
def fit():
    data = simulated(years=(1975, 2014), ages=(70, 80), sexes=["male"], sigma=(), lives=1e6)
    years = data.deaths["year"].values
    effect = Winters().left(years, years) @ np.random.default_rng(1).normal(0, 0.05, len(years))
    data = changed(data, data.deaths.values * np.exp(np.outer(effect, [0, 1]))[:, None, :, None])
    return mp.AdditiveModel(data, trend=mp.ArctanTrend(), components=[Winters()]).sample(
        seed=1, sampler="laplace"
    )


def test_it_is_fitted_on_the_compiled_route(fit):
    assert isinstance(density_of(Design(fit.model)), Kernel)
    assert fit.convergence.converged
    assert fit.posterior["winter_sd"].median() == pytest.approx(0.05, rel=3 / np.sqrt(2 * 40))


@pytest.mark.filterwarnings("ignore::mortality_ppl.ForecastWarning")
def test_its_future_is_the_process_and_survives_saving(fit, tmp_path):
    young, old = np.log(fit.rates([2030, 2031])).values.reshape(fit.draws, 2, 2).T
    news = (old[1] - 0.5 * old[0] - np.mean(old[1] - 0.5 * old[0])) / fit.posterior[
        "winter_sd"
    ].values.ravel()
    assert 1 - 4 / np.sqrt(2 * fit.draws) < news.std() < 1.2  # above 1 by the trend's own uncertainty
    assert young.std(axis=1).max() < 0.01
    bands = mp.forecast_rates(fit, 2030, seed=1)
    assert np.log(bands["upper"] / bands["lower"]).sel(age=80) > 3 * 0.05
    fit.save(tmp_path / "fit.nc", data=False)
    again = mp.load(tmp_path / "fit.nc")
    assert again.model.components == (Winters(),)
    np.testing.assert_allclose(again.rates(2031), fit.rates(range(2015, 2070)).sel(year=[2031]), rtol=1e-12)
