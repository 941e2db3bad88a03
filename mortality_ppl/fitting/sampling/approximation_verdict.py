"""The verdict on Laplace's draws, from how the posterior would move them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.fitting.density.base import Density
from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.fitting.sampling.convergence import MIN_ESS, scalar_names
from mortality_ppl.fitting.sampling.laplace import NUDGE
from mortality_ppl.model.design import Design
from mortality_ppl.model.surface import Surface
from mortality_ppl.notes import Note

# What is estimated, the largest error allowed, and how it is written.
_TOLERATED = {
    "mean": (0.2, "{:.2f} standard deviations"),
    "spread": (0.15, "{:.0%}"),
    "skewness": (0.4, "{:.2f}"),
}
_AHEAD = 10


def judge_approximation(
    density: Density,
    probes: tuple[np.ndarray, np.ndarray],
    wandering: Design | None,
    draws: int,
    settled: bool,
    causes: Mapping[str, str],
) -> Convergence:
    """By every parameter; or, for a ``wandering`` design, by its rates and shares, now and in ten years.

    Its latent paths are many and only their sums have a meaning, so there they give a remark at most.
    """
    names = np.empty(probes[0].shape[1], object)
    before, after = (density.dataset(x[None]) for x in probes)
    for name, at in density.positions.items():
        names[at.ravel()] = scalar_names(before[name])
    errors = of_parameters = _errors(*probes, names)
    if wandering and np.isfinite(probes).all():
        # Each draw keeps its future, so an error in a variance shows in the forecast's spread.
        (values, labels), (moved, _) = (
            _outcomes(wandering, x.assign(future=before["future"])) for x in (before, after)
        )
        errors = _errors(values, moved, labels)
    problems, advice = _misses(errors) + ([] if settled else ["The search for the mode did not settle."]), []
    if problems:
        advice = [
            Note(
                "Use NUTS, which makes no approximation:", python="sampler='nuts'.", shell="--sampler nuts."
            ),
            *dict.fromkeys(cause for name, cause in causes.items() if name in before),
        ]
    if draws < MIN_ESS:
        problems.append(f"There are {draws} draws, below {MIN_ESS}.")
        advice.insert(0, Note("Try", python="draws=1000 and chains=4.", shell="--draws 1000 --chains 4."))
    largest = (float(errors["mean"].max()), float(errors["spread"].max()))
    verdict = Convergence(problems=tuple(problems), advice=tuple(advice), approximation=largest)
    if problems or errors is of_parameters:
        return verdict
    text = (
        f"Converged: Laplace's approximation is estimated to miss no rate or share by more than "
        f"{largest[0]:.2f} standard deviations, and no spread by more than {largest[1]:.0%}."
    )
    if _misses(of_parameters):
        worst = of_parameters["mean"]
        text += (
            f" Single parameters are rougher, such as {worst.idxmax()} by {worst.max():.2f} standard "
            "deviations: to study those, use NUTS."
        )
    return replace(verdict, statement=text)


def _outcomes(design: Design, draws: xr.Dataset) -> tuple[np.ndarray, list[str]]:
    """The log rates and shares of the last year, and of ten years on, as (draw, value)."""
    surface, grid = Surface(design, draws), design.data.deaths
    years = design.years[-1] + np.array([0, _AHEAD])
    found = {"rate": surface.rates(years)}
    if design.contrasts:
        found["share"] = surface.weights(years)
    labels = [years, *(grid[dim].values for dim in grid.dims[1:])]
    names = [
        f"{name}[{', '.join(map(str, cell))}]"
        for name, x in found.items()
        for cell in pd.MultiIndex.from_product(labels[: x.ndim - 2])
    ]
    values = np.hstack([x.reshape(x.shape[1], -1) for x in found.values()])
    return np.log(np.maximum(values, 1e-300)), names


def _errors(values: np.ndarray, moved: np.ndarray, names: np.ndarray | list[str]) -> pd.DataFrame:
    """To first order, the errors of the mean in standard deviations, the spread and the skewness."""
    with np.errstate(all="ignore"):
        spread = np.maximum(values.std(axis=0), 1e-6)  # a share of 1 has none
        moves, x = (moved - values) / NUDGE / spread, (values - values.mean(axis=0)) / spread
        shift, stretch, skew = ((moves * shape).mean(axis=0) for shape in (1, x, x**2 - 1))
        found = np.abs([shift, np.sqrt(np.maximum(1 - stretch, 0)) - 1, skew])
    return pd.DataFrame(np.minimum(np.nan_to_num(found, nan=np.inf), 10).T, names, list(_TOLERATED))


def _misses(errors: pd.DataFrame) -> list[str]:
    return [
        f"Laplace's approximation misses the {measure} of {(found > limit).sum()} of {len(found)} "
        f"values, at worst that of {found.idxmax()} by about {form.format(found.max())}."
        for measure, (limit, form) in _TOLERATED.items()
        if (found := errors[measure]).max() > limit
    ]
