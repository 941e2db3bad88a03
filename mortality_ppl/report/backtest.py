"""The report's backtest: the fit's own model beside the strongest classic one."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mortality_ppl.classic.age_period_cohort import AgePeriodCohort
from mortality_ppl.classic.lee_carter import LeeCarter
from mortality_ppl.classic.li_lee import LiLee
from mortality_ppl.common.randomness import draw_deaths
from mortality_ppl.data.mortality import ALL_CAUSES, MortalityData
from mortality_ppl.data.outliers import PANDEMIC_YEARS
from mortality_ppl.data.withheld import has_counts
from mortality_ppl.evaluation.backtest import (
    FEWEST_YEARS,
    HELD_OUT,
    Backtest,
    GroupModel,
    Model,
    backtest,
    crps,
    recent_origins,
    sample_model,
    split,
)
from mortality_ppl.notes import apart
from mortality_ppl.plots.forecasts import plot_calibration
from mortality_ppl.plots.style import finish, plain, styles
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.populations import GroupFit, Total, as_group, representative
from mortality_ppl.report.document import LONG_TABLE, Block, Table, picture

type _Split = tuple[MortalityData, MortalityData]

OWN = "This model"
_WINDOW = 30
_FEWEST_HELD = 0.75
_FORMS = {"APC": "apc", "CBD": "cbd", "M7": "m7", "Plat": "plat"}
_ROUGH_DRAWS = 300
_FINALISTS = 2  # the classic models that get a whole backtest
_BY_POPULATION = {"crps": "CRPS", "coverage": "covers"}
_NOT_ALONE = (
    "This fit rests on several populations that were fitted together, and a refit of it alone would test "
    "another model. The backtest belongs in the report on all of them."
)


@dataclass(frozen=True, eq=False)
class Backtests:
    """The ``results`` of the model and then of any baseline, and the ``reason`` why any are missing."""

    results: dict[str, Backtest]
    reason: str = ""

    @classmethod
    def of(cls, fit: Projection, seed: int) -> Backtests:
        """Several populations are refitted together."""
        fits = as_group(fit)
        if reason := _obstacle(fits):
            return cls({}, reason)
        try:
            own = _backtest(fits.model, fits, seed)
        except (TypeError, ValueError) as error:
            return cls({}, f"The model could not be refitted to the earlier years: {error}")
        rival = _li_lee(fits, seed) if len(fits) > 1 else _strongest_classic(fit, seed)
        return cls({OWN: own} | rival.results, rival.reason)

    @property
    def _is_joint(self) -> bool:
        return "population" in self.results[OWN].scores.dims

    def in_words(self) -> str:
        if not self.results:
            return self.reason
        (_, own), *rival = self.results.items()
        origins, means = own.fits.index, _means(own)
        text = (
            f"Refitted to the data up to {' and '.join(map(str, origins))}, its 90% bands held "
            f"{means['coverage']:.0%} of the later death rates."
        )
        for name, result in rival:
            ratio = means["crps"] / _means(result)["crps"]
            text += f" Its error (CRPS) was {ratio:.2f} times that of {self._rival(name, 'strongest')}."
        if any(origins[0] < year <= origins[0] + own.scores.sizes["horizon"] for year in PANDEMIC_YEARS):
            text += " Those years include the pandemic, which no band is meant to hold."
        if not own.fits["converged"].all():
            text += " A refit failed its check of convergence, so this section's figures are rough."
            if own.fits["verdict"].str.contains("Laplace").any():
                text += " The report on a fit by NUTS uses NUTS where Laplace's approximation fails."
        return f"{text} {self.reason}".strip()

    def _rival(self, name: str, praise: str) -> str:
        return name if self._is_joint else f"the {praise} classic model, {name}"

    def answers(self) -> Iterator[tuple[str, str, str]]:
        for name, result in self.results.items():
            own, means = _means(self.results[OWN]), _means(result)
            if name == OWN:
                origins = " and ".join(map(str, result.fits.index))
                before = _before_the_pandemic(result)
                aim = "90% is the aim" + ("" if before is None else f"; {before:.0%} before the pandemic")
                if not result.fits["converged"].all():
                    aim += ". Rough"
                title = f"Backtest from {origins}: later death rates inside the 90% ranges"
                yield title, f"{own['coverage']:.0%}", aim
            else:
                yield (
                    f"Its error against {self._rival(name, 'best')}",
                    f"{own['crps'] / means['crps']:.2f} times",
                    "Below 1 is better",
                )

    def doubts(self) -> list[str]:
        """What the backtest means for the report's verdict."""
        if not self.results:
            return []
        own = self.results[OWN]
        if not own.fits["converged"].all():
            return ["The backtest is rough, as a refit to earlier years failed. No other figure rests on it."]
        held = _before_the_pandemic(own)
        if held is None and own.fits.index.max() + 1 < min(PANDEMIC_YEARS):
            held = _means(own)["coverage"]
        if held is None or held >= _FEWEST_HELD:
            return []
        return [
            f"In the backtest's ordinary years the 90% ranges held only {held:.0%} of the death rates. A "
            "few years are little evidence, but the ranges in this report may be too narrow as well."
        ]

    def blocks(self) -> Iterator[Block]:
        yield self.in_words()
        if not self.results:
            return
        table = pd.DataFrame({name: _means(result) for name, result in self.results.items()}).T
        subject = "group of populations" if self._is_joint else "population"
        yield Table(
            f"The log death rate of all causes, up to ten years ahead. One {subject} is little evidence: "
            "its cells move together.",
            table[["crps", "coverage", "bias"]]
            .set_axis(["CRPS", "90% band covers", "Bias"], axis=1)
            .round(3),
        )
        if self._is_joint:
            yield self._by_population()
        yield picture(
            "A lower CRPS is better. Below the diagonal, bands are too narrow.", self._draw, 2, 2, 3.8
        )

    def _by_population(self) -> Table:
        with apart():
            each = {name: result.summary("population") for name, result in self.results.items()}
        table = pd.concat(
            {f"{name}: {word}": x[key] for key, word in _BY_POPULATION.items() for name, x in each.items()},
            axis="columns",
        )
        return Table("The same for each population.", table.round(3), folded=len(table) > LONG_TABLE)

    def _draw(self, axes: list) -> None:
        with apart():
            for (name, result), style in zip(self.results.items(), styles(), strict=False):
                axes[0].plot(result.summary("horizon")["crps"], label=plain(name), **style)
            plot_calibration(self.results, ax=axes[1])
        axes[0].legend(fontsize="small", frameon=False)
        finish(
            axes[0],
            "Error by horizon",
            "Years ahead",
            "CRPS",
            simulated=bool(self.results[OWN].scores.attrs["simulated"]),
        )


