"""What a title or a header says about counts: their unit, their date, and how ages are reckoned."""

from __future__ import annotations

import re

from mortality_ppl.data.tables import words

JANUARY = "1-january"
MID_YEAR = "mid-year"
DECEMBER = "31-december"

# All patterns are for text in lower case, without accents.
_UNITS = {
    1e3: r"thousands?|thous\b\.?|ths|(in |en |x ?|× ?|(?<=\())1[ ,.']?000s?(?![ ,.]?\d)|['’]000s?|"
    r"(?<=\()000['’]?s?|000s|tausend|tsd\b\.?|milliers|miles de|(en |(?<=\())miles|duizend(tallen)?|"
    r"tusental|tusen|tusinde?r?",
    1e6: r"millions?|millionen|mio\b\.?|millones|miljoen|miljoner|millioner",
}
# Neither "per thousand" nor "5 million" is a unit.
_PER = r"\b(per|pro|je|pour|por|pr\.?) (hundred )?(thousand|tausend|million|1[ ,.'0]+)|\b\d{1,3} millions?"
_DATES = {
    JANUARY: r"0?1(st|er|\.|:a)? ?(of |de )?(jan(uary?|uari|vier)?|enero)|jan(uary|\.)? 0?1(st)?|"
    r"0?1[./]0?1\.?|(start|beginning) of (the )?year|jahresanfang|arets borjan|primo",
    MID_YEAR: r"mid[- ]?(year|\d{4})|30(th|\.)? ?(of |de )?(jun[ei]?|juin|junio)|june 30(th)?|30[./]0?6\.?|"
    r"0?1(st|er|\.)? ?(of |de )?(jul[yi]?|juillet|julio)|july 0?1(st)?|jahresmitte",
    DECEMBER: r"31(st|\.)? ?(of |de )?(de[cz](ember|embre)?|diciembre)|dec(ember|\.)? 31(st)?|31[./]12\.?|"
    r"end of (the )?year|year[- ]end|jahresende|arets (slut|utgang)|fin d.annee|ultimo(?! cumple)",
}
_MEAN = (
    r"\b(mean|average)( \w+){0,2} pop|(annual|yearly) (mean|average)|population\W+(mean|average)|"
    r"person.years|jahresdurchschnitt|(durchschnittliche|mittlere) bev|population moyenne|poblacion media|"
    r"gemiddelde bevolking|m[ei]d?del(folk|befolk)|keskivakiluku"
)
_REACHED = (
    r"age (reached|attained) (during|in) the (calendar )?year|age reached|age \(?during the year|"
    r"age \(?(at|on) (the )?(end of (the )?year|year.end|31(st)? dec(ember)?|december 31)|"
    r"age atteint( dans l.annee)?|difference de millesimes?|alder \(?(under aret|vid arets (slut|utgang)|"
    r"ved (utgangen av aret|arets udgang))|leeftijd \(?op 31 december|alter am jahresende|"
    r"geburtsjahr(es)?methode|edad a 31 de diciembre"
)
_LAST_BIRTHDAY = (
    r"last birthday|completed (age|years)|age at death|revolu|vollendet|vid dodstillfallet|cumplid|"
    r"leeftijd bij overlijden"
)
# The day of a download, and the span of a year, are not the date of a count.
_OTHER_DATES = (
    r"\b(updated?|extracted|generated|downloaded|revised|released?|published|retrieved|created|stand:|uppdater\w+|"
    r"mise a jour|gewijzigd)[^\n;]*|"
    rf"({_DATES[JANUARY]})( ?\d{{4}})? ?(to|-|–|bis|au|tot|till?|al) ?({_DATES[DECEMBER]})"
)
# A year in a title may be that of an edition, or of any day but one on which populations are counted.
_OTHER_YEARS = (
    r"(copyright|table|tabelle|census|icd)[ :-]*[\d.-]+|©.*|"
    r"\d{4}[ -](boundaries|based?|census|standard|revision|edition)|"
    r"(?<![\w-])([2-9]|[12]\d)(st|nd|rd|th|\.)?( ?[a-z]{3,9} |[./]?\d\d?[./])\d{4}"
)
_POPULATION = "|".join([*words.POPULATION_HEADERS, "inhabitants", "residents"])
_DEATHS = "|".join(["deaths", *words.DEATH_HEADERS])


def _says(pattern: str, text: str) -> bool:
    return bool(re.search(rf"(?<![\w./])(?:{pattern})(?![a-z])", _plain(text), re.M))


def _plain(text: str) -> str:
    return words.unaccented(text).replace("_", " ")


def units_in(text: str) -> set[float]:
    """1000 for "in thousands", but nothing for "per thousand"."""
    text = re.sub(_PER, "", _plain(text))
    return {unit for unit, pattern in _UNITS.items() if _says(pattern, text)}


def dates_in(text: str) -> set[str]:
    """The days on which a population was counted. A mean over the year is as good as the mid-year's."""
    text = re.sub(f"{_OTHER_DATES}|{_REACHED}", "", _plain(text))
    if re.search(_MEAN, text):
        return {MID_YEAR}
    return {day for day, pattern in _DATES.items() if _says(rf"(?:{pattern})(?:(?<=\D)|(?!\d))", text)}


def year_in(text: str) -> str | None:
    """The one year, or period, that a title is for."""
    text = re.sub(f"{_OTHER_DATES}|{_OTHER_YEARS}", "", _plain(text))
    found = set(re.findall(r"(?<![\w-])(?:1[89]|20)\d\d(?:[-–/]\d{2,4})?(?![\w-])", text))
    return found.pop() if len(found) == 1 else None


def is_age_reached(text: str) -> bool | None:
    """True for the age reached in the year, False for age last birthday, and None if it says neither."""
    if re.search(_REACHED, _plain(text)):
        return True
    return False if re.search(_LAST_BIRTHDAY, _plain(text)) else None


def names_population(text: str) -> bool:
    return _says(_POPULATION, text)


def names_deaths(text: str) -> bool:
    return _says(_DEATHS, text)


def bare_header(header: str) -> str:
    """Without its date and unit: "population" for "Population on 1 January (thousands)".

    What is not understood stays.
    """
    text = _plain(header)
    if re.search(_REACHED, text):
        return "age"
    known = [*_UNITS.values(), *_DATES.values(), _LAST_BIRTHDAY, "mean|average|number|anzahl|nombre|antal"]
    for pattern in (*known, "on|at|as|of|in|the|am|au|en|op|den|a|persons"):
        text = re.sub(rf"(?<!\w)(?:{pattern})(?!\w)", " ", text)
    return "_".join(re.findall(r"[^\s,:()\[\]]+", text))
