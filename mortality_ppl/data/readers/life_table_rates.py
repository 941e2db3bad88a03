"""From a life table's numbers as written to yearly q, by single exact age and calendar year."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from mortality_ppl.data.survival import MAX_AGE, MEETING_AGE, RATE_AT_MEETING, infant_years
from mortality_ppl.data.tables import labels
from mortality_ppl.data.tables.ages import bare_widths, is_open, parse_ages
from mortality_ppl.data.tables.numbers import parse_integers, parse_numbers, rough_numbers
from mortality_ppl.data.tables.table import Table
from mortality_ppl.errors import DataError
from mortality_ppl.notes import Note, Option, state

# --------------------
# What the titles and headers of a life table say about its numbers.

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
_NOT_A_MEASURE = re.compile(
    r"margin|error|confidence|lower|upper|y of surviv|survival prob|de survie|überlebenswahr|sopravviv"
)
_OTHER_CONTENT = re.compile(
    r"\b(lapses?|withdrawals?|surrenders?|persistency|remarriage|incidence|plus waiver|"
    r"(selection|adjustment|factoring out) factors|monthly (mortality|death) rates)\b"
)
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
    if is_no_measure(text):
        return None
    if symbol := _SYMBOL.search(text):
        return symbol[1]
    return next((measure for measure, form in _MEASURES.items() if re.search(form, _plain(text))), None)


def is_no_measure(text: str) -> bool:
    return bool(_NOT_A_MEASURE.search(_plain(text)))


def other_content_in(title: str) -> str | None:
    """The words which show that the numbers are no yearly rates of death."""
    found = _OTHER_CONTENT.search(_plain(title))
    return found[0] if found else None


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


# --------------------
# What a life table's central rates and its open age group mean for q, whatever the layout.


def from_central_rates(rates: pd.DataFrame, m: pd.Series) -> pd.Series:
    """q over each row's width, or over one year of an open group. The force is constant, but for infants."""
    sexes = rates["sex"].to_numpy(object) if "sex" in rates else np.array("both")
    of_infants = (m / (1 + (1 - infant_years(m.to_numpy(), sexes)) * m)).clip(upper=1)
    q = 1 - np.exp(-m * rates["width"].replace(np.inf, 1))
    return q.mask((rates["age"] == 0) & (rates["width"] == 1), of_infants)


def within_open_group(age: int, q_before: float, expectancy: float) -> np.ndarray:
    """q from ``age`` to `MAX_AGE`, where it is 1.

    logit q goes on in a line from the age before, with the slope that gives the complete ``expectancy``, or
    is level if that needs no rise. Where the expectancy is NaN, logit m runs to the rate that all
    populations share at 105.
    """
    from scipy.optimize import brentq
    from scipy.special import expit, logit

    steps = np.arange(1, MAX_AGE - age + 1)
    start = logit(q_before)

    def surplus(logits: np.ndarray) -> float:
        return 0.5 + np.cumprod(expit(-logits)).sum() - np.clip(expectancy, 0.501, len(steps))

    if np.isnan(expectancy):
        last = logit(min(-np.log1p(-q_before), RATE_AT_MEETING))
        m = expit(last + (logit(RATE_AT_MEETING) - last) * steps / (MEETING_AGE - age + 1))
        return np.append(np.maximum(-np.expm1(-m), q_before), 1.0)
    if np.isfinite(start) and surplus(start + 0 * steps) > 0:
        logits = start + steps * brentq(lambda slope: surplus(start + slope * steps), 0, 1000)
    else:
        logits = np.full(len(steps), brentq(lambda level: surplus(level + 0 * steps), -40, 40))
    return np.append(expit(logits), 1.0)


# --------------------
# From a life table's numbers as written to yearly q, by single exact age and calendar year.

MEASURES = ("q", "m", "l")
KEYS = ("sex", "year", "birth_year", "age", "risk_class", "duration")
ULTIMATE = 999
FASTEST_IMPROVEMENT = 0.4

_AGE_BASES = {
    "last": "age last birthday",
    "next": "age next birthday",
    "reached": "the age reached in the year",
}
_CHOICES = {
    "year_basis": ("calendar", "birth"),
    "convert_ages": (*_AGE_BASES, "exact"),
    "improvement_sign": ("positive", "negative"),
}
OLD_AGE = 90
LATE_OPEN_AGE = 100
_LAST_OPEN_AGE = 110


