"""Choosing the smoothing by cross-validation, and the factors' growth by backtest."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.special

from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed
from mortality_ppl.errors import ConvergenceWarning, DataError
from mortality_ppl.evaluation.backtest import split
from mortality_ppl.evaluation.densities import year_scores
from mortality_ppl.fitting.additive import AdditiveModel
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.inference.chains import Sampler, check_sampler
from mortality_ppl.model.design import Design
from mortality_ppl.model.likelihood import gamma_mixing
from mortality_ppl.model.presets.stochastic import StochasticTrend
from mortality_ppl.model.priors import Smoothing
from mortality_ppl.model.specification import check_curve_parameters, papers_by_default
from mortality_ppl.model.surface import expected_deaths
from mortality_ppl.model.trend import PAPERS_TREND
from mortality_ppl.notes import Note, apart, keeps_notes, note
from mortality_ppl.projection.forecasts import year_model

_DRAWS = 400

_LARGEST = 50.0


@dataclass(frozen=True, eq=False, repr=False)
class SmoothingChoice:
    """The outcome of `choose_smoothing`.

    Attributes
    ----------
    best
        The candidate with the highest score.
    scores
        A row for each candidate: its strengths; ``score``, the log-probability of the held-out deaths;
        its ``difference`` from the best, with ``difference_se`` from the spread over the years; and
        whether every fit ``converged``.
    """

    best: Smoothing
    scores: pd.DataFrame
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join([f"Best smoothing: {self.best.strengths or 'none'}", str(self.scores), *self.notes])


@shows_progress("Choosing the smoothing")
@keeps_notes
def choose_smoothing(
    model: AdditiveModel,
    candidates: Iterable[float | Smoothing] = (0.01, 0.1, 1, 10, 100),
    *,
    folds: int = 5,
    sampler: Sampler | None = None,
    seed: int = 0,
) -> SmoothingChoice:
    """Choose the smoothing that best predicts held-out cells. It costs one fit a fold and candidate.

    Each sex and age has its years dealt at random into ``folds``. A fold is masked for all causes,
    the mode is found, and the fold is scored by log p(held out | the rest) there. A model that was given
    no trend takes the paper's, as it does with any ``smoothing``.

    Parameters
    ----------
    model
        An `AdditiveModel` with the paper's trend.
    candidates
        `Smoothing` objects, or multiples of the model's own.
    folds
        Into how many parts the years are dealt.
    sampler
        Such as "laplace": score each year's held-out cells by their mean probability over the draws, in place
        of that at the mode. It allows for the parameters' uncertainty, and takes longer.
    seed
        The same seed gives the same result.

    Returns
    -------
    SmoothingChoice
        Its ``best`` is a `Smoothing`. Its ``scores`` have a row for each candidate, with the log-probability
        of the held-out deaths.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=[]).select(ages=(70, None), sexes="male")
    >>> model = mp.AdditiveModel(data, smoothing=mp.Smoothing(beta=1000))
    >>> len(mp.choose_smoothing(model, [0.1, 10], folds=2).scores)
    2
    """
    if not isinstance(model, AdditiveModel):
        raise TypeError(f"expected an AdditiveModel, not {type(model).__name__}")
    if sampler is not None:
        check_sampler(sampler)
    model = papers_by_default(model)
    options = _candidates(model, candidates)
    seed = choose_seed(seed)
    design = Design(model)
    fold = _deal(design, folds, np.random.default_rng(seed))
    scores = np.zeros((len(options), len(fold)))
    converged = np.ones(len(options), dtype=bool)
    for held in range(folds):
        data = replace(model.data, deaths=model.data.deaths.where((fold != held)[..., None]))
        for i, smoothing in enumerate(options):
            with apart() as said:
                trial = replace(model, data=data, smoothing=smoothing)
                if sampler is None:
                    fit = trial.optimize()
                else:
                    fit = trial.sample(sampler=sampler, seed=seed, progress=False)
                scores[i] += _held_out_scores(design, fit.thin(_DRAWS))
            for text, category in said.items():
                if category is not ConvergenceWarning:
                    note(text, category)
            converged[i] &= fit.convergence.converged
    total = scores.sum(axis=1)
    converged &= np.isfinite(total)
    if not converged.any():
        raise ValueError("no candidate converged in every fold; try stronger smoothing or priors")
    if not converged.all():
        message = f"Candidates {np.flatnonzero(~converged).tolist()} did not converge and cannot be chosen."
        note(message, ConvergenceWarning)
    best = int(np.argmax(np.where(converged, total, -np.inf)))
    table = pd.DataFrame([option.strengths for option in options]).fillna(0.0).rename_axis("candidate")
    _warn_at_edge(table[converged], best)
    gaps = (scores - scores[best])[:, (fold >= 0).any(axis=(1, 2))]
    error = np.sqrt(gaps.shape[1] * gaps.var(axis=1, ddof=1))
    table = table.assign(
        score=total, difference=total - total[best], difference_se=error, converged=converged
    )
    return SmoothingChoice(options[best], table)


def _held_out_scores(whole: Design, fit: Fit) -> np.ndarray:
    """log p(what the fit has not seen | the rest), by year."""
    seen = Design(fit.model)
    variances = fit.variances().values
    parts = []
    first = 0
    for expected in expected_deaths(whole, fit.posterior):
        variance = variances[:, first : first + expected.shape[1], None]
        parts.append(year_scores(whole, expected, variance) - year_scores(seen, expected, variance))
        first += expected.shape[1]
    by_draw = np.concatenate(parts, axis=1).reshape(-1, len(whole.years))
    return scipy.special.logsumexp(by_draw, axis=0) - np.log(len(by_draw))


def _candidates(model: AdditiveModel, candidates: Iterable[float | Smoothing]) -> list[Smoothing]:
    options = []
    for candidate in candidates:
        if isinstance(candidate, Smoothing):
            options.append(candidate)
        elif not isinstance(candidate, Real):
            raise TypeError(f"a candidate is a Smoothing or a multiple of the model's, not {candidate!r}")
        elif model.smoothing and model.smoothing.strengths:
            options.append(model.smoothing.scaled(candidate))
        else:
            raise ValueError("the model has no smoothing to multiply: give it one, or pass Smoothing objects")
    if len(options) < 2:
        raise ValueError("give at least two candidates")
    for option in options:
        check_curve_parameters(model, option.strengths, model.parameter_priors)
    if not any(name in model.parameter_priors for option in options for name in option.strengths):
        raise ValueError("no candidate smooths a parameter that this model estimates")
    return options


def _deal(design: Design, folds: int, rng: np.random.Generator) -> np.ndarray:
    """The fold of each (year, sex, age), and −1 where it is masked."""
    seen = design.observed.values.any(axis=-1)
    if (years := int(seen.sum(axis=0).max())) < 4:
        raise DataError(f"cross-validation needs at least four observed years, and the data have {years}")
    if not isinstance(folds, int | np.integer) or not 2 <= folds <= years:
        raise ValueError(f"folds must be a whole number from 2 to the {years} observed years, not {folds!r}")
    rank = np.where(seen, rng.random(seen.shape), 2).argsort(axis=0).argsort(axis=0)
    return np.where(seen, (rank + rng.integers(folds, size=seen.shape[1:])) % folds, -1)


def _warn_at_edge(strengths: pd.DataFrame, best: int) -> None:
    edges = []
    for name, tried in strengths.items():
        if tried.min() < tried[best] == tried.max():
            edges.append(f"the strongest tried for {name}")
        elif 0 < tried[best] == tried.min() < tried.max():
            edges.append(f"the weakest tried for {name}")
    if edges:
        message = f"The best smoothing is at the edge: {', '.join(edges)}. A better one may lie beyond."
        note(message, UserWarning)


@shows_progress("Estimating growth")
def estimate_growth(
    model: AdditiveModel, origins: Sequence[int] | None = None, *, horizon: int = 10
) -> float:
    """The d in σ²(1 + d h)² under which the model's own forecasts, h years ahead, are most likely.

    The model is fitted by its mode to the years up to each origin. With those parameters fixed, d maximises
    the likelihood of the years that follow.

    Parameters
    ----------
    model
        An `AdditiveModel` with risk factors and a fixed curve, such as ``trend=mp.ArctanTrend()``.
    origins
        The last calendar year that each fit sees. By default four span the later half of the data.
    horizon
        Years ahead, as far as the data go.

    Returns
    -------
    float
        d, per year: the ``growth`` of `forecast_rates` and `predict_deaths`.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> model = mp.AdditiveModel(data, trend=mp.ArctanTrend())
    >>> mp.estimate_growth(model, [2005]) >= 0
    True
    """
    if not isinstance(model, AdditiveModel):
        raise TypeError(f"expected an AdditiveModel, not {type(model).__name__}")
    # The default trend is refused too: a d for the paper's curve would then widen this model's forecasts.
    if isinstance(model.trend, StochasticTrend):
        text = "The stochastic trend's bands widen by themselves, and need no growth."
        raise ValueError(Note(text, "For the paper's model use", PAPERS_TREND, "."))
    if not model.factors:
        raise ValueError("growth widens the common factors, and this model has none")
    years = model.data.deaths["year"].values
    if origins is None:
        origins = np.unique(np.linspace(years[len(years) // 2], years[-1] - 1, 5)[:-1].astype(int)).tolist()
    rows = []
    for origin in origins:
        past, future = split(model.data, origin, horizon, None)
        fit = replace(model, data=past).optimize()
        for ahead, exposure in enumerate(future.exposure, 1):
            deaths = future.deaths.values[ahead - 1]
            expected, variance = (by_draw[0] for by_draw in year_model(fit, exposure, 0.0))
            total = np.nansum(deaths, axis=(0, 1))
            expected_total = np.nansum(expected * np.isfinite(deaths), axis=(0, 1))
            by_cause = np.stack([total, expected_total, variance, np.full_like(variance, ahead)])
            rows.append(by_cause[:, variance > 0])
    deaths, expected, variance, ahead = np.concatenate(rows, axis=1)

    def misfit(growth: float) -> float:
        return -float(gamma_mixing(deaths, expected, variance * (1 + growth * ahead) ** 2).sum())

    found = float(scipy.optimize.minimize_scalar(misfit, bounds=(0, _LARGEST), method="bounded").x)
    if found > 0.99 * _LARGEST:
        raise ValueError("the factors' variances are too near 0 for any growth to cover the forecast errors")
    return found if misfit(found) < misfit(0.0) else 0.0
