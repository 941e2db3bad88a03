"""The one result type of every statistical check."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What one check found.

    Attributes
    ----------
    name
        The check's title.
    verdict
        "rejected" if ``p_value`` is at most 5%, else "not rejected"; or "untestable".
    sentence
        The finding in words, or why there is none.
    table
        The detail by cause. Empty if untestable.
    p_value
        For the check as a whole, from data simulated from the fit. None if untestable.
    """

    name: str
    verdict: Literal["not rejected", "rejected", "untestable"]
    sentence: str
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    p_value: float | None = None

    def __repr__(self) -> str:
        return f"{self.name}: {self.verdict}. {self.sentence}"
