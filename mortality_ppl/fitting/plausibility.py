"""Whether a finished fit can be believed. Draws that represent the posterior do not say so.

A fit must meet its last years of data, go on from them without a jump, keep its variances near their priors,
and forecast a life table that a population could have. Each sex is judged by its life expectancy over the
table's ages. The limits are ratios of death rates, so they serve any range of ages.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
import scipy.special
import xarray as xr

from mortality_ppl.common.verdict import NOT_THE_DRAWS, Convergence
from mortality_ppl.data.mortality import MortalityData, age_groups
from mortality_ppl.data.outliers import PANDEMIC_YEARS
from mortality_ppl.data.survival import stationary_population
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.inference.convergence import FIXED, scalar_names
from mortality_ppl.model import long_term
from mortality_ppl.model.anchor import Anchor
from mortality_ppl.model.design import Design
from mortality_ppl.model.presets.reference import ReferenceTrend
from mortality_ppl.model.surface import TERM
from mortality_ppl.notes import Note, Option, apart
from mortality_ppl.projection.base import Years, central, central_rates

_DRAWS = 100
_NAMED = 3  # populations, or variances; the rest are counted
_HIGHEST_AGE = 110  # where an open group ends

_LAST_YEARS = 3
_YEARS_FOR_NOISE = 15
_MISS = 0.1  # of the log rate: about a year of life expectancy at birth
_STANDARD_DEVIATIONS = 4
_MEDIAN_SECOND_DIFFERENCE = 1.65  # in size, of independent standard normals
_FACTOR_DRIFT = 4  # standard errors

_JUMP = 0.2  # of the log rate

_LOG_TAIL = np.log(1e-6)
_BEYOND_THE_TAIL = 2
_BEYOND_THE_TAIL_BY_CAUSE = 5  # influenza is many times as rough as the usual cause

_HORIZON = 30
# The yearly change of the log rate that no population has kept up for so long, at two ages and beyond them.
_PACE_AGES = (20, 60)
_FASTEST_FALL = (0.10, 0.05)
_FASTEST_RISE = (0.06, 0.03)
_BAND_PACE = 2  # times those


def judged(fit: Fit) -> Fit:
    """The same fit, with a failed verdict if it is implausible."""
    design = Design(fit.model)
    problems = [*_of_the_rates(fit, design), *_of_the_variances(fit, design)]
    return replace(fit, convergence=_failed(fit.convergence, problems, design)) if problems else fit


def judged_together(fits: Mapping[str, Fit], verdict: Convergence, *, same_variances: bool) -> dict[str, Fit]:
    """The same fits, whose shared ``verdict`` fails if any is implausible, and then names it."""
    designs = {name: Design(fit.model) for name, fit in fits.items()}
    own = {name: _of_the_rates(fit, designs[name]) for name, fit in fits.items()}
    first = next(iter(fits))
    if same_variances:
        problems = _of_the_variances(fits[first], designs[first])
    else:
        problems = []
        for name, fit in fits.items():
            own[name] += _of_the_variances(fit, designs[name])
    failing = [name for name in fits if own[name]]
    problems += [f"{name}: {text}" for name in failing[:_NAMED] for text in own[name]]
    if failing[_NAMED:]:
        problems.append(f"These fail too: {', '.join(failing[_NAMED:])}.")
    if not problems:
        return dict(fits)
    verdict = _failed(verdict, problems, designs[failing[0] if failing else first])
    return {name: replace(fit, convergence=verdict) for name, fit in fits.items()}


def _failed(verdict: Convergence, problems: list[str], design: Design) -> Convergence:
    """The remedy comes first, since a fit that is saved without its data keeps no other advice."""
    others = [text for text in verdict.advice if not _asks_for_draws(text)]
    advice = (Note(NOT_THE_DRAWS, _remedy(design)), *others)
    return replace(verdict, problems=(*problems, *verdict.problems), advice=advice)


def _asks_for_draws(text: str) -> bool:
    return isinstance(text, Note) and any(isinstance(x, Option) and x.name == "draws" for x in text.parts)


def _remedy(design: Design) -> Note:
    spec = design.spec
    fewer = Note("fewer", Option("years"), "or", Option("ages"))
    if isinstance(spec.trend, ReferenceTrend):
        return Note(
            "Try a reference that is more like these lives, a wider level_sd or shape_sd, or", fewer, "."
        )
    if design.trend.stochastic:
        parts = [
            Note("Try", fewer, "."),
            Note("Name unusual years in", Option("excess_years"), ", or leave them out with"),
            Note(Option("shocks"), "."),
        ]
        if design.stochastic_shares:
            parts.append(Note("Name the years of a new coding of causes in", Option("coding_changes"), "."))
    else:
        parts = [Note("Try", Option("StochasticTrend"), ", which bends with the data, or", fewer, ".")]
    if design.factors and not design.trend.stochastic and not spec.anchor_factors:
        parts.append(Note("To hold factors that drift at 1, use anchor_factors=True in Python."))
    if spec.priors not in (None, "flat") or spec.components:
        parts.append(Note("Check the priors and the components that you gave."))
    return Note(*parts)


def _of_the_rates(fit: Fit, design: Design) -> list[str]:
    # Nobody has asked for these rates, so what they warn of belongs to no result.
    with apart(), np.errstate(all="ignore"):
        some = fit.thin(_DRAWS)
        if long_term.is_set(fit.model.trend):  # it is the user's own view, and can be changed after the fit
            some = some.with_long_term_rate(None)
        problems = _factor_drift(design, some.posterior)
        with_data = design.years[design.counts.seen.any(axis=(1, 2, 3))]
        unusual = [*PANDEMIC_YEARS, *getattr(fit.model.trend, "excess_years", ())]
        ordinary = np.setdiff1d(with_data, unusual)
        if ordinary.size:
            problems += _misses(some, design, ordinary[-_YEARS_FOR_NOISE:])
        if TERM not in fit.posterior:  # an added term gets its future only after the fit
            problems += _of_the_forecast(some, ordinary, min(len(with_data), _HORIZON))
    return problems


def _factor_drift(design: Design, posterior: xr.Dataset) -> list[str]:
    if adrift := Anchor(design).drifting(posterior, _FACTOR_DRIFT):
        whose = f" of {', '.join(adrift)}" if design.contrasts else ""
        return [f"The factors{whose} lie far from 1: they take up a trend that the forecast lacks."]
    return []


def _misses(fit: Fit, design: Design, years: np.ndarray) -> Iterator[str]:
    """Actual against expected deaths, each weighted by the life expectancy that it costs."""
    rows = np.isin(design.years, years)
    seen = design.counts.seen[rows]
    actual = design.counts.deaths[rows].sum(axis=-1)
    exposure = np.nan_to_num(fit.data.exposure.values[rows])
    rates = _median_rates(fit, years)
    share = seen.max(axis=-1)
    if (share > seen.min(axis=-1)).any():  # some causes of a cell are masked
        share = (fit.weights(years).values.mean(axis=(0, 1)) * seen).sum(axis=-1)
    expected = exposure * rates * share
    weights = np.where(expected > 0, _sensitivity(fit.data, rates) / exposure, 0.0)
    total = (weights * expected).sum(axis=-1)
    ratios = (weights * actual).sum(axis=-1) / total
    poisson = np.sqrt((weights**2 * np.maximum(actual, expected)).sum(axis=-1)) / total
    for i, sex in enumerate(fit.data.deaths["sex"].values):
        known = np.flatnonzero(total[:, i] > 0)
        if not known.size:
            continue
        last = known[-_LAST_YEARS:]
        ratio = np.median(ratios[last, i])
        # Second differences show good and bad years. Unlike a factor's σ they hold no slow misfit.
        swings = np.abs(np.diff(ratios[known, i], 2)) / _MEDIAN_SECOND_DIFFERENCE
        noise = max(poisson[last, i].max(), np.median(swings) if swings.size else 0.0)
        if abs(np.log(ratio)) > _MISS and abs(ratio - 1) > _STANDARD_DEVIATIONS * noise:
            yield (
                f"It misses its last years of data: in {', '.join(map(str, years[last]))} the observed {sex} "
                f"death rates lie about {abs(ratio - 1):.0%} {'above' if ratio > 1 else 'below'} the fitted "
                "ones, from which forecasts start."
            )


def _of_the_forecast(fit: Fit, ordinary: np.ndarray, horizon: int) -> Iterator[str]:
    """It may start anywhere between the last year and the last ordinary ones, since an excess fades.

    A table of few years is judged only as many ahead: it says next to nothing about its trend.
    """
    data = fit.data
    last = fit.next_year - 1
    end = last + max(horizon, 1)
    start = ordinary[-_LAST_YEARS:][0] if ordinary.size else int(data.deaths["year"][0])
    try:
        rates = _median_rates(central(fit), [*range(start, last + 2), end])
    except (ValueError, LookupError):  # a user's component need not reach beyond the data
        return
    lowest, highest = rates[:-2].min(axis=0), rates[:-2].max(axis=0)
    now, first, later = _life_expectancy(data, rates[-3:])

    def outside(values: np.ndarray, fall: np.ndarray | float, rise: np.ndarray | float) -> np.ndarray:
        least = _life_expectancy(data, highest * np.exp(rise))
        most = _life_expectancy(data, lowest * np.exp(-fall))
        return np.flatnonzero(~((least <= values) & (values <= most)))

    def course(i: int, value: float, year: int) -> str:
        return (
            f"{data.deaths['sex'].values[i]} life expectancy {_ages_in_words(data)} goes from {now[i]:.2f} "
            f"years in {last} to {value:.2f} in {year}"
        )

    # Without an ordinary year nothing says how far an excess has to fall.
    for i in outside(first, _JUMP if ordinary.size else np.inf, _JUMP)[:1]:
        yield f"Its forecast starts with a jump: {course(i, first[i], fit.next_year)}."

    ages, _ = age_groups(data)
    fall, rise = (_HORIZON * np.interp(ages, _PACE_AGES, pace) for pace in (_FASTEST_FALL, _FASTEST_RISE))
    cases = [("", later, 1)]
    if fit.stochastic and fit.draws > 1:  # a fixed curve's band holds only what the data leave open
        drawn = _life_expectancy(data, central_rates(fit, end)[:, :, 0] * fit.known_ages)
        band = np.quantile(drawn, [0.05, 0.95], axis=(0, 1))
        cases += [("at one end of the 90% band, ", values, _BAND_PACE) for values in band]
    for where, values, pace in cases:
        for i in outside(values, pace * fall, pace * rise):
            yield f"No population could have its forecast: {where}{course(i, values[i], end)}."
            return


def _median_rates(fit: Fit, years: Years) -> np.ndarray:
    """(year, sex, age), and 0 at the ages whose rate is only a prior's."""
    return np.median(central_rates(fit, years), axis=(0, 1)) * fit.known_ages


