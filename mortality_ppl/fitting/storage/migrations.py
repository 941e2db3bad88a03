"""The options of older formats, as today's options."""

from dataclasses import replace
from typing import Any

from mortality_ppl.model.presets.stochastic import StochasticTrend


def migrated(options: dict[str, Any], version: int) -> dict[str, Any]:
    """Format 1's `StochasticTrend` had no excess and no reversion, and so no options for them."""
    if version == 1 and isinstance(options["trend"], StochasticTrend):
        return options | {"trend": replace(options["trend"], revision=1, excess_years=(), reversion=1.0)}
    return options
