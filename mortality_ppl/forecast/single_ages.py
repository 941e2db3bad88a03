"""A fit's mortality at every single age up to the end of life: the core of life tables and valuation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mortality_ppl.data.container.mortality import group_of
from mortality_ppl.fitting.projection.base import Projection, Years, central, central_rates, checked_years
from mortality_ppl.fitting.projection.cut import Cut
from mortality_ppl.forecast.completion import Completion
from mortality_ppl.forecast.coverage import Closure, reference_of, table_ages
from mortality_ppl.forecast.following import Following
from mortality_ppl.forecast.probabilities import Rule, apply_rule, choose_rule
from mortality_ppl.notes import Note, note

# Far ahead, a few random paths always cross at the top ages. That is no fault of the data.
_STRAY_PATHS = 0.05
_BLOCK_CELLS = 200_000
_GROUPED_CELLS = 1_000_000


def single_age_probabilities(
    fit: Projection,
    years: Years,
    *,
    rule: Rule | None = None,
    closure: Closure = "converging",
    max_age: int = 120,
) -> xr.DataArray:
    """q from the lowest fitted age to ``max_age``, where it is 1: (chain, draw, year, sex, age).

    Age groups are graduated, and every factor is at its mean. `life_expectancy` documents the options.
    The result is all that is held in memory; `yearly_mortality` gives it a year at a time.
    """
    years = checked_years(fit, years)
    ages, sizes = table_ages(fit, max_age), fit.posterior.sizes
    values = np.empty((sizes["chain"], sizes["draw"], len(years), fit.data.deaths.sizes["sex"], len(ages)))
    for i, (_, q) in enumerate(yearly_mortality(fit, years, rule=rule, closure=closure, max_age=max_age)):
        values[:, :, i] = q
    coords = {
        "chain": fit.posterior["chain"].values,
        "draw": fit.posterior["draw"].values,
        "year": years,
        "sex": fit.data.deaths["sex"].values,
        "age": ages,
    }
    attrs = conventions(fit, rule, closure)
    return xr.DataArray(values, coords, tuple(coords), name="death_probability", attrs=attrs)


def yearly_mortality(
    fit: Projection, years: np.ndarray, *, rule: Rule | None, closure: Closure, max_age: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """m and q for each year in turn, as (chain, draw, sex, age) over `table_ages`."""
    if isinstance(fit, Cut):
        return _after_the_cut(fit, years, rule, closure, max_age)
    return _of_groups(fit, years, rule, closure, max_age)


def _after_the_cut(
    fit: Cut, years: np.ndarray, rule: Rule | None, closure: Closure, max_age: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The cut comes after the closure, which would undo it at the oldest ages. They take the last group's."""
    ages = table_ages(fit, max_age)
    group = group_of(fit.data, ages)
    uncut = yearly_mortality(fit.uncut, years, rule=rule, closure=closure, max_age=max_age)
    for i, (m, _) in enumerate(uncut):
        m = m * fit.kept(years[i : i + 1]).sum(axis=-1)[:, :, 0][..., group]
        q = apply_rule(m, choose_rule(fit, rule))
        q[..., -1] = 1.0
        yield m, q


def _of_groups(
    fit: Projection, years: np.ndarray, rule: Rule | None, closure: Closure, max_age: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    rule, ages = choose_rule(fit, rule), table_ages(fit, max_age)
    final = max_age if fit.final_age is None else min(fit.final_age, max_age)
    completion = _completion(fit, closure, rule, max_age)
    cells = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] * fit.data.deaths.sizes["sex"]
    step = max(1, _BLOCK_CELLS // (cells * len(ages)))
    warned = False
    for block, grouped in _in_blocks(fit, years, step):
        if not np.isfinite(grouped).all():
            raise ValueError(f"the fit's rates are not finite in the years {block[0]:g} to {block[-1]:g}")
        rates, levelled = completion.single_rates(np.maximum(grouped, 1e-100), block)
        if levelled > (_STRAY_PATHS if fit.wanders else 0) and not warned:
            warned = True
            text = "Where mortality falls with age at the top ages, a level rate replaces Kannisto's law."
            note(Note(text, caution=False))
        probabilities = apply_rule(rates, rule)
        probabilities[..., final - ages[0] :] = 1.0
        for i in range(len(block)):
            yield rates[:, :, i], probabilities[:, :, i]


def _completion(fit: Projection, closure: Closure, rule: Rule, max_age: int) -> Completion:
    if fit.final_age is not None:
        return Completion(fit, "constant", None, rule, max_age, yearly_mortality)
    other = None if isinstance(closure, str) else closure
    if other is not None and np.isfinite(fit.random_years):
        other = central(other)
    law = str(closure) if other is None else ""
    partners = reference_of(fit)
    if partners is None:
        completion = Completion(fit, law, other, rule, max_age, yearly_mortality)
    else:
        completion = Following(fit, law, other, rule, max_age, yearly_mortality, partners)
    completion.check()
    return completion


def _in_blocks(fit: Projection, years: np.ndarray, step: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """So many years at a time, with their central rates. The fit is asked for more, as each call is slow."""
    asked = step * max(1, _GROUPED_CELLS // (step * fit.draws * fit.known_ages.size))
    if fit.wanders and len(years) > asked:
        fit.rates(years.max())  # so that its future is simulated only once
    for first in range(0, len(years), asked):
        some = years[first : first + asked]
        grouped = central_rates(fit, some)
        for start in range(0, len(some), step):
            yield some[start : start + step], grouped[:, :, start : start + step]


def resting_on[P: Projection](fit: P, closure: Closure) -> P:
    """The fit, whose verdict has failed too if that of a closing fit has."""
    if isinstance(closure, str) or closure.convergence.converged:
        return fit
    return replace(fit, convergence=fit.convergence.resting_on(closure.convergence, "the closing fit"))


def conventions(fit: Projection, rule: Rule | None, closure: Closure) -> dict[str, Any]:
    """The attributes by which a result says how it was made."""
    return {
        "converged": int(resting_on(fit, closure).convergence.converged),
        "rule": choose_rule(fit, rule),
        "closure": closure if isinstance(closure, str) else "another table",
        "simulated": int(fit.data.simulated),
    }
