import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import mortality_ppl as mp
from mortality_ppl.inference.graph_density import Target
from mortality_ppl.inference.interpreter import numpy_function
from mortality_ppl.model.design import Design
from mortality_ppl.model.graph import build
from mortality_ppl.model.regression import starting_values
from tests.tables import simulated

BENT = mp.ArctanTrend(estimate=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "trend": BENT,
            "weight_trend": BENT,
            "cohort": True,
            "smoothing": mp.Smoothing(alpha=5, eta=1e4, gamma=9),
        },
        {"likelihood": "binomial", "priors": {"beta": mp.Prior("StudentT", nu=3, sigma=0.1)}},
        {"explicit_factors": True, "priors": {"variance": mp.Prior("InverseGamma", alpha=2, beta=0.01)}},
    ],
)
@pytest.mark.slow
def test_density_and_gradient_are_pymcs_own(options):
    specification = mp.AdditiveModel(simulated(), **{"trend": mp.ArctanTrend(), **options})
    model = build(Design(specification))
    target = Target(model, starting_values(Design(specification)))
    x = target.start + 0.003 * np.random.default_rng(0).standard_normal(target.size)
    reference = pytensor.function(model.value_vars, [model.logp(), model.dlogp()], mode="FAST_COMPILE")
    logp, gradient = reference(*target._split(x))
    assert target(x)[0] == pytest.approx(logp, rel=1e-11)
    assert target(x)[1] == pytest.approx(gradient, rel=1e-6, abs=1e-6)


def test_threads_do_not_share_an_operations_working_values():
    matrices = pt.tensor3()
    evaluate = numpy_function([matrices], [pt.linalg.cholesky(matrices)])
    inputs = [scale**2 * np.tile(np.eye(3), (200, 1, 1)) for scale in range(1, 41)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            roots = [found[0] for found in pool.map(evaluate, inputs)]
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_allclose(roots, np.sqrt(inputs))
