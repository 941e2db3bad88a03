"""Several populations fitted each by itself, to be backtested beside a model of them all."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mortality_ppl.common.repeats import warn_once
from mortality_ppl.data import MortalityData
from mortality_ppl.errors import ConvergenceWarning, DataError
from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.verdict import Convergence
from mortality_ppl.forecast.backtesting import Model
from mortality_ppl.notes import apart, joined


class SeparateFits(dict[str, Projection]):
    @property
    def convergence(self) -> Convergence:
        """With every population's problems, under its name."""
        verdicts = {name: fit.convergence for name, fit in self.items()}
        problems = [f"{name}: {text}" for name, verdict in verdicts.items() for text in verdict.problems]
        advice = dict.fromkeys(text for verdict in verdicts.values() for text in verdict.advice)
        return Convergence(
            divergences=sum(verdict.divergences for verdict in verdicts.values()),
            problems=tuple(problems),
            advice=tuple(advice),
            statement="Converged for every population.",
        )


@dataclass(frozen=True, eq=False)
class Separately:
    """``model`` with each population's data in the place of its own."""

    data: Mapping[str, MortalityData]
    model: Model

    @property
    def trend(self) -> object:
        return getattr(self.model, "trend", None)

    def sample(
        self, *, seed: int | None, sampler: str = "nuts", progress: bool = False, backend: str = "compiled"
    ) -> SeparateFits:
        taken = inspect.signature(self.model.sample).parameters
        given = {"sampler": sampler, "progress": progress, "backend": backend}
        options: dict[str, Any] = {name: value for name, value in given.items() if name in taken}
        rng = np.random.default_rng(seed)
        fits = SeparateFits()
        warnings = {}
        for name, data in self.data.items():
            try:
                with apart() as said:
                    fits[name] = replace(self.model, data=data).sample(
                        seed=int(rng.integers(2**31)), **options
                    )
            except DataError as error:
                raise DataError(joined([f"{name}:", error.args[0]])) from error
            # The verdict has those of convergence.
            warnings[name] = {text: kind for text, kind in said.items() if kind is not ConvergenceWarning}
        warn_once(warnings)
        return fits
