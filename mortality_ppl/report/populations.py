"""The report's sections on several populations."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mortality_ppl.common.machine import one_blas_thread
from mortality_ppl.evaluation.gaps import Comparison, Expectancy
from mortality_ppl.evaluation.residuals import residuals
from mortality_ppl.fitting.fit import Fit
from mortality_ppl.model.components.gap import Gap
from mortality_ppl.model.grid import matern
from mortality_ppl.model.presets.base import preset_of
from mortality_ppl.model.presets.ordered import OrderedTrend
from mortality_ppl.notes import apart
from mortality_ppl.plots.diagnostics import updates
from mortality_ppl.plots.gaps import draw_bands
from mortality_ppl.plots.style import finish
from mortality_ppl.projection.base import Projection
from mortality_ppl.report import diagnostics
from mortality_ppl.report.diagnostics import prior_table
from mortality_ppl.report.document import LONG_TABLE, Block, Picture, Table, picture
from mortality_ppl.validation import LEVEL, Check, finding, validate

_PANELS = 9
_TOTAL = "All together"

_TESTED = 5  # with more, no p-value from the simulated tables could stay small after Bonferroni's rule
_DRAWS = 100


def answers(comparison: Comparison) -> Iterator[tuple[str, str, str]]:
    for sex in comparison.span.sexes:
        for year in (comparison.now, comparison.last):
            draws = comparison.reference.draws.sel(year=year, sex=sex).values
            yield (
                f"{comparison.span.measure} of {comparison.reference_name}, {sex}s in {year}",
                f"{np.median(draws):.1f} years",
                _interval(draws, ".1f"),
            )
        ranks = comparison.ranks(comparison.last, sex)
        for word, rank in (("longest", 1), ("shortest", len(comparison.each))):
            chances = (ranks == rank).mean()
            name = str(chances.idxmax())
            text = f"Probability {_chance(chances[name])}. " if len(ranks) > 1 else ""
            if name != comparison.against:
                gap = comparison.gap(name).draws.sel(year=comparison.last, sex=sex).values
                text += f"Gap to {comparison.reference_name}: {_estimate(gap, '+z.1f')}"
            yield f"Likeliest to live {word}, {sex}s in {comparison.last}", name, text


def rankings(comparison: Comparison) -> Iterator[Block]:
    yield (
        "Each figure is complete and on a period basis: it keeps one year's death rates, which are constant "
        "within each age group. Tables give the median and the 90% interval. Rank 1 is the longest-lived."
    )
    if comparison.against is None:
        yield "The total weights the populations by their exposure, and its forecast keeps their last mix."
    else:
        yield (
            "A total needs the populations' data, with the same sexes and ages. Without it, the gaps are to "
            f"{comparison.against}."
        )
    for sex in comparison.span.sexes:
        for year in (comparison.now, comparison.last):
            caption = f"{comparison.span.measure}, {sex}s in {year}."
            yield Table(caption, ranking(comparison, year, sex), folded=len(comparison.each) > LONG_TABLE)


def ranking(comparison: Comparison, year: int, sex: str) -> pd.DataFrame:
    """A row for each population, with the longest-lived first, and one for any total."""
    values = comparison.values(year, sex)
    ranks = comparison.ranks(year, sex)
    reference = comparison.reference.draws.sel(year=year, sex=sex).values
    rows = {}
    for name in values.median().sort_values(ascending=False).index:
        gap = values[name].to_numpy() - reference
        is_reference = name == comparison.against
        rows[name] = {
            "Years": _estimate(values[name].to_numpy(), ".1f"),
            f"Gap to {comparison.reference_name}": "" if is_reference else _estimate(gap, "+z.2f"),
            "P(gap > 0)": "" if is_reference else _chance((gap > 0).mean()),
            "Rank": _estimate(ranks[name].to_numpy(), ".0f"),
            "P(first)": _chance((ranks[name] == 1).mean()),
            "P(last)": _chance((ranks[name] == len(comparison.each)).mean()),
        }
    table = pd.DataFrame.from_dict(rows, "index")
    if comparison.against is None:
        table = pd.concat([table, pd.DataFrame({"Years": _estimate(reference, ".1f")}, [_TOTAL])])
    return table.fillna("")


def forecasts(comparison: Comparison, marks: dict[str, bool]) -> Iterator[Block]:
    shown = {name: comparison.each[name] for name in comparison.representatives(_PANELS)}
    yield from _selection(len(shown), len(comparison.each))
    yield _panels(comparison, shown, "Years", marks)


def gaps(comparison: Comparison, marks: dict[str, bool]) -> Iterator[Block]:
    shown = {name: comparison.gap(name) for name in comparison.representatives(_PANELS, with_reference=False)}
    yield from _selection(len(shown), len(comparison.each) - (comparison.against is not None))
    yield _panels(comparison, shown, f"Years above {comparison.reference_name}", marks)


def _selection(shown: int, count: int) -> Iterator[str]:
    if shown < count:
        yield f"These {shown} populations are evenly spread from the longest-lived to the shortest."


def _panels(
    comparison: Comparison, shown: Mapping[str, Expectancy], unit: str, marks: dict[str, bool]
) -> Picture:
    columns = 2 if len(shown) in (1, 2, 4) else 3

    def draw(axes: list[Axes]) -> None:
        for i, (name, expectancy) in enumerate(shown.items()):
            if i:
                axes[i].sharey(axes[0])
            lines = {f"{sex.capitalize()}s": (expectancy, sex) for sex in comparison.span.sexes}
            draw_bands(lines, comparison.now, 0.9, axes[i])
            axes[i].grid(axis="y", color="#e3e3e3")
            finish(axes[i], name, "", "" if i % columns else unit, **marks)
        axes[0].legend(fontsize="small", frameon=False)

    caption = (
        f"{comparison.span.measure}. The 90% bands leave out the chance in a year's deaths, so a small "
        "population's observed dots scatter beyond them. The data end at the dotted line."
    )
    return picture(caption, draw, len(shown), columns, 8.4 / columns)


def _limits(draws: np.ndarray, form: str) -> str:
    lower, upper = np.quantile(draws, [0.05, 0.95], method="nearest")
    return f"{lower:{form}} to {upper:{form}}"


def _interval(draws: np.ndarray, form: str) -> str:
    return f"90%: {_limits(draws, form)}" if len(draws) > 1 else ""


def _estimate(draws: np.ndarray, form: str) -> str:
    """The median, with its 90% interval in brackets."""
    median = f"{np.median(draws):{form}}"
    return f"{median} ({_limits(draws, form)})" if len(draws) > 1 else median


def _chance(share: float) -> str:
    """Some hundreds of draws cannot show that anything is certain."""
    if share < 0.01:
        return "<1%"
    return ">99%" if share > 0.99 else f"{share:.0%}"


def joint_checks(fits: Mapping[str, Fit], seed: int) -> dict[str, Check]:
    """Each test on the populations with the most deaths, joined by Bonferroni's rule."""
    largest = sorted(fits, key=lambda name: -float(fits[name].data.deaths.sum()))[:_TESTED]
    with apart():  # the populations' notes would lose their names
        each = {name: validate(fits[name], seed=seed) for name in largest}
    return {test: _joined({name: each[name][test] for name in largest}) for test in each[largest[0]]}


