"""The verdict on Markov chains: R-hat, effective sample sizes, divergences, tree depth and E-BFMI."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import scipy.fft
import xarray as xr
from scipy.special import ndtri

from mortality_ppl.common.verdict import COLUMNS, Convergence
from mortality_ppl.model.surface import TERM
from mortality_ppl.notes import Note, Option

FIXED = "fixed"
"""The attribute that marks a variable of a posterior as fixed, by ``pm.do`` or ``pm.observe``."""

MAX_R_HAT = 1.01
NEAR_R_HAT = 1.05
MIN_ESS = 400
_MIN_BFMI = 0.3
_MAX_CUT_SHORT = 0.05  # of a chain's trajectories; PyMC warns from the same share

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
    hints: Mapping[str, str],
    *,
    unthinned: xr.Dataset | None = None,
    cores: int = 1,
) -> Convergence:
    """Judge sampled draws. ``hints`` says, by parameter, why the data may leave it hard to sample.

    ``stats`` are the sampler's statistics of these draws. If they were thinned, ``unthinned`` has those of
    every step: thinning hides a low E-BFMI.
    """
    sampled = [x for name, x in posterior.data_vars.items() if name != TERM and FIXED not in x.attrs]
    table = pd.concat([_diagnostics(variable, cores) for variable in sampled])
    table = table.sort_values("r_hat", ascending=False, kind="stable")
    chains = posterior.sizes["chain"]
    draws = posterior.sizes["draw"]
    every_step = stats if unthinned is None else unthinned
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    cut_short = _share_cut_short(every_step)
    bfmi = _lowest_bfmi(every_step)

    problems = _r_hat_and_ess_problems(table, chains, draws)
    advice: list[str] = []
    if problems:
        advice.append(_more_draws(max(1000, 2 * draws), max(4, chains)))
    if divergences:
        problems.append(f"{divergences} of {chains * draws} draws diverged.")
        advice.append(Note("Try", Option("target_accept", 0.99), ", or tighter priors."))
    if cut_short is not None and cut_short > _MAX_CUT_SHORT:
        problems.append(
            f"{cut_short:.1%} of a chain's trajectories reached the greatest tree depth, "
            f"above {_MAX_CUT_SHORT:.0%}."
        )
        advice.append(_DEPTH_ADVICE)
    if bfmi is not None and bfmi < _MIN_BFMI:
        problems.append(f"A chain's E-BFMI is {bfmi:.3f}, below {_MIN_BFMI}, so it may miss the tails.")
        advice.append(_ENERGY_ADVICE)
    if problems:
        advice += dict.fromkeys(hint for name, hint in hints.items() if name in posterior)
    return Convergence(table, divergences, tuple(problems), tuple(advice), bfmi=bfmi, cut_short=cut_short)


def falls_just_short(verdict: Convergence) -> bool:
    """Whether it has not converged, and longer chains are likely to mend that."""
    too_deep = verdict.cut_short is not None and verdict.cut_short > _MAX_CUT_SHORT
    low_energy = verdict.bfmi is not None and verdict.bfmi < _MIN_BFMI
    return (
        not (verdict.converged or verdict.divergences or too_deep or low_energy)
        and verdict.r_hat < NEAR_R_HAT
    )


def _r_hat_and_ess_problems(table: pd.DataFrame, chains: int, draws: int) -> list[str]:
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
    return pd.DataFrame(r_hat_and_ess(draws, cores), scalar_names(variable), list(COLUMNS))


# --------------------
# Rank-normalised R-hat and the bulk and tail effective sample sizes (Vehtari et al., 2021).
#
# These are the figures of arviz-stats, as a test checks. It takes one parameter at a time, and over four
# times as long: with it, a fit of the United Kingdom's 420 cells would take 35 to 40% more CPU time.

_BATCH = 32


def r_hat_and_ess(draws: np.ndarray, cores: int = 1) -> np.ndarray:
    """(parameter, [R-hat, bulk ESS, tail ESS]) from (chain, draw, parameter); NaN where a draw is."""
    _, length, count = draws.shape
    if length < 4 or not count:
        return np.full((count, 3), np.nan)
    batches = (draws[..., first : first + _BATCH] for first in range(0, count, _BATCH))
    with ThreadPoolExecutor(cores) as pool:
        return np.vstack(list(pool.map(_of_a_batch, batches)))


def _of_a_batch(draws: np.ndarray) -> np.ndarray:
    chains, length, count = draws.shape
    whole = np.ascontiguousarray(np.moveaxis(draws, -1, 0))
    halves = np.concatenate([whole[..., : length // 2], whole[..., -(length // 2) :]], axis=1)
    ordered = np.sort(whole.reshape(count, -1))
    limits = np.quantile(ordered, [0.05, 0.95], axis=1)[..., None, None]
    with np.errstate(all="ignore"):
        scores = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        r_hat = np.maximum(_r_hat(scores), _r_hat(folded)) if chains > 1 else np.full(count, np.nan)
        tail = np.minimum(*(_ess((halves <= limit).astype(float)) for limit in limits))
        found = np.column_stack([r_hat, _ess(scores), tail])
    return np.where(np.isfinite(ordered).all(axis=1)[:, None], found, np.nan)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    flat = x.reshape(len(x), -1)
    size = flat.shape[1]
    order = np.argsort(flat)
    scores = np.empty(flat.shape)
    # Every rank that ties can give is a multiple of one half.
    table = ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    ordered = np.take_along_axis(flat, order, axis=1)
    for row, positions, values in zip(scores, order, ordered, strict=True):
        starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
        lengths = np.diff(starts, append=size)
        row[positions] = np.repeat(table[2 * starts + lengths + 1], lengths)
    return scores.reshape(x.shape)


def _r_hat(x: np.ndarray) -> np.ndarray:
    between = x.mean(axis=2).var(axis=1, ddof=1)
    within = x.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / x.shape[2])


def _ess(x: np.ndarray) -> np.ndarray:
    """By Geyer's rule: add pairs of autocorrelations while they are positive, each at most the one before."""
    _, chains, length = x.shape
    means = x.mean(axis=2, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(x - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = scipy.fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    count = max((length - 1) // 2, 1)
    even = correlation[:, : 2 * count : 2]
    pairs = correlation[:, : 2 * count].reshape(len(x), -1, 2).sum(axis=2)
    ended = pairs <= 0
    ended[:, -1] = True
    last = ended.argmax(axis=1)
    rows = np.arange(len(x))
    total = np.where(np.arange(count) < last[:, None], np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1)
    extra = np.where(pairs[rows, last] >= 0, even[rows, last], np.maximum(even[rows, last], 0))
    time = np.maximum(2 * total + extra - 1, 1 / np.log10(chains * length))
    return np.where(np.ptp(x, axis=(1, 2)) > 0, chains * length / time, chains * length)
