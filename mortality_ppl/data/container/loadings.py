"""How far each cause has moved with the total death rate, from one year to the next."""

from __future__ import annotations

import numpy as np

from mortality_ppl.data.container.mortality import MortalityData

_PANDEMIC = (2020, 2023)  # the years whose change from the year before it governed
_RECENT = 30  # changes
_FEWEST = 5
_PRIOR_SD = 0.5
_OUTLYING = 3  # standard deviations, at which a change of coding is cut off
# Influenza follows the winters several times over, but not the trend.
_RANGE = (0.1, 1.5)


def estimate_loadings(data: MortalityData) -> np.ndarray:
    """By cause: by how many per cent it rose when the total rose by one. Their mean is near 1.

    Each is the slope of a regression on the total's yearly changes, under the prior Normal(1, 0.5).
    Saved fits rest on this rule: never change it.
    """
    whole = data.observed.all("cause").values
    exposure = np.where(whole, data.exposure.values, 1.0)
    rates = np.nan_to_num(data.deaths.values) / exposure[..., None]
    # Both years of a change are standardised to the same exposure, in the cells that both have whole.
    standard = (whole[1:] & whole[:-1]) * np.minimum(exposure[1:], exposure[:-1])
    before, after = (np.einsum("tsa,tsak->tk", standard, x) for x in (rates[:-1], rates[1:]))
    years = data.deaths["year"].values[1:]
    used = np.flatnonzero(before.any(axis=1) & ((years < _PANDEMIC[0]) | (years > _PANDEMIC[1])))[-_RECENT:]
    if len(used) < _FEWEST:
        return np.ones(before.shape[1])
    before, after = before[used], after[used]
    total = _changes(before.sum(axis=1), after.sum(axis=1))
    causes = _changes(before, after)
    prior = (causes.var(axis=0) + 1e-6) / _PRIOR_SD**2
    slopes = np.clip((total @ causes + prior) / (total @ total + prior), *_RANGE)
    return np.minimum(slopes / np.average(slopes, weights=before.sum(axis=0)), _RANGE[1]).round(2)


def _changes(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Relative ones, less their median."""
    changes = 2 * (after - before) / (before + after + 1)
    changes -= np.median(changes, axis=0)
    limit = _OUTLYING * 1.5 * np.median(np.abs(changes), axis=0)
    return np.clip(changes, -limit, limit)
