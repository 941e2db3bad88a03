import arviz as az
import numpy as np
import pytest
import xarray as xr

from mortality_ppl.evaluation import psis


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("draws", "efficiency"), [(100, 1.0), (1000, 0.1), (1000, 0.6)])
def test_it_agrees_with_arviz_from_light_tails_to_hopeless_ones(draws, efficiency):
    scores = -(np.random.default_rng(1).standard_normal((draws, 40)) ** 2) * np.geomspace(0.01, 30, 40)
    scores[: draws // 2, 5] = np.sort(scores[:, 5])[3]  # a chain that is stuck
    tree = xr.DataTree.from_dict(
        {"log_likelihood": xr.Dataset({"y": (("chain", "draw", "i"), scores[None])})}
    )
    peer = az.loo(tree, pointwise=True, reff=efficiency)
    found = psis.leave_one_out(scores, efficiency)
    np.testing.assert_allclose(found.elpd, peer.elpd_i, rtol=1e-8)
    np.testing.assert_allclose(found.pareto_k, peer.pareto_k, rtol=1e-8)
    assert found.parameters.sum() == pytest.approx(peer.p)
    assert psis.highest_good_k(draws) == pytest.approx(peer.good_k)