def _joined(checks: Mapping[str, Check]) -> Check:
    first = next(iter(checks.values()))
    tested = {name: check.p_value for name, check in checks.items() if check.p_value is not None}
    if not tested:
        return first
    worst = min(tested, key=lambda name: tested[name])
    p_value = min(1.0, len(tested) * tested[worst])
    return Check(
        first.name,
        "rejected" if p_value <= LEVEL else "not rejected",
        f"{finding(first.name, p_value)} The largest departure is that of {worst}.",
        pd.DataFrame({"p": tested}),
        p_value,
    )


def validation(fits: Mapping[str, Fit], checks: Mapping[str, Check]) -> Iterator[Block]:
    subject = "every population" if len(fits) <= _TESTED else f"the {_TESTED} populations with most deaths"
    yield f"The tests are run on {subject}. The least p is then multiplied by the number tested."
    yield from diagnostics.validation(checks)
    with apart(), one_blas_thread():
        scores = {name: residuals(fit.thin(_DRAWS)).values for name, fit in fits.items()}
    table = pd.DataFrame(
        {
            "Root mean square residual": {name: np.sqrt(np.nanmean(x**2)) for name, x in scores.items()},
            "Largest residual": {name: np.nanmax(abs(x)) for name, x in scores.items()},
        }
    )
    yield Table(
        "Every population's Pearson residuals, worst first. A model that fits has residuals of about 1. "
        "The report on one population has its maps.",
        table.sort_values("Root mean square residual", ascending=False).round(2),
        folded=len(fits) > LONG_TABLE,
    )


