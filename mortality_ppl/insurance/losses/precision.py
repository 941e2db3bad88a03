"""Whether a fit's draws are enough for the tail of a loss."""

from mortality_ppl.errors import ForecastWarning
from mortality_ppl.notes import note

_ROUGH = 0.05
_FEWEST = 10


def warn_if_rough(measure: str, draws: int, error: float, margin: float) -> None:
    """``margin`` is how far the measure lies above the mean."""
    if draws == 1 or (draws >= _FEWEST and error <= _ROUGH * abs(margin)):
        return
    if draws >= _FEWEST:
        size = f"has a standard error of {error:,.0f}"
    else:
        size = "misses much of any parameter risk"
    note(f"With {draws:,} draws the {measure} {size}, and may be too low. Use more draws.", ForecastWarning)
