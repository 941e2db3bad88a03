"""Columns of text to years, sexes and causes. Each distinct label is parsed once."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortality_ppl.data.mortality import ALL_CAUSES, OTHER
from mortality_ppl.data.tables import icd, words
from mortality_ppl.data.tables.ages import age_groups
from mortality_ppl.data.tables.groups import name_of
from mortality_ppl.data.tables.numbers import rough_numbers
from mortality_ppl.data.tables.statements import dates_in
from mortality_ppl.data.tables.table import Table
from mortality_ppl.notes import Note, Option, state

SEX_HEADERS = words.SEX_HEADERS
SEX_LABELS = words.SEXES
YES_OR_NO = dict.fromkeys(("yes", "y", "true", "1"), True) | dict.fromkeys(("no", "n", "false", "0"), False)
SMOKING = {
    **dict.fromkeys(("smoker", "smokers", "s", "sm"), "smoker"),
    **dict.fromkeys(("nonsmoker", "nonsmokers", "ns"), "nonsmoker"),
}
TOTAL = words.TOTAL
UNKNOWN = words.UNKNOWN
PERIOD = r"[12][0-9]{3} ?[-–/] ?[0-9]{2}(?:[0-9]{2})?"
YEAR = "(?:1[5-9]|2[0-4])[0-9]{2}"
_FLAGGED_YEAR = re.compile(
    rf"[xy]?({YEAR}|{PERIOD})(?:[.,]0+|jj00|[年년]| ?(\*+|[pe]|\([pe]\)|\(?prov[a-z.]*\)?)| ?\(?\d\)|[¹²³])?"
)
_CAUSE = r"(?<![a-z])(causa?e?s?|icd|cim|cie)(?![a-z])|diagnos|ursache|oorza|orsak|arsa[gk]|kuolemansyy"
_DISEASE = re.compile(
    r"neopla|cancer|tumou?r|circula|heart|cardi|respira|disease|malad|malatt|enfermed|krankh|ziekte|"
    r"inf[ei][ck]|diabet|demen|covid|suicid|accident|\b[a-z]\d\d ?[-–] ?[a-z]\d\d\b|\([a-z]\d\d[,.)]"
)
_LONGEST_PERIOD = 25
_YOUR_SEX = "your word: female, male or total"
_DAYS = {
    rf"31[./]12[./]{YEAR}|12/31/{YEAR}|{YEAR}-12-31( 00:00:00)?": "31 December",
    rf"0?1[./]0?1[./]{YEAR}|{YEAR}-01-01( 00:00:00)?": "1 January",
    rf"30[./]0?6[./]{YEAR}|0?1\.0?7\.{YEAR}|{YEAR}-(06-30|07-01)( 00:00:00)?": "mid-year",
}


def matches(table: Table, column: str, pattern: str) -> np.ndarray:
    """Which rows' labels are, in any letter case, of this form."""
    codes, labels = pd.factorize(table.cells[column])
    return np.array([bool(re.fullmatch(pattern, label.lower())) for label in labels], bool)[codes]


def as_code(label: str) -> str:
    """In lower case, and 12 for 12.0: a column of whole numbers with a blank is often saved as decimals."""
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", label.lower())


def parse_choice(table: Table, column: str, choices: Mapping[str, Any], wanted: str) -> np.ndarray:
    """What ``choices`` has for each row. Its keys are in lower case, with _ for spaces and hyphens."""
    codes, labels = pd.factorize(table.cells[column])
    found = np.array([choices.get(re.sub("[ -]", "_", as_code(label))) for label in labels], object)
    unknown = np.array([value is None for value in found], bool)
    if unknown.any():
        theirs, ours = labels[unknown.argmax()][:40], next(filter(None, choices))
        remedy = Option("recode", {column: {theirs: ours}})
        problem = Note(f"{column} must be {wanted}. Translate other labels, as in", remedy)
        table.refuse(unknown[codes], problem, column)
    return found[codes]


