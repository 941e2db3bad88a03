"""Best estimate liabilities and expected cash flows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.data.life_table import as_life_table
from mortality_ppl.data.reading import Source
from mortality_ppl.errors import DataWarning, warn
from mortality_ppl.forecast.single_ages import Closure
from mortality_ppl.inference.convergence import Convergence
from mortality_ppl.inference.forecaster import Forecaster
from mortality_ppl.insurance.contracts import KINDS, Contracts
from mortality_ppl.insurance.discount import Discount, discount_factors
from mortality_ppl.insurance.lives import MAX_AGE, Lives, survival, valuation_year
from mortality_ppl.insurance.policies import Policies, as_policies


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
    """

    total: xr.DataArray
    by_policy: pd.Series
    cash_flows: xr.DataArray
    simulated: bool
    convergence: Convergence

    def __repr__(self) -> str:
        low, high = np.quantile(self.total, [0.05, 0.95])
        parts = [
            f"best estimate {float(self.total.mean()):,.2f}",
            *[f"90% of draws from {low:,.2f} to {high:,.2f}"] * (self.total.size > 1),
            *["simulated data"] * self.simulated,
            *["the fit has NOT converged"] * (not self.convergence.converged),
        ]
        return f"Liabilities({'; '.join(parts)})"


def best_estimate(
    mortality: Forecaster | xr.DataArray | Source,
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
    book = as_policies(policies)
    if isinstance(mortality, Forecaster):
        lives = Lives.fitted(book, mortality.data, extrapolate)
        contracts = Contracts.of(book, lives.cell, MAX_AGE)
        q = lives.from_fit(mortality, valuation_year(mortality, year), contracts.years, closure)
        coords = {dim: mortality.posterior[dim].values for dim in ("chain", "draw")}
        marks = (mortality.data.simulated, mortality.convergence)
    else:
        table = as_life_table(mortality)
        lowest, top = table["age"].values[[0, -1]].tolist()
        lives = Lives.of(book, table["sex"].values.tolist(), lowest, top + 1, extrapolate)
        contracts = Contracts.of(book, lives.cell, MAX_AGE)
        q = lives.from_table(table, year, contracts.years)
        coords, marks = {"chain": np.arange(1), "draw": np.arange(1)}, (False, Convergence())
        _warn_if_outlived(book, contracts, survival(q[0]), top)
    alive, factors = survival(q), discount_factors(discount, contracts.years)
    flows = contracts.cash_flows(alive).reshape(*map(len, coords.values()), -1, len(KINDS))
    values = contracts.count * contracts.values(alive.mean(axis=0), factors)
    return Liabilities(
        xr.DataArray(flows.sum(axis=-1) @ factors, coords, name="best_estimate"),
        pd.Series(values, pd.Index(book.table["id"]), name="best_estimate"),
        xr.DataArray(
            flows, {**coords, "time": np.arange(len(factors)), "kind": list(KINDS)}, name="cash_flow"
        ),
        *marks,
    )


def _warn_if_outlived(book: Policies, contracts: Contracts, alive: np.ndarray, top: int) -> None:
    left = np.maximum(top + 1 - book.table["age"].to_numpy(), 0)
    beyond = np.maximum(contracts.cover, contracts.stop - 1) > left
    if (cut := beyond & (alive[contracts.cell, np.minimum(left, contracts.years)] > 1e-3)).any():
        warn(
            f"{book._describe_rows(cut)}: the life table ends at age {top}, so all die at {top + 1}.",
            DataWarning,
        )
