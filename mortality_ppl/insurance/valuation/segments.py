"""Which assumptions each policy takes. A *segment* is the policies that share them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mortality_ppl.data.policies import Policies, label_positions
from mortality_ppl.insurance.valuation.assumptions import SPLITS, Assumptions, for_labels
from mortality_ppl.insurance.valuation.payments import LAST_YEAR

_BY_POLICY_YEAR = ("lapse", "surrender_value", "reserve_share", "commission")
_EXPENSES = ("initial_expense", "claim_expense", "premium_expense", "expense_inflation")
_RECORD = np.dtype(
    [(name, "f8", LAST_YEAR + 1) for name in (*_BY_POLICY_YEAR, "reinsurance_rate")]
    + [(name, "f8") for name in _EXPENSES]
)


@dataclass(frozen=True, eq=False)
class Segments:
    """What is ``assumed`` of each segment, and the ``number`` of each policy's."""

    assumed: list[Assumptions]
    number: np.ndarray

    @classmethod
    def of(cls, book: Policies, assumptions: Assumptions, sex_column: str = "sex") -> Segments:
        number = np.zeros(len(book), np.int64)
        labels: list[dict[str, str]] = [{}]
        for split, name in SPLITS.items():
            named = list(getattr(assumptions, split))
            if not named:
                continue
            given = book.table.get(sex_column if name == "sex" else name, np.full(len(book), ""))
            position = label_positions(named, given)
            # Position 0 is for the policies without an exception.
            used, number = np.unique(number * (len(named) + 1) + position + 1, return_inverse=True)
            earlier, own = np.divmod(used, len(named) + 1)
            labels = [
                labels[i] | ({name: named[j - 1]} if j else {}) for i, j in zip(earlier, own, strict=True)
            ]
        return cls([for_labels(assumptions, each) for each in labels], number)

    def each(self, name: str) -> np.ndarray:
        """By policy, an assumption that is one number. None is NaN."""
        return np.array([getattr(assumed, name) for assumed in self.assumed], float)[self.number]

    def where(self, holds: list[bool]) -> np.ndarray:
        """By policy, what ``holds`` by segment."""
        return np.array(holds, bool)[self.number]

    def uses(self, name: str) -> np.ndarray:
        """By policy, whether an assumption is ever above 0."""
        return self.where([bool(np.any(getattr(assumed, name))) for assumed in self.assumed])

    def varies(self, name: str) -> np.ndarray:
        """By policy, whether an assumption changes with the policy year."""
        return self.where([np.ptp(getattr(assumed, name) or 0) > 0 for assumed in self.assumed])

    def records(self) -> np.ndarray:
        """For the compiled loops. Reinsurance rates are by age, and the other arrays by policy year."""
        records = np.zeros(len(self.assumed), _RECORD)
        years = np.arange(LAST_YEAR + 1)
        for record, assumed in zip(records, self.assumed, strict=True):
            for name in _BY_POLICY_YEAR:
                record[name] = np.atleast_1d(getattr(assumed, name) or 0).take(years, mode="clip")
            for name in _EXPENSES:
                record[name] = getattr(assumed, name)
            rates = assumed.reinsurance_rate
            if isinstance(rates, Mapping):
                logs = np.log(list(rates.values()))
                record["reinsurance_rate"] = np.exp(np.interp(years, list(rates), logs))
            else:
                record["reinsurance_rate"] = rates or 0.0
        return records


def absent_groups(book: Policies, assumptions: Assumptions) -> list[str]:
    """Those that have exceptions, and no policy."""
    named = list(assumptions.by_group)
    found = label_positions(named, book.table.get("group", [""]))
    return [label for i, label in enumerate(named) if i not in found]
