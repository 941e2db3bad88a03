"""Changes of variable that keep the posterior close to Gaussian. They leave the model unchanged."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from mortality_ppl.model.arrays import Array

KNEE = 0.002


def takes_softplus(parameter: str, distribution: str) -> bool:
    return parameter in ("eta", "psi") and distribution in ("HalfNormal", "HalfFlat", "Exponential")


class Softplus(Transform):
    """Positive, and linear above `KNEE`: a log would bend a smoothing prior on η into a funnel."""

    name = "softplus"
    ndim_supp = 0

    def forward(self, value: Array, *inputs: Array) -> Array:
        return value / KNEE + pt.log(-pt.expm1(-value / KNEE))

    def backward(self, value: Array, *inputs: Array) -> Array:
        return KNEE * pt.softplus(value)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return np.log(KNEE) + value - pt.softplus(value)


class ConjugateScale(Transform):
    """log Λ, standardised by its approximate posterior given σ, which removes the funnel at σ = 0."""

    name = "standardised"
    ndim_supp = 0

    def __init__(self, deaths: np.ndarray, expected: np.ndarray) -> None:
        self.deaths = deaths
        self.expected = expected

    def forward(self, value: Array, *inputs: Array) -> Array:
        centre, scale = self._moments(inputs)
        return (pt.log(value) - centre) / scale

    def backward(self, value: Array, *inputs: Array) -> Array:
        centre, scale = self._moments(inputs)
        return pt.exp(centre + scale * value)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        centre, scale = self._moments(inputs)
        return centre + scale * value + pt.log(scale)

    def _moments(self, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        shape = inputs[-2]  # a gamma variable's inputs end in (shape, scale)
        centre = pt.log((shape + self.deaths) / (shape + self.expected))
        scale = (shape + self.deaths) ** -0.5
        return centre, scale
