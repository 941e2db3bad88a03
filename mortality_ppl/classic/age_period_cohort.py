"""The age-period-cohort family: APC, Cairns–Blake–Dowd, M7, Plat and Renshaw–Haberman."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
import xarray as xr

from mortality_ppl.classic.base import (
    SERIES,
    ClassicFit,
    Walk,
    check_jump_off,
    cohort_process,
    covariance_root,
    series_name,
    series_of,
    verdict,
)
from mortality_ppl.classic.predictor import FORMS, Parameters, Regression, age_shapes
from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.common.progress import shows_progress
from mortality_ppl.common.randomness import choose_seed
from mortality_ppl.data.mortality import MortalityData, age_groups, check_for_model
from mortality_ppl.errors import DataError
from mortality_ppl.model.noise import Ahead, Noise, Stream
from mortality_ppl.notes import keeps_notes, state

_FEWEST_AGES = 4
_FEWEST_DEATHS = 5  # in a cohort whose effect is estimated
_DIMS = {"a": ("age",), "b": ("index", "age"), "kappa": ("index", "year"), "gamma": ("birth",)}


@dataclass(frozen=True, eq=False)
class AgePeriodCohort:
    """log m = a(x) + Σᵢ bᵢ(x) κᵢ(t) + γ(t − x), by Poisson maximum likelihood for each sex and cause.

    The κ of all sexes and causes follow one multivariate random walk. Each path has its own draw of the
    estimates, the drifts and the cohort process. For age groups, x in t − x is the group's first age.

    Parameters
    ----------
    data
        Deaths and exposure. They need four years.
    form
        "apc" is a + κ + γ. "cbd" is κ₁ + (x − x̄) κ₂. "m7" adds a quadratic in age and γ to that. "plat" is a
        + κ₁ + (x̄ − x) κ₂ + γ, with (x̄ − x)⁺ κ₃ if there are ages below 60. "rh" is a + b κ + γ. γ is an
        ARIMA(1, 1, 0) with drift for "apc" and "rh", and an AR(2) for "m7" and "plat". "rh" is fitted with no
        linear trend in γ, and with a weak penalty on γ's steps.
    jump_off
        Forecasts start from the last year's "fitted" or "observed" rates. A cell that is masked or has no
        deaths starts from its fitted rate.

    Examples
    --------
    >>> data = mp.simulate_population(seed=1).merge_causes()
    >>> fit = mp.AgePeriodCohort(data, form="apc").sample(500, seed=1)
    >>> fit.rates(2030).shape
    (1, 500, 1, 2, 8)
    """

    data: MortalityData
    _: KW_ONLY
    form: Literal["apc", "cbd", "m7", "plat", "rh"] = "apc"
    jump_off: Literal["fitted", "observed"] = "fitted"

    likelihood: ClassVar[str] = "poisson"

    def __post_init__(self) -> None:
        check_for_model(self.data)
        if self.form not in FORMS:
            raise ValueError(f"form must be one of {', '.join(map(repr, FORMS))}, not {self.form!r}")
        check_jump_off(self.jump_off)

    @shows_progress("Fitting")
    @keeps_notes
    def sample(self, draws: int = 4000, *, seed: int | None = None) -> AgePeriodCohortFit:
        """Estimate the model, and simulate its future.

        Parameters
        ----------
        draws
            How many future paths, each with its own parameters.
        seed
            The same seed gives the same result.

        Returns
        -------
        AgePeriodCohortFit
            One chain, which forecasts and values like any fit. Its ``estimates`` hold a, b, kappa and gamma
            by sex and cause, on the scale of log m.

        Examples
        --------
        >>> data = mp.simulate_population(seed=1, causes=[])
        >>> mp.AgePeriodCohort(data, form="cbd").sample(100, seed=1).estimates["b"].dims
        ('sex', 'cause', 'index', 'age')
        """
        form, grid = FORMS[self.form], self.data.deaths
        deaths, exposure, seen = series_of(self.data, draws, form.title)
        rng, series = np.random.default_rng(seed := choose_seed(seed)), deaths.shape[:2]
        estimates, drawn, problems = [], [], []
        with one_blas_thread():
            for at in np.ndindex(series):
                name = series_name(self.data, *at)
                regression = self._regression(deaths[at], exposure[at], name)
                best, settled = regression.maximise()
                estimates.append(_filled(regression.unpack(best), regression))
                errors = regression.errors(best, rng, draws)
                drawn.append(self._start(_filled(regression.unpack(best + errors), regression), seen))
                if not settled:
                    problems.append(f"The likelihood of {name} was still rising at the last step.")
        found = Parameters(*map(np.array, zip(*estimates, strict=True)))
        start = {name: np.stack([each[name] for each in drawn], axis=1) for name in drawn[0]}
        walk = Walk.of(found.kappa.reshape(-1, len(seen)), seen)
        start["drift"] += walk.drift_errors(rng, draws).reshape(start["drift"].shape)
        roots = {"period_root": (("period", "period_shock"), walk.root)}
        if form.cohort:
            processes, surprises = zip(
                *(cohort_process(gamma, form.integrated, rng, draws) for gamma in found.gamma), strict=True
            )
            start["cohort_process"] = np.stack(processes, axis=1)
            root = covariance_root(np.array(surprises), len(surprises[0]) - 3)
            roots["cohort_root"] = (("series", "cohort_shock"), root)

        labels = {dim: grid[dim].values for dim in (*SERIES, "age")}
        births = np.arange(self._births().min(), self._births().max() + 1)
        inner = _DIMS | {"kappa": ("index",), "drift": ("index",), "cohort_process": ("coefficient",)}
        posterior = xr.Dataset(
            {
                name: (("chain", "draw", *SERIES, *inner[name]), x.reshape(1, draws, *series, *x.shape[2:]))
                for name, x in start.items()
            }
            | {"future": (("chain", "draw"), rng.standard_normal((1, draws)))},
            {"chain": [0], "draw": np.arange(draws), **labels, "birth": births[len(seen) - 1 :]},
        )
        table = {
            name: ((*SERIES, *_DIMS[name]), x.reshape(*series, *x.shape[1:]))
            for name, x in found._asdict().items()
        }
        if self.jump_off == "observed":
            gap = _last_residuals(found, deaths[:, :, -1], exposure[:, :, -1], self._births()[-1] - births[0])
            table["jump_off_gap"] = ((*SERIES, "age"), gap)
        groups = {
            "/": xr.Dataset(attrs={"seed": seed}),
            "posterior": posterior,
            "estimates": xr.Dataset(table | roots, labels | {"year": grid["year"].values, "birth": births}),
        }
        advice = "With sparse data the likelihood may have no maximum: group the ages, or try another form."
        tree = xr.DataTree.from_dict(groups)
        fit = AgePeriodCohortFit.checked(self, tree, verdict(self.data, problems, advice))
        fit.convergence.warn()
        return fit

    def _births(self) -> np.ndarray:
        return self.data.deaths["year"].values[:, None] - self.data.deaths["age"].values

    def _regression(self, deaths: np.ndarray, exposure: np.ndarray, name: str) -> Regression:
        form, (ages, widths) = FORMS[self.form], age_groups(self.data)
        if len(ages) < _FEWEST_AGES:
            raise DataError(f"{form.title} needs at least four ages or age groups, and has {len(ages)}.")
        if form.level and (empty := np.nansum(deaths, axis=0) == 0).any():
            raise DataError(
                f"{form.title} needs deaths at every age, and {name} has none at {ages[empty][0]}: group the "
                "ages or merge causes."
            )
        birth = self._births() - self._births().min()
        seen = np.isfinite(deaths)
        few = seen & (np.bincount(birth.ravel(), np.nan_to_num(deaths).ravel()) < _FEWEST_DEATHS)[birth]
        if form.cohort and few.any():
            if few.sum() > seen.sum() / 2:
                raise DataError(
                    f"{form.title} needs more deaths than {name} has: group ages or merge causes."
                )
            state(
                f"{form.title} leaves out {few.sum()} cell(s) of {name}, whose cohorts have under "
                f"{_FEWEST_DEATHS} deaths. Those cohorts take their neighbours' effect."
            )
            deaths = np.where(few, np.nan, deaths)
        middles = ages + np.where(np.isfinite(widths), widths, widths[-2]) / 2
        return Regression(form, age_shapes(self.form, middles, ages[0]), deaths, exposure, birth)

    def _start(self, drawn: Parameters, seen: np.ndarray) -> dict[str, np.ndarray]:
        """What forecasts need of the draws of one series."""
        form, first = FORMS[self.form], seen.argmax()
        found = {
            "kappa": drawn.kappa[..., -1],
            "drift": (drawn.kappa[..., -1] - drawn.kappa[..., first]) / (len(seen) - 1 - first),
            "a": drawn.a if form.level else None,
            "b": drawn.b if form.free else None,
            "gamma": drawn.gamma[:, len(seen) - 1 :] if form.cohort else None,
        }
        return {name: values for name, values in found.items() if values is not None}


def _last_residuals(
    found: Parameters, deaths: np.ndarray, exposure: np.ndarray, birth: np.ndarray
) -> np.ndarray:
    """The last year's observed less fitted log rates (sex, cause, age), or 0 where a cell has no deaths."""
    fitted = found.a + (found.b * found.kappa[..., -1:]).sum(axis=1) + found.gamma[:, birth]
    observed = np.log(np.where(deaths > 0, deaths, np.nan) / exposure)
    return np.where(np.isfinite(observed), observed - fitted.reshape(observed.shape), 0.0)


