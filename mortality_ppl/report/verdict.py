"""What a reader should take from a report, in plain words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from mortality_ppl.inference.fit import Fit
from mortality_ppl.validation.result import Check

_MEANINGS = {
    "cross_covariance": "the causes vary, or move together, otherwise than the model assumes, so the risk "
    "in total deaths may be misstated",
    "independence": "causes share shocks that the model takes as separate",
    "serial_correlation": "departures from the trend last, where the model takes each year afresh",
    "factor_distribution": "the yearly shocks do not follow a gamma distribution",
}


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "caution", "bad"]
    headline: str
    points: list[str]


def judge(fit: Fit, checks: Mapping[str, Check], cautions: Sequence[str]) -> Verdict:
    """``cautions`` are the warnings that the report's calculations gave."""
    tested = [check for check in checks.values() if check.verdict != "untestable"]
    rejected = [name for name, check in checks.items() if check.verdict == "rejected"]
    points = [str(fit.convergence)]
    points += ["The deaths are simulated, and describe no real population."] * fit.data.simulated
    points += [
        f"The {checks[name].name.lower()} test rejects the model: {_MEANINGS[name]}." for name in rejected
    ]
    if tested and not rejected:
        points.append(
            f"None of the {len(tested)} tests that apply rejects the model. They look at the past only."
        )
    if fit.data._withheld:
        points.append("The fit was saved without its data, so the model could not be checked against them.")
    points += cautions
    if not fit.convergence.converged:
        return Verdict("bad", "Do not use this fit: it has NOT converged.", points)
    start = "This is a point estimate" if fit._draws == 1 else "The fit has converged"
    if rejected:
        return Verdict(
            "caution",
            f"{start}, but the data reject the model in {len(rejected)} of {len(tested)} tests.",
            points,
        )
    if not tested:
        return Verdict("caution", f"{start}, but the model could not be tested.", points)
    tone: Literal["good", "caution"] = "caution" if cautions or fit._draws == 1 else "good"
    return Verdict(
        tone, f"{start}, and no test rejects the model." + " Mind the limits below." * bool(cautions), points
    )
