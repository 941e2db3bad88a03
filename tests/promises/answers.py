"""What a saved fit must go on giving. A release's own code records it, and today's code is held to it."""

from dataclasses import dataclass, replace

import numpy as np

import mortality_ppl as mp


@dataclass(frozen=True)
class SteadyFall(mp.Trend):
    """A user's own trend."""

    since: int = 2010

    def parameters(self, data):
        return {"fall": mp.Parameter(mp.Prior("Normal", mu=0.01, sigma=0.1), start=0.01)}

    def effect(self, values, year, data):
        return -values["fall"] * (year - self.since)


def answers(fit):
    """Arrays by name."""
    last = fit.next_year - 1
    years = [last - 3, last, last + 1, last + 10, last + 50]
    found = {"rates": fit.rates(years), "weights": fit.weights(years), "variances": fit.variances()}
    if fit.wanders:
        for after in (0, 1):
            central = replace(fit, random_years=after)
            found[f"rates, random for {after}"] = central.rates(years)
            found[f"weights, random for {after}"] = central.weights(years)
    try:
        found["signals"] = fit.signals(np.random.default_rng(1))
    except mp.DataError:  # saved without its data
        return {name: np.asarray(values) for name, values in found.items()}
    if "excess" in fit.posterior:
        found["excess deaths"] = mp.excess_deaths(fit)
    return {name: np.asarray(values) for name, values in found.items()}
