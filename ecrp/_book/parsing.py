"""A user's options, checked and put in the form that a `Book` holds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ecrp._book.book import Parameters
from ecrp._checks import Floats, non_negative, sum_to_one


def parse_chances(given: ArrayLike | None, draws: int) -> Floats | None:
    if given is None:
        return None
    chances = non_negative("chances", given, draw=draws)
    sum_to_one("chances", chances.sum(), "the draws' probabilities must sum to one")
    return chances


def parse_between(variance: float) -> float:
    if not 0 <= variance < np.inf:
        raise ValueError(f"between is {variance}: give the variance of the draws' means, in money squared")
    return float(variance)


def parse_sign(sign: int) -> int:
    if sign not in (1, -1):
        raise ValueError(f"sign is {sign!r}: use 1, or -1 where an event lowers the total")
    return int(sign)


def parse_weights(weights: ArrayLike | None, variances: ArrayLike | None, **rows: int) -> Floats:
    if (weights is None) != (variances is None):
        raise ValueError("give both weights and variances, or neither for purely idiosyncratic risk")
    shares = non_negative("weights", 1.0 if weights is None else weights, **rows, factor=None)
    remedy = "weights must sum to one over the factors; put the remainder on a factor of variance 0"
    sum_to_one("weights", shares.sum(axis=-1), remedy)
    return shares


def parse_scenarios(
    loadings: ArrayLike | None, probabilities: ArrayLike | None, causes: int
) -> tuple[Floats, Floats]:
    """Loadings (scenario, cause, factor) and the scenarios' probabilities."""
    if (probabilities is not None) != (loadings is not None and np.ndim(loadings) == 3):
        raise ValueError(
            "scenarios need both loadings (scenario, cause, factor) and probabilities (scenario,)"
        )
    if loadings is None:
        return np.eye(causes)[None], np.ones(1)
    chances = non_negative("probabilities", 1.0 if probabilities is None else probabilities, scenario=None)
    sum_to_one("probabilities", chances.sum(), "the scenarios' probabilities must sum to one")
    leading = {} if probabilities is None else {"scenario": len(chances)}
    mix = non_negative("loadings", loadings, **leading, cause=causes, factor=None)
    mix = mix.reshape(len(chances), causes, -1)
    remedy = "each cause's loadings must sum to one over the factors, on average over any scenarios"
    sum_to_one("loadings", chances @ mix.sum(axis=-1), remedy)
    return mix, chances / chances.sum()


def fix(parameters: Parameters, fixed: Mapping[int, float] | None) -> Parameters:
    """Hold factors at given values."""
    if not fixed:
        return parameters
    loadings = parameters.loadings.copy()
    variances = parameters.variances.copy()
    for factor, value in fixed.items():
        if not isinstance(factor, int | np.integer) or not 0 <= factor < variances.shape[1]:
            raise ValueError(
                f"fixed names factor {factor!r}: use a position from 0 to {variances.shape[1] - 1}"
            )
        if not 0 <= value < np.inf:
            raise ValueError(
                f"factor {factor} is fixed at {value}: give a value of zero or more; the mean is 1"
            )
        loadings[..., factor] *= value
        variances[:, factor] = 0.0
    return replace(parameters, loadings=loadings, variances=variances)