def _obstacle(fits: GroupFit) -> str:
    """Why there can be no backtest, if there is a reason."""
    fit = representative(fits)
    if len(fits) == 1 and (isinstance(fit, Total) or "fitted_jointly" in fit.idata.attrs):
        return _NOT_ALONE
    if not hasattr(fits.model, "data"):
        return f"A {type(fits.model).__name__} has no backtest."
    if not has_counts(fit.data):
        return "The fit was saved without its data, which a backtest needs."
    if "added term" in fit.describe():
        return "A backtest would have to refit the term that you added, which only your code can."
    return "" if recent_origins(fit.data) else f"A backtest needs {FEWEST_YEARS} years of data."


def _backtest(model: Model | GroupModel, fit: Projection, seed: int) -> Backtest:
    """From the origins that suit ``fit``."""
    # Whoever has waited for NUTS gets it here too, where Laplace's approximation fails.
    by_nuts = fit.convergence.converged and not fit.convergence.table.empty
    fitter = partial(_refit, nuts_if_needed=by_nuts)
    origins = recent_origins(representative(fit).data)
    with apart():  # its warnings would be taken for the fit's
        return backtest(model, origins, window=_WINDOW, fitter=fitter, seed=seed)


def _refit(model: Model, seed: int, nuts_if_needed: bool) -> Projection:
    options = inspect.signature(model.sample).parameters
    fit = sample_model(model, seed, "laplace", draws=500 if "chains" in options else 2000)
    settled = fit.convergence.converged or fit.convergence.implausible
    if settled or not nuts_if_needed or "sampler" not in options:
        return fit
    return sample_model(model, seed, options["sampler"].default)


