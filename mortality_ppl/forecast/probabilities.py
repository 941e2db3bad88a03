"""From a fit's rates to one-year death probabilities."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from mortality_ppl.fitting.projection.base import Projection, Years

Rule = Literal["constant-force", "uniform-deaths", "q=m"]

# The rule under which each likelihood was fitted; deaths / (exposure + deaths / 2) is m / (1 + m/2).
_FITTED_RULE: dict[str, Rule] = {
    "poisson": "constant-force",
    "binomial": "q=m",
    "binomial-initial": "uniform-deaths",
}


def death_probabilities(fit: Projection, years: Years = None) -> xr.DataArray:
    """The probability q of dying within a year, with every factor at 1: (chain, draw, year, sex, age).

    A Poisson fit gives central rates m, and q = 1 − exp(−m): the force of mortality is constant within
    the year. A Binomial fit's rates are q already.
    """
    rates = fit.rates(years)
    values = rates.values if fit.likelihood != "poisson" else apply_rule(rates.values, "constant-force")
    return rates.copy(data=values).rename("death_probability")


def choose_rule(fit: Projection, rule: Rule | None) -> Rule:
    """The rule given, or else the one that agrees with `death_probabilities`."""
    if rule is None:
        return _FITTED_RULE[fit.likelihood]
    if rule not in get_args(Rule):
        raise ValueError(f"rule must be one of {get_args(Rule)}, not {rule!r}")
    return rule


def apply_rule(rates: np.ndarray, rule: Rule) -> np.ndarray:
    """q from m: 1 − exp(−m), m / (1 + m/2) or m, and at most 1."""
    if rule == "constant-force":
        return -np.expm1(-rates)
    return np.minimum(rates / (1 + rates / 2) if rule == "uniform-deaths" else rates, 1.0)


def rates_of(q: np.ndarray, rule: Rule) -> np.ndarray:
    """The inverse of `apply_rule`."""
    if rule == "constant-force":
        return -np.log1p(-q)
    return q / (1 - q / 2) if rule == "uniform-deaths" else q
