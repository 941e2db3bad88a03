"""A study's scores, whether the models differ by more than chance, and its page."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from mortality_ppl.common.display import as_html, marked
from mortality_ppl.common.files import atomic_write, without_folders
from mortality_ppl.data.mortality import ALL_CAUSES
from mortality_ppl.evaluation.backtest import TARGETS
from mortality_ppl.notes import keeps_notes
from mortality_ppl.plots.forecasts import draw_calibration
from mortality_ppl.plots.style import finish, plain, styles
from mortality_ppl.report.document import REPORT, Block, Table, panels, render
from mortality_ppl.report.summary import Verdict

CASE = ["population", "origin"]
_GROUPS = (*CASE, "horizon", "year", "sex", "age", "cause")
_ENOUGH_POPULATIONS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `run_study` found.

    Attributes
    ----------
    title
        The heading of its page.
    scores
        A row for each population, model, origin, horizon, target, sex, age and cause, with `Backtest`'s
        scores. The target is "rate", "life_expectancy" or "annuity".
    fits
        A row for each fit: its ``error`` if it failed, ``converged``, ``verdict`` and ``notes``.
        A joint fit has a row for each of its populations.
    baselines
        The names of the classic models.
    settings
        The file's ``seed``, ``level``, ``interest`` and ``sampler``.
    notes
        What was assumed or warned of.

    Examples
    --------
    >>> from pathlib import Path
    >>> text = 'models = ["lee-carter", "cbd"]\\nall_causes = true\\n[populations.A]\\nsimulate = 1'
    >>> _ = Path("study.toml").write_text(text)
    >>> study = mp.run_study("study.toml", "study", workers=1, progress=False)
    >>> study.summary("sex").index.names
    FrozenList(['sex', 'model'])
    >>> float(study.compare("annuity")["of_best"].iloc[0])
    1.0
    >>> study.common_scores()["target"].unique().tolist()
    ['rate']
    """

    title: str
    scores: pd.DataFrame
    fits: pd.DataFrame
    baselines: tuple[str, ...]
    settings: Mapping[str, Any]
    notes: tuple[str, ...] = ()

    def common_scores(self, target: str = "rate", *, by_cause: bool = False) -> pd.DataFrame:
        """The scores of the populations and origins on which no model failed, so that means compare.

        A model that failed everywhere is left out instead.

        Parameters
        ----------
        target
            "rate" for the log death rate, "life_expectancy" in years, or "annuity" for one of 1 a year.
        by_cause
            Keep the single causes too.

        Returns
        -------
        pandas.DataFrame
            Those rows of ``scores``.
        """
        if target not in ("rate", *TARGETS):
            raise ValueError(f"target must be one of {('rate', *TARGETS)}, not {target!r}")
        table = self.scores[self.scores["target"] == target]
        table = table if by_cause else table[table["cause"] == ALL_CAUSES]
        return table[table.groupby(CASE)["model"].transform("nunique") == table["model"].nunique()]

    @keeps_notes
    def summary(self, by: str | Sequence[str] = (), *, target: str = "rate") -> pd.DataFrame:
        """The means of `common_scores` by model.

        Parameters
        ----------
        by
            Any of population, origin, horizon, year, sex, age and cause, to split them by as well.
        target
            As in `common_scores`.

        Returns
        -------
        pandas.DataFrame
            By those and the model: ``crps`` and ``bias`` in the target's unit, ``log_score``, ``coverage`` as
            a share, and whether all the fits ``converged``.
        """
        keys = [by] if isinstance(by, str) else list(by)
        if unknown := [key for key in keys if key not in _GROUPS]:
            raise ValueError(f"cannot summarise by {unknown}; choose from {list(_GROUPS)}")
        groups = self.common_scores(target, by_cause="cause" in keys).groupby([*keys, "model"], sort=False)
        means = groups[["crps", "log_score", "coverage", "bias"]].mean().dropna(axis="columns", how="all")
        return means.assign(converged=groups["converged"].all())

    @keeps_notes
    def compare(self, target: str = "rate") -> pd.DataFrame:
        """The models from the lowest mean CRPS up, each against the best and the strongest baseline.

        The cells of one population and origin move together, so each such block counts as one observation.
        With five populations or more each population does, since its origins overlap too. ``p`` is that of a
        clustered t test of the difference from the best, with Holm's correction; NaN for one block.

        Parameters
        ----------
        target
            As in `common_scores`.

        Returns
        -------
        pandas.DataFrame
            By model, the columns of `summary`; the CRPS as a multiple ``of_best`` and
            ``of_strongest_baseline``; its ``difference`` from the best, with a ``standard_error``, ``p`` and
            ``more_than_chance`` at the 5% level; and the number of ``blocks``.
        """
        scores, table = self.common_scores(target), self.summary(target=target).sort_values("crps")
        if table.empty:
            return table
        blocks = CASE[:1] if scores["population"].nunique() >= _ENOUGH_POPULATIONS else CASE
        totals = scores.pivot_table("crps", blocks, "model", "sum")[table.index]
        cells = scores[scores["model"] == table.index[0]].groupby(blocks).size()
        gaps, count = totals.sub(totals.iloc[:, 0], axis=0), len(totals)
        table["of_best"] = table["crps"] / table["crps"].iloc[0]
        if classic := [name for name in table.index if name in self.baselines]:
            table["of_strongest_baseline"] = table["crps"] / table["crps"][classic[0]]
        table["difference"] = mean = gaps.sum() / cells.sum()
        squares = ((gaps - np.outer(cells, mean)) ** 2).sum()
        table["standard_error"] = np.sqrt(squares * count / (count - 1 or np.nan)) / cells.sum()
        others = table.iloc[1:]
        p = pd.Series(
            2 * stats.t.sf(others["difference"] / others["standard_error"], count - 1), others.index
        )
        p = p.sort_values()
        table["p"] = (p * np.arange(len(p), 0, -1)).cummax().clip(upper=1)
        table["more_than_chance"] = table["p"] < 0.05
        return table.assign(blocks=count)

    def __repr__(self) -> str:
        return "\n".join(
            [self._heading(), self.compare().to_string(float_format="{:.3g}".format), *self.notes]
        )

    def _repr_html_(self) -> str:
        return as_html("\n".join([self._heading(), *self.notes]), self.compare())

    def _heading(self) -> str:
        return marked(f"{self.title}: {len(self.fits)} fits", bool(self.fits["simulated"].any()), True)