def _widths(data: MortalityData) -> np.ndarray:
    ages, widths = age_groups(data)
    return np.where(np.isinf(widths), np.maximum(_HIGHEST_AGE - ages, 1), widths)


def _person_years(data: MortalityData, rates: np.ndarray) -> np.ndarray:
    """L by age, for one life at the first age and a constant force in each group. Age is the last axis."""
    return stationary_population(np.maximum(rates, 1e-300), _widths(data))[1]


def _life_expectancy(data: MortalityData, rates: np.ndarray) -> np.ndarray:
    """The years lived within the table's ages."""
    return _person_years(data, rates).sum(axis=-1)


def _sensitivity(data: MortalityData, rates: np.ndarray) -> np.ndarray:
    """About −∂e/∂m at each age, and 0 where the rate is."""
    lived = _person_years(data, rates)
    return (rates > 0) * _widths(data) * (lived[..., ::-1].cumsum(axis=-1)[..., ::-1] - lived / 2)


def _ages_in_words(data: MortalityData) -> str:
    ages, widths = age_groups(data)
    return f"at age {ages[0]}" if np.isinf(widths[-1]) else f"from age {ages[0]} to {ages[-1] + widths[-1]:g}"


def _of_the_variances(fit: Fit, design: Design) -> list[str]:
    """The positive parameters whose posterior median lies well beyond a tail of their prior."""
    posterior = fit.posterior
    scales = {scale.name for latent in design.latents.values() for scale in latent.scales}
    found = []
    for name, parameter in design.parameters.items():
        if not (parameter.positive or name in scales) or not design.priors[name].proper:
            continue
        if FIXED in posterior[name].attrs:
            continue
        draws = posterior[name].values
        medians = values = np.median(draws, axis=(0, 1))
        if pool := design.pools.get(name):
            values = medians / np.median(posterior[pool].values)
        by_cause = design.contrasts and {"cause", "factor"} & set(parameter.dims)
        beyond = _BEYOND_THE_TAIL_BY_CAUSE if by_cause else _BEYOND_THE_TAIL
        points = np.multiply.outer([1 / beyond, beyond, 2 * beyond], values)
        with np.errstate(all="ignore"):
            low, high, higher = _log_cdf(design, name, points)
            above = np.log(-np.expm1(low)) < _LOG_TAIL
            # A vague prior has little mass near any small value, but only a steep tail speaks against it.
            below = (high < _LOG_TAIL) & ((higher - high > 2) | np.isneginf(high) & (values > 0))
        for i in np.flatnonzero(above | below):
            side = "above" if above.flat[i] else "below"
            found.append(f"{scalar_names(posterior[name])[i]} is {medians.flat[i]:.2g}, far {side} its prior")
    if not found:
        return []
    more = f"; and so for {len(found) - _NAMED} more" if found[_NAMED:] else ""
    return [f"The data contradict the model's variances: {'; '.join(found[:_NAMED])}{more}."]


def _log_cdf(design: Design, name: str, points: np.ndarray) -> np.ndarray:
    """Of a parameter's prior, or NaN if PyMC has none. SciPy is far quicker for the usual priors."""
    family, arguments = design.priors[name].distribution, design.prior_arguments(name)
    match family, sorted(arguments):
        case "LogNormal", ["mu", "sigma"]:
            return scipy.special.log_ndtr((np.log(points) - arguments["mu"]) / arguments["sigma"])
        case "HalfNormal", ["sigma"]:
            return np.log(scipy.special.erf(points / arguments["sigma"] / np.sqrt(2)))
        case "InverseGamma", ["alpha", "beta"]:
            return np.log(scipy.special.gammaincc(arguments["alpha"], arguments["beta"] / points))
    try:
        return pm.logcdf(getattr(pm, family).dist(**arguments), points).eval(mode="FAST_COMPILE")
    except NotImplementedError:
        return np.full(points.shape, np.nan)
