"""The priors: normal in a value or its logarithm, inverse gamma, with an unknown variance, and smoothing."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import gammaln

from mortality_ppl.inference._kernel.compiling import inner
from mortality_ppl.model.coordinates import KNEE, takes_softplus
from mortality_ppl.model.design import Design

# How a value follows from its unconstrained x, and the form of its density.
REAL, POSITIVE, LOG_NORMAL, SOFTPLUS, INVERSE_GAMMA = range(5)
_FAMILIES = {
    "Normal": (REAL, {"mu", "sigma"}),
    "Flat": (REAL, set()),
    "HalfNormal": (POSITIVE, {"sigma"}),
    "HalfFlat": (POSITIVE, set()),
    "LogNormal": (LOG_NORMAL, {"mu", "sigma"}),
    "InverseGamma": (INVERSE_GAMMA, {"alpha", "beta"}),
}
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class Priors(NamedTuple):
    """By position in x: ``kind``, ``mean`` and ``precision``, which is 0 where the prior is flat or nested.

    An inverse gamma has the precision 0 too, and an ``alpha`` and a ``beta``.
    The x at ``pooled[:, 1]`` is added to the mean at ``pooled[:, 0]``.

    Element ``nested[i]`` has the variance Σⱼ ``weights[i, j]`` value[``scales[i, j]``]². Smoothing is
    −|P value − ``origins``|², with P in compressed rows.
    """

    kind: np.ndarray
    mean: np.ndarray
    precision: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    pooled: np.ndarray
    nested: np.ndarray
    scales: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    origins: np.ndarray
    constant: float


def can_pack(design: Design) -> bool:
    return all(
        prior.distribution in _FAMILIES and set(prior.arguments) <= _FAMILIES[prior.distribution][1]
        for prior in design.priors.values()
    )


def pack_priors(design: Design, positions: Mapping[str, np.ndarray]) -> Priors:
    kind = np.zeros(design.size, np.int64)
    mean = np.zeros(design.size)
    precision = np.zeros(design.size)
    alpha = np.zeros(design.size)
    beta = np.zeros(design.size)
    constant = 0.0
    for name, prior in design.priors.items():
        at = positions[design.sampled_name(name)]
        arguments = design.prior_arguments(name)
        kind[at] = SOFTPLUS if takes_softplus(name, prior.distribution) else _FAMILIES[prior.distribution][0]
        if name in design.correlated:  # its density is among the penalties
            mean[at] = arguments["mu"]
            constant += np.log(np.diag(_whitening(design, name))).sum() - at.size * _HALF_LOG_2PI
        elif prior.distribution == "InverseGamma":
            alpha[at] = arguments.get("alpha", np.nan)
            beta[at] = arguments.get("beta", 1.0)
            if not (_is_positive(alpha[at]) and _is_positive(beta[at])):
                raise design.unsuitable(name, ValueError("alpha and beta must be finite and above 0"))
            constant += np.sum(alpha[at] * np.log(beta[at]) - gammaln(alpha[at]))
        elif prior.proper:
            sigma = arguments.get("sigma", np.array(1.0))
            if not _is_positive(sigma):
                raise design.unsuitable(name, ValueError("sigma must be finite and above 0"))
            mean[at] = arguments.get("mu", 0.0)
            precision[at] = sigma**-2.0
            constant += np.sum(0.5 * np.log(precision[at]) - _HALF_LOG_2PI)
        if prior.distribution == "HalfNormal":
            constant += at.size * math.log(2)
    for name, latent in design.latents.items():
        precision[positions[name]] = 0.0 if latent.scales else 1.0
        constant -= positions[name].size * _HALF_LOG_2PI
    nested = _pack_nested(design, positions)
    penalties = _pack_penalties(design, positions)
    pairs = [(at, positions[pool]) for name, pool in design.pools.items() for at in positions[name]]
    pooled = np.array(pairs, np.int64).reshape(-1, 2)
    return Priors(kind, mean, precision, alpha, beta, pooled, *nested, *penalties, float(constant))


def _is_positive(values: np.ndarray) -> bool:
    return bool(np.all((values > 0) & (values < np.inf)))


def constrained(kind: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The values of one variable, all of whose elements are of one ``kind``."""
    if np.all(kind == REAL):
        return x
    return KNEE * np.logaddexp(0, x) if np.all(kind == SOFTPLUS) else np.exp(x)


def unconstrained(priors: Priors, values: np.ndarray) -> np.ndarray:
    """The inverse of `constrained`. A NaN, or a value outside its range, gives the prior's centre."""
    kind = priors.kind
    spread = np.where(priors.precision > 0, priors.precision, 1.0) ** -0.5
    centre = np.select(
        [kind == REAL, kind == LOG_NORMAL], [priors.mean, np.exp(np.minimum(priors.mean, 50))], spread
    )
    inverse = kind == INVERSE_GAMMA
    centre[inverse] = priors.beta[inverse] / priors.alpha[inverse]
    values = np.where(np.isfinite(values) & ((kind == REAL) | (values > 0)), values, centre)
    x = values.copy()
    logs = np.isin(kind, (POSITIVE, LOG_NORMAL, INVERSE_GAMMA))
    soft = kind == SOFTPLUS
    x[logs] = np.log(values[logs])
    x[soft] = values[soft] / KNEE + np.log(-np.expm1(-values[soft] / KNEE))
    return x


