"""COVID-19, whose ICD-10 codes lie in none of the chapters."""

from mortality_ppl.data.container.names import OTHER
from mortality_ppl.data.tables import icd
from mortality_ppl.notes import Note, Option, note

COVID = "covid19"
_CODES = ("U07", "U09", "U10")


def chapter_or_covid(code: str) -> str:
    return COVID if code.startswith(_CODES) else icd.chapter(code)


def note_covid(name: str, deaths: float) -> None:
    if deaths:
        text = (
            f"{name}: its {deaths:,.0f} deaths from COVID-19 are in {OTHER!r}, which has no factor of its "
            "own."
        )
        note(Note(text, "To make them a cause, pass", Option("covid", True), "."))
