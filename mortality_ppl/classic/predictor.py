"""One predictor for every classic form, and its Poisson maximum likelihood.

    log m(x, t) = a(x) + Σᵢ bᵢ(x) κᵢ(t) + γ(t − x)

The forms are those of Currie (2006), Cairns, Blake and Dowd (2006), Cairns et al. (2009), Plat (2009) and
Haberman and Renshaw (2011).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.special import xlogy

_STEPS = 500
_COHORT_STEP = 0.1  # a large difference between the γ of neighbouring cohorts
_PLAT_OLD = 60  # from this age on, Plat leaves out his term for the young


class _Form(NamedTuple):
    """Whether it has a(x) and γ, whether b is estimated, and whether γ is forecast by its differences."""

    title: str
    level: bool
    cohort: bool
    free: bool = False
    integrated: bool = False


FORMS = {
    "apc": _Form("Age-period-cohort", level=True, cohort=True, integrated=True),
    "cbd": _Form("Cairns–Blake–Dowd", level=False, cohort=False),
    "m7": _Form("M7", level=False, cohort=True),
    "plat": _Form("Plat", level=True, cohort=True),
    "rh": _Form("Renshaw–Haberman", level=True, cohort=True, free=True, integrated=True),
}


def age_shapes(form: str, middles: np.ndarray, lowest: int) -> np.ndarray:
    """The fixed bᵢ(x), or the start of an estimated one: (index, age)."""
    ones, x = np.ones(len(middles)), middles - middles.mean()
    match form:
        case "cbd":
            return np.array([ones, x])
        case "m7":
            return np.array([ones, x, x**2 - np.mean(x**2)])
        case "plat":
            return np.array([ones, -x] if lowest >= _PLAT_OLD else [ones, -x, np.maximum(-x, 0)])
        case _:
            return ones[None] / (len(ones) if form == "rh" else 1)


class Parameters(NamedTuple):
    """Each may have leading dims: a (age), b (index, age), kappa (index, year), gamma (birth)."""

    a: np.ndarray
    b: np.ndarray
    kappa: np.ndarray
    gamma: np.ndarray


@dataclass(frozen=True, eq=False)
class Regression:
    """One sex and cause. ``deaths``, ``exposure`` and the positions in γ, ``birth``, are (year, age).

    Cells with NaN are left out. The parameters are one vector: a, b, κ and γ.
    """

    form: _Form
    shapes: np.ndarray
    deaths: np.ndarray
    exposure: np.ndarray
    birth: np.ndarray

    @cached_property
    def _cells(self) -> tuple[np.ndarray, ...]:
        year, age = np.nonzero(np.isfinite(self.deaths))
        return year, age, self.birth[year, age], self.deaths[year, age], self.exposure[year, age]

    @cached_property
    def _places(self) -> Parameters:
        """Each parameter's position in the vector."""
        years, ages = self.deaths.shape
        shapes = [(ages,), self.shapes.shape, (len(self.shapes), years), (self.birth.max() + 1,)]
        ends = np.cumsum([np.prod(shape) for shape in shapes])
        return Parameters(*map(np.reshape, np.split(np.arange(ends[-1]), ends[:-1]), shapes))

    def unpack(self, vector: np.ndarray) -> Parameters:
        return Parameters(*(vector[..., place] for place in self._places))

    def maximise(self) -> tuple[np.ndarray, bool]:
        """The estimate under the constraints, and whether the likelihood had stopped rising."""
        places, (_, _, _, deaths, exposure) = self._places, self._cells
        vector = np.zeros(places.gamma[-1] + 1)
        vector[places.b] = self.shapes
        # Least squares on the crude rates starts Newton's method near the top.
        jacobian, weights = self._jacobian(vector, with_b=False), deaths + 0.5
        vector += _solve(_information(jacobian, weights), jacobian.T @ (weights * np.log(weights / exposure)))
        vector, settled = self._climb(vector, with_b=False)
        if self.form.free:
            vector, settled = self._climb(self._constrained(vector, with_b=False), with_b=True)
        return self._constrained(vector, self.form.free), settled

    def errors(self, vector: np.ndarray, rng: np.random.Generator, draws: int) -> np.ndarray:
        """Draws of the estimate's error, from the normal law that the information gives it."""
        information = _information(self._jacobian(vector, self.form.free), self._expected(vector))
        if self.form.free:
            information = self._holding(information + self._roughness)
        scale, sizes, axes = _spectrum(information)
        known = sizes > 1e-11
        errors = (
            (rng.standard_normal((draws, known.sum())) / np.sqrt(sizes[known])) @ axes[:, known].T * scale
        )
        if self.form.free:
            errors = self._without_held(errors)
        return self._without_slack(errors, scale[:, None] * axes[:, ~known])

    @cached_property
    def _held(self) -> np.ndarray:
        """Orthonormal columns (parameter, pattern): the patterns that γ must not have if b is estimated.

        With b level, κ can carry a linear trend in γ, and for age groups a cycle as long as a group. With b
        estimated the data barely tell them apart, and the estimates run off along a ridge. Hunt and Villegas
        (2015) therefore hold Σ (c − c̄) γ(c) = 0. The cycles, and what masked cells add, are held alike.
        """
        places = self._places
        level = np.zeros(places.gamma[-1] + 1)
        level[places.b] = 1.0
        seen = self._seen_cohorts
        patterns = scipy.linalg.orth(scipy.linalg.orth(self._slack(level))[seen], rcond=1e-6)
        held = np.zeros((len(level), patterns.shape[1]))
        held[seen] = patterns
        return held

    @cached_property
    def _roughness(self) -> np.ndarray:
        """R in the penalty v′Rv = Σ (Δγ / 0.1)², which is added to the deviance if b is estimated.

        In a small population b κ and γ can chase noise with huge swings that cancel only within the data.
        The penalty weighs as much as 100 deaths in a cohort, so a large population hardly feels it.
        """
        size = self._places.gamma[-1] + 1
        steps = np.diff(np.eye(size)[self._seen_cohorts], axis=0) / _COHORT_STEP
        return steps.T @ steps

    @cached_property
    def _seen_cohorts(self) -> np.ndarray:
        """The positions in the vector of the γ that have data."""
        return self._places.gamma[np.unique(self.birth[np.isfinite(self.deaths)])]

    def _holding(self, information: np.ndarray) -> np.ndarray:
        """The information of moves that keep the `_held` patterns out of γ, and firm against the others."""
        held = self._held
        free = information - held @ (held.T @ information)
        free -= (free @ held) @ held.T
        return free + held @ held.T * information.diagonal()[self._places.gamma].mean()

    def _without_held(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - (vectors @ self._held) @ self._held.T

    def _expected(self, vector: np.ndarray) -> np.ndarray:
        (a, b, kappa, gamma), (year, age, birth, _, exposure) = self.unpack(vector), self._cells
        return exposure * np.exp(np.minimum(a[age] + (b[:, age] * kappa[:, year]).sum(0) + gamma[birth], 50))

    def _deviance(self, vector: np.ndarray, with_b: bool) -> float:
        deaths, expected = self._cells[3], np.maximum(self._expected(vector), 1e-300)
        penalty = vector @ self._roughness @ vector if with_b else 0.0
        return float(2 * (xlogy(deaths, deaths / expected) - deaths + expected).sum() + penalty)

    def _jacobian(self, vector: np.ndarray, with_b: bool) -> sparse.csr_array:
        """Of the log rates: (cell, parameter). A parameter that the form lacks has a column of zeros."""
        places, values, (year, age, birth, _, _) = self._places, self.unpack(vector), self._cells
        parts = [(places.kappa[:, year], values.b[:, age])]
        if with_b:
            parts.append((places.b[:, age], values.kappa[:, year]))
        if self.form.level:
            parts.append((places.a[None, age], np.ones((1, len(age)))))
        if self.form.cohort:
            parts.append((places.gamma[None, birth], np.ones((1, len(age)))))
        columns, entries = map(np.concatenate, zip(*parts, strict=True))
        rows = np.broadcast_to(np.arange(len(age)), columns.shape)
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), (len(age), len(vector)))

    def _climb(self, vector: np.ndarray, with_b: bool) -> tuple[np.ndarray, bool]:
        """Scoring steps, damped as Levenberg and Marquardt do wherever a full one would not gain."""
        deviance, damping = self._deviance(vector, with_b), 1e-10
        for _ in range(_STEPS):
            jacobian, expected = self._jacobian(vector, with_b), self._expected(vector)
            information, score = _information(jacobian, expected), jacobian.T @ (self._cells[3] - expected)
            if with_b:
                information = self._holding(information + self._roughness)
                score = self._without_held(score - self._roughness @ vector)
            while True:
                step = _solve(information, score, damping)
                if with_b:
                    step = self._along_ridge(vector, self._without_held(step))
                if (reached := self._deviance(vector + step, with_b)) <= deviance + 1e-9 or damping > 1e6:
                    break
                damping *= 10
            gain, vector, deviance = deviance - reached, vector + step, reached
            if damping <= 1e-8 and gain < (1e-6 if with_b else 1e-10):
                return vector, True
            damping = max(damping / 10, 1e-12)
        return vector, False

    def _along_ridge(self, vector: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The step with a, κ and γ set anew for its b, which keeps a long step on the curved ridge."""
        deaths, expected = self._cells[3], self._expected(vector)
        jacobian, moved = self._jacobian(vector + step, with_b=False), self._expected(vector + step)
        wanted = (deaths - expected) + expected * np.log(expected / np.maximum(moved, 1e-300))
        information = self._holding(_information(jacobian, expected) + self._roughness)
        score = self._without_held(jacobian.T @ wanted - self._roughness @ (vector + step))
        return step + self._without_held(_solve(information, score))

    def _constrained(self, vector: np.ndarray, with_b: bool) -> np.ndarray:
        """The same rates with Σb = 1 if b is estimated, and γ and κ free of all that the others can carry."""
        vector, places = vector.copy(), self._places
        if with_b:
            total = vector[places.b].sum()
            vector[places.b] /= total
            vector[places.kappa] *= total
        return self._without_slack(vector[None], self._slack(vector))[0]

    def _slack(self, vector: np.ndarray) -> np.ndarray:
        """The moves (parameter, move) that change no rate. With b held they may be of any length."""
        jacobian = self._jacobian(vector, with_b=False)
        scale, sizes, axes = _spectrum(_information(jacobian, np.ones(jacobian.shape[0])))
        return scale[:, None] * axes[:, sizes <= 1e-11]

    def _without_slack(self, vectors: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Move (draw, parameter) along the directions that change no rate, to the least γ and then κ.

        That gives the usual Σγ = Σcγ = 0, with Σc²γ = 0 for M7 and Plat, and Σκ = 0. It also finds the
        constraints that age groups and masked cells need.
        """
        slack = scipy.linalg.orth(slack) if slack.any() else slack[:, :0]
        for places in (self._places.gamma, self._places.kappa.ravel()):
            if slack.shape[1]:
                left, sizes, right = np.linalg.svd(slack[places])
                rank = int((sizes > 1e-6).sum())
                moves = vectors[:, places] @ left[:, :rank] / sizes[:rank] @ right[:rank]
                vectors, slack = vectors - moves @ slack.T, slack @ right[rank:].T
        return vectors


def _information(jacobian: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    return (jacobian.T @ (jacobian * weights[:, None])).toarray()


def _scale(information: np.ndarray) -> np.ndarray:
    """What gives the information a unit diagonal; 0 for a parameter that no cell has."""
    diagonal = information.diagonal()
    return np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)), 0.0)