def _pack_nested(
    design: Design, positions: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    width = max((len(latent.scales) for latent in design.latents.values()), default=0)
    scales = np.zeros((design.size, width), np.int64)
    weights = np.zeros((design.size, width))
    for name, latent in design.latents.items():
        for j, scale in enumerate(latent.scales):
            scales[positions[name], j] = positions[scale.name].ravel()[scale.element]
            weights[positions[name], j] = scale.weight
    nested = np.flatnonzero(weights.any(axis=1))
    return nested, scales[nested], weights[nested]


def _pack_penalties(
    design: Design, positions: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    blocks = [scipy.sparse.csr_array((0, design.size))]
    origins = [np.zeros(0)]
    identity = scipy.sparse.eye_array(design.size, format="csr")
    for name, (root, axis, origin) in design.penalties.items():
        root = root @ design.contrasted[name].basis if name in design.contrasted else root
        for series in np.moveaxis(positions[design.sampled_name(name)], axis, -1).reshape(-1, root.shape[1]):
            blocks.append(scipy.sparse.csr_array(root) @ identity[series])
            origins.append(origin * root.sum(axis=1))
    for name in design.correlated:
        root = _whitening(design, name) / math.sqrt(2)
        blocks.append(scipy.sparse.csr_array(root) @ identity[positions[name].ravel()])
        origins.append(root @ design.prior_arguments(name)["mu"].ravel())
    matrix = scipy.sparse.vstack(blocks, format="csr")
    return (
        matrix.indptr.astype(np.uint64),
        matrix.indices.astype(np.uint64),
        matrix.data,
        np.concatenate(origins),
    )


def _whitening(design: Design, name: str) -> np.ndarray:
    """The lower triangle that makes a correlated parameter, less its mean, standard normal."""
    arguments = design.correlated[name].matrix_arguments()
    return np.tril(np.linalg.inv(np.kron(arguments["rowchol"], arguments["colchol"])))


@inner
def constrain(priors: Priors, x: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(x)):
        if priors.kind[i] == REAL:
            values[i] = x[i]
        elif priors.kind[i] == SOFTPLUS:
            values[i] = KNEE * (max(x[i], 0.0) + math.log1p(math.exp(-abs(x[i]))))
        else:
            values[i] = math.exp(x[i])


@inner
def add_priors(
    priors: Priors, jacobian: float, x: np.ndarray, values: np.ndarray, gradient: np.ndarray
) -> float:
    """The log prior. ``gradient`` comes as the likelihood's by the values, and leaves as the whole by x."""
    logp = priors.constant
    product = 1.0
    for i in range(len(priors.nested)):
        at = priors.nested[i]
        variance = 0.0
        for j in range(priors.scales.shape[1]):
            variance += priors.weights[i, j] * values[priors.scales[i, j]] ** 2
        pull = x[at] / variance
        logp = logp - 0.5 * pull * x[at]
        product = product * variance
        if i % 8 == 7 or i == len(priors.nested) - 1:  # one logarithm serves eight variances
            logp = logp - 0.5 * math.log(product)
            product = 1.0
        gradient[at] -= pull
        for j in range(priors.scales.shape[1]):
            scale = priors.scales[i, j]
            gradient[scale] += (pull * pull - 1 / variance) * priors.weights[i, j] * values[scale]
    for row in range(len(priors.origins)):
        roughness = -priors.origins[row]
        for j in range(priors.rows[row], priors.rows[row + 1]):
            roughness += priors.entries[j] * values[priors.columns[j]]
        logp -= roughness * roughness
        for j in range(priors.rows[row], priors.rows[row + 1]):
            gradient[priors.columns[j]] -= 2 * roughness * priors.entries[j]
    for i in range(len(x)):
        kind = priors.kind[i]
        gap = (x[i] if kind == LOG_NORMAL else values[i]) - priors.mean[i]
        pull = priors.precision[i] * gap
        logp -= 0.5 * pull * gap
        if kind == REAL:
            gradient[i] -= pull
        elif kind == POSITIVE:
            logp += jacobian * x[i]
            gradient[i] = (gradient[i] - pull) * values[i] + jacobian
        elif kind == LOG_NORMAL:
            logp += (jacobian - 1) * x[i]
            gradient[i] = gradient[i] * values[i] - pull + jacobian - 1
        elif kind == INVERSE_GAMMA:
            power = jacobian - 1 - priors.alpha[i]
            logp += power * x[i] - priors.beta[i] / values[i]
            gradient[i] = gradient[i] * values[i] + power + priors.beta[i] / values[i]
        else:
            logistic = -math.expm1(-values[i] / KNEE)
            logp += jacobian * (math.log(KNEE) + x[i] - values[i] / KNEE)
            gradient[i] = (gradient[i] - pull) * KNEE * logistic + jacobian * (1 - logistic)
    for i in range(len(priors.pooled)):
        at = priors.pooled[i, 0]
        pool = priors.pooled[i, 1]
        gap = x[at] - priors.mean[at]
        logp += priors.precision[at] * x[pool] * (gap - x[pool] / 2)
        gradient[at] += priors.precision[at] * x[pool]
        gradient[pool] += priors.precision[at] * (gap - x[pool])
    return logp
