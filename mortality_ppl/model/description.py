"""A model in words."""

from mortality_ppl.model import long_term
from mortality_ppl.model.design import Design
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.smoothing import Smoothing, order_and_epsilon
from mortality_ppl.model.trend import curve_in_words

_LIKELIHOODS = {
    "poisson": "Poisson deaths",
    "binomial": "Binomial deaths, with the exposure as the number of lives",
    "binomial-initial": "Binomial deaths, with the exposure plus half the deaths as the number of lives",
}
_PULLS = {1: "a constant", 2: "a line", 3: "a parabola"}


def model_facts(design: Design) -> dict[str, object]:
    spec = design.spec
    trend = design.trend.in_words()
    if isinstance(spec.trend, StochasticTrend):
        trend = f"stochastic; {trend}"
    facts: dict[str, object] = {"likelihood": _LIKELIHOODS[spec.likelihood], "trend": trend}
    if long_term.is_set(spec.trend):
        facts["long-term improvement"] = long_term.in_words(spec.trend)
    if spec.cohort:
        facts["cohorts"] = "each year of birth has an effect of its own"
    if spec.components:
        facts["components"] = "; ".join(component.describe() for component in spec.components)
    if design.wandering_shares:
        facts["causes"] = "each one's share of the deaths wanders, by steps of its own size"
    elif design.contrasts:
        facts["causes"] = f"their shares follow {curve_in_words(spec.weight_trend, spec.data)}"
    facts["factors"] = "none"
    if design.factors:
        anchored = ", anchored to a mean of 1" if spec.anchor_factors else ""
        facts["factors"] = (
            f"good and bad years, common to all ages, for {', '.join(design.factors)}{anchored}"
        )
    facts["priors"] = "flat" if spec.priors == "flat" else "the defaults"
    if spec.priors and not isinstance(spec.priors, str):
        facts["priors"] = (
            f"{', '.join(f'{name} ~ {prior}' for name, prior in spec.priors.items())}; otherwise the defaults"
        )
    return facts | {"smoothing": _smoothing(spec.smoothing)}


def _smoothing(smoothing: Smoothing | None) -> str:
    if not smoothing or not smoothing.strengths:
        return "none"
    return "over the ages: " + "; ".join(
        f"{name} towards {_PULLS[order_and_epsilon(smoothing, name)[0]]}, with the strength {strength:g}"
        for name, strength in smoothing.strengths.items()
    )
