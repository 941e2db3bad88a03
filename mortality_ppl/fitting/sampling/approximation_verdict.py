"""The verdict on Laplace's draws, from how the posterior would move them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.fitting.density.base import Density
from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.fitting.sampling.convergence import MIN_ESS, scalar_names
from mortality_ppl.fitting.sampling.laplace import NUDGE, Probes
from mortality_ppl.model.design import POPULATION, Design
from mortality_ppl.model.noise import SEED
from mortality_ppl.model.surface import Surface
from mortality_ppl.notes import Note, Option


class _Tolerance(NamedTuple):
    """The largest error allowed, and how an error is written."""

    limit: float
    form: str


_TOLERATED = {
    "mean": _Tolerance(0.2, "{:.2f} standard deviations"),
    "spread": _Tolerance(0.15, "{:.0%}"),
    "skewness": _Tolerance(0.4, "{:.2f}"),
}
_AHEAD = 10
_AT_ONCE = 2000  # parameters


def judge_approximation(
    density: Density,
    probes: Probes,
    wandering: Design | None,
    draws: int,
    doubts: list[str],
    causes: Mapping[str, str],
) -> Convergence:
    """By every parameter; or, for a ``wandering`` design, by its rates and shares, now and in ten years.

    Its latent paths are many and only their sums have a meaning, so there they give a remark at most.
    ``doubts`` are problems that are known already.
    """
    both = density.dataset(np.stack(probes))  # before the nudge and after it, as two chains
    names = np.empty(probes.drawn.shape[1], object)
    for name, at in density.positions.items():
        names[at.ravel()] = scalar_names(both[name])
    parts = [slice(first, first + _AT_ONCE) for first in range(0, len(names), _AT_ONCE)]
    of_parameters = pd.concat([_errors(probes.drawn[:, x], probes.nudged[:, x], names[x]) for x in parts])
    errors = of_parameters
    if wandering and np.isfinite(probes.nudged).all():
        # Each draw keeps its future, so an error in a variance shows in the forecast's spread.
        both[SEED].values[1] = both[SEED].values[0]
        by_population = []
        for name, member in wandering.members.items():
            own = {POPULATION: name} if wandering.own_variables else {}
            (values, moved), labels = _outcomes(member, both.sel(own))
            by_population.append(_errors(values, moved, [f"{name} {label}".strip() for label in labels]))
        errors = pd.concat(by_population)
    problems = _misses(errors) + doubts
    advice = []
    if problems:
        advice = [
            Note("Use NUTS, which makes no approximation:", Option("sampler", "nuts"), "."),
            *dict.fromkeys(cause for name, cause in causes.items() if name in both),
        ]
    if draws < MIN_ESS:
        problems.append(f"There are {draws} draws, below {MIN_ESS}.")
        advice.insert(0, Note("Try", Option("draws", 1000), "and", Option("chains", 4), "."))
    mean_error = float(errors["mean"].max())
    spread_error = float(errors["spread"].max())
    verdict = Convergence(
        problems=tuple(problems), advice=tuple(advice), approximation=(mean_error, spread_error)
    )
    if problems or errors is of_parameters:
        return verdict
    text = (
        f"Converged: Laplace's approximation is estimated to miss no rate or share by more than "
        f"{mean_error:.2f} standard deviations, and no spread by more than {spread_error:.0%}."
    )
    if _misses(of_parameters):
        worst = of_parameters["mean"]
        text += (
            f" Single parameters are rougher, such as {worst.idxmax()} by {worst.max():.2f} standard "
            "deviations: to study those, use NUTS."
        )
    return replace(verdict, statement=text)


def _outcomes(design: Design, draws: xr.Dataset) -> tuple[np.ndarray, list[str]]:
    """The log rates and shares of the last year, and of ten years on, as (chain, draw, value)."""
    surface = Surface(design, draws)
    grid = design.data.deaths
    years = design.years[-1] + np.array([0, _AHEAD])
    found = {"rate": surface.rates(years)}
    if design.contrasts:
        found["share"] = surface.weights(years)
        # The errors of a rate and of a share can add up in their product.
        found["cause_rate"] = found["rate"][..., None] * found["share"]
    labels = [years, *(grid[dim].values for dim in grid.dims[1:])]
    names = [
        f"{name}[{', '.join(map(str, cell))}]"
        for name, x in found.items()
        for cell in pd.MultiIndex.from_product(labels[: x.ndim - 2])
    ]
    values = np.concatenate([x.reshape(*x.shape[:2], -1) for x in found.values()], axis=-1)
    return np.log(np.maximum(values, 1e-300)), names


def _errors(values: np.ndarray, moved: np.ndarray, names: np.ndarray | list[str]) -> pd.DataFrame:
    """To first order, the errors of the mean in standard deviations, the spread and the skewness."""
    with np.errstate(all="ignore"):
        spread = np.maximum(values.std(axis=0), 1e-6)  # a share of 1 has none
        moves = (moved - values) / NUDGE / spread
        x = (values - values.mean(axis=0)) / spread
        shift, stretch, skew = ((moves * shape).mean(axis=0) for shape in (1, x, x**2 - 1))
        found = np.abs([shift, np.maximum(1 + stretch, 1e-4) ** -0.5 - 1, skew])
    return pd.DataFrame(np.minimum(np.nan_to_num(found, nan=np.inf), 10).T, names, list(_TOLERATED))


def _misses(errors: pd.DataFrame) -> list[str]:
    misses = []
    for measure, tolerance in _TOLERATED.items():
        error = errors[measure]
        if count := (error > tolerance.limit).sum():
            misses.append(
                f"Laplace's approximation misses the {measure} of {count} of {len(error)} values, "
                f"at worst that of {error.idxmax()} by about {tolerance.form.format(error.max())}."
            )
    return misses
