"""From draws to their verdict."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.fitting.projection.verdict import COLUMNS, Convergence
from mortality_ppl.fitting.sampling.mixing import mixing
from mortality_ppl.model.surface import TERM
from mortality_ppl.notes import Note

MAX_R_HAT = 1.01
MIN_ESS = 400


def diagnose(posterior: xr.Dataset, stats: xr.Dataset, causes: Mapping[str, str]) -> Convergence:
    """Judge sampled draws. ``causes`` says, by parameter, why the data may leave it hard to sample."""
    table = pd.concat(
        [_diagnostics(variable) for name, variable in posterior.data_vars.items() if name != TERM]
    )
    table = table.sort_values("r_hat", ascending=False, kind="stable")
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    problems: list[str] = []
    advice: list[str] = []
    if chains < 2 or draws < 4:
        problems.append("R-hat needs at least two chains of four draws.")
    elif table.isna().any(axis=None):
        problems.append(f"{table.index[table.isna().any(axis=1)][0]} never moved or is not finite.")
    if high := int((table["r_hat"] > MAX_R_HAT).sum()):
        problems.append(
            f"R-hat is above {MAX_R_HAT} for {high} of {len(table)} parameters, "
            f"at worst {table['r_hat'].iloc[0]:.3f} for {table.index[0]}."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if ess.min() < MIN_ESS:
        problems.append(f"The effective sample size of {ess.idxmin()} is {ess.min():.0f}, below {MIN_ESS}.")
    if problems:
        advice.append(_more_draws(max(1000, 2 * draws), max(4, chains)))
    if divergences:
        problems.append(f"{divergences} of {chains * draws} draws diverged.")
        advice.append(
            Note("Try", python="target_accept=0.99, or tighter priors.", shell="--target-accept 0.99.")
        )
    if problems:
        advice += dict.fromkeys(cause for name, cause in causes.items() if name in posterior)
    return Convergence(table, divergences, tuple(problems), tuple(advice))


def _more_draws(draws: int, chains: int) -> Note:
    return Note(
        "Try",
        python=f"draws={draws} and chains={chains}, or thin=2 or more.",
        shell=f"--draws {draws} --chains {chains}, or --thin 2 or more.",
    )


def scalar_names(variable: xr.DataArray) -> list[str]:
    """Such as "alpha[female, 55]", for each value in one draw."""
    labels = pd.MultiIndex.from_product(
        [variable[dim].values for dim in variable.dims[2:]] or [np.array([""])]
    )
    return [f"{variable.name}[{', '.join(map(str, label))}]".removesuffix("[]") for label in labels]


def _diagnostics(variable: xr.DataArray) -> pd.DataFrame:
    draws = variable.values.reshape(*variable.shape[:2], -1)
    return pd.DataFrame(mixing(draws), scalar_names(variable), list(COLUMNS))
