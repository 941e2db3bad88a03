import numpy as np
import pytest

import mortality_ppl as mp
from benchmarks import paper


def check(fit):
    assert fit.convergence.r_hat <= 1.01
    assert fit.convergence.ess_bulk >= 1000
    assert fit.convergence.divergences == 0
    published = paper.WEIGHTS.stack(["sex", "cause"])
    weights = fit.weights([2011, 2021, 2031]).mean(("chain", "draw")).to_series()
    assert len(published) == 132
    assert weights.reorder_levels(published.index.names)[published.index].values == pytest.approx(
        published.values, abs=0.005
    )
    return fit.posterior["sigma"].mean(("chain", "draw")).sel(factor=list(paper.SIGMA.index)).values


def test_default_priors_give_the_papers_weights_and_sigma_within_its_range(australia_fit):
    sigma = check(australia_fit)
    assert np.all((paper.SIGMA["5%"] < sigma) & (sigma < paper.SIGMA["95%"]))


def test_flat_priors_give_the_papers_weights_and_sigma(australia):
    sigma = check(
        mp.AdditiveModel(australia, trend=mp.ArctanTrend(), priors="flat").sample(seed=1, progress=False)
    )
    assert sigma == pytest.approx(paper.SIGMA["mean"].values, rel=0.15)


def test_respiratory_factor_is_high_in_the_influenza_years(australia_fit):
    realised = australia_fit.posterior["lambda"].sel(factor="respiratory", year=[2002, 2003, 2004])
    assert (realised.quantile(0.01, ("chain", "draw")) > 1).all()
