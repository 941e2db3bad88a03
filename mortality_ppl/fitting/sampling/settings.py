"""The options of a run, and what it may take of the machine."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from mortality_ppl.common.memory import memory_limit

Sampler = Literal["nuts", "metropolis", "laplace"]
Backend = Literal["compiled", "pymc"]

MOST_PARAMETERS = 15_000  # that bear on each other; the time grows with their cube
_SMALLER = "use group_ages, merge_causes or select to make the model smaller"
_COPIES = 5  # of the draws, and of the Hessian, that are in memory at the worst moment


@dataclass(frozen=True)
class Settings:
    """The options of `AdditiveModel.sample`. None leaves the choice to the sampler."""

    draws: int = 1000
    chains: int = 4
    sampler: str = "nuts"
    tune: int | None = None
    target_accept: float | None = None
    thin: int | None = None
    cores: int | None = None
    progress: bool = False
    backend: str = "compiled"
    reach: float | None = None
    """A trajectory of this length is not doubled again. It is not an option of `sample`."""

    def __post_init__(self) -> None:
        check_sampler(self.sampler)
        if self.backend not in get_args(Backend):
            raise ValueError(f"backend must be 'compiled' or 'pymc', not {self.backend!r}")
        if self.backend == "pymc" and self.sampler == "laplace":
            raise ValueError("the pymc backend has the samplers nuts and metropolis, and not laplace")
        for name in ("draws", "chains", "tune", "thin", "cores"):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, int | np.integer) or value < 1):
                raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}")

    @property
    def workers(self) -> int:
        available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return int(self.cores or available or 1)

    def check_memory(self, parameters: int, dense: int | None = None) -> None:
        """Refuse at once what would otherwise end, much later, with the process being killed.

        Each parameter bears on all the others, or on a ``dense`` number of them.
        """
        dense = dense or parameters
        if dense > MOST_PARAMETERS:
            counted = f"the model has {dense:,} parameters, and the limit is {MOST_PARAMETERS:,}"
            raise ValueError(f"{counted}: {_SMALLER}")
        have = memory_limit()
        draws = int(self.draws) * int(self.chains)
        if self.sampler != "laplace":
            draws *= int(self.thin or 1)
        if (needed := 8 * _COPIES * parameters * dense) > have:
            remedy = _SMALLER
        elif (needed := 8 * _COPIES * (parameters + 10) * draws) > have:
            remedy = "ask for fewer draws; a few thousand serve for most uses"
        else:
            return
        raise ValueError(
            f"{draws:,} draws of {parameters:,} parameters need about {needed / 1e9:,.1f} GB of memory, and "
            f"this process may take {have / 1e9:,.1f} GB: {remedy}"
        )


def check_sampler(sampler: str) -> None:
    if sampler not in get_args(Sampler):
        raise ValueError(f"sampler must be 'nuts', 'metropolis' or 'laplace', not {sampler!r}")
