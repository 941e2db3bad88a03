"""Several populations fitted each by itself, to be backtested beside a model of them all."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mortality_ppl.common.repeats import warn_once
from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.errors import ConvergenceWarning, DataError
from mortality_ppl.evaluation.backtest import Model
from mortality_ppl.notes import Note, apart
from mortality_ppl.projection.populations import GroupFit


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
    ) -> GroupFit:
        taken = inspect.signature(self.model.sample).parameters
        given = {"sampler": sampler, "progress": progress, "backend": backend}
        options: dict[str, Any] = {name: value for name, value in given.items() if name in taken}
        rng = np.random.default_rng(seed)
        fits = {}
        warnings = {}
        for name, data in self.data.items():
            try:
                with apart() as said:
                    fits[name] = replace(self.model, data=data).sample(
                        seed=int(rng.integers(2**31)), **options
                    )
            except DataError as error:
                raise DataError(Note(f"{name}:", error.args[0])) from error
            # The verdict has those of convergence.
            warnings[name] = {text: kind for text, kind in said.items() if kind is not ConvergenceWarning}
        warn_once(warnings)
        return GroupFit(fits, self)