def _filled(parameters: Parameters, regression: Regression) -> Parameters:
    """With the years and cohorts that have no data on the line between their neighbours."""

    def between(values: np.ndarray, known: np.ndarray) -> np.ndarray:
        everywhere, at = np.arange(values.shape[-1]), np.unique(known)
        if len(at) == len(everywhere):
            return values
        return values[..., at] @ np.array([np.interp(everywhere, at, row) for row in np.eye(len(at))])

    seen = np.isfinite(regression.deaths)
    return parameters._replace(
        kappa=between(parameters.kappa, np.nonzero(seen)[0]),
        gamma=between(parameters.gamma, regression.birth[seen]),
    )


@dataclass(frozen=True, eq=False, repr=False)
class AgePeriodCohortFit(ClassicFit):
    """Simulated futures of an `AgePeriodCohort`. ``estimates`` holds a, b, kappa and gamma.

    From observed rates it also holds jump_off_gap, which is added to every future log rate.
    """

    model: AgePeriodCohort

    def describe(self) -> dict[str, object]:
        return {"model": FORMS[self.model.form].title, "jump-off": f"{self.model.jump_off} rates"}

    @cached_property
    def _known(self) -> dict[str, np.ndarray]:
        return {str(name): x.values for name, x in self.estimates.items()}

    @cached_property
    def _drawn(self) -> dict[str, np.ndarray]:
        return {str(name): x.values.reshape(-1, *x.shape[2:]) for name, x in self.posterior.items()}

    @cached_property
    def _future(self) -> Ahead[tuple[np.ndarray, np.ndarray | None]]:
        return Ahead(self._simulate)

    def _simulate(self, years: int) -> tuple[np.ndarray, np.ndarray | None]:
        """κ (draw, sex, cause, index, year) from the last year on, and γ from that year's oldest cohort."""
        known, drawn = self._known, self._drawn

        noise = Noise(drawn["future"], self.next_year + np.arange(years), self.random_years)

        def shocks(stream: Stream, root: np.ndarray, like: np.ndarray) -> np.ndarray:
            return (noise.of_stream(stream, len(root)) @ root.T).mT.reshape(*like.shape, years + 1)

        steps = drawn["drift"][..., None] + shocks(Stream.PATHS, known["period_root"], drawn["drift"])
        steps[..., 0] = drawn["kappa"]
        if "gamma" not in drawn:
            return steps.cumsum(axis=-1), None
        constant, first, second = np.moveaxis(drawn["cohort_process"], -1, 0)
        new = shocks(Stream.COHORT_GAP, known["cohort_root"], constant)[..., 1:]
        gamma = np.concatenate([drawn["gamma"], new], axis=-1)
        for c in range(drawn["gamma"].shape[-1], gamma.shape[-1]):
            gamma[..., c] += constant + first * gamma[..., c - 1] + second * gamma[..., c - 2]
        return steps.cumsum(axis=-1), gamma

    def _log_rates(self, years: np.ndarray) -> np.ndarray:
        known, drawn, ages = self._known, self._drawn, self.data.deaths["age"].values
        first, last = self.data.deaths["year"].values[[0, -1]]
        past, ahead = np.minimum(years, last) - first, years[years > last] - last
        fitted = known["a"][:, :, None] + known["kappa"][..., past].mT @ known["b"]
        fitted += known["gamma"][..., past[:, None] + ages[-1] - ages]
        found = np.repeat(fitted[None], self.draws, axis=0)
        if ahead.size:
            kappa, gamma = self._future.up_to(ahead.max())
            later = drawn.get("a", known["a"])[..., None, :] + kappa[..., ahead].mT @ drawn.get(
                "b", known["b"]
            )
            if gamma is not None:
                later += gamma[..., ahead[:, None] + ages[-1] - ages]
            if "jump_off_gap" in known:
                later += known["jump_off_gap"][:, :, None]
            found[..., years > last, :] = later
        return found.reshape(*self._leading(), *found.shape[1:])