def parse_sexes(table: Table, column: str = "sex") -> np.ndarray:
    """Either "female" or "male" for each row."""
    codes, labels = pd.factorize(table.cells[column])
    used = {label.lower() for label in labels}
    # M is a woman in Spanish, and V a woman in Dutch but a man in Spanish.
    known = SEX_LABELS | {"k": "female"} | ({} if "m" in used else {"h": "male"})
    found = np.array([known.get(label.lower()) for label in labels], object)
    if unknown := [label for label, sex in zip(labels, found, strict=True) if sex is None]:
        is_code = re.fullmatch(r"[0-9hv]", as_code(unknown[0]))
        problem = "is a code, and sources differ on which is which" if is_code else "must be female or male"
        remedy = Option("recode", {column: likely_sexes(table, column) if unknown[0] else {"": _YOUR_SEX}})
        table.refuse(labels.isin(unknown)[codes], Note(f"{column} {problem}. Say so, as in", remedy), column)
    return found[codes]


def likely_sexes(table: Table, column: str) -> dict[Any, str]:
    """A guess for the user to confirm. Women are the older, and have the lower death rates."""
    aside = f"{TOTAL}|{UNKNOWN}|"
    labels = sorted(x for x in table.cells[column].unique() if not re.fullmatch(aside, x.lower()))
    if len(labels) != 2:
        unknown = [x for x in labels if x.lower() not in SEX_LABELS] or labels
        return {x[:40]: _YOUR_SEX for x in unknown[:3]}
    labels.sort(key=lambda x: {"male": -1, "female": 1}.get(SEX_LABELS.get(x.lower(), ""), -2 * (x in "Hh")))
    for name in ("deaths", "exposure", "q", "m") if "age" in table else ():
        if name in table:
            rates = pd.Series(rough_numbers(table, name)).groupby(table.cells[column].array).mean()
            lead = (mean_ages(table, column, name) if len(name) > 1 else -rates).reindex(labels)
            labels = labels[::-1] if lead.iloc[0] > lead.iloc[1] + 1e-9 else labels
            break
    keys = [int(x) if x.isdigit() else x[:40] for x in map(name_of, labels)]
    return dict(zip(keys, ("male", "female"), strict=True))


def class_name(label: str) -> str:
    """A risk class in one spelling."""
    return SMOKING.get(re.sub("[ _-]", "", label.lower()), label.lower())


def parse_classes(table: Table) -> np.ndarray | None:
    """From the column risk_class, or smoker, or both."""
    parts = [table.cells["risk_class"].map(class_name).to_numpy(object)] if "risk_class" in table else []
    if "smoker" in table:
        answers = {key: "smoker" if yes else "nonsmoker" for key, yes in YES_OR_NO.items()}
        answers = SMOKING | answers | {"non_smoker": "nonsmoker", "": ""}
        parts.append(parse_choice(table, "smoker", answers, "smoker or nonsmoker"))
    return parts[0] + " " + parts[1] if len(parts) == 2 else parts[0] if parts else None


def plain_year(label: str) -> str | None:
    """2022 for "2022*" or "31.12.2022", and a period as it is."""
    if found := _FLAGGED_YEAR.fullmatch(label.lower()):
        return found[1]
    return re.findall(YEAR, label)[0] if re.fullmatch("|".join(_DAYS), label) else None


def with_plain_years(table: Table) -> Table:
    """Where the years are dates, all on the same day, the heading then names that day."""
    if "year" not in table:
        return table
    codes, labels = pd.factorize(table.cells["year"])
    if flagged := [x[1] for x in map(_FLAGGED_YEAR.fullmatch, labels.str.lower()) if x and x[2]]:
        state(f"{table.name}: it marks {', '.join(flagged)}, which may be provisional.")
    days = {day for label in labels for form, day in _DAYS.items() if re.fullmatch(form, label)}
    if len(days) > 1:
        return table
    # Programs write a plain year as its 1 January, so a title that names a day comes first.
    heading = "\n".join([table.heading, *days]) if days and not dates_in(table.heading) else table.heading
    years = pd.array([plain_year(label) or label for label in labels], dtype=str).take(codes)
    return replace(table, cells=table.cells.assign(year=years), heading=heading)