_HEADINGS = {
    "crps": "CRPS",
    "of_best": "Of the best",
    "of_strongest_baseline": "Of the strongest baseline",
    "coverage": "Band covers",
    "bias": "Bias",
    "p": "p",
    "more_than_chance": "Worse by more than chance",
    "converged": "All converged",
}
_LABELS = {"horizon": "Years ahead", "age": "Age"}


def write_page(study: Study, path: Path) -> None:
    sections: dict[str, list[Block]] = {}
    if not study.common_scores().empty:
        sections = {
            "Death rates": [_comparison(study, "rate", "The log death rate of all causes")],
            "By horizon and age": list(_curves(study)),
            "By population and cause": list(_breakdowns(study)),
            "Calibration": list(_calibration(study)),
            "Life expectancy and annuities": list(_values(study)),
        }
    fits = study.fits.set_index(["population", "model", "origin"]).drop(columns="simulated")
    sections["Fits"] = [Table(f"All {len(fits)} fits, with their verdicts and notes.", fits, folded=True)]
    page = render(
        title=study.title,
        verdict=_verdict(study),
        sections=sections,
        converged=True,
        simulated=_simulated(study),
        worded=lambda text: without_folders(str(text)),
    )
    with atomic_write(path, REPORT) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _simulated(study: Study) -> bool:
    return bool(study.fits["simulated"].any())


