"""The share of each cause of death in any year."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortality_ppl.forecast.intervals import check_level, summarise
from mortality_ppl.notes import keeps_notes

if TYPE_CHECKING:
    from mortality_ppl.fitting.projection.base import Projection


@keeps_notes
def cause_shares(fit: Projection, year: float, *, level: float = 0.9) -> pd.DataFrame:
    """Each cause's share of the expected deaths in ``year``, with a row for each sex, age and cause.

    ``age`` is a fitted group's lowest age, and ``year=inf`` gives the long-term limit. ``share`` is the
    posterior mean, with every factor at its mean. ``share_lower`` and ``share_upper`` bound an
    equal-tailed credible interval whose probability is in ``level``; a point estimate has NaN there.
    """
    check_level(level)
    if not isinstance(year, int | float | np.number):
        raise ValueError(f"year must be one calendar year, such as 2030, or inf, not {year!r}")
    weights = fit.weights(np.array([year]))
    dims = ["sex", "age", "cause"]
    index = pd.MultiIndex.from_product([weights[dim].values for dim in dims], names=dims)
    table = pd.DataFrame(summarise("share", weights.values, level), index).assign(level=level)
    table.attrs = {"year": weights["year"].item(), "simulated": int(fit.data.simulated)}
    return table
