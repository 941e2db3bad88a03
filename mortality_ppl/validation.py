"""The paper's four checks of a fit.

The tables hold the paper's tests. Those tests are many, dependent, and biased by the normalisation
and by estimation, so each verdict comes from repeating them on tables simulated from the fit.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

from mortality_ppl.common.progress import map_with_progress
from mortality_ppl.evaluation.residuals import Fitted, replicate
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.fitting.matching import approximate_factors
from mortality_ppl.model.trend import ArctanTrend

__all__ = ["cross_covariance", "factor_distribution", "independence", "serial_correlation"]


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What one check found.

    Attributes
    ----------
    name
        The check's title.
    verdict
        "rejected" if ``p_value`` is at most 5%, else "not rejected"; or "untestable".
    sentence
        The finding in words, or why there is none.
    table
        The detail by cause. Empty if untestable.
    p_value
        For the check as a whole, from data simulated from the fit. None if untestable.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> fit = mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()
    >>> mp.validate(fit)["independence"].name
    'Independence'
    """

    name: str
    verdict: Literal["not rejected", "rejected", "untestable"]
    sentence: str
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    p_value: float | None = None

    def __repr__(self) -> str:
        return f"{self.name}: {self.verdict}. {self.sentence}"


# --------------------
# Test statistics for many series at once. Arrays are (year, series), with NaN where masked.
#
# Each check repeats its tests on hundreds of simulated tables, too many for one library call a series.


class _Dependence(NamedTuple):
    """Each is (series, series)."""

    covariance: np.ndarray
    correlation: np.ndarray


