"""Each draw of a portfolio's fit is moved to one draw of its reference.

The sampler sees the reference as its mean plus a few directions with weights w. The departure θ is close to
normal and linear in w. So θ + B (w′ − w), with B from a regression over the draws, is a draw of θ given that
the weights are w′, those of the partner. The portfolio's data therefore never change the reference.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.model import long_term
from mortality_ppl.model.grid import data_years
from mortality_ppl.model.presets.reference import ReferenceTrend
from mortality_ppl.projection.partners import PAIRS, Partners

_DEPARTURE = ("alpha", "level", "shape", "drift")
_DRAWS_FOR_A_SLOPE = 4
_YEARS_AT_ONCE = 10
_LAST_YEAR = 3001  # no forecast reaches it


def paired(tree: xr.DataTree, trend: ReferenceTrend, data: MortalityData) -> xr.DataTree:
    """Of n draws on a reference with r, draw i goes with draw ⌊i r / n⌋, counting chain after chain."""
    posterior = tree["posterior"].to_dataset()
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    count = shape[0] * shape[1]
    places = (np.arange(count) * trend.population.fit.draws // count).reshape(shape)
    weights = _weights(trend, data, Partners.of(trend.population.fit, places))
    tree = tree.copy()
    tree[PAIRS] = xr.Dataset(
        {"place": (("chain", "draw"), places)}, {dim: posterior[dim] for dim in ("chain", "draw")}
    )
    if "reference" in posterior:
        tree[PAIRS]["weights"] = posterior["reference"].copy(data=weights)
        tree["posterior"] = _moved(posterior, weights, own_factors="fitted_jointly" not in tree.attrs)
    return tree


def remainder(
    tree: xr.DataTree, trend: ReferenceTrend, data: MortalityData, partners: Partners, years: np.ndarray
) -> np.ndarray:
    """What the mean and the directions miss of each partner's F⁻¹(m): (chain, draw, year, sex, age)."""
    rows = trend.reference.rows(years)
    missed = partners.matched(trend.population.predictor(partners.fit, data, years)) - rows[0]
    if PAIRS in tree and len(rows) > 1:
        missed -= np.tensordot(tree[PAIRS].to_dataset()["weights"].values, rows[1:], 1)
    return missed


def mean_changes(trend: ReferenceTrend, data: MortalityData, partners: Partners, horizon: int) -> np.ndarray:
    """The mean change of the partners' F⁻¹(m) in each year after the data: (year, sex, age)."""
    years = data_years(data)[-1] + np.arange(horizon + 1)
    means = [
        partners.matched(trend.population.predictor(partners.fit, data, part)).mean(axis=(0, 1))
        for part in np.array_split(years, len(years) // _YEARS_AT_ONCE)
    ]
    return np.diff(np.concatenate(means), axis=0)


def steered(trend: ReferenceTrend, data: MortalityData, changes: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """`Steering.moves`. The last of the expected ``changes`` stands for all later years."""
    ahead = np.arange(_LAST_YEAR - data_years(data)[-1])
    expected = changes[np.clip(ahead - 1, 0, len(changes) - 1)]
    moves = long_term.target(trend, data, ages + 0.5) - expected
    return np.cumsum(long_term.weights(trend, ahead)[:, None, None] * moves, axis=0)


def _weights(trend: ReferenceTrend, data: MortalityData, partners: Partners) -> np.ndarray:
    """By least squares, those that come nearest to each partner: (chain, draw, direction)."""
    years = data_years(data)
    rows = trend.reference.rows(years).reshape(len(trend.table), -1)
    paths = trend.population.predictor(partners.fit, data, years).reshape(partners.fit.draws, -1)
    sd = np.linalg.norm(rows[1:], axis=0) + 1e-12
    # The table is rounded, so a direction that is next to nothing is only that rounding.
    return partners.matched((paths - rows[0]) / sd @ np.linalg.pinv(rows[1:] / sd, rcond=1e-3))


def _moved(posterior: xr.Dataset, weights: np.ndarray, own_factors: bool) -> xr.Dataset:
    """With too few draws for a regression the departure stays, which only widens the ranges."""
    drawn = posterior["reference"].values.reshape(-1, weights.shape[-1])
    moved = posterior.assign(reference=posterior["reference"].copy(data=weights))
    if len(drawn) < _DRAWS_FOR_A_SLOPE * (1 + drawn.shape[1]):
        return moved
    steps = weights.reshape(drawn.shape) - drawn
    to_slopes = np.linalg.pinv(drawn - drawn.mean(axis=0))

    def shift(values: np.ndarray) -> np.ndarray:
        return (steps @ (to_slopes @ values.reshape(len(drawn), -1))).reshape(values.shape)

    for name in _DEPARTURE:
        moved[name] = posterior[name] + shift(posterior[name].values)
    if own_factors and "lambda" in posterior:
        moved["lambda"] = posterior["lambda"] * np.exp(shift(np.log(posterior["lambda"].values)))
    return moved
