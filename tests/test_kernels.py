"""The compiled forms of NumPy's functions, against NumPy."""

import numpy as np
import pytest

from mortality_ppl.common.kernels import exp_in_place, philox_uniforms


def test_the_exponential_is_numpys():
    x = np.append(np.random.default_rng(1).uniform(-1, 1, (1000, 3)) * [1, 20, 700], 0.0)
    found = x.copy()
    exp_in_place(found)
    np.testing.assert_allclose(found, np.exp(x), rtol=2e-13)
    assert found[-1] == 1


@pytest.mark.parametrize(("stream", "count"), [(0, 1), (16, 8), (2**63 - 1, 7)])
def test_the_uniforms_are_those_of_numpys_philox(stream, count):
    keys = np.array([0.3, -1.7, 0.0]).view(np.uint64)
    for key, found in zip(keys.tolist(), philox_uniforms(keys, stream, count), strict=True):
        bits = np.random.Philox(key=key + (stream << 64)).random_raw(count)
        np.testing.assert_array_equal(found, ((bits >> np.uint64(12)) + 0.5) * 2.0**-52)
