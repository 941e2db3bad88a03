"""Best estimate liabilities and expected cash flows."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.common.display import caveats
from mortality_ppl.data.container.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.together import is_simulated
from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.forecast.inputs import BookBasis, ClosureSource, as_book_basis, as_closure
from mortality_ppl.insurance.valuation.book import Choices, Valuation
from mortality_ppl.insurance.valuation.contracts import Lapse
from mortality_ppl.insurance.valuation.dating import Date, at_date
from mortality_ppl.insurance.valuation.inputs import Discount, as_curve
from mortality_ppl.insurance.valuation.lives import survival
from mortality_ppl.insurance.valuation.payments import KINDS
from mortality_ppl.notes import keeps_notes


@dataclass(frozen=True, eq=False, repr=False)
class Liabilities:
    """Present values of benefits less premiums, in money and net of reinsurance. A life table gives one draw.

    Attributes
    ----------
    total : (chain, draw)
        The book's, under each draw. The best estimate is their mean.
    by_policy
        Each row's best estimate, for all its lives, by id.
    cash_flows : (chain, draw, time, kind)
        Expected and not discounted, in the year that ends ``time`` years after the valuation date. Time 0 has
        what is due at once. Premiums are negative.
    valuation_date
        None if a life table without years was given no date.
    gross
        The same before reinsurance; None if there is none.
    notes
        All that was assumed or warned of, from the files to these figures.
    """

    total: xr.DataArray
    by_policy: pd.Series
    cash_flows: xr.DataArray
    simulated: bool
    convergence: Convergence
    notes: tuple[str, ...] = ()
    valuation_date: datetime.date | None = field(default=None, kw_only=True)
    gross: Liabilities | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        low, high = np.quantile(self.total, [0.05, 0.95])
        parts = [f"best estimate {float(self.total.mean()):,.2f} {at_date(self.valuation_date)}"]
        if self.total.size > 1:
            parts.append(f"90% of draws from {low:,.2f} to {high:,.2f}")
        if self.gross:
            parts.append(f"gross {float(self.gross.total.mean()):,.2f}")
        parts += caveats(self.simulated, self.convergence.converged)
        return "\n".join([f"Liabilities({'; '.join(parts)})", *self.notes])


@keeps_notes
def best_estimate(
    mortality: BookBasis,
    policies: Policies | Source,
    year: int | None = None,
    *,
    discount: Discount,
    valuation_date: Date | None = None,
    lapse: Lapse = 0.0,
    closure: ClosureSource = "converging",
    extrapolate: bool = False,
) -> Liabilities:
    """Value a book, following each life through the years to come.

    Parameters
    ----------
    mortality
        A fit, or a life table: `read_life_table`'s result, or a source for it. For a book with a column
        population: a joint fit, such as `CoherentModel`'s, or a life table for each name.
    year, valuation_date
        Value at the start of this year, or at a date such as "2026-12-31". By default at the start of the
        first year after a fit's data. A book with dates needs one of them; a life table without years does
        not.
    discount
        A flat annual rate; spot rates for 1, 2, ... years; or `read_curve`'s result, or a source for it.
    lapse
        The yearly rate at which policies other than annuities lapse, or one for each policy year, of which
        the last holds from then on. A row's own lapse_rate comes first.
    closure
        A fit's mortality above its ages, as in `life_expectancy`.
    extrapolate
        Accept lives whose age today is outside the rates. Younger ones take the lowest age's rate.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [90, 91, 92], "q": [0.2, 0.5, 1.0]})
    >>> pension = pd.DataFrame({"sex": ["f"], "age": 90, "product": "annuity", "benefit": 1000})
    >>> round(mp.best_estimate(table, pension, discount=0).total.item())
    1200
    """
    book = as_policies(policies)
    fit = as_book_basis(mortality)
    choices = Choices(
        year=year,
        valuation_date=valuation_date,
        curve=as_curve(discount),
        lapse=lapse,
        closure=as_closure(closure),
        extrapolate=extrapolate,
    )
    valuation = Valuation.of(fit, book, choices)
    return _liabilities(fit, valuation, survival(valuation.probabilities(fit)))


def _liabilities(fit: Projection, valuation: Valuation, alive: np.ndarray) -> Liabilities:
    values = valuation.values
    gross = valuation.before_reinsurance()
    coords = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    shape = (len(coords["chain"]), len(coords["draw"]))
    mean_curves = values.mean_curves(alive, np.full(len(alive), 1 / len(alive)))
    by_policy = values.count * values.by_policy(mean_curves[None])[0]
    flows = values.cash_flows(alive).reshape(*shape, -1, len(KINDS))
    flow_coords = {**coords, "time": np.arange(values.years + 1), "kind": list(KINDS)}
    return Liabilities(
        total=xr.DataArray(values.totals(alive).reshape(shape), coords, name="best_estimate"),
        by_policy=pd.Series(by_policy, pd.Index(valuation.book.table["id"]), name="best_estimate"),
        cash_flows=xr.DataArray(flows, flow_coords, name="cash_flow"),
        simulated=is_simulated(fit),
        convergence=fit.convergence,
        valuation_date=valuation.moment.date,
        gross=_liabilities(fit, gross, alive) if gross else None,
    )
