"""A study as one HTML page."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from mortality_ppl.common.files import atomic_write, without_folders
from mortality_ppl.report.document import REPORT, Block, Table, panels, render
from mortality_ppl.report.plots.forecasts import draw_calibration
from mortality_ppl.report.plots.style import finish, plain, styles
from mortality_ppl.report.verdict import Verdict
from mortality_ppl.study.result import Study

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
