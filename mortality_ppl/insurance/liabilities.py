"""Best estimate liabilities and expected cash flows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.container.policies import Policies, describe_rows
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.display import caveats
from mortality_ppl.errors import DataWarning
from mortality_ppl.forecast.single_ages import Closure
from mortality_ppl.insurance.contracts import KINDS, Contracts
from mortality_ppl.insurance.discount import Discount, discount_factors
from mortality_ppl.insurance.lives import MAX_AGE, Lives, survival, valuation_year
from mortality_ppl.notes import keeps_notes, note
from mortality_ppl.projection.table import Basis, as_projection
from mortality_ppl.projection.verdict import Convergence


@dataclass(frozen=True, eq=False, repr=False)
class Liabilities:
    """Present values of benefits less premiums, in money. A life table gives one draw.

    Attributes
    ----------
    total : (chain, draw)
        The book's, under each draw. The best estimate is their mean.
    by_policy
        Each row's best estimate, for all its lives, by id.
    cash_flows : (chain, draw, time, kind)
        Expected and not discounted, ``time`` years after the valuation date. Premiums are negative.
    notes
        All that was assumed or warned of, from the files to these figures.
    """

    total: xr.DataArray
    by_policy: pd.Series
    cash_flows: xr.DataArray
    simulated: bool
    convergence: Convergence
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        low, high = np.quantile(self.total, [0.05, 0.95])
        parts = [f"best estimate {float(self.total.mean()):,.2f}"]
        if self.total.size > 1:
            parts.append(f"90% of draws from {low:,.2f} to {high:,.2f}")
        parts += caveats(self.simulated, self.convergence.converged)
        return "\n".join([f"Liabilities({'; '.join(parts)})", *self.notes])


@keeps_notes
def best_estimate(
    mortality: Basis,
    policies: Policies | Source,
    year: int | None = None,
    *,
    discount: Discount,
    closure: Closure = "kannisto",
    extrapolate: bool = False,
) -> Liabilities:
    """Value a book at the start of ``year``, following each life through the years to come.

    Parameters
    ----------
    mortality
        A fit, or a life table: `read_life_table`'s result, or a source for it.
    year
        By default the first after a fit's data. A life table without years needs none.
    discount
        A flat annual rate; spot rates for 1, 2, ... years; or `read_curve`'s result, or a source for it.
    closure
        A fit's mortality above its ages, as in `life_expectancy`.
    extrapolate
        Accept lives whose age today is outside the rates. Younger ones take the lowest age's rate.
    """
    book, fit = as_policies(policies), as_projection(mortality)
    lives = Lives.fitted(book, fit.data, extrapolate)
    contracts = Contracts.of(book, lives.cell, MAX_AGE)
    q = lives.from_fit(fit, valuation_year(fit, year), contracts.years, closure)
    coords = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    warn_if_outlived(book, contracts, fit.final_age, lambda: q)
    alive, factors = survival(q), discount_factors(discount, contracts.years)
    flows = contracts.cash_flows(alive).reshape(*map(len, coords.values()), -1, len(KINDS))
    values = contracts.count * contracts.values(alive.mean(axis=0), factors)
    return Liabilities(
        xr.DataArray(flows.sum(axis=-1) @ factors, coords, name="best_estimate"),
        pd.Series(values, pd.Index(book.table["id"]), name="best_estimate"),
        xr.DataArray(
            flows, {**coords, "time": np.arange(len(factors)), "kind": list(KINDS)}, name="cash_flow"
        ),
        fit.data.simulated,
        fit.convergence,
    )


def warn_if_outlived(
    book: Policies, contracts: Contracts, final_age: int | None, q: Callable[[], np.ndarray]
) -> None:
    """Warn where a table's end cuts a policy short. ``q`` gives (draw, cell, time), if it is needed."""
    if final_age is None:
        return
    top, alive = final_age - 1, survival(q()[0])
    left = np.maximum(top + 1 - book.table["age"].to_numpy(), 0)
    beyond = np.maximum(contracts.cover, contracts.stop - 1) > left
    if (cut := beyond & (alive[contracts.cell, np.minimum(left, contracts.years)] > 1e-3)).any():
        note(
            f"{describe_rows(book, cut)}: the life table ends at age {top}, so all die at {top + 1}.",
            DataWarning,
        )
