"""COVID-19, whose ICD-10 codes lie in none of the chapters."""

from mortality_ppl.data.tables import icd

COVID = "covid19"
_CODES = ("U07", "U09", "U10")


def chapter_or_covid(code: str) -> str:
    return COVID if code.startswith(_CODES) else icd.chapter(code)
