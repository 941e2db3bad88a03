"""The report's one verdict, and what it means for the figures."""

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
    "cross_covariance": "Deaths vary from year to year otherwise than the model assumes. The range of a "
    "year's deaths, and so the capital, may be misstated.",
    "independence": "Causes move together at some ages, beyond what the model allows for. The range of the "
    "deaths at one age may be too narrow.",
    "serial_correlation": "Departures from the trend run on from year to year, where the model takes each "
    "year afresh. Ranges over several years may be too narrow.",
    "factor_distribution": "Good and bad years do not follow the model's gamma distribution. The worst year "
    "in 200 may be misstated.",
}


@dataclass(frozen=True)
class Verdict:
    """The ``points`` are the reasons for the ``headline``. ``warnings`` and ``assumptions`` are notes."""

    tone: Tone
    headline: str
    points: list[str]
    warnings: Sequence[str] = ()
    assumptions: Sequence[str] = ()


def judge(
    fit: Projection, checks: Mapping[str, Check], notes: Sequence[str], doubts: Sequence[str] = ()
) -> Verdict:
    """``notes`` are those of the inputs and of the report's calculations. ``doubts`` are the backtest's."""
    others = [text for text in notes if text != fit.convergence.note]
    warnings = [text for text in others if is_caution(text)]
    assumptions = [text for text in others if not is_caution(text)]
    simulated = ["The deaths are simulated, and describe no real population."] if fit.data.simulated else []
    if fit.convergence.implausible:
        points = [*fit.convergence.problems, *fit.convergence.advice]
        headline = "Do not use these figures: the fit has NOT converged to a plausible result."
        return Verdict("bad", headline, points + simulated, warnings, assumptions)
    if not fit.convergence.converged:
        points = [
            "Its draws may not represent the model, so any figure or range in this report may be wrong.",
            "The section on convergence says why, and what to try.",
        ]
        headline = "Do not use these figures: the fit has NOT converged."
        return Verdict("bad", headline, points + simulated, warnings, assumptions)

    reasons = [*_of_the_checks(fit, checks), *doubts]
    if warnings:
        reasons.append("Read the warnings below. Each limits some of the figures.")
    tested = any(check.verdict != "untestable" for check in checks.values())
    if fit.draws == 1:
        first = "This is a point estimate. Its ranges leave out parameter risk, so they are too narrow."
    else:
        first = "The fit has converged, so the figures are what the model implies."
    points = [first]
    if tested and not any(check.verdict == "rejected" for check in checks.values()):
        points.append("The model passes every check that applies. Those look at the past only.")
    points += reasons + simulated
    if reasons or fit.draws == 1:
        return Verdict("caution", "Use these figures with care.", points, warnings, assumptions)
    return Verdict("good", "Nothing was found against these figures.", points, warnings, assumptions)


def _of_the_checks(fit: Projection, checks: Mapping[str, Check]) -> list[str]:
    if not has_counts(fit.data):
        return ["The fit was saved without its data, so the model could not be checked against them."]
    if all(check.verdict == "untestable" for check in checks.values()):
        return ["None of the checks applies to this fit, so judge it by the backtest."]
    return [
        f"The model fails the check of {check.name.lower()}. {_MEANINGS[name]}"
        for name, check in checks.items()
        if check.verdict == "rejected"
    ]