def _verdict(study: Study) -> Verdict:
    table, points = study.compare(), list(study.notes)
    if table.empty:
        return Verdict("bad", "There is no population and origin on which all the models ran.", points)
    best, rest = table.index[0], table.iloc[1:]
    said = [f"Its {study.settings['level']:.0%} bands hold {table['coverage'].iloc[0]:.0%} of what happened."]
    if (classic := [name for name in table.index if name in study.baselines]) and classic[0] != best:
        ratio = table["of_strongest_baseline"].iloc[0]
        said.append(f"Its error (CRPS) is {ratio:.2f} of that of the strongest baseline, {classic[0]}.")
    if len(close := rest.index[~rest["more_than_chance"]]):
        said.append(f"Its lead over {', '.join(close)} could be chance.")
    elif len(rest):
        said.append("Its lead over every other model is more than chance.")
    if (study.fits["error"] != "").any():
        said.append("The means leave out the populations and origins on which any model failed.")
    return Verdict("caution" if points else "good", f"The best forecasts are those of {best}.", said + points)


def _comparison(study: Study, target: str, what: str) -> Block:
    table = study.compare(target)
    if table.empty:
        return f"{what} could not be scored, as some cells are masked."
    shown = table[[name for name in _HEADINGS if name in table]].round(4)
    for name in ("more_than_chance", "converged"):
        shown[name] = shown[name].map({True: "yes", False: "no"})
    shown["more_than_chance"] = shown["more_than_chance"].where(shown["p"].notna(), "")
    shown["coverage"] = shown["coverage"].map("{:.0%}".format)
    caption = (
        f"{what}. CRPS is the error of the whole forecast distribution: lower is better. The test against "
        f"the best takes the scores as {table['blocks'].iloc[0]} independent block(s)."
    )
    return Table(caption, shown.rename(columns=_HEADINGS))


def _curves(study: Study) -> Iterator[Block]:
    def draw(item: tuple[str, str], ax: Axes) -> None:
        by, score = item
        table = _wide(study, by, score)
        for model, style in zip(table, styles(), strict=False):
            ax.plot(table.index, table[model], marker=".", label=plain(model), **style)
        if score == "coverage":
            ax.axhline(study.settings["level"], color="grey", linewidth=1)
        elif table.max(axis=None) > 20 * table.min(axis=None):  # one wild model would flatten the others
            ax.set_yscale("log")
        if item == ("horizon", "crps"):
            ax.legend(fontsize="small", frameon=False)
        finish(ax, f"{_HEADINGS[score]} by {by}", _LABELS[by], _HEADINGS[score], simulated=_simulated(study))

    items = [(by, score) for by in _LABELS for score in ("crps", "coverage")]
    yield panels("The log death rate of all causes. The grey line is the band's stated level.", items, draw)
    for by in _LABELS:
        yield Table(f"CRPS by {by}.", _wide(study, by, "crps").round(4), folded=True)


def _breakdowns(study: Study) -> Iterator[Block]:
    for by in ("population", "cause") if study.scores["cause"].nunique() > 1 else ("population",):
        yield Table(f"CRPS by {by}.", _wide(study, by, "crps").round(4))
        yield Table(f"The share of outcomes inside the band, by {by}.", _wide(study, by, "coverage").round(2))


def _calibration(study: Study) -> Iterator[Block]:
    def draw(target: str, ax: Axes) -> None:
        groups = study.common_scores(target).groupby("model", sort=False)["pit"]
        draw_calibration(
            {str(model): ranks.to_numpy() for model, ranks in groups}, ax, simulated=_simulated(study)
        )
        mark = ax.get_title().partition("\n")[1:]
        ax.set_title("".join([target.replace("_", " ").capitalize(), *mark]), fontsize="medium")

    caption = "Below the diagonal, a model's bands are too narrow. Life expectancy is complete, by period."
    yield panels(caption, ["rate", "life_expectancy"], draw, height=4.2)


def _values(study: Study) -> Iterator[Block]:
    yield (
        "These are period values from each year's crude rates, from age 65, or else the lowest age, to the "
        "end of the data's last age group."
    )
    yield _comparison(study, "life_expectancy", "Complete period life expectancy, in years")
    yield _comparison(study, "annuity", f"An annuity of 1 a year at {100 * study.settings['interest']:g}%")


def _wide(study: Study, by: str, score: str) -> pd.DataFrame:
    """A column for each model, in the file's order."""
    return study.summary(by)[score].unstack("model")[study.common_scores()["model"].unique()]