def _spectrum(information: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    scale = _scale(information)
    unit = information * scale * scale[:, None]
    np.fill_diagonal(unit, 1.0)
    return scale, *np.linalg.eigh(unit)


def _solve(information: np.ndarray, score: np.ndarray, damping: float = 1e-11) -> np.ndarray:
    scale = _scale(information)
    unit = information * scale * scale[:, None]
    np.fill_diagonal(unit, 1 + damping)
    return scale * np.linalg.solve(unit, scale * score)


# --------------------
# Estimates of a(age) + b(age) κ(year), with Σb = 1 and Σκ = 0.

type Estimates = tuple[np.ndarray, np.ndarray, np.ndarray]

FEWEST_DEATHS = 30  # at an age whose b is estimated
_ROUNDS = 2000


def least_squares(log_rates: np.ndarray) -> Estimates:
    """From log rates (..., year, age)."""
    a = log_rates.mean(axis=-2)
    left, values, right = np.linalg.svd(log_rates - a[..., None, :], full_matrices=False)
    return normalised(a, right[..., 0, :], left[..., 0] * values[..., :1])


def maximum_likelihood(
    deaths: np.ndarray, exposure: np.ndarray, a: np.ndarray, b: np.ndarray, kappa: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Newton steps for a, κ and b in turn, and whether they settled.

    The counts are Poisson, as (..., year, age). A start of length 1 on a leading axis is shared along it.
    """
    a = a[..., None, :].copy()
    b = b[..., None, :].copy()
    kappa = kappa[..., None].copy()
    for _ in range(_ROUNDS):
        worst = 0.0
        for part, lever in ((a, 1.0), (kappa, b), (b, kappa)):
            shared = tuple(axis for axis, size in enumerate(part.shape) if size == 1)
            expected = exposure * np.exp(a + b * kappa)
            score = ((deaths - expected) * lever).sum(shared, keepdims=True)
            information = (expected * lever**2).sum(shared, keepdims=True) + 1e-12
            step = score / information
            part[...] += step / np.maximum(np.abs(step * lever).max(shared, keepdims=True), 1)
            worst = max(worst, float((score * step).max()))
        if worst < 1e-10:
            break
    return *normalised(a[..., 0, :], b[..., 0, :], kappa[..., 0]), worst < 1e-4


def normalised(a: np.ndarray, b: np.ndarray, kappa: np.ndarray) -> Estimates:
    mean = kappa.mean(axis=-1, keepdims=True)
    total = b.sum(axis=-1, keepdims=True)
    total = np.where(np.abs(total) > 1e-9, total, 1.0)
    return a + b * mean, b / total, (kappa - mean) * total


def sparse_ages(deaths: np.ndarray) -> np.ndarray:
    """From (..., year, age). With a handful of deaths, the likelihood can rise for ever in an age's b."""
    return (deaths.sum(axis=-2) < FEWEST_DEATHS) | ((deaths > 0).sum(axis=-2) < 3)
