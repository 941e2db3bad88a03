"""A study's scores, their means, and whether the models differ by more than chance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mortality_ppl.common.display import as_html, marked
from mortality_ppl.data.container.names import ALL_CAUSES
from mortality_ppl.forecast.summaries import TARGETS
from mortality_ppl.notes import keeps_notes

CASE = ["population", "origin"]
_GROUPS = (*CASE, "horizon", "year", "sex", "age", "cause")
_ENOUGH_POPULATIONS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `run_study` found.

    Attributes
    ----------
    scores
        A row for each population, model, origin, horizon, target, sex, age and cause, with `Backtest`'s
        scores. The target is "rate", "life_expectancy" or "annuity".
    fits
        A row for each fit: its ``error`` if it failed, ``converged``, ``verdict`` and ``notes``.
        A joint fit has a row for each of its populations.
    baselines
        The names of the classic models.
    """

    title: str
    scores: pd.DataFrame
    fits: pd.DataFrame
    baselines: tuple[str, ...]
    settings: Mapping[str, Any]
    notes: tuple[str, ...] = ()

    def common_scores(self, target: str = "rate", *, by_cause: bool = False) -> pd.DataFrame:
        """The scores of the populations and origins on which no model failed, so that means compare.

        A model that failed everywhere is left out instead. ``by_cause`` keeps the single causes.
        """
        if target not in ("rate", *TARGETS):
            raise ValueError(f"target must be one of {('rate', *TARGETS)}, not {target!r}")
        table = self.scores[self.scores["target"] == target]
        table = table if by_cause else table[table["cause"] == ALL_CAUSES]
        return table[table.groupby(CASE)["model"].transform("nunique") == table["model"].nunique()]

    @keeps_notes
    def summary(self, by: str | Sequence[str] = (), *, target: str = "rate") -> pd.DataFrame:
        """Mean scores by model, and by any of population, origin, horizon, year, sex, age and cause."""
        keys = [by] if isinstance(by, str) else list(by)
        if unknown := [key for key in keys if key not in _GROUPS]:
            raise ValueError(f"cannot summarise by {unknown}; choose from {list(_GROUPS)}")
        groups = self.common_scores(target, by_cause="cause" in keys).groupby([*keys, "model"], sort=False)
        means = groups[["crps", "log_score", "coverage", "bias"]].mean().dropna(axis="columns", how="all")
        return means.assign(converged=groups["converged"].all())

    @keeps_notes
    def compare(self, target: str = "rate") -> pd.DataFrame:
        """The models from the lowest mean CRPS up, each against the best and the strongest baseline.

        The cells of one population and origin move together, so each such block counts as one observation.
        With five populations or more each population does, since its origins overlap too. ``p`` is that of a
        clustered t test of the difference from the best, with Holm's correction; NaN for one block.
        """
        scores, table = self.common_scores(target), self.summary(target=target).sort_values("crps")
        if table.empty:
            return table
        blocks = CASE[:1] if scores["population"].nunique() >= _ENOUGH_POPULATIONS else CASE
        totals = scores.pivot_table("crps", blocks, "model", "sum")[table.index]
        cells = scores[scores["model"] == table.index[0]].groupby(blocks).size()
        gaps, count = totals.sub(totals.iloc[:, 0], axis=0), len(totals)
        table["of_best"] = table["crps"] / table["crps"].iloc[0]
        if classic := [name for name in table.index if name in self.baselines]:
            table["of_strongest_baseline"] = table["crps"] / table["crps"][classic[0]]
        table["difference"] = mean = gaps.sum() / cells.sum()
        squares = ((gaps - np.outer(cells, mean)) ** 2).sum()
        table["standard_error"] = np.sqrt(squares * count / (count - 1 or np.nan)) / cells.sum()
        others = table.iloc[1:]
        p = pd.Series(
            2 * stats.t.sf(others["difference"] / others["standard_error"], count - 1), others.index
        )
        p = p.sort_values()
        table["p"] = (p * np.arange(len(p), 0, -1)).cummax().clip(upper=1)
        table["more_than_chance"] = table["p"] < 0.05
        return table.assign(blocks=count)

    def __repr__(self) -> str:
        return "\n".join(
            [self._heading(), self.compare().to_string(float_format="{:.3g}".format), *self.notes]
        )

    def _repr_html_(self) -> str:
        return as_html("\n".join([self._heading(), *self.notes]), self.compare())

    def _heading(self) -> str:
        return marked(f"{self.title}: {len(self.fits)} fits", bool(self.fits["simulated"].any()), True)