def covariances(series: np.ndarray) -> _Dependence:
    """Sample covariances and correlations, each over the years that the pair shares."""
    if np.isfinite(series).all():  # the same, several times as fast
        x = series - series.mean(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            unit = x / np.linalg.norm(x, axis=0)
        return _Dependence((x.T / (len(x) - 1)) @ x, unit.T.copy() @ unit)
    seen = np.isfinite(series).astype(float)
    x = np.nan_to_num(series)
    count = seen.T @ seen
    sums = x.T @ seen
    with np.errstate(divide="ignore", invalid="ignore"):
        products = x.T @ x - sums * sums.T / count
        squares = (x**2).T @ seen - sums**2 / count
        return _Dependence(products / (count - 1), products / np.sqrt(squares * squares.T))


def critical_correlation(years: np.ndarray, level: float) -> np.ndarray:
    """The |R| above which the two-sided t-test, with ``years`` − 2 degrees of freedom, rejects."""
    freedom = np.maximum(np.arange(years.max() + 1) - 2, 1)
    t = scipy.special.stdtrit(freedom, 1 - level / 2)
    return (t / np.sqrt(freedom + t**2))[years]


def breusch_godfrey(series: np.ndarray, orders: int) -> np.ndarray:
    """n R² as (series, order) for orders 1 to ``orders``, about a constant mean.

    Lags before the first year or in a masked one are 0, as in R's ``lmtest::bgtest``.
    """
    seen = np.isfinite(series)
    errors = np.nan_to_num(series - np.nanmean(series, axis=0))
    # The regressions are nested, so one orthonormal basis (lag, year, series) serves every order.
    basis = np.zeros((orders + 1, *errors.shape))
    basis[0] = seen / np.sqrt(seen.sum(axis=0))
    for lag in range(1, orders + 1):
        column, earlier = basis[lag], basis[:lag]
        column[lag:] = errors[:-lag] * seen[lag:]
        column -= np.einsum("ps,pts->ts", np.einsum("pts,ts->ps", earlier, column), earlier)
        length = np.linalg.norm(column, axis=0)
        column /= np.where(length > 1e-9, length, np.inf)
    explained = np.cumsum(np.einsum("pts,ts->sp", basis, errors) ** 2, axis=1)[:, 1:]
    return explained * (seen.sum(axis=0) / np.maximum((errors**2).sum(axis=0), 1e-300))[:, None]


def gamma_distance(series: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The Kolmogorov–Smirnov distance of each series from the gamma distribution with mean 1."""
    cdf = scipy.special.gammainc(1 / variance, np.sort(series, axis=0) / variance)
    count = np.isfinite(series).sum(axis=0)
    rank = np.arange(len(series))[:, None]
    return np.nanmax(np.maximum((rank + 1) / count - cdf, cdf - rank / count), axis=0)


def _tail_share(observed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """The Monte Carlo p-value along the first axis, which is never 0."""
    return (1 + (simulated >= observed).sum(axis=0)) / (1 + len(simulated))


def _standardise(observed: np.ndarray, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both in standard deviations of the simulated values from their mean."""
    centre = simulated.mean(axis=0)
    scale = np.maximum(simulated.std(axis=0), 1e-12)
    return (observed - centre) / scale, (simulated - centre) / scale


# --------------------
# The paper's four checks of a fit.

LEVEL = 0.05
_MIN_YEARS = 8
_MIN_DEATHS = 5  # expected a year; below that a residual is far from normal
_MAX_ORDER = 10
_ENOUGH = f"{_MIN_YEARS} observed years and {_MIN_DEATHS} expected deaths a year"
_SUBJECTS = {
    "Cross-covariance": "The gap between the deaths' yearly swings and those that the model expects",
    "Independence": "The link between different causes' deaths within an age group",
    "Serial correlation": "The link between one year's departure from the trend and the next years'",
    "Gamma factors": "The gap between the good and bad years and their gamma distribution",
}


def validate(fit: Fit, *, seed: int = 0) -> dict[str, Check]:
    """Run every check, each at the 5% level.

    Parameters
    ----------
    fit
        The fit of an `AdditiveModel`.
    seed
        For the tables that are simulated from the fit.

    Returns
    -------
    dict
        A `Check` for each function of `mortality_ppl.validation`, by its name.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1, causes=["mental"]).select(ages=(80, None))
    >>> list(mp.validate(mp.AdditiveModel(data, trend=mp.ArctanTrend()).optimize()))
    ['cross_covariance', 'independence', 'serial_correlation', 'factor_distribution']
    """
    checks = (cross_covariance, independence, serial_correlation, factor_distribution)
    found = map_with_progress("Checking the fit", lambda check: check(fit, seed=seed), checks)
    return {check.__name__: result for check, result in zip(checks, found, strict=True)}


def cross_covariance(fit: Fit, *, seed: int = 0) -> Check:
    """Variances and covariances over the years of each cause's N/ρ, against their 5% to 95% bounds."""
    name = "Cross-covariance"
    fitted = Fitted.of(fit)
    usable = _usable(fitted.totals().expected)
    if not usable.any():
        return _untestable(name, f"no cause has {_ENOUGH}")
    shared = _shared_years(fitted.totals().expected[:, usable])
    first, second = np.nonzero(np.triu(shared >= _MIN_YEARS))
    own = first == second

    def statistic(table: Fitted) -> np.ndarray:
        dependence = covariances(_ratio(table)[:, usable])
        covariance = dependence.covariance[first, second]
        correlation = dependence.correlation[first, second]
        # The cube root makes a sample variance close to normal.
        return np.stack([covariance, np.where(own, np.cbrt(covariance), np.nan_to_num(correlation))])

    observed, simulated = replicate(fit, statistic, seed)
    observed_covariance, observed_score = observed.swapaxes(0, 1)
    simulated_covariance, simulated_score = simulated.swapaxes(0, 1)
    scores = _standardise(observed_score, simulated_score)
    parts = [
        _tail_share(*((z[:, rows] ** 2).sum(axis=1) for z in scores)) for rows in (own, ~own) if rows.any()
    ]
    causes = np.array(fit.model.causes)[usable]
    lower, upper = np.quantile(simulated_covariance, [0.05, 0.95], axis=0)
    table = pd.DataFrame(
        {"observed": np.median(observed_covariance, axis=0), "lower": lower, "upper": upper},
        pd.MultiIndex.from_arrays([causes[first], causes[second]], names=["cause", "other_cause"]),
    )
    table["inside"] = table["observed"].between(lower, upper)
    return _judge(name, fit, table, parts, _left_out(usable, "causes"))


def independence(fit: Fit, *, seed: int = 0) -> Check:
    """t-tests of the correlation between the normalised deaths of every two series of different causes."""
    name = "Independence"
    fitted = Fitted.of(fit)
    causes = fit.model.causes
    if len(causes) < 2:
        return _untestable(name, "it compares causes, and the data have only one")
    usable = _usable(fitted.expected)
    cause = np.nonzero(usable)[-1]
    years = _shared_years(fitted.expected[:, usable])
    tested = (cause[:, None] < cause) & (years >= _MIN_YEARS)
    if not tested.any():
        return _untestable(name, f"no two series of different causes share {_ENOUGH}")
    critical = np.where(tested, critical_correlation(years, LEVEL), np.inf)
    member = np.eye(len(causes))[cause]
    tests = member.T @ tested @ member
    pairs = np.nonzero(tests)

    def statistic(table: Fitted) -> np.ndarray:
        correlation = covariances(table.normalised()[:, usable]).correlation
        return (member.T @ (np.abs(correlation) > critical) @ member)[pairs]

    observed, simulated = replicate(fit, statistic, seed)
    table = pd.DataFrame(
        {"tests": tests[pairs], "rejected": statistic(fitted)},
        pd.MultiIndex.from_arrays([np.array(causes)[i] for i in pairs], names=["cause", "other_cause"]),
    ).astype(int)
    table["observed"] = observed.mean(axis=0)
    table["simulated"] = simulated.mean(axis=0)
    parts = [_tail_share(observed.sum(axis=1), simulated.sum(axis=1))]
    return _judge(name, fit, table, parts, _left_out(usable, "series"))


def serial_correlation(fit: Fit, *, seed: int = 0) -> Check:
    """Breusch–Godfrey tests of the normalised deaths, of orders 1 to 10 and at most half the years.

    Normalising removes the factors, so each factor's N/ρ gets a test of order 1 too.
    """
    name = "Serial correlation"
    fitted = Fitted.of(fit)
    causes = fit.model.causes
    usable = _usable(fitted.expected)
    if not usable.any():
        return _untestable(name, f"no series has {_ENOUGH}")
    years = (fitted.expected[:, usable] > 0).sum(axis=0)
    orders = np.arange(1, min(_MAX_ORDER, int(years.max()) // 2) + 1)
    tested = orders <= years[:, None] // 2
    critical = scipy.stats.chi2.isf(LEVEL, orders)
    member = np.eye(len(causes))[np.nonzero(usable)[-1]]
    tests = tested.sum(axis=1) @ member
    common = np.isin(causes, fit.model.factors) & (tests > 0)

    def statistic(table: Fitted) -> np.ndarray:
        cells = breusch_godfrey(table.normalised()[:, usable], len(orders))
        factors = np.zeros(len(causes))
        factors[common] = breusch_godfrey(_ratio(table)[:, common], 1)[:, 0]
        return np.stack([(tested & (cells > critical)).sum(axis=1) @ member, factors])

    observed, simulated = replicate(fit, statistic, seed)
    index = pd.Index(causes, name="cause")
    table = pd.DataFrame({"tests": tests, "rejected": statistic(fitted)[0]}, index).astype(int)
    table["observed"] = observed[:, 0].mean(axis=0)
    table["simulated"] = simulated[:, 0].mean(axis=0)
    parts = list(_tail_share(observed.sum(axis=-1), simulated.sum(axis=-1))[: 1 + int(common.any())])
    if common.any():
        table["factor_p_value"] = np.where(common, _tail_share(observed[:, 1], simulated[:, 1]), np.nan)
    return _judge(name, fit, table[tests > 0], parts, _left_out(usable, "series"))


def factor_distribution(fit: Fit, *, seed: int = 0) -> Check:
    """Kolmogorov–Smirnov tests of λ = (N − 1)/ρ against the gamma distribution of the same variance."""
    name = "Gamma factors"
    fitted = Fitted.of(fit)
    if not fit.model.factors:
        return _untestable(name, "the model has no risk factor")
    expected = fitted.totals().expected
    years = (expected > 0).sum(axis=0)
    usable = _usable(expected) & (fitted.variance * expected.sum(axis=0) > years)
    if not usable.any():
        return _untestable(name, f"no factor has {_ENOUGH} and a variance above the Poisson noise")

    def statistic(table: Fitted) -> np.ndarray:
        totals = table.totals()
        factors, variance = approximate_factors(totals.deaths[:, usable], totals.expected[:, usable])
        return gamma_distance(factors, variance)

    observed, simulated = replicate(fit, statistic, seed)
    distance = statistic(fitted)
    table = pd.DataFrame(
        {
            "distance": distance,
            "nominal_p_value": scipy.stats.kstwo.sf(distance, years[usable]),
            "p_value": _tail_share(observed, simulated),
        },
        pd.Index(np.array(fit.model.causes)[usable], name="factor"),
    )
    text = f" {years[usable].max()} years can show only a gross departure, and say little about the far tail."
    if skipped := [factor for factor in fit.model.factors if factor not in table.index]:
        text += f" Left out, for too few data or a variance below the Poisson noise: {', '.join(skipped)}."
    parts = [_tail_share(*(z.max(axis=1) for z in _standardise(observed, simulated)))]
    return _judge(name, fit, table, parts, text)


def _usable(expected: np.ndarray) -> np.ndarray:
    years = (expected > 0).sum(axis=0)
    return (years >= _MIN_YEARS) & (expected.sum(axis=0) >= _MIN_DEATHS * years)


def _shared_years(expected: np.ndarray) -> np.ndarray:
    seen = (expected > 0).astype(float)
    return (seen.T @ seen).astype(int)


def _ratio(table: Fitted) -> np.ndarray:
    deaths, expected = table.totals()
    return deaths / np.where(expected > 0, expected, np.nan)


def _left_out(usable: np.ndarray, what: str) -> str:
    if usable.all():
        return ""
    return f" Left out, for lack of {_ENOUGH}: {(~usable).sum()} of {usable.size} {what}."


def finding(name: str, p_value: float) -> str:
    """What the check of this name found, as one statement."""
    side = "beyond" if p_value <= LEVEL else "within"
    return (
        f"{_SUBJECTS[name]} is {side} what chance gives in data simulated from the fit (p = {p_value:.2g})."
    )


def _untestable(name: str, reason: str) -> Check:
    return Check(name, "untestable", f"This cannot be tested because {reason}.")


def _judge(name: str, fit: Fit, table: pd.DataFrame, parts: list[np.ndarray], limits: str) -> Check:
    """The verdict from one or two p-values, joined by Bonferroni's rule."""
    p_value = min(1.0, len(parts) * float(np.min(parts)))
    rejected = p_value <= LEVEL
    model = fit.model
    text = finding(name, p_value) + limits
    linear = type(model.trend) is ArctanTrend and not {"zeta", "phi", "gamma"} & set(model.parameter_priors)
    if fit.draws == 1 and (not linear or model.components or model.smoothing or fit.method != "mode"):
        text += " For this point estimate the p-value is rough: check a sampled fit."
    if fit.data.simulated:
        text += " The data are simulated."
    if not fit.convergence.converged:
        text += " The fit has NOT converged."
    return Check(name, "rejected" if rejected else "not rejected", text, table, p_value)