def _li_lee(fits: GroupFit, seed: int) -> Backtests:
    if isinstance(fits.model, LiLee):
        return Backtests({})
    try:
        with apart():
            model = LiLee({name: fit.data.merge_causes() for name, fit in fits.items()})
        rival = _backtest(model, fits, seed)
    except ValueError as error:
        return Backtests({}, f"Li–Lee could not be fitted beside it: {error}")
    if not rival.fits["converged"].all():
        return Backtests({}, "Li–Lee is left out, since its refits have not converged.")
    return Backtests({"Li–Lee": rival})


def _strongest_classic(fit: Projection, seed: int) -> Backtests:
    rivals: dict[str, Backtest] = {}
    for name, model in _ranked_baselines(fit.data.merge_causes(), recent_origins(fit.data), seed).items():
        if (result := _backtest(model, fit, seed)).fits["converged"].all():
            rivals[name] = result
        if len(rivals) == _FINALISTS:
            break
    strongest = sorted(rivals, key=lambda name: _means(rivals[name])["crps"])[:1]
    return Backtests({name: rivals[name] for name in strongest})


def _ranked_baselines(data: MortalityData, origins: list[int], seed: int) -> dict[str, Model]:
    """The classic models that suit these data, from either jump-off, with the most promising first."""
    method = "svd" if data.observed.all() else "poisson"
    fitted: dict[str, LeeCarter | AgePeriodCohort] = {"Lee–Carter": LeeCarter(data, method=method)}  # type: ignore[arg-type]
    fitted |= {name: AgePeriodCohort(data, form=form) for name, form in _FORMS.items()}  # type: ignore[arg-type]
    observed = {f"{name} from observed rates": replace(x, jump_off="observed") for name, x in fitted.items()}
    models = fitted | observed
    try:
        with apart():
            parts = [split(data, origin, max(HELD_OUT), _WINDOW) for origin in origins]
    except ValueError:
        return {}
    errors = pd.Series({name: _rough_error(model, parts, seed) for name, model in models.items()})
    return {name: models[name] for name in errors.dropna().sort_values().index}


def _rough_error(model: LeeCarter | AgePeriodCohort, parts: list[_Split], seed: int) -> float:
    """The backtest's CRPS from a few draws, which is quick. NaN if the model does not suit the data."""
    rng = np.random.default_rng(seed)
    scores = []
    for past, later in parts:
        try:
            with apart():
                fit = replace(model, data=past).sample(_ROUGH_DRAWS, seed=seed)
        except ValueError:
            return np.nan
        if not fit.convergence.converged:
            return np.nan
        rates = fit.rates(later.deaths["year"]).values[0]
        counts, _ = draw_deaths(rng, rates * np.nan_to_num(later.exposure.values))
        deaths = later.deaths.values[..., 0]
        scores.append(crps(np.log(np.maximum(counts, 0.5)), np.log(np.maximum(deaths, 0.5))))
    return float(pd.Series(np.concatenate(scores).ravel()).mean())


def _before_the_pandemic(result: Backtest) -> float | None:
    """The coverage in the years before it, if the backtest runs from those into it."""
    coverage = result.scores["coverage"].sel(cause=ALL_CAUSES)
    early = coverage["origin"] + coverage["horizon"] < min(PANDEMIC_YEARS)
    before, after = coverage.where(early), coverage.where(~early)
    return float(before.mean()) if before.count() and after.count() else None


def _means(result: Backtest) -> pd.Series:
    with apart():
        return result.summary().iloc[0]
