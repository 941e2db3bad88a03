"""From `ecrp`'s derivatives to those by the model's parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from mortality_ppl.fitting.projection.base import Projection
from mortality_ppl.fitting.projection.partners import PAIRS
from mortality_ppl.fitting.projection.together import Together
from mortality_ppl.fitting.projection.verdict import Convergence

_STEP = 1e-4


def chain_rule(
    fit: Projection,
    inputs: Callable[[Projection], Mapping[str, np.ndarray]],
    slopes: xr.Dataset,
    names: Sequence[str] | None,
) -> xr.Dataset:
    """``slopes`` are exact, by each of the portfolio's ``inputs``. Those are smooth, and are differenced."""
    if isinstance(fit, Together):
        raise TypeError("sensitivities need a single fit: take one population's fit and its policies")
    if not fit.parameter_names:
        raise TypeError("sensitivities need the fit of an AdditiveModel")
    fit.convergence.warn()
    posterior = fit.posterior
    known = list(fit.parameter_names)
    if names is None:
        names = known
    elif isinstance(names, str):
        names = [names]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"no parameter {unknown}; this model has {known}")
    base = inputs(fit)

    def moved(name: str, index: tuple[int, ...], step: float) -> float:
        """The measure's change when one element of a parameter moves by ``step`` in all draws."""
        values = posterior[name].values.copy()
        np.moveaxis(values, (0, 1), (-2, -1))[index] += step
        tree = xr.DataTree.from_dict({"posterior": posterior.assign({name: (posterior[name].dims, values)})})
        if PAIRS in fit.idata:
            tree[PAIRS] = fit.idata[PAIRS].copy()
        changed = inputs(replace(fit, idata=tree, convergence=Convergence()))
        return sum(float(np.vdot(slopes[key].values, changed[key] - base[key])) for key in base)

    result = {}
    for name in names:
        layout = posterior[name].isel(chain=0, draw=0, drop=True)
        found = [
            (moved(name, index, _STEP) - moved(name, index, -_STEP)) / (2 * _STEP)
            for index in np.ndindex(layout.shape)
        ]
        result[name] = layout.copy(data=np.reshape(found, layout.shape))
    return xr.Dataset(result)
