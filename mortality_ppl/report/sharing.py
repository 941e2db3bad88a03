"""The report's section on how much the populations share, and how fast their gaps close."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.model.components.gap import Gap
from mortality_ppl.model.design import Design
from mortality_ppl.model.grid import matern
from mortality_ppl.report.diagnostics import prior_table
from mortality_ppl.report.document import Block, Table
from mortality_ppl.report.gaps import Comparison
from mortality_ppl.report.plots.priors import updates
from mortality_ppl.report.side_by_side import estimate


def sharing(member: Projection, comparison: Comparison, seed: int) -> Iterator[Block]:
    """Every ``member`` holds the parameters that the populations share."""
    now, later = (estimate(comparison.spread(year), ".1f") for year in (comparison.now, comparison.last))
    yield (
        f"The longest-lived and the shortest-lived are {now} years apart in {comparison.now}, and {later} in "
        f"{comparison.last}. Brackets hold 90% intervals."
    )
    if member.draws > 1:
        yield (
            f"The changes in two populations' complete period life expectancy from {comparison.now} to "
            f"{comparison.last} have a correlation of {comparison.correlation():.2f}, on average over all "
            "pairs. With 1 they would move as one, and with 0 independently."
        )
    if not isinstance(member, Fit) or not (variances := gap_variances(member)):
        return
    total = sum(variances.values())
    horizon = comparison.last - comparison.now
    left = sum(x * matern(np.array([0, horizon]), length)[0, 1] for length, x in variances.items()) / total
    yield (
        f"The model allows for a gap of typically {_percent(np.sqrt(total))} between a population's death "
        "rate and the group's. With few populations, the prior has much say in that. "
        f"Of a typical gap, {_percent(np.asarray(left))} is expected to be left after {horizon} years, "
        "while new gaps open."
    )
    rows = {_in_words(length): [_percent(np.sqrt(x)), _percent(x / total)] for length, x in variances.items()}
    yield Table(
        "The parts of a population's gap to the group, on average over the sexes and ages.",
        pd.DataFrame.from_dict(rows, "index", columns=["Typical size", "Share of the gap's variance"]),
    )
    posterior = member.posterior
    if "common_sd" in posterior and "own_sd" in posterior:
        common = posterior["common_sd"].values ** 2
        shared = common / (common + posterior["own_sd"].values ** 2)
        yield f"Of the variance of good and bad years, the populations share {_percent(shared)}."
    names = [name for name in member.model.parameter_priors if name.endswith("_gap_sd")]
    yield prior_table(list(updates(member, seed, names)))


def gap_variances(member: Fit) -> Mapping[float, np.ndarray]:
    """By a part's length in years: each draw's variance of the log rate, on average over sexes and ages."""
    found: dict[float, np.ndarray] = {}
    for gap in Design(member.model).rate_components:
        if isinstance(gap, Gap) and not gap.by_cause:
            sd = member.posterior[f"{gap.name}_sd"].values.reshape(member.draws, -1)
            found[gap.length] = found.get(gap.length, 0.0) + gap.variance(sd)
    return found


def _in_words(length: float) -> str:
    return (
        "The part that lasts" if math.isinf(length) else f"The part that closes over about {length:g} years"
    )


def _percent(draws: np.ndarray) -> str:
    median, lower, upper = 100 * np.quantile(draws, [0.5, 0.05, 0.95])
    digits = int(median < 10)
    return f"{median:.{digits}f}% ({lower:.{digits}f}% to {upper:.{digits}f}%)"