def parse_years(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first year, and how many it spans."""
    codes, labels = pd.factorize(table.cells["year"])
    spans = np.zeros((len(labels), 2), np.int64)
    for i, label in enumerate(map(as_code, labels)):
        if re.fullmatch(f"{YEAR}|{PERIOD}", label):
            spans[i] = int(label[:4]), (int(label[-2:]) - int(label[:4])) % 100 + 1
    if split := [x for x in labels[spans[:, 1] == 2] if "/" in x or len(x) < 9]:
        lone, both = {x: x[:4] for x in split}, {x: f"{x[:4]}-{int(x[:4]) + 1}" for x in split}
        text = "this may be twelve months that span two years, or both years. Pass"
        doubt = Note(text, Option("recode", {"year": lone}), "or", Option("recode", {"year": both}))
        table.refuse(labels.isin(split)[codes], doubt, "year")
    problem = "year must be a whole number from 1500 to 2500, or a period such as 2018-2020"
    table.refuse(((spans[:, 0] == 0) | (spans[:, 1] > _LONGEST_PERIOD))[codes], problem, "year")
    return spans[codes, 0], spans[codes, 1]


def mean_ages(table: Table, by: str, column: str) -> pd.Series:
    """For each label of ``by``, the mean age of the counts in ``column``. Roughly, to tell labels apart."""
    codes, labels = pd.factorize(table.cells["age"])
    age, counts = age_groups(list(labels))[codes, 0], rough_numbers(table, column)
    rows = pd.DataFrame({"ages": age * counts, "counts": counts, "by": table.cells[by].array})
    sums = rows.dropna().groupby("by").sum()
    return sums["ages"] / sums["counts"]


def _is_total(cause: str) -> bool:
    """However it is dressed: "All-cause", "Total:", "All causes (a)", "All Causes (A00-Y89)"."""
    plain = re.sub(r"\(([a-z0-9]|all causes)\)|\ba00 ?[-–] ?[yz][0-9]{2}\b", "", cause.lower())
    bare = " ".join(re.findall(r"[^\W_]+", plain))
    forms = f"{TOTAL}|overall|(total )?all causes?( mortality| deaths)?"
    return len(bare) > 1 and bool(re.fullmatch(forms, bare))


def _plain(cause: str) -> str:
    """Without the differences that the eye passes over."""
    return re.sub(r"[\s_\-–—]+", " ", unicodedata.normalize("NFKC", cause).casefold()).strip(" .")


def are_causes(header: str, labels: Sequence[str]) -> bool:
    """Whether a column names diseases, in the stems that most languages share or by their ICD codes."""
    found = sum(bool(_DISEASE.search(words.unaccented(label))) for label in labels)
    return 3 * found >= max(len(labels), 1) or bool(re.search(_CAUSE, words.unaccented(header)))


def parse_causes(table: Table) -> np.ndarray:
    """Each row's cause as written, in one spelling.

    A total is "all"; "other" and the chapters are lower case.
    """
    if "cause" not in table:
        return np.full(len(table), ALL_CAUSES, dtype=object)
    table.refuse(table.cells["cause"] == "", "cause is missing")
    codes, labels = pd.factorize(table.cells["cause"])
    spellings = {_plain(label): " ".join(label.split()) for label in sorted(labels)}
    spellings |= {name: name for name in (*icd.CHAPTERS, OTHER)}
    names = [ALL_CAUSES if _is_total(label) else spellings[_plain(label)] for label in labels]
    causes = np.array(names, dtype=object)[codes]
    if pair := icd.overlap(set(names)):
        problem = f"this cause overlaps {pair[0]!r}, so deaths would count twice"
        table.refuse(causes == pair[1], problem, "cause")
    return causes
