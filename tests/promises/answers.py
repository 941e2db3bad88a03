"""What a saved fit must go on giving. A release's own code records it, and today's code is held to it."""

from collections.abc import Mapping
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


@dataclass(frozen=True)
class HotSummers(mp.Component):
    """A user's own component, with a future."""

    def parameters(self, data):
        return {"heat_sd": mp.Parameter(mp.Prior("LogNormal", mu=-4, sigma=0.3), (), positive=True)}

    def latents(self, data):
        return {"heat": mp.Latent(("year",), sd="heat_sd")}

    def terms(self, data, years):
        return [mp.Term("heat", years[:, None] == data.deaths["year"].values)]

    def future(self, data, draws, noise):
        return [mp.Term(draws["heat_sd"][:, None] * noise.normals()[..., 0], np.eye(len(noise.years)))]


def answers(fit):
    """Arrays by name."""
    if isinstance(fit, Mapping):
        return {f"{name}: {key}": x for name, own in fit.items() for key, x in answers(own).items()}
    last = fit.next_year - 1
    years = [last - 3, last, last + 1, last + 10, last + 50]
    found = {"rates": fit.rates(years), "weights": fit.weights(years), "variances": fit.variances()}
    if fit.stochastic:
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
