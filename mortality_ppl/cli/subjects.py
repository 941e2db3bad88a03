"""What the demographers' commands take: observed deaths, a saved fit, or a fit with causes cut."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter

import mortality_ppl as mp
from mortality_ppl.cli import options as o
from mortality_ppl.cli import populations
from mortality_ppl.cli.data_options import Reading, Selection
from mortality_ppl.cli.model_options import LongTerm

Source = Annotated[Path, Argument(help="A saved fit, or deaths in any known format.")]
SourceOrTable = Annotated[Path, Argument(help="A saved fit, a life table, or deaths in any known format.")]
Exposure = Annotated[Path | None, Argument(help="The exposure of those deaths, if it is apart.")]


_cut = o.under("A lasting change of a cause")


@dataclass(frozen=True)
class CutOptions:
    cut: Annotated[
        list[str] | None,
        _cut("So much lower than forecast: neoplasms=25%. Repeatable.", metavar="CAUSE=PART"),
    ] = None
    rise: Annotated[
        list[str] | None,
        _cut("So much higher than forecast: external=50%. Repeatable.", metavar="CAUSE=PART"),
    ] = None
    cut_by: Annotated[
        int | None, _cut("When the change is whole. Default: the first year to come.", metavar="YEAR")
    ] = None
    cut_sex: Annotated[str | None, _cut("Change only female or male.", metavar="SEX")] = None
    cut_ages: Annotated[
        str | None, _cut("Change only these whole age groups: 25-54 or 65+.", metavar="AGES")
    ] = None

    def __post_init__(self) -> None:
        # Bad usage is refused before any file is read.
        given = [name for name, value in self._options().items() if value]
        if given and not self.cut and not self.rise:
            raise BadParameter(f"--cut-{given[0].replace('sexes', 'sex')} needs --cut or --rise")

    def apply(self, fit: Any) -> Any:
        return mp.cut_causes(fit, **self._options()) if self.cut or self.rise else fit

    def _options(self) -> dict[str, Any]:
        return {
            "cuts": o.cuts(self.cut, "--cut"),
            "rises": o.rises(self.rise, "--rise"),
            "by": self.cut_by,
            "sexes": self.cut_sex,
            "ages": o.span(self.cut_ages, "--cut-ages"),
        }


@dataclass(frozen=True, kw_only=True)
class SubjectOptions:
    """The options that turn files into a subject. Some are for a fit, and the others for deaths."""

    draws: o.Draws = None
    population: o.Population = None
    by: o.By = None
    long_term: LongTerm
    cuts: CutOptions
    selection: Selection
    reading: Reading

    @property
    def reads_deaths(self) -> bool:
        return self.by is not None or self.selection != Selection() or self.reading != Reading()

    def inputs(self, files: list[Path]) -> list[Path | None]:
        """Every file that is read."""
        return [*files, self.long_term.file, self.selection.comparability]

    def open(self, files: list[Path]) -> Any:
        """Observed data or a fit; or several populations' by name."""
        if files[0].is_dir() or not o.is_saved_fit(files[0]):
            return self._observed(files)
        if len(files) > 1:
            raise BadParameter("give a saved fit alone, or deaths and their exposure")
        fit = self.long_term.load(files[0], self.population)
        if self.reads_deaths:
            raise BadParameter(
                "the options that select or read data need deaths, not a saved fit. --year chooses its years"
            )
        return self.cuts.apply(fit if self.draws is None else fit.thin(self.draws))

    def _observed(self, files: list[Path]) -> Any:
        for_fits = {
            "--draws": self.draws is not None,
            "--population": self.population is not None,
            "--long-term-rate": self.long_term.given,
            "--cut": bool(self.cuts.cut),
            "--rise": bool(self.cuts.rise),
        }
        if given := [flag for flag, is_given in for_fits.items() if is_given]:
            raise BadParameter(f"{given[0]} needs a saved fit, not observed deaths")
        spec = self.selection.spec(files, self.reading, self.by)
        return spec.read_populations() if spec.several else spec.read()


def default_year(subject: Any) -> int:
    """The last year of observed data, or a fit's first after its data."""
    if populations.is_observed(subject):
        return min(int(data.deaths["year"][-1]) for data in populations.datasets(subject))
    return populations.next_year(subject)


def years(text: str | None, subject: Any) -> list[int] | None:
    """Those of --year, in which a period of pooled data, such as 2018-2020, is its middle year alone."""
    from mortality_ppl.data.mortality import periods

    if text is not None and (data := populations.datasets(subject)[0]).pooled > 1:
        middles = {label: str(year) for year, label in periods(data)["label"].items()}
        text = ",".join(middles.get(part.strip(), part) for part in text.split(","))
    return o.years(text, "--year")


def period(subject: Any, year: int) -> str:
    """The year for a title, or the periods of pooled data that hold it."""
    from mortality_ppl.projection.observed import period_label

    return " and ".join(dict.fromkeys(period_label(data, year) for data in populations.datasets(subject)))
