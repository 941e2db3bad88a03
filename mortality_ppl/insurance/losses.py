"""One year's death benefits of a book of policies, for each draw of a fit."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import ecrp
from mortality_ppl.data import MortalityData
from mortality_ppl.data.table import Source
from mortality_ppl.errors import DataError
from mortality_ppl.forecast.probabilities import death_probabilities
from mortality_ppl.insurance.policies import Policies

if TYPE_CHECKING:
    from mortality_ppl.inference.convergence import Convergence
    from mortality_ppl.inference.fit import Fit

_OVER_DRAWS = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioLoss(ecrp.Mixture):
    """An `ecrp.Mixture` that knows where it came from.

    Attributes
    ----------
    year
        The calendar year of the deaths.
    simulated
        Whether the model was fitted to simulated deaths.
    convergence
        The verdict on the fit.
    """

    year: int
    simulated: bool
    convergence: Convergence

    @property
    def draws(self) -> int:
        """The number of draws used. With one there is no parameter risk."""
        return self.mean().size

    def summary(self, levels: ArrayLike = (0.95, 0.99, 0.995)) -> pd.DataFrame:
        """The mean, the standard deviation, and value at risk and expected shortfall at each level, in money.

        The column "predictive" includes parameter risk. "5%", "50%" and "95%" are quantiles, over the
        draws, of the measure given the draw; they are NaN for one draw, which says nothing of that spread.
        """
        self.convergence.warn()
        level = np.atleast_1d(np.asarray(levels, dtype=float))
        by_draw = np.column_stack(
            [self.mean(), self.std(), self.quantile(level), self.expected_shortfall(level)]
        )
        mixed = self.predictive
        names = ["mean", "sd", *(f"{name} {100 * q:.10g}%" for name in ("VaR", "ES") for q in level)]
        table = pd.DataFrame(
            {
                "predictive": [
                    mixed.mean(),
                    mixed.std(),
                    *mixed.quantile(level),
                    *mixed.expected_shortfall(level),
                ]
            },
            index=pd.Index(names, name="measure"),
        )
        for column, q in _OVER_DRAWS.items():
            table[column] = np.quantile(by_draw, q, axis=0) if self.draws > 1 else np.nan
        return table

    def __repr__(self) -> str:
        parts = [
            f"death benefits in {self.year}",
            f"mean {self.predictive.mean():,.6g}",
            f"{self.draws:,} draws" if self.draws > 1 else "one draw, so no parameter risk",
            *["simulated data"] * self.simulated,
            *["the fit has NOT converged"] * (not self.convergence.converged),
        ]
        return f"PortfolioLoss({'; '.join(parts)})"


def portfolio_loss(
    fit: Fit,
    policies: Policies | Source,
    year: int | None = None,
    *,
    unit: float | None = None,
    draws: int | None = None,
    progress: bool = False,
) -> PortfolioLoss:
    """The exact distribution of the benefits paid on one year's deaths, for each draw and mixed over them.

    S = Σᵢ yᵢ Nᵢ, with Nᵢ | Λ ~ Poisson(qᵢ Σₖ wᵢₖ Λₖ). The intensity is the one-year death probability:
    q = 1 − exp(−m) for a Poisson fit, and the fitted rate itself for a Binomial one. Each policy takes
    q and the cause weights w of the age group that holds its age. The factors Λ are drawn afresh.

    Parameters
    ----------
    fit
        A fit with one draw gives no parameter risk.
    policies
        Or a file or DataFrame for `read_policies`, with ages at the start of ``year``. Term, whole-life
        and endowment policies pay their benefit on death. Maturity benefits, premiums, reserves and
        discounting are not counted.
    year
        A calendar year; by default the first after the data.
    unit
        The step of the loss grid, in money. By default `ecrp.aggregate_draws` chooses it.
    draws
        Use about this many evenly spaced draws, not all. ``draw`` runs through the chains in turn.

    Raises
    ------
    DataError
        For an annuity, or a sex or age that was not fitted, naming the row and the id.
    """
    book = policies if isinstance(policies, Policies) else Policies(policies)
    if year is None:
        year = int(fit.data.deaths["year"][-1]) + 1
    if not isinstance(year, int | np.integer):
        raise ValueError(f"year must be one whole calendar year, such as 2030, not {year!r}")
    if (annuity := book.table["product"] == "annuity").any():
        raise DataError(
            f"{book.describe_rows(annuity)}: an annuity pays nothing on death, so it cannot be added to "
            "death benefits. Leave annuities out of this book."
        )
    cell = _cells(book, fit.data)
    fit = fit if draws is None else fit.thin(draws)
    variances = fit.variances().values
    size, causes = variances.shape[0] * variances.shape[1], variances.shape[2]
    portfolio = ecrp.PortfolioDraws(
        intensity=death_probabilities(fit, year).values.reshape(size, -1),
        weights=fit.weights(year).values.reshape(size, -1, causes),
        variances=variances.reshape(size, causes),
        cell=cell,
        loss=book.table["benefit"].to_numpy(),
        count=book.table["count"].to_numpy(),
    )
    mixture = ecrp.aggregate_draws(portfolio, unit=unit, progress=progress)
    inherited = {field.name: getattr(mixture, field.name) for field in fields(mixture)}
    return PortfolioLoss(
        **inherited, year=int(year), simulated=fit.data.simulated, convergence=fit.convergence
    )


def _cells(book: Policies, data: MortalityData) -> np.ndarray:
    """Each policy's position in the flattened (sex, age) grid."""
    sexes, starts = data.deaths["sex"].values.tolist(), data.deaths["age"].values
    sex = pd.Index(sexes).get_indexer(book.table["sex"])
    if (sex < 0).any():
        raise DataError(f"{book.describe_rows(sex < 0)}: the fit covers only {' and '.join(sexes)} lives.")
    age = book.table["age"].to_numpy()
    group = np.searchsorted(starts, age, side="right") - 1
    if (outside := (group < 0) | (age >= (starts + data.deaths["age_width"].values)[group])).any():
        raise DataError(
            f"{book.describe_rows(outside)}: age {age[outside][0]} is outside the fitted age groups, "
            f"{data.age_labels[0]} to {data.age_labels[-1]}."
        )
    return sex * len(starts) + group
