"""ICD codes to chapters, and COVID-19, whose codes lie in none of them."""

import re
from collections.abc import Iterable

# --------------------
# ICD-10 codes: the paper's ten chapters, and whether two causes overlap.

CHAPTERS = {
    "infectious": ("A00", "B99"),
    "neoplasms": ("C00", "D48"),
    "endocrine": ("E00", "E90"),
    "mental": ("F00", "F99"),
    "nervous": ("G00", "G99"),
    "circulatory": ("I00", "I99"),
    "respiratory": ("J00", "J99"),
    "digestive": ("K00", "K93"),
    "genitourinary": ("N00", "N99"),
    "external": ("V01", "Y98"),
}
CODE = r"[A-Z][0-9]{2}(?:\.?[0-9])?"
_RANGE = re.compile(rf"\*?({CODE})(?:\s*[-–]\s*\*?({CODE}))?")
_LIST = re.compile(rf"(?:^|\((?:ICD-10 )?)((?:{_RANGE.pattern}(?:,\s*)?)+)\)?$")


def chapter(code: str) -> str:
    """The chapter of a code such as C349, or "other"."""
    return next((name for name, (first, last) in CHAPTERS.items() if first <= code[:3] <= last), "other")


def ranges(label: str) -> list[tuple[str, str]]:
    """The first and last four-character codes of each range, in a label of codes or one that ends in them."""
    found = _LIST.search(label.strip()[-600:])
    pairs = [(first, last or first) for first, last in _RANGE.findall(found[1])] if found else []
    return [
        (first.replace(".", "").ljust(4, "0"), last.replace(".", "").ljust(4, "9")) for first, last in pairs
    ]


def overlap(labels: Iterable[str]) -> tuple[str, str] | None:
    """Two causes that share a code, if there are any."""
    reached, holder = "", ""
    for first, last, label in sorted((*span, name) for name in labels for span in ranges(name)):
        if first <= reached and label != holder:
            return holder, label
        if last > reached:
            reached, holder = last, label
    return None


def outermost(labels: Iterable[str]) -> list[str]:
    """Those whose codes do not all lie within another's. A label without codes is one of them."""
    spans = {label: ranges(label) for label in labels}

    def within(inner: str, outer: str) -> bool:
        return bool(spans[inner]) and all(
            any(a <= x and y <= b for a, b in spans[outer]) for x, y in spans[inner]
        )

    found: list[str] = []
    for label in spans:
        if not any(within(label, other) for other in found):
            found = [*(other for other in found if not within(other, label)), label]
    return found


# --------------------
# COVID-19, whose ICD-10 codes lie in none of the chapters.

COVID = "covid19"
_CODES = ("U07", "U09", "U10")


def chapter_or_covid(code: str) -> str:
    return COVID if code.startswith(_CODES) else chapter(code)
