"""From draws to their verdict."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.fitting.projection.verdict import COLUMNS, Convergence
from mortality_ppl.fitting.sampling.mixing import mixing
from mortality_ppl.model.surface import TERM
from mortality_ppl.notes import Note, Option

MAX_R_HAT = 1.01
MIN_ESS = 400
MIN_BFMI = 0.3
MAX_CUT_SHORT = 0.05  # of a chain's trajectories; PyMC warns from the same share

_AT_DEPTH_LIMIT = ("reached_max_treedepth", "maxdepth_reached")  # as PyMC and nutpie name it
_DEPTH_ADVICE = (
    "Long trajectories come from parameters that the data cannot tell apart, or from very small steps. "
    "Try tighter priors or a simpler model, or a lower target acceptance rate if no draw diverged."
)
_ENERGY_ADVICE = (
    "A low E-BFMI comes from heavy tails, or from a variance that the data say little about. "
    "Try tighter priors, and write a hierarchical term of your own as a scale times standard normals."
)


def diagnose(
    posterior: xr.Dataset,
    stats: xr.Dataset,
    causes: Mapping[str, str],
    *,
    unthinned: xr.Dataset | None = None,
    cores: int = 1,
) -> Convergence:
    """Judge sampled draws. ``causes`` says, by parameter, why the data may leave it hard to sample.

    ``stats`` are the sampler's statistics of these draws. If they were thinned, ``unthinned`` has those of
    every step: thinning hides a low E-BFMI.
    """
    table = pd.concat(
        [_diagnostics(variable, cores) for name, variable in posterior.data_vars.items() if name != TERM]
    )
    table = table.sort_values("r_hat", ascending=False, kind="stable")
    chains = posterior.sizes["chain"]
    draws = posterior.sizes["draw"]
    every_step = stats if unthinned is None else unthinned
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    cut_short = _share_cut_short(every_step)
    bfmi = _lowest_bfmi(every_step)

    problems = _mixing_problems(table, chains, draws)
    advice: list[str] = []
    if problems:
        advice.append(_more_draws(max(1000, 2 * draws), max(4, chains)))
    if divergences:
        problems.append(f"{divergences} of {chains * draws} draws diverged.")
        advice.append(Note("Try", Option("target_accept", 0.99), ", or tighter priors."))
    if cut_short is not None and cut_short > MAX_CUT_SHORT:
        problems.append(
            f"{cut_short:.1%} of a chain's trajectories reached the greatest tree depth, "
            f"above {MAX_CUT_SHORT:.0%}."
        )
        advice.append(_DEPTH_ADVICE)
    if bfmi is not None and bfmi < MIN_BFMI:
        problems.append(f"A chain's E-BFMI is {bfmi:.3f}, below {MIN_BFMI}, so it may miss the tails.")
        advice.append(_ENERGY_ADVICE)
    if problems:
        advice += dict.fromkeys(cause for name, cause in causes.items() if name in posterior)
    return Convergence(table, divergences, tuple(problems), tuple(advice), bfmi=bfmi, cut_short=cut_short)


def falls_just_short(verdict: Convergence) -> bool:
    """Whether it has not converged, and longer chains are likely to mend that."""
    too_deep = verdict.cut_short is not None and verdict.cut_short > MAX_CUT_SHORT
    low_energy = verdict.bfmi is not None and verdict.bfmi < MIN_BFMI
    return not (verdict.converged or verdict.divergences or too_deep or low_energy) and verdict.r_hat < 1.05


def _mixing_problems(table: pd.DataFrame, chains: int, draws: int) -> list[str]:
    problems = []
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
    return problems


def _share_cut_short(stats: xr.Dataset) -> float | None:
    """The highest share of a chain's trajectories that reached the greatest tree depth."""
    for name in _AT_DEPTH_LIMIT:
        if name in stats:
            return float(stats[name].mean("draw").max())
    return None


def _lowest_bfmi(stats: xr.Dataset) -> float | None:
    """E-BFMI is the mean squared change in a chain's energy, over that energy's variance."""
    if "energy" not in stats or stats.sizes["draw"] < 4:
        return None
    energy = stats["energy"]
    by_chain = (energy.diff("draw") ** 2).mean("draw") / energy.var("draw", ddof=1)
    return float(by_chain.fillna(0).min())


def _more_draws(draws: int, chains: int) -> Note:
    return Note(
        "Try",
        Option("draws", int(draws)),
        "and",
        Option("chains", int(chains)),
        ", or",
        Option("thin", 2),
        "or more.",
    )


def scalar_names(variable: xr.DataArray) -> list[str]:
    """Such as "alpha[female, 55]", for each value in one draw."""
    labels = pd.MultiIndex.from_product(
        [variable[dim].values for dim in variable.dims[2:]] or [np.array([""])]
    )
    return [f"{variable.name}[{', '.join(map(str, label))}]".removesuffix("[]") for label in labels]


def _diagnostics(variable: xr.DataArray, cores: int) -> pd.DataFrame:
    draws = variable.values.reshape(*variable.shape[:2], -1)
    return pd.DataFrame(mixing(draws, cores), scalar_names(variable), list(COLUMNS))
