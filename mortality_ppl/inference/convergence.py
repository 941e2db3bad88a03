"""Whether a fit can be trusted, and what to try if not."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from mortality_ppl.errors import ConvergenceWarning, warn
from mortality_ppl.inference.mixing import mixing

MAX_R_HAT = 1.01
MIN_ESS = 400
# For Laplace's draws: what is estimated, the largest error allowed, and how it is written.
_TOLERATED = (
    ("mean", 0.2, "{:.2f} standard deviations"),
    ("spread", 0.15, "{:.0%}"),
    ("skewness", 0.4, "{:.2f}"),
)
COLUMNS = ("r_hat", "ess_bulk", "ess_tail")


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """The verdict on a fit: R-hat ≤ 1.01, bulk and tail ESS ≥ 400 for every parameter, no divergence.

    Laplace's draws are independent, so they are judged by their estimated distance from the posterior: no
    mean off by more than 0.2 standard deviations, no spread by more than 15% and no skewness by 0.4.

    Attributes
    ----------
    table
        R-hat and the ESS of each parameter, the worst R-hat first. Empty without Markov chains.
    divergences
        The number of divergent draws.
    problems
        One sentence for each failed criterion.
    advice
        The likely causes, and what to try.
    approximation
        For Laplace's draws, the largest errors: of a mean, in standard deviations, and of a spread.
    """

    table: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=list(COLUMNS), dtype=float))
    divergences: int = 0
    problems: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    approximation: tuple[float, float] | None = None

    @property
    def converged(self) -> bool:
        return not self.problems

    @property
    def r_hat(self) -> float:
        """The highest R-hat."""
        return float(self.table["r_hat"].max())

    @property
    def ess_bulk(self) -> float:
        """The lowest bulk ESS."""
        return float(self.table["ess_bulk"].min())

    @property
    def ess_tail(self) -> float:
        """The lowest tail ESS."""
        return float(self.table["ess_tail"].min())

    def warn(self) -> None:
        """Give a `ConvergenceWarning` unless the fit has converged. Everything that uses a fit calls this."""
        if self.problems:
            warn(str(self), ConvergenceWarning)

    def __repr__(self) -> str:
        if self.problems:
            return " ".join(
                ["The fit has NOT converged; do not rely on its numbers.", *self.problems, *self.advice]
            )
        if self.approximation:
            return (
                "Converged: Laplace's approximation is estimated to miss no mean by more than "
                f"{self.approximation[0]:.2f} standard deviations, and no spread by more than "
                f"{self.approximation[1]:.0%}."
            )
        if self.table.empty:
            return "A point estimate: it carries no parameter uncertainty."
        return (
            f"Converged: R-hat at most {self.r_hat:.3f}, bulk ESS at least {self.ess_bulk:,.0f}, "
            f"tail ESS at least {self.ess_tail:,.0f}, no divergence."
        )


def diagnose(posterior: xr.Dataset, stats: xr.Dataset, causes: Mapping[str, str]) -> Convergence:
    """Judge sampled draws. ``causes`` says, by parameter, why the data may leave it hard to sample."""
    table = pd.concat([_diagnostics(variable) for variable in posterior.data_vars.values()])
    table = table.sort_values("r_hat", ascending=False, kind="stable")
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    problems, advice = [], []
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
        advice.append(f"Try draws={max(1000, 2 * draws)} and chains={max(4, chains)}, or thin=2 or more.")
    if divergences:
        problems.append(f"{divergences} of {chains * draws} draws diverged.")
        advice.append("Try target_accept=0.99, or tighter priors.")
    if problems:
        advice += dict.fromkeys(cause for name, cause in causes.items() if name in posterior)
    return Convergence(table, divergences, tuple(problems), tuple(advice))


def judge_approximation(
    posterior: xr.Dataset,
    names: list[str],
    errors: np.ndarray,
    settled: bool,
    causes: Mapping[str, str],
) -> Convergence:
    """Judge Laplace's draws by the ``errors`` of each parameter's mean, spread and skewness."""
    problems, advice = [], []
    if not settled:
        problems.append("The search for the mode did not settle.")
    for (measure, limit, form), found in zip(_TOLERATED, errors, strict=True):
        if found.max() > limit:
            problems.append(
                f"Laplace's approximation misses the {measure} of {(found > limit).sum()} of {len(names)} "
                f"parameters, at worst that of {names[found.argmax()]} by about {form.format(found.max())}."
            )
    if problems:
        advice = ["Use NUTS, which makes no approximation: sampler='nuts'."]
        advice += dict.fromkeys(cause for name, cause in causes.items() if name in posterior)
    if (count := posterior.sizes["chain"] * posterior.sizes["draw"]) < MIN_ESS:
        problems.append(f"There are {count} draws, below {MIN_ESS}.")
        advice.insert(0, "Try draws=1000 and chains=4.")
    largest = (float(errors[0].max()), float(errors[1].max()))
    return Convergence(problems=tuple(problems), advice=tuple(advice), approximation=largest)


def scalar_names(variable: xr.DataArray) -> list[str]:
    """Such as "alpha[female, 55]", for each value in one draw."""
    labels = pd.MultiIndex.from_product(
        [variable[dim].values for dim in variable.dims[2:]] or [np.array([""])]
    )
    return [f"{variable.name}[{', '.join(map(str, label))}]".removesuffix("[]") for label in labels]


def _diagnostics(variable: xr.DataArray) -> pd.DataFrame:
    draws = variable.values.reshape(*variable.shape[:2], -1)
    return pd.DataFrame(mixing(draws), scalar_names(variable), list(COLUMNS))
