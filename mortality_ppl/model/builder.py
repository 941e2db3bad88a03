"""Declares parameters in the open PyMC model, each with its prior, its dims and its smoothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mortality_ppl.model.arrays import Array
from mortality_ppl.model.priors import Parameter, Prior
from mortality_ppl.model.smoothing import Smoothing
from mortality_ppl.model.transforms import Softplus


@dataclass
class Builder:
    """The state of one declaration. ``prefix`` keeps apart the populations of a joint model."""

    priors: Mapping[str, Prior]
    smoothing: Smoothing
    prefix: str = ""
    coords: dict[str, list[Any]] = field(default_factory=dict)

    def add_coords(self, **coords: Sequence[Any] | np.ndarray) -> None:
        for name, labels in coords.items():
            self.coords[name] = np.asarray(labels).tolist()
            pm.modelcontext(None).add_coord(self.prefix + name, self.coords[name])

    def dims(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(self.prefix + name for name in names)

    def free(self, name: str, parameter: Parameter, as_name: str | None = None) -> Array:
        """A random variable with the prior that the model has chosen for ``name``."""
        prior = self.priors[name]
        coords = {dim: self.coords[dim] for dim in parameter.dims}
        shape = tuple(len(labels) for labels in coords.values())
        family = getattr(pm, prior.distribution)
        options = {}
        if name in ("eta", "psi") and prior.distribution in ("HalfNormal", "HalfFlat", "Exponential"):
            options["default_transform"] = Softplus(knee=0.002)
        try:
            arguments = prior._aligned(coords)
            for value in arguments.values():
                np.broadcast_to(value, shape)  # PyMC would fail only once it samples
            return family(
                self.prefix + (as_name or name),
                **arguments,
                dims=self.dims(parameter.dims),
                shape=shape,
                **options,
            )
        except (TypeError, ValueError) as error:
            raise ValueError(f"the prior {prior} does not suit {name}, of shape {shape}: {error}") from error

    def latent(self, name: str, dims: Sequence[str], sigma: Array = 1.0) -> Array:
        """A normal variable with mean 0 that is part of the model's structure, and takes no other prior."""
        shape = tuple(len(self.coords[dim]) for dim in dims)
        return pm.Normal(self.prefix + name, 0, sigma, dims=self.dims(dims), shape=shape)

    def record(self, name: str, value: Array, dims: Sequence[str]) -> Array:
        """Keep a derived quantity in the posterior."""
        return pm.Deterministic(self.prefix + name, value, dims=self.dims(dims))

    def smooth(self, name: str, value: Array, dims: Sequence[str], along: str = "age") -> None:
        """Add the smoothing prior of ``name``, if it has one."""
        if name in self.smoothing.strengths and along in dims:
            size = len(self.coords[along])
            root = self.smoothing._root(name, size)
            rows = pt.moveaxis(value, dims.index(along), -1).reshape((-1, size))
            if len(root):
                pm.Potential(f"{self.prefix}{name}_smoothing", -pt.sum((rows @ root.T) ** 2))
