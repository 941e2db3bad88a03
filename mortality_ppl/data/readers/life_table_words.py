"""What the titles and headers of a life table say about its numbers."""

import re

from mortality_ppl.data.tables import words

_PER = r"\b(?:per|pour|pro|je|por|par|auf|op|x)\b|[*×]"
_POWER = r"1(?:[ ,.'_]?0){2,6}(?![0-9])"
_NAMED_UNITS = {
    r"per[ _]?cent|pour[ _]?cent|pro[zc]ent|por[ _]ciento|pct": 100,
    r"‰|(?:per|pro|pour|por)[ _]?mil(?:le)?\b|(?:per[ _])?thousand\b": 1000,
}
_UNIT = re.compile(
    rf"(?:(?:{_PER}|(?<=_)per)[ _]?)(?P<after>{_POWER})|^(?P<before>{_POWER})(?=[ _*×]*n?[qm])|%|"
    + "|".join(_NAMED_UNITS)
)
# In a title a percentage is mostly something else: a rate of interest, a blend, a confidence level.
_SOME_PERCENTAGE = re.compile(r"[0-9] ?(%|per ?cent)")
_MEASURES = {
    "q": r"probabilit|quotients?\b|wahrscheinlichkeit|sterftekans|dödsrisk|sannsynlighet|probdeath",
    "m": r"central (death |mortality )?rates?|^deathrate$|death\W+rates\W+(period|cohort)\W+\d+x\d",
    "l": r"survivors|survivants|überlebende|supervivientes|overlevenden|kvarlevande|left alive",
}
_SYMBOL = re.compile(r"(?:^|\()n?([qml])\(?x\)?(?:\)$|$| - )")
_NOT_A_MEASURE = re.compile(r"margin|error|interval|y of surviv|survival prob|de survie|überlebenswahr")
_OTHER_CONTENT = re.compile(
    r"\b(lapses?|withdrawals?|surrenders?|persistency|remarriage|incidence|plus waiver|"
    r"(selection|adjustment|factoring out) factors|monthly (mortality|death) rates)\b"
)
_BLEND = re.compile(r"[0-9] ?% ?(fe)?males?\b|\bblend|unisex")
_BY_BIRTH = re.compile(
    r"years? of birth|birth[ _]?years?|\bcohort|\bg[eé]n[eé]rations?\b|generationen|geburtsjahr|"
    r"année de naissance|geboortejaar|födelseår"
)
_AGES = {
    "reached": r"age (reached|attained) (in|during) the year|âge atteint|uppnådd ålder|age at (the )?end of",
    "next": r"\bage next\b",
    "last": r"\balb\b|last birthday|\bage last\b",
}


def unit_in(header: str) -> int | None:
    """1000 for a header such as "qx (‰)", "1000qx" or "q per 1,000"."""
    found = _UNIT.search(_plain(header))
    if found is None:
        return None
    if digits := found["after"] or found["before"]:
        return int(re.sub(r"\D", "", digits))
    return next((unit for form, unit in _NAMED_UNITS.items() if re.fullmatch(form, found[0])), 100)


def unit_in_title(title: str) -> int | None:
    return unit_in(_SOME_PERCENTAGE.sub("", _plain(title)))


def without_unit(header: str) -> str:
    return re.sub(r"(?<![a-z])in(?![a-z])", " ", _UNIT.sub(" ", _plain(header))).strip(" _()[],")


def measure_in(text: str) -> str | None:
    """The q, m or l that a title or a label names. Lx, with a capital, is not the survivors."""
    if _NOT_A_MEASURE.search(_plain(text)):
        return None
    if symbol := _SYMBOL.search(text):
        return symbol[1]
    return next((measure for measure, form in _MEASURES.items() if re.search(form, _plain(text))), None)


def sexes_in(text: str) -> set[str]:
    return words.sexes_in(re.sub(r"isle of man|man.years?", "", _plain(text)))


def sex_in(text: str) -> str | None:
    """The one sex that a title is for."""
    sexes = sexes_in(text)
    return sexes.pop() if len(sexes) == 1 and not is_blend(text) else None


def is_blend(text: str) -> bool:
    return bool(_BLEND.search(_plain(text)))


def other_content_in(title: str) -> str | None:
    """The words which show that the numbers are no yearly rates of death."""
    found = _OTHER_CONTENT.search(_plain(title))
    return found[0] if found else None


def names_births(title: str) -> bool:
    return bool(_BY_BIRTH.search(_plain(title)))


def is_by_birth(title: str) -> bool:
    return names_births(title) and not is_by_calendar(title)


def is_by_calendar(title: str) -> bool:
    return bool(re.search(r"\bp[eé]riod|calendar", _plain(title)))


def is_abridged(title: str) -> bool:
    return bool(re.search("abridged|abrégée|abreviada|abgekürzt", _plain(title)))


def ages_in(title: str) -> str | None:
    """The convention of ages, where they are not exact ones."""
    return next((basis for basis, form in _AGES.items() if re.search(form, _plain(title))), None)


def base_year_in(title: str) -> str | None:
    found = re.search(r"\b(?:base year|basisjahr)\W{1,3}([12][0-9]{3})\b", _plain(title))
    return found[1] if found else None


def _plain(text: str) -> str:
    return " ".join(text.lower().split())
