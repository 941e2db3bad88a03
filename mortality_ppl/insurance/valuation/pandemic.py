"""The assumption of the next pandemic's chance and size."""

from dataclasses import dataclass
from numbers import Real


@dataclass(frozen=True, kw_only=True)
class Pandemic:
    """In a pandemic's year every force of mortality m becomes m (1 + s ``relative``) + s ``absolute``.

    The severity s is exponential with mean 1. With the defaults, one year in 200 has s above 2.1: 21% more
    deaths, and one more death in a thousand lives. Later years are left as they are.

    Parameters
    ----------
    frequency
        The probability that the year has a pandemic.
    relative
        The mean rise in proportion to each death rate, as COVID-19 brought.
    absolute
        The mean rise that is the same at every age, for a pandemic that strikes the young as well.
    """

    frequency: float = 0.04
    relative: float = 0.1
    absolute: float = 0.0005

    def __post_init__(self) -> None:
        limits = {"frequency": (1, 0.04), "relative": (10, 0.1), "absolute": (0.1, 0.0005)}
        for name, (limit, example) in limits.items():
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < limit:
                raise ValueError(
                    f"{name} must be at least 0 and below {limit}, such as {example}, not {value!r}"
                )