@dataclass(frozen=True)
class Declared:
    """What the user says of a table. `read_life_table` documents it."""

    per: float | None = None
    year_basis: str | None = None
    convert_ages: str | None = None
    improvement_sign: str | None = None
    where: dict[str, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.per is not None and not 1 <= self.per < np.inf:
            raise ValueError(f"per is a number of lives such as 1000, not {self.per!r}")
        for option, choices in _CHOICES.items():
            if (given := getattr(self, option)) not in (None, *choices):
                raise ValueError(f"{option} is one of {', '.join(choices)}, not {given!r}")


@dataclass(frozen=True)
class Written:
    """One number a row, in a column named by one of `MEASURES`, beside some `KEYS`.

    A column ``per`` has the unit that each number's header gave. A scale's improvements stand in q.
    ``beside_m`` and ``beside_e`` have the same row's central rate and life expectancy.
    """

    table: Table
    abridged: bool = False
    """Whether the q of a group of ages is that of dying anywhere in it."""
    negative_means: Literal["rise", "fall"] | None = None
    """What a scale that is mostly negative does to q, where its source settles that."""

    @property
    def measure(self) -> str:
        return next(name for name in MEASURES if name in self.table)


def death_probabilities(written: Written, declared: Declared) -> pd.DataFrame:
    """The keys and q, without the blanks."""
    table = written.table
    rates = _keys(table, declared.year_basis)
    rates["q"] = _numbers(written, declared.per, scale=False)
    rates["width"] = _widths(written, rates)
    opened = _open_groups(written, rates)
    if written.measure == "l":
        rates["q"] = _from_survivors(table, rates)
    else:
        _refuse_too_high(table, rates["q"], written.measure)
    if written.measure == "m":
        rates["q"] = from_central_rates(rates, rates["q"])
    rates = _single_ages(table.name, rates.drop(opened.index).dropna())
    rates = _with_open_groups(table.name, rates, opened)
    rates = _without_padding(table.name, rates)
    _refuse_implausible(table.name, rates, declared.per)
    rates = _exact_ages(table, rates, declared.convert_ages)
    return _by_calendar_year(table.name, rates)


def improvements(written: Written, declared: Declared) -> pd.DataFrame:
    """The keys, and in q the yearly fall."""
    table = written.table
    rates = _keys(table, None)
    rates["q"] = _numbers(written, None, scale=True)
    table.refuse(rates["q"].abs() > FASTEST_IMPROVEMENT, "write an improvement of 1% as 0.01", "q")
    rates["q"] *= _sign(written, rates["q"].dropna(), declared.improvement_sign)
    if "lambda" in table.title.lower().replace("lamda", "lambda"):
        state(f"{table.name}: each λ is read as a yearly fall of 1 − exp(−λ), which never slows.")
        rates["q"] = -np.expm1(-rates["q"])
    width = np.nan_to_num(parse_ages(table)[1], nan=1, posinf=1).astype(int)
    rates = rates.loc[rates.index.repeat(width)]
    rates["age"] += rates.groupby(level=0).cumcount()
    return _by_calendar_year(table.name, rates.dropna())


def _keys(table: Table, year_basis: str | None) -> pd.DataFrame:
    rates = pd.DataFrame({"age": parse_ages(table)[0]})
    for column in ("year", "birth_year"):
        if column in table:
            years = parse_integers(table, column, 1500, 2500)
            rates[_meaning_of_years(table, column, year_basis)] = years
            break
    if "sex" in table:
        rates["sex"] = labels.parse_sexes(table)
    if "risk_class" in table:
        rates["risk_class"] = table.cells["risk_class"].to_numpy(object)
    if "duration" in table:
        since = table.cells["duration"].replace("ultimate", str(ULTIMATE)).astype(int).to_numpy()
        rates["duration"] = np.where(since == since.max(), ULTIMATE, since)
    table.refuse_duplicates(rates[[key for key in KEYS if key in rates]])
    return rates


def _meaning_of_years(table: Table, column: str, year_basis: str | None) -> str:
    if year_basis:
        return "birth_year" if year_basis == "birth" else "year"
    title = _plain(table.title)
    names_births, names_periods = _BY_BIRTH.search(title), re.search(r"\bp[eé]riod|calendar", title)
    if column == "birth_year" or (names_births and not names_periods):
        return "birth_year"
    if table.cells[column].nunique() > 1:
        birth = Option("year_basis", "birth")
        if names_births:
            problem = f"{table.name}: its title speaks both of periods and of years of birth. Pass"
            raise DataError(Note(problem, Option("year_basis", "calendar"), "or", birth, "."))
        if not names_periods:
            text = f"{table.name}: its years are read as calendar years. For years of birth, pass"
            state(text, birth, ".")
    return "year"


def _series(rates: pd.DataFrame) -> list[pd.Series]:
    """To group by: each group runs over ages."""
    keys = [rates[key] for key in KEYS if key in rates and key != "age"]
    return keys or [pd.Series(0, rates.index)]


def _at_next_age(rates: pd.DataFrame, column: str, step: int = 1) -> pd.Series:
    ordered = rates.sort_values("age")
    return ordered.groupby(_series(ordered))[column].shift(-step).reindex(rates.index)


def _numbers(written: Written, per: float | None, scale: bool) -> np.ndarray:
    """As fractions. The unit is the cell's, or else the user's, the header's or the title's."""
    table = written.table
    measure = written.measure
    values = parse_numbers(table, measure, allow_blank=True, signed=scale, percent=True)
    table.refuse(np.full(len(table), np.isnan(values).all()), f"{measure} is missing")
    bare = ~table.cells[measure].str.endswith("%").to_numpy(bool) & ~np.isnan(values)
    if measure == "l" or not bare.any():
        return values
    if per is not None:
        return np.where(bare, values / per, values)
    by_header = table.cells["per"].astype(float).to_numpy() if "per" in table else np.ones(len(table))
    by_title = unit_in_title(table.title) if (by_header == 1).all() else None
    unit = np.full(len(table), by_title) if by_title else by_header
    # A title may speak of another column, and Excel holds a cell that shows 2% as 0.02.
    unsure = by_title or (table.from_workbook and unit.max() == 100)
    if unsure and np.abs(values[bare]).max() <= (0.1 if scale else 1):
        doubt = f"{table.name}: it says per {unit.max():,.0f}, but its numbers may be fractions."
        if scale:
            raise DataError(f"{doubt} Write 1.5% in each cell, or 0.015 under a heading without a unit.")
        raise DataError(Note(doubt, "Pass", Option("per", int(unit.max())), "or", Option("per", 1), "."))
    if unit.max() > 1:
        state(f"{table.name}: its rates are per {unit.max():,.0f}, as it says.")
    return np.where(bare, values / unit, values)


def _refuse_too_high(table: Table, values: pd.Series, measure: str) -> None:
    limit = 1 if measure == "q" else 10
    likely = 1000 if values.max() <= 1000 else 100_000
    problem = Note(f"{measure} is too high; is it per thousand? Give its unit, as in", Option("per", likely))
    table.refuse(values > limit, problem, measure)


def _widths(written: Written, rates: pd.DataFrame) -> np.ndarray:
    """The years that each row spans: inf for an open group."""
    table = written.table
    width = parse_ages(table)[1]
    step = (_at_next_age(rates, "age") - rates["age"]).to_numpy()
    table.refuse(width > step, "the age group overlaps the next", "age")
    ages = np.unique(rates["age"])
    usual = pd.Series(bare_widths(ages), ages)[rates["age"]].to_numpy()
    is_abridged = written.abridged or ages[:3].tolist() == [0, 1, 5]
    if written.measure == "l":
        return np.where(np.isinf(width), width, np.nan_to_num(step, nan=1))
    guess = step if is_abridged else np.where(np.isfinite(width).sum() < 2, usual, 1)
    last = np.isnan(width) & np.isnan(step) & (usual > 1)
    if written.measure == "q":
        opened = last & (rates["q"] >= 1).to_numpy()
    else:
        opened = last & is_open(table, last, ages[-1], usual.max())
    width = np.select([opened, ~np.isnan(width), ~np.isnan(guess)], [np.inf, width, guess], usual)
    if written.measure == "q" and not is_abridged:
        doubt = "a life table needs single years of age. If q is the chance of dying anywhere in the group,"
        remedy = Note("head its column nqx, or pass", Option("columns", {"nqx": table.headers.get("q", "q")}))
        table.refuse((width > 1) & (width < np.inf), Note(doubt, remedy), "age")
    return width


def _from_survivors(table: Table, rates: pd.DataFrame) -> pd.Series:
    later = _at_next_age(rates, "q")
    table.refuse(later > rates["q"], "the survivors rise at the next age", "l")
    table.refuse(np.full(len(table), "duration" in table), "give a select table as q")
    if later.isna().all():
        raise DataError(f"{table.name}: survivors are needed at two ages or more.")
    return 1 - later / rates["q"].where(rates["q"] > 0)


def _open_groups(written: Written, rates: pd.DataFrame) -> pd.DataFrame:
    """The keys of each last row that stands for all older lives, and their ``expectancy`` where it is stated.

    ``rates`` has the numbers as written in q.
    """
    table = written.table
    value = rates["q"]
    m, e = (
        rough_numbers(table, x) if x in table else np.full(len(table), np.nan)
        for x in ("beside_m", "beside_e")
    )
    labelled = np.isinf(rates["width"])
    if written.measure == "m":
        m = value.to_numpy()
    elif written.measure == "q":  # below 1, an open group's q is that of each year in it
        m = np.where(labelled & (value < 1) & np.isnan(m) & np.isnan(e), value / (1 - value / 2), m)
    expectancy = np.where((m > 0) & (m <= 2), 1 / np.maximum(m, 1e-300), np.where(e > 0, e, np.nan))
    before = _at_next_age(rates, "age", -1)
    all_die = (value == 1) if written.measure == "q" else written.measure == "l"
    in_groups = (rates["width"] > 1) | (rates["age"] - before > 1)
    holds_all = labelled | (all_die & (in_groups | (expectancy > 1)))
    early = rates["age"] < np.where(np.isnan(expectancy), LATE_OPEN_AGE, _LAST_OPEN_AGE)
    last = _at_next_age(rates, "age").isna() & before.notna() & (rates.get("duration", ULTIMATE) == ULTIMATE)
    chosen = holds_all & early & last & (value > 0)
    return rates.drop(columns=["q", "width"]).assign(expectancy=expectancy)[chosen]


def _with_open_groups(name: str, rates: pd.DataFrame, opened: pd.DataFrame) -> pd.DataFrame:
    """The single ages in ``rates``, and after them those of each open group."""
    if opened.empty:
        return rates
    keys = [key for key in KEYS if key in rates]
    before = rates[(rates["q"] > 0) & (rates["q"] < 1)].assign(age=rates["age"] + 1)
    opened = opened.merge(before, "left", keys)
    parts = [rates]
    for row in opened.to_dict("records"):
        if np.isnan(row["q"]) and np.isnan(row["expectancy"]):
            raise DataError(f"{name}: its open group, {row['age']}+, needs a column mx or ex.")
        q = within_open_group(row["age"], row["q"], row["expectancy"])
        ages = row["age"] + np.arange(len(q))
        parts.append(pd.DataFrame({key: row[key] for key in keys} | {"age": ages, "q": q}))
    how = (
        "by the converging closure" if opened["expectancy"].isna().any() else "that keep its life expectancy"
    )
    state(f"{name}: its open group is split into single ages {how}.")
    return pd.concat(parts, ignore_index=True)


def _single_ages(name: str, rates: pd.DataFrame) -> pd.DataFrame:
    rates = rates.assign(width=rates["width"].where(np.isfinite(rates["width"]) & (rates["q"] < 1), 1))
    if (rates["width"] == 1).all():
        return rates.drop(columns="width")
    state(f"{name}: its groups are split into single ages that keep their survival.")
    return pd.concat([_split(one) for _, one in rates.groupby(_series(rates))], ignore_index=True)


def _split(groups: pd.DataFrame) -> pd.DataFrame:
    """Each group's hazard is shared out by a log hazard that is linear between the groups' middles."""
    from scipy.interpolate import make_interp_spline

    groups = groups.sort_values("age")
    ages = groups.loc[groups.index.repeat(groups["width"].astype(int))].drop(columns="width")
    ages["age"] += ages.groupby(level=0).cumcount()
    shape = pd.Series(1.0, ages.index)
    known = groups[(groups["q"] > 0) & (groups["q"] < 1)]
    if len(known) > 1:
        middles = known["age"] + (known["width"] - 1) / 2
        log_hazard = np.log(-np.log1p(-known["q"]) / known["width"])
        shape[:] = np.exp(make_interp_spline(middles, log_hazard, k=1)(ages["age"]))
    share = shape / shape.groupby(level=0).transform("sum")
    return ages.assign(q=1 - (1 - ages["q"]) ** share)


def _without_padding(name: str, rates: pd.DataFrame) -> pd.DataFrame:
    """Zeros after a table's last rate would make its oldest lives immortal."""
    last = rates["age"].where(rates["q"] > 0).groupby(_series(rates)).transform("max")
    padding = (rates["age"] > last) & (last >= OLD_AGE)
    if padding.any():
        state(f"{name}: the zeros from age {rates['age'][padding].min()} on are read as blanks.")
    return rates[~padding]


def _refuse_implausible(name: str, rates: pd.DataFrame, per: float | None) -> None:
    """A user who gives the unit, or one rate for all ages, means it."""
    if per is not None or rates["q"][rates["q"] < 1].nunique() == 1:
        return
    young = rates["q"][rates["age"].between(5, 40)]
    old = rates["q"][rates["age"].between(85, 100)]
    if (rates["q"][rates["age"] < 85].between(0.9, 1, "neither")).sum() > max(len(rates) / 2, 4):
        text = f"{name}: most of its q are above 0.9. If they are chances of surviving, give 1 less each."
        raise DataError(Note(text, "Otherwise give their unit, as in", Option("per", 1000), "."))
    if len(young) >= 10 and young.median() > 0.15:
        text = f"{name}: q is about {young.median():.2g} under age 40. Give its unit, as in"
        raise DataError(Note(text, Option("per", 1000), ", or if it is right pass", Option("per", 1), "."))
    if len(old) >= 10 and 0 < old.median() < 0.005:
        text = f"{name}: q is only about {old.median():.2g} over age 85."
        raise DataError(Note(text, "To take its numbers as they stand, pass", Option("per", 1), "."))


def _exact_ages(table: Table, rates: pd.DataFrame, basis: str | None) -> pd.DataFrame:
    """A year from an exact age takes half of the hazard of each of the two rows that it overlaps."""
    basis = basis or ages_in(table.title)
    if basis in (None, "exact"):
        return rates
    rates = rates.reset_index(drop=True)
    own = 1 - rates["q"]
    other = 1 - _at_next_age(rates, "q", -1 if basis == "last" else 1)
    survival = np.sqrt(own * other.where(other > 0, own))
    if basis == "reached":  # the row for age 0 runs only from birth to the end of that year
        survival = survival.mask(rates["age"] == 0, survival * np.sqrt(own))
    state(f"{table.name}: converted from {_AGE_BASES[basis]} to exact ages.")
    return rates.assign(q=1 - survival)


def _by_calendar_year(name: str, rates: pd.DataFrame) -> pd.DataFrame:
    if "birth_year" not in rates:
        return rates
    born = rates["birth_year"]
    text = (
        f"{name}: its years are read as years of birth. Lives born before {born.min()} or after "
        f"{born.max()} get the nearest generation's rates. For calendar years, pass"
    )
    state(text, Option("year_basis", "calendar"), ".")
    if missing := set(range(born.min(), born.max())) - set(born):
        raise DataError(f"{name}: no row for the year of birth {min(missing)}.")
    rates = rates.assign(year=born + rates["age"]).drop(columns="birth_year")
    keys = [key for key in KEYS if key in rates and key != "year"]
    wide = rates.pivot(index="year", columns=keys, values="q")
    wide = wide.ffill(limit_area="outside").bfill(limit_area="outside")
    oldest = wide.columns.get_level_values("age") >= LATE_OPEN_AGE
    wide.loc[:, oldest] = wide.loc[:, oldest].fillna(1.0)  # generations die out at different ages
    return wide.melt(value_name="q", ignore_index=False).reset_index().dropna().astype({"age": int})


def _sign(written: Written, values: pd.Series, declared: str | None) -> int:
    if declared:
        return 1 if declared == "positive" else -1
    if (values < 0).sum() <= 2 * (values > 0).sum() or written.negative_means == "rise":
        return 1
    text = f"{written.table.name}: most of its rates are negative"
    falls, rises = Option("improvement_sign", "negative"), Option("improvement_sign", "positive")
    if written.negative_means is None:
        raise DataError(Note(f"{text}. If q is to fall pass", falls, ", and if it is to rise", rises, "."))
    state(f"{text}, and are read as falls in q.")
    return -1
