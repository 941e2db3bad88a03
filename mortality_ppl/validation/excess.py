"""The deaths that a pandemic added to the trend."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.data.container.withheld import require_counts
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.forecast.intervals import check_level, summarise
from mortality_ppl.model.design import Design
from mortality_ppl.model.surface import Surface
from mortality_ppl.notes import keeps_notes

_DRAWS = 1000


@keeps_notes
def excess_deaths(fit: Fit, *, level: float = 0.9) -> pd.DataFrame:
    """The deaths that a `StochasticTrend` puts down to its ``excess_years``, by year and cause.

    ``excess`` is the fitted deaths less the ``expected`` ones, which are those of the same draw without any
    excess; ``relative`` is their ratio. Each is a posterior mean, with an equal-tailed interval whose
    probability is in ``level``. The first cause is "all". A cause that began with the excess is all excess.
    The ordinary good and bad years count as expected.
    """
    check_level(level)
    if not has_excess(fit):
        raise ValueError(
            "excess deaths need the fit of a StochasticTrend with one of its excess_years in the data"
        )
    require_counts(fit.data, "Counting excess deaths")
    fit.convergence.warn()
    design, posterior = Design(fit.model), fit.thin(_DRAWS).posterior
    years = np.arange(design.trend.excess_years()[0], fit.next_year)
    exposure = np.nan_to_num(fit.data.exposure.sel(year=years).values)
    without = posterior.assign(
        {name: 0 * posterior[name] for name in ("excess", "share_excess") if name in posterior}
    )

    def deaths(surface: Surface, kept: np.ndarray | bool) -> np.ndarray:
        weights = np.where(kept, surface.weights(years), 0.0)
        weights /= weights.sum(axis=-1, keepdims=True)
        by_cause = np.einsum("cdtsa,cdtsak->cdtk", exposure * surface.rates(years), weights)
        total = by_cause.sum(axis=-1, keepdims=True)
        return np.concatenate([total, by_cause], axis=-1) if design.contrasts else total

    expected = deaths(
        Surface(design, without), ~design.wandering_shares.passing if design.wandering_shares else True
    )
    excess = deaths(Surface(design, posterior), True) - expected
    relative = np.divide(excess, expected, out=np.full_like(excess, np.nan), where=expected > 1e-6)
    columns = {"expected": expected.mean(axis=(0, 1)).ravel()}
    columns |= summarise("excess", excess, level) | summarise("relative", relative, level)
    causes = [ALL_CAUSES, *design.causes] if design.contrasts else [ALL_CAUSES]
    table = pd.DataFrame(columns, pd.MultiIndex.from_product([years, causes], names=["year", "cause"]))
    table = table.assign(level=level)
    table.attrs = {"simulated": int(fit.data.simulated), "converged": int(fit.convergence.converged)}
    return table


def has_excess(fit: object) -> bool:
    return isinstance(fit, Fit) and len(Design(fit.model).trend.excess_years()) > 0