def sharing(member: Projection, comparison: Comparison, seed: int) -> Iterator[Block]:
    """Every ``member`` holds the parameters that the populations share."""
    now, later = (_estimate(comparison.spread(year), ".1f") for year in (comparison.now, comparison.last))
    yield (
        f"The longest-lived and the shortest-lived are {now} years apart in {comparison.now}, and {later} in "
        f"{comparison.last}. Brackets hold 90% intervals."
    )
    if member.draws > 1:
        yield (
            f"The changes in two populations' complete period life expectancy from {comparison.now} to "
            f"{comparison.last} have a correlation of {comparison.correlation():.2f}, on average over all "
            "pairs. With 1 they would move as one, and with 0 independently."
        )
    if not isinstance(member, Fit) or not (variances := gap_variances(member)):
        return
    total = sum(variances.values())
    horizon = comparison.last - comparison.now
    left = sum(x * matern(np.array([0, horizon]), length)[0, 1] for length, x in variances.items()) / total
    yield (
        f"The model allows for a gap of typically {_percent(np.sqrt(total))} between a population's death "
        "rate and the group's. With few populations, the prior has much say in that. "
        f"Of a typical gap, {_percent(np.asarray(left))} is expected to be left after {horizon} years, "
        "while new gaps open."
    )
    rows = {_in_words(length): [_percent(np.sqrt(x)), _percent(x / total)] for length, x in variances.items()}
    yield Table(
        "The parts of a population's gap to the group, on average over the sexes and ages.",
        pd.DataFrame.from_dict(rows, "index", columns=["Typical size", "Share of the gap's variance"]),
    )
    posterior = member.posterior
    if "common_sd" in posterior and "own_sd" in posterior:
        common = posterior["common_sd"].values ** 2
        own = sum(posterior[name].values ** 2 for name in ("own_sd", "linear_sd") if name in posterior)
        shared = common / (common + own)
        yield f"Of the variance of good and bad years, the populations share {_percent(shared)}."
    names = [name for name in member.model.parameter_priors if name.endswith("_gap_sd")]
    yield prior_table(list(updates(member, seed, names)))


def gap_variances(member: Fit) -> Mapping[float, np.ndarray]:
    """By a part's length in years: each draw's variance of the log rate, on average over sexes and ages."""
    found: dict[float, np.ndarray] = {}
    trends = [member.model.trend]
    if isinstance(trends[0], OrderedTrend):  # the ends of the scale have the widest gaps, so take the mean
        trends = [replace(trends[0], position=i) for i in range(len(trends[0].group))]
    for gap in (part for trend in trends for part in preset_of(trend, member.data).components()):
        if isinstance(gap, Gap) and not gap.by_cause:
            sd = member.posterior[f"{gap.name}_sd"].values.reshape(member.draws, -1)
            found[gap.length] = found.get(gap.length, 0.0) + gap.variance(sd) / len(trends)
    return found


def _in_words(length: float) -> str:
    return (
        "The part that lasts" if math.isinf(length) else f"The part that closes over about {length:g} years"
    )


def _percent(draws: np.ndarray) -> str:
    median, lower, upper = 100 * np.quantile(draws, [0.5, 0.05, 0.95])
    digits = int(median < 10)
    return f"{median:.{digits}f}% ({lower:.{digits}f}% to {upper:.{digits}f}%)"
