"""A fit as a base table with improvements, which is how valuation systems take mortality."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.data.survival import MAX_AGE
from mortality_ppl.notes import keeps_notes, state
from mortality_ppl.projection.base import Projection, checked_years
from mortality_ppl.projection.closure import Closure, table_ages
from mortality_ppl.projection.control_variates import control_variate
from mortality_ppl.projection.given import ClosureSource, as_closure
from mortality_ppl.projection.single_ages import resting_on, yearly_mortality


@shows_progress("Base table")
@keeps_notes
def base_table(
    fit: Projection, year: int | None = None, *, closure: ClosureSource = "converging"
) -> pd.DataFrame:
    """The q of ``year`` by sex and age, and its fall in each later year that any of those lives can see.

    They keep each cohort's mean survival from the start of ``year``, so they give the fit's best estimate.
    Saved with ``to_csv``, `read_life_table` reads the table back.

    Parameters
    ----------
    fit
        The fit of one population, by any model.
    year
        By default the first after the data.
    closure
        As in `life_expectancy`.

    Returns
    -------
    pandas.DataFrame
        A row for each sex and age. The columns are year, q, and improvement_2031 and so on: q in 2031 is q in
        2030 times 1 − improvement_2031.

    Examples
    --------
    >>> fit = mp.LeeCarter(mp.simulate_population(seed=1, causes=[])).sample(100, seed=1)
    >>> list(mp.base_table(fit, 2030).columns[:3])
    ['year', 'q', 'improvement_2031']
    """
    closure = as_closure(closure)
    ages = table_ages(fit, MAX_AGE)
    years = checked_years(fit, fit.next_year if year is None else year)[0] + np.arange(len(ages))
    q = _cohort_means(fit, years, closure).reshape(len(years), -1)
    state("A base table holds one set of rates: it serves a best estimate, and not capital.")
    falls = {
        f"improvement_{t}": 1 - now / before for t, now, before in zip(years[1:], q[1:], q, strict=False)
    }
    index = pd.MultiIndex.from_product([fit.data.deaths["sex"].values, ages], names=["sex", "age"])
    table = pd.DataFrame({"year": years[0], "q": q[0], **falls}, index)
    if not resting_on(fit, closure).convergence.converged:
        table["converged"] = False
    return table


def _cohort_means(fit: Projection, years: np.ndarray, closure: Closure) -> np.ndarray:
    """q (year, sex, age), with each draw weighted by how many of the cohort are still alive in it.

    The plain mean would be too high, since the survivors are mostly in the draws with low rates.
    """
    control = control_variate(fit, years, table_ages(fit, MAX_AGE))
    alive: np.ndarray | None = None
    means = []
    for i, (_, q) in enumerate(yearly_mortality(fit, years, rule=None, closure=closure, max_age=MAX_AGE)):
        if control is not None:
            q = 1 - (1 - q) ** np.exp(-control[:, i].mean(axis=0))
        if alive is None:
            alive = np.ones_like(q)
        means.append((alive * q).sum(axis=(0, 1)) / alive.sum(axis=(0, 1)))
        alive[..., 1:] = np.maximum(alive * (1 - q), 1e-300)[..., :-1]
    return np.array(means)
