"""What a reader should take from a report, in plain words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from mortality_ppl.data.container.withheld import has_counts
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.notes import is_caution
from mortality_ppl.validation.result import Check

type Tone = Literal["good", "caution", "bad"]

_MEANINGS = {
    "cross_covariance": "the causes vary, or move together, otherwise than the model assumes, so the risk "
    "in total deaths may be misstated",
    "independence": "causes move together at some ages, beyond what the model allows for",
    "serial_correlation": "departures from the trend last, where the model takes each year afresh",
    "factor_distribution": "the yearly shocks do not follow a gamma distribution",
}


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    headline: str
    points: list[str]
    assumptions: Sequence[str] = ()


def judge(fit: Projection, checks: Mapping[str, Check], notes: Sequence[str]) -> Verdict:
    """``notes`` are those of the inputs and of the report's calculations."""
    tested = [check for check in checks.values() if check.verdict != "untestable"]
    rejected = [name for name, check in checks.items() if check.verdict == "rejected"]
    points: list[str] = [fit.convergence.note]
    if fit.data.simulated:
        points.append("The deaths are simulated, and describe no real population.")
    points += [
        f"The {checks[name].name.lower()} test rejects the model: {_MEANINGS[name]}." for name in rejected
    ]
    if rejected:
        points.append(
            "The more deaths there are, the smaller the departure that these tests detect. The residuals "
            "show where the model misses. Judge its forecasts by the backtest."
        )
    if tested and not rejected:
        points.append(
            f"None of the {len(tested)} tests that apply rejects the model. They look at the past only."
        )
    if not has_counts(fit.data):
        points.append("The fit was saved without its data, so the model could not be checked against them.")
    plain = [text for text in notes if not is_caution(text) and text not in points]
    points += [text for text in notes if is_caution(text) and text not in points]
    tone, headline = _headline(fit, len(tested), len(rejected), any(map(is_caution, notes)))
    return Verdict(tone, headline, points, plain)


def _headline(fit: Projection, tested: int, rejected: int, cautions: bool) -> tuple[Tone, str]:
    if not fit.convergence.converged:
        return "bad", "Do not use this fit: it has NOT converged."
    start = "This is a point estimate" if fit.draws == 1 else "The fit has converged"
    if rejected:
        return "caution", f"{start}, but the data reject the model in {rejected} of {tested} tests."
    if not tested:
        return "caution", f"{start}, but the model could not be tested."
    if cautions:
        return "caution", f"{start}, and no test rejects the model. Mind the limits below."
    return "caution" if fit.draws == 1 else "good", f"{start}, and no test rejects the model."
