"""Best estimate liabilities and expected cash flows."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mortality_ppl.common.display import caveats
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.data.policies import Policies
from mortality_ppl.data.readers.policies import as_policies
from mortality_ppl.data.tables.reading import Source
from mortality_ppl.insurance.valuation.assumptions import (
    AssumptionsSource,
    ByPolicyYear,
    as_assumptions,
    with_discount,
)
from mortality_ppl.insurance.valuation.book import Basis, Valuation, ValuationOptions
from mortality_ppl.insurance.valuation.dating import Date, at_date
from mortality_ppl.insurance.valuation.discount import Discount
from mortality_ppl.insurance.valuation.payments import FLOWS
from mortality_ppl.insurance.valuation.values import KINDS, one_year_survival
from mortality_ppl.notes import keeps_notes
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.given import BookBasis, ClosureSource, as_book_basis, as_closure
from mortality_ppl.projection.populations import is_simulated
from mortality_ppl.projection.single_ages import resting_on

_ALWAYS_SHOWN = ("death benefits", "survival benefits", "premiums")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Liabilities:
    """Present values of benefits and costs less premiums, net of reinsurance. A life table gives one draw.

    Attributes
    ----------
    total : (chain, draw)
        The book's, under each draw. The best estimate is their mean.
    by_policy
        Each row's best estimate, for all its lives, by id.
    cash_flows : (chain, draw, time, kind)
        Expected and not discounted, at whole years from the valuation date. A payment between two of them is
        shared between both, so that its amount and its present value are kept. Premiums are negative. The
        kinds beyond death benefits, survival benefits and premiums appear where the book has them.
    monte_carlo_error
        The standard error that the finite number of draws leaves in the best estimate; NaN for one draw.
    valuation_date
        None if a life table without years was given no date.
    gross
        The same before reinsurance; None if there is none.
    simulated, convergence
        Whether the mortality rests on simulated deaths; and the fit's verdict.
    notes
        All that was assumed or warned of, from the files to these figures.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [90, 91, 92], "q": [0.2, 0.5, 1.0]})
    >>> pension = pd.DataFrame({"sex": ["f"], "age": 90, "product": "annuity", "benefit": 1000})
    >>> mp.best_estimate(table, pension, discount=0).flows()["amount"].head(2).round().tolist()
    [800.0, 400.0]
    """

    total: xr.DataArray
    by_policy: pd.Series
    cash_flows: xr.DataArray
    simulated: bool
    convergence: Convergence
    notes: tuple[str, ...] = ()
    valuation_date: datetime.date | None
    monte_carlo_error: float
    gross: Liabilities | None
    _basis: Basis
    _curves: np.ndarray

    @shows_progress("Cash flows")
    @keeps_notes
    def flows(self, by: str | ArrayLike | None = None) -> pd.DataFrame:
        """Each flow's expected amount and present value, by year and flow. Premiums are negative.

        Year 1 starts on the valuation date. A payment in advance belongs to the year that it opens. The
        present values add up to the best estimate.

        Parameters
        ----------
        by
            A column of the book, such as "group" or "product", or a label for each row.

        Returns
        -------
        DataFrame
            amount and present_value in money, by year and flow, within any ``by``.
        """
        labels = np.zeros(len(self.by_policy)) if by is None else self._basis.valuation.labels(by)
        group, names = pd.factorize(labels, sort=True, use_na_sentinel=False)
        amounts, values = self._basis.valuation.values.flows(self._curves, group)
        present = amounts.any(axis=(0, 1))
        index = pd.MultiIndex.from_product(
            [names, 1 + np.arange(amounts.shape[1]), np.array(FLOWS)[present]],
            names=[by if isinstance(by, str) else "group", "year", "flow"],
        )
        columns = {"amount": amounts[..., present], "present_value": values[..., present]}
        table = pd.DataFrame({name: each.ravel() for name, each in columns.items()}, index)
        return table.droplevel(0) if by is None else table

    def __repr__(self) -> str:
        low, high = np.quantile(self.total, [0.05, 0.95])
        parts = [f"best estimate {float(self.total.mean()):,.2f} {at_date(self.valuation_date)}"]
        if self.total.size > 1:
            parts.append(f"90% of draws from {low:,.2f} to {high:,.2f}")
        if np.isfinite(self.monte_carlo_error):
            parts.append(f"Monte Carlo error {self.monte_carlo_error:,.2f}")
        if self.gross:
            parts.append(f"gross {float(self.gross.total.mean()):,.2f}")
        parts += caveats(self.simulated, self.convergence.converged)
        return "\n".join([f"Liabilities({'; '.join(parts)})", *self.notes])


@shows_progress("Best estimate")
@keeps_notes
def best_estimate(
    mortality: BookBasis,
    policies: Policies | Source,
    year: int | None = None,
    *,
    assumptions: AssumptionsSource = None,
    discount: Discount | None = None,
    valuation_date: Date | None = None,
    lapse: ByPolicyYear | None = None,
    closure: ClosureSource = "converging",
    extrapolate: bool = False,
) -> Liabilities:
    """Value a book, following each life through the years to come.

    Parameters
    ----------
    mortality
        A fit, or a life table: `read_life_table`'s result, or a source for it. For a book with a column
        population: a joint fit, such as `CoherentModel`'s, or a life table for each name.
    policies
        `read_policies`' result, or a source for it.
    year, valuation_date
        Value at the start of this year, or at a date such as "2026-12-31". By default at the curve's
        date if it has one, or else at the latest year end. A fit to simulated data, or to later years, is
        valued where its data end. A book with dates needs a date that is given, or the curve's.
    assumptions
        `Assumptions`, or their TOML file. ``discount`` and ``lapse``, where they are given, replace its own.
    discount
        A flat annual rate, such as 0.02 or "12%"; spot rates for 1, 2, ... years; or `read_curve`'s result,
        or a source for it.
    lapse
        The yearly rate at which policies other than annuities lapse, or one for each policy year, of which
        the last holds from then on. A row's own lapse_rate comes first.
    closure
        A fit's mortality above its ages, as in `life_expectancy`.
    extrapolate
        Accept lives whose age today is outside the rates. Younger ones take the lowest age's rate.

    Returns
    -------
    Liabilities
        Present values in money at the valuation date: ``total`` (chain, draw), ``by_policy``, and the flows.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [90, 91, 92], "q": [0.2, 0.5, 1.0]})
    >>> pension = pd.DataFrame({"sex": ["f"], "age": 90, "product": "annuity", "benefit": 1000})
    >>> round(mp.best_estimate(table, pension, discount=0).total.item())
    1200
    """
    book = as_policies(policies)
    fit = as_book_basis(mortality)
    options = ValuationOptions(
        year=year,
        valuation_date=valuation_date,
        assumptions=with_discount(as_assumptions(assumptions, discount, lapse, currency=book.currency)),
        closure=as_closure(closure),
        extrapolate=extrapolate,
    )
    valuation = Valuation.of(fit, book, options)
    return _liabilities(fit, valuation, valuation.survival(fit))


def _liabilities(fit: Projection, valuation: Valuation, alive: np.ndarray) -> Liabilities:
    values = valuation.values
    gross = valuation.before_reinsurance()
    coords = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    shape = (len(coords["chain"]), len(coords["draw"]))
    mean_curves = values.mean_curves(alive)
    by_policy = values.count * values.by_policy(mean_curves[None])[0]
    flows = values.cash_flows(alive).reshape(*shape, -1, len(KINDS))
    shown = np.isin(KINDS, _ALWAYS_SHOWN) | flows.any(axis=(0, 1, 2))
    flow_coords = {**coords, "time": np.arange(values.years + 1), "kind": np.array(KINDS)[shown]}
    totals = values.totals(alive)
    return Liabilities(
        total=xr.DataArray(totals.reshape(shape), coords, name="best_estimate"),
        by_policy=pd.Series(by_policy, pd.Index(valuation.book.table["id"]), name="best_estimate"),
        cash_flows=xr.DataArray(flows[..., shown], flow_coords, name="cash_flow"),
        simulated=is_simulated(fit),
        convergence=resting_on(fit, valuation.options.closure).convergence,
        valuation_date=valuation.as_of.date,
        monte_carlo_error=valuation.best_estimate_error(fit, totals, mean_curves),
        gross=_liabilities(fit, gross, alive) if gross else None,
        _basis=Basis(
            fit, valuation, 1 - one_year_survival(mean_curves[: values.lives.cells]), float(totals.mean())
        ),
        _curves=mean_curves,
    )
