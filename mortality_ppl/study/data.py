"""Which deaths and exposure to take: the one description that commands and study files share."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from mortality_ppl.data.mortality import MortalityData
from mortality_ppl.data.readers.formats import read_data
from mortality_ppl.data.readers.populations import population_folders, read_populations
from mortality_ppl.data.readers.tidy import read_comparability
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, keeps_notes

_SIMULATED_YEARS = (1975, 2019)


@dataclass(frozen=True, kw_only=True)
class _ReaderOptions:
    """Those of `read_data`. A span without a last value has no end."""

    years: tuple[int, int | None] | tuple[int] | None = None
    ages: tuple[int, int | None] | tuple[int] | None = None
    country: str | int | list[str | int] | None = None
    covid: bool = True
    where: dict[str, Any] | None = None
    total: str | list[str] | None = None
    columns: dict[str, str] | None = None
    recode: dict[str, dict[str, Any]] | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | dict[str, str] | None = None
    population_on: str | None = None
    age_reached: str | None = None
    units: dict[str, float | str] | None = None

    def _spans(self) -> dict[str, Any]:
        return {"years": self.years and (*self.years, None)[:2], "ages": self.ages and (*self.ages, None)[:2]}

    def _reader_options(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(_ReaderOptions)} | self._spans()
        return {name: value for name, value in given.items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class DataSpec(_ReaderOptions):
    """Files, or the seed of a simulation; how to read them; and what to keep and add up.

    The fields are keys of a study's file, which ``docs/reference/studies.md`` lists.
    """

    deaths: Path | list[Path] | None = None
    exposure: Path | None = None
    simulate: int | None = None
    by: str | None = None
    sexes: str | list[str] | None = None
    comparability: Path | None = None
    before: int | None = None
    all_causes: bool = False
    group_ages: int | list[int] | None = None

    @property
    def several(self) -> bool:
        """Whether these are several populations: by a column, or with a folder for each."""
        return self.by is not None or (self.simulate is None and bool(population_folders(self.deaths)))

    def read(self) -> MortalityData:
        """As one population."""
        if self.simulate is not None:
            from mortality_ppl.model.simulation import simulate_population  # reading files needs no model

            years = self._spans()["years"] or _SIMULATED_YEARS
            return self.select(simulate_population(seed=self.simulate, years=years))
        if self.deaths is None:
            raise ValueError("give the file of deaths.")
        if isinstance(self.country, list):
            raise ValueError('several countries need by = "country".')
        return self._regrouped(read_data(self.deaths, self.exposure, **self._reader_options()))

    def read_populations(self) -> dict[str, MortalityData]:
        """As several, by name."""
        if self.deaths is None or self.simulate is not None:
            raise ValueError("by needs a file of deaths, not simulate.")
        found = read_populations(self.deaths, self.exposure, by=self.by, **self._reader_options())
        for name, data in found.items():
            try:
                found[name] = self._regrouped(data)
            except DataError as error:
                raise DataError(Note(f"{name}:", error.args[0])) from error
        return found

    def select(self, data: MortalityData) -> MortalityData:
        """The same selection, of data that came from elsewhere."""
        return self._regrouped(data.select(**self._spans()))

    def _regrouped(self, data: MortalityData) -> MortalityData:
        if (self.comparability is None) != (self.before is None):
            raise ValueError("comparability and before go together.")
        data = data.select(sexes=self.sexes)
        if self.comparability is not None and self.before is not None:
            data = _rescaled(data, self.comparability, self.before)
        if self.all_causes:
            data = data.merge_causes()
        return data if self.group_ages is None else data.group_ages(self.group_ages)


@keeps_notes
def _rescaled(data: MortalityData, factors: Path, before: int) -> MortalityData:
    """The factors are a plain dict, so the notes from reading them go on the data."""
    return data.rescale(read_comparability(factors), before=before)
