"""The risk that a portfolio's own level of mortality, fitted on few deaths, is mis-estimated."""

from __future__ import annotations

import numpy as np

from mortality_ppl.fitting.projection.base import Projection, central_rates, last_exposure, principal_axes
from mortality_ppl.fitting.projection.partners import partners_of
from mortality_ppl.insurance.capital import revision
from mortality_ppl.insurance.capital.own_funds import OwnFunds
from mortality_ppl.insurance.losses.aggregation import LEVEL

_DEPARTURE = ("level", "shape", "drift")
_FEWEST_DRAWS = 20


def mis_estimation(fit: Projection, totals: np.ndarray) -> float | None:
    """The rise in the best estimate, at `LEVEL`, if the portfolio's true departure became known.

    ``totals`` are the book's values by draw. It is None unless the fit is an `experience_model`'s.
    """
    if partners_of(fit) is None or fit.draws < _FEWEST_DRAWS:
        return None
    departure = np.hstack([fit.posterior[name].values.reshape(fit.draws, -1) for name in _DEPARTURE])
    basis = principal_axes(departure / departure.std(axis=0), fit.draws // 2)
    straight = revision.revise(totals, totals, basis)[0]
    if not straight.any():
        return 0.0
    # The value bends with the log rates: a line would overstate an annuity's tail, and understate a cover's.
    score = straight / straight.std()
    bend = np.polyfit(score, totals, 2)[0] * (score**2 - 1)
    return float(np.quantile(straight + bend, LEVEL))


def shared_variance(fit: Projection, funds: OwnFunds, totals: np.ndarray) -> float:
    """Twice the covariance of the book's own deaths with the revision that those same deaths cause.

    Few deaths among pensioners cost money, and also lower next year's basis. The book's lives are taken to be
    among those studied, as far as there are so many. A negative covariance is given no credit.
    """
    if partners_of(fit) is None:
        return 0.0
    lives = np.nan_to_num(last_exposure(fit.data, "The one-year view").values)
    expected = (central_rates(fit, fit.next_year) * lives).reshape(fit.draws, -1).sum(axis=1)
    revision_per_death = np.cov(totals, expected)[0, 1] / (expected.var() + expected.mean())
    deaths, cost = funds.averaged().expected_deaths()
    studied = expected.mean() / max(deaths, expected.mean())
    return max(2 * float(revision_per_death * cost * studied), 0.0)
