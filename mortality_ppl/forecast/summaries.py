"""Life expectancies and annuity values of one year's crude death rates, and their scores."""

from __future__ import annotations

import numpy as np

from mortality_ppl.data.container.mortality import MortalityData, age_groups
from mortality_ppl.forecast.scoring import crps

TARGETS = ("life_expectancy", "annuity")
_PENSION_AGE = 65


def start_age(data: MortalityData) -> int:
    """65 if a group starts there, and otherwise the lowest age."""
    ages = age_groups(data)[0]
    return _PENSION_AGE if _PENSION_AGE in ages else int(ages[0])


def annuity_value(rates: np.ndarray, widths: np.ndarray, interest: float) -> np.ndarray:
    """Of 1 a year, paid continuously through the groups on the last axis. Each has a constant force."""
    force = rates + np.log1p(interest)
    kept = np.exp(-force * widths)
    reaching = np.concatenate([np.ones_like(kept[..., :1]), kept[..., :-1].cumprod(axis=-1)], axis=-1)
    return (reaching * (1 - kept) / force).sum(axis=-1)


def score_summaries(
    counts: np.ndarray,
    deaths: np.ndarray,
    exposure: np.ndarray,
    data: MortalityData,
    level: float,
    interest: float,
) -> dict[str, np.ndarray]:
    """Scores (sex, `TARGETS`), from simulated ``counts`` (draw, sex, age) and what happened (sex, age)."""
    ages, widths = age_groups(data)
    kept = ages >= start_age(data)

    def values(x: np.ndarray) -> np.ndarray:
        rates = (np.maximum(x, 0.5) / exposure)[..., kept]
        return np.stack([annuity_value(rates, widths[kept], rate) for rate in (0.0, interest)], axis=-1)

    forecast, actual = values(counts), values(deaths)
    lower, median, upper = np.quantile(forecast, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    scores = {
        "crps": crps(forecast, actual),
        "coverage": (lower <= actual) & (actual <= upper),
        "bias": forecast.mean(axis=0) - actual,
        "pit": (forecast < actual).mean(axis=0),
        "observed": actual,
        "lower": lower,
        "median": median,
        "upper": upper,
    }
    return {name: np.where(np.isnan(actual), np.nan, x) for name, x in scores.items()}
