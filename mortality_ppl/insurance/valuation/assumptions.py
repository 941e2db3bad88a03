"""All that a valuation assumes beside the mortality basis, and which policies each assumption applies to."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortality_ppl.common.files import Kind, atomic_write, protecting_inputs
from mortality_ppl.common.toml import read_toml, validated
from mortality_ppl.data.mortality import OLDEST_AGE
from mortality_ppl.data.policies import (
    BEFORE_RETIREMENT,
    HIGHEST_MULTIPLIER,
    PRODUCTS,
    Policies,
    label_key,
    label_positions,
)
from mortality_ppl.errors import DataError
from mortality_ppl.insurance.valuation.discount import Discount, as_curve, in_percent, plain_discount
from mortality_ppl.notes import Note, Option


@dataclass(frozen=True, kw_only=True)
class Pandemic:
    """In a pandemic's year every force of mortality m becomes m (1 + s ``relative``) + s ``absolute``.

    The severity s is exponential with mean 1. With the defaults, one year in 200 has s above 2.1: 21% more
    deaths, and one more death in a thousand lives. Later years are left as they are.

    Parameters
    ----------
    frequency
        The probability that the year has a pandemic.
    relative
        The mean rise in proportion to each death rate, as COVID-19 brought.
    absolute
        The mean rise that is the same at every age, for a pandemic that strikes the young as well.

    Examples
    --------
    >>> mp.Assumptions(pandemic=mp.Pandemic(frequency=0.02)).pandemic
    Pandemic(frequency=0.02, relative=0.1, absolute=0.0005)
    """

    frequency: float = 0.04
    relative: float = 0.1
    absolute: float = 0.0005

    def __post_init__(self) -> None:
        limits = {"frequency": (1, 0.04), "relative": (10, 0.1), "absolute": (0.1, 0.0005)}
        for name, (limit, example) in limits.items():
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < limit:
                raise ValueError(
                    f"{name} must be at least 0 and below {limit}, such as {example}, not {value!r}"
                )


# --------------------
# Assumptions as plain values, to and from TOML.

_ORIGINAL_TERMS = "original terms"
_AS_ESCALATION = "escalation"
# TOML has no None, which an exception needs in order to undo a general assumption.
_WORDS_FOR_NONE = {
    "reinsurance_rate": _ORIGINAL_TERMS,
    "revaluation": _AS_ESCALATION,
    "surrender_value": "reserve",
}


def _discount_in_file(discount: Any, path: str | os.PathLike[str]) -> Any:
    if isinstance(discount, str) and in_percent(discount) is None:
        return Path(path).parent / discount
    try:
        return plain_discount(discount) if isinstance(discount, dict) else discount
    except (TypeError, ValueError) as error:
        raise DataError(f'{path}: give the discount by maturity, as in "0.5" = 0.02.') from error


def _write_toml(values: dict[str, Any], path: str | os.PathLike[str]) -> None:
    import tomlkit

    discount = values.get("discount")
    if isinstance(discount, str) and in_percent(discount) is None:
        values["discount"] = Path(os.path.relpath(discount, Path(path).absolute().parent)).as_posix()
    elif isinstance(discount, dict) and any(isinstance(each, list) for each in discount.values()):
        raise TypeError("to write a table of interest rates, give the discount as read_curve(table)")
    with atomic_write(path, Kind("a file of assumptions", _holds_assumptions)) as temporary:
        temporary.write_text(tomlkit.dumps(_with_words(values)), encoding="utf-8")


def _holds_assumptions(path: Path) -> bool:
    try:
        return set(read_toml(path)) <= {each.name for each in fields(Assumptions)}
    except DataError:
        return False


def _with_none(table: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, dict):
            found[name] = _with_none(value)
        else:
            found[name] = None if value == _WORDS_FOR_NONE.get(name) else value
    return found


def _with_words(table: Mapping[Any, Any]) -> dict[str, Any]:
    """The inverse of `_with_none`, with ages and maturities as text."""
    found: dict[str, Any] = {}
    for name, value in table.items():
        key = str(name).removesuffix(".0") if isinstance(name, float) else str(name)
        if isinstance(value, dict):
            found[key] = _with_words(value)
        else:
            found[key] = _WORDS_FOR_NONE[name] if value is None else value
    return found


# --------------------
# The assumptions, and their checks.

type ByPolicyYear = float | Sequence[float]
type AssumptionsSource = Assumptions | str | os.PathLike[str] | None
type Exceptions = Mapping[str, Mapping[str, Any]]

SPLITS = {"by_sex": "sex", "by_product": "product", "by_group": "group"}
"""The fields that hold exceptions, and their columns of the book. A later one overrules an earlier one."""


class _Range(NamedTuple):
    lowest: float
    highest: float
    meaning: str
    by_policy_year: bool = False


_AMOUNT = _Range(0, 1e15, "an amount of money such as 50")
_GROWTH = _Range(-0.25, 0.25, "a yearly rate such as 0.02")
_MULTIPLE = _Range(0.01, HIGHEST_MULTIPLIER, "a multiple such as 1.5 for 150%")
_RANGES = {
    "lapse": _Range(0, 1, "a yearly rate such as 0.05", by_policy_year=True),
    "surrender_value": _Range(0, 2, "a share of the sum insured such as 0.3", by_policy_year=True),
    "reserve_share": _Range(0, 1, "a share of the reserve such as 0.9", by_policy_year=True),
    "commission": _Range(0, 3, "a share of the premium such as 0.025", by_policy_year=True),
    "expense": _AMOUNT,
    "initial_expense": _AMOUNT,
    "claim_expense": _AMOUNT,
    "premium_expense": _Range(0, 1, "a share of the premium such as 0.02"),
    "expense_inflation": _GROWTH,
    "mortality_multiplier": _MULTIPLE,
    "spouse_mortality_multiplier": _MULTIPLE,
    "proportion_married": _Range(0, 1, "a share such as 0.8"),
    "revaluation": _GROWTH,
}
_REINSURANCE_RATE = _Range(0, 1, "a yearly rate for each unit ceded such as 0.002, or a table of them by age")
_MAY_VARY = (*_RANGES, "reinsurance_rate", "spouse_before_retirement")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Assumptions:
    """What a valuation assumes. A column of the book comes before the assumption of the same name.

    Parameters
    ----------
    discount
        A flat annual rate, such as 0.02 or "12%"; spot rates for 1, 2, ... years; or `read_curve`'s result,
        or a source for it.
    lapse
        The yearly rate at which policies other than annuities lapse. This and the next three may be a list by
        policy year, whose last value holds from then on.
    surrender_value
        What a lapse pays, as a share of the sum insured. It pays at least the policy's cash_value.
    reserve_share
        What a lapse of an endowment or whole life policy pays if it has neither, as a share of its reserve.
    commission
        A share of each premium.
    expense
        A yearly amount for each policy in force, paid when a premium would be.
    initial_expense, claim_expense
        An amount when a new policy starts; and with each death claim or maturity.
    premium_expense
        A share of each premium.
    expense_inflation
        The yearly growth of the three amounts, from the valuation date.
    mortality_multiplier, spouse_mortality_multiplier
        They multiply each year's q, up to 1: of a policy's first life, and of its second. The book's columns
        of the same names come on top of them.
    reinsurance_rate
        The yearly risk premium for each unit of death benefit that is ceded. It may be a table by attained
        age, ``{40: 0.001, 60: 0.006}``, which is read log-linearly. None is reinsurance on original terms.
    revaluation
        A deferred pension's yearly growth until it starts. None is the policy's escalation.
    proportion_married
        The chance that the spouse whom a pension describes exists on the valuation date.
    spouse_before_retirement
        What a spouse gets if the member dies in deferment. "deferred" is the spouse's pension from the
        member's retirement date, "immediate" is that pension from the death, and "none" is nothing.
    pandemic
        As in `portfolio_loss`.
    by_sex, by_product, by_group
        Exceptions, such as ``by_product={"term": {"lapse": 0.08}}``. A group's come before a product's, and
        those before a sex's. The discount and the pandemic have none.

    Examples
    --------
    >>> assumed = mp.Assumptions(discount=0.03, expense=50, by_product={"term": {"lapse": [0.1, 0.05]}})
    >>> assumed.write("assumptions.toml")
    >>> mp.Assumptions.read("assumptions.toml") == assumed
    True
    """

    discount: Any = None
    lapse: ByPolicyYear = 0.0
    surrender_value: ByPolicyYear | None = None
    reserve_share: ByPolicyYear = 1.0
    commission: ByPolicyYear = 0.0
    expense: float = 0.0
    initial_expense: float = 0.0
    claim_expense: float = 0.0
    premium_expense: float = 0.0
    expense_inflation: float = 0.0
    mortality_multiplier: float = 1.0
    spouse_mortality_multiplier: float = 1.0
    reinsurance_rate: float | Mapping[int, float] | None = None
    revaluation: float | None = None
    proportion_married: float = 1.0
    spouse_before_retirement: str = "deferred"
    pandemic: Pandemic | bool | None = None
    by_sex: Exceptions = field(default_factory=dict)
    by_product: Exceptions = field(default_factory=dict)
    by_group: Exceptions = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.pandemic, Pandemic | bool | None):
            raise TypeError(f"pandemic must be True, False or a Pandemic, not {self.pandemic!r}")
        for name in _MAY_VARY:
            object.__setattr__(self, name, _checked(name, getattr(self, name)))
        for name in SPLITS:
            object.__setattr__(self, name, _checked_exceptions(name, getattr(self, name)))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Assumptions:
        """Read the assumptions from a file.

        Parameters
        ----------
        path
            A TOML file whose keys are the parameters' names. A curve's file is looked for beside it.

        Returns
        -------
        Assumptions
        """
        given = _with_none(read_toml(path))
        discount = _discount_in_file(given.pop("discount", None), path)
        return replace(validated(cls, given, path), discount=discount)

    def write(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write all that differs from the defaults, for `read`.

        Parameters
        ----------
        path
            The TOML file.
        force
            Replace a file even if it holds something other than assumptions.
        """
        with protecting_inputs(force):
            _write_toml(stated(self), path)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Assumptions) and stated(self) == stated(other)

    def __hash__(self) -> int:
        return hash(tuple(stated(self)))

    def __repr__(self) -> str:
        return f"Assumptions({', '.join(f'{name}={value!r}' for name, value in stated(self).items())})"


def stated(assumptions: Assumptions) -> dict[str, Any]:
    """What differs from the defaults, as plain numbers, texts, lists and dicts."""
    defaults = Assumptions()
    found = {} if assumptions.discount is None else {"discount": plain_discount(assumptions.discount)}
    for name in (*_MAY_VARY, "pandemic", *SPLITS):
        value = getattr(assumptions, name)
        if value != getattr(defaults, name):
            found[name] = vars(value).copy() if isinstance(value, Pandemic) else value
    return found


def as_assumptions(
    given: AssumptionsSource,
    discount: Discount | None = None,
    lapse: ByPolicyYear | None = None,
    pandemic: Pandemic | bool | None = None,
    currency: str | None = None,
) -> Assumptions:
    """With any discount as a `Curve`. The other arguments, where they are given, replace its own.

    The book's ``currency`` chooses among EIOPA's curves.
    """
    if isinstance(given, str | os.PathLike):
        given = Assumptions.read(given)
    elif given is None:
        given = Assumptions()
    elif not isinstance(given, Assumptions):
        raise TypeError(f"assumptions must be an Assumptions or its TOML file, not {given!r}")
    if discount is None:
        discount = given.discount
    return replace(
        given,
        discount=None if discount is None else as_curve(discount, currency),
        lapse=given.lapse if lapse is None else lapse,
        pandemic=given.pandemic if pandemic is None else pandemic,
    )


def with_discount(assumptions: Assumptions) -> Assumptions:
    """The same assumptions, which are refused if they have no discount."""
    if assumptions.discount is None:
        problem = "discount: a valuation needs interest rates. Give"
        raise ValueError(Note(problem, Option("discount", 0.02), ", or a discount among the assumptions."))
    return assumptions


def _checked(name: str, value: Any) -> Any:
    """The same value in plain Python."""
    if name == "spouse_before_retirement":
        if value not in BEFORE_RETIREMENT:
            raise ValueError(f"{name} must be one of {', '.join(BEFORE_RETIREMENT)}, not {value!r}")
        return value
    if value is None and name in ("revaluation", "reinsurance_rate", "surrender_value"):
        return None
    if name == "reinsurance_rate":
        return _by_age(value) if hasattr(value, "items") else _number(name, value, _REINSURANCE_RATE)
    allowed = _RANGES[name]
    if allowed.by_policy_year and np.ndim(value) == 1 and len(value):
        return [_number(name, each, allowed) for each in _measured(name, list(value))]
    return _number(name, value, allowed)


def _measured(name: str, values: list[Any]) -> list[Any]:
    """Without the last policy years, if `lapse_rates` had too little of them to give a rate."""
    while len(values) > 1 and pd.isna(values[-1]):
        values.pop()
    if blank := [year for year, value in enumerate(values, 1) if pd.isna(value)]:
        raise ValueError(f"{name} has no value for policy year {blank[0]}: fill it in, as with fillna(0.05)")
    return values


def _number(name: str, value: Any, allowed: _Range) -> float:
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not number or not allowed.lowest <= value <= allowed.highest:
        others = ", or one for each policy year" if allowed.by_policy_year else ""
        raise ValueError(f"{name} must be {allowed.meaning}{others}, not {value!r}")
    return float(value)


def _by_age(rates: Any) -> dict[int, float]:
    found = {}
    for age, rate in rates.items():
        if not str(age).isdigit() or int(age) > OLDEST_AGE:
            raise ValueError(f"reinsurance_rate needs whole ages, not {age!r}")
        found[int(age)] = _number("reinsurance_rate", rate, _REINSURANCE_RATE)
    if not found or not all(found.values()):
        raise ValueError("a table of reinsurance_rate needs rates above 0")
    return dict(sorted(found.items()))


def _checked_exceptions(split: str, given: Any) -> dict[str, dict[str, Any]]:
    if not isinstance(given, Mapping) or not all(isinstance(each, Mapping) for each in given.values()):
        raise TypeError(f"{split} must give each label its assumptions, as in {{'label': {{'lapse': 0.08}}}}")
    known = {"by_sex": ("female", "male"), "by_product": PRODUCTS}.get(split)
    found: dict[str, dict[str, Any]] = {}
    for label, exceptions in given.items():
        if known and label not in known:
            raise ValueError(f"{split} takes {', '.join(known)}, not {label!r}")
        if unknown := [name for name in exceptions if name not in _MAY_VARY]:
            raise ValueError(f"{split} cannot set {unknown[0]!r}; it can set {', '.join(_MAY_VARY)}")
        if label_key(label) in map(label_key, found):
            raise ValueError(f"{split} has {label!r} twice, in two spellings")
        found[str(label)] = {name: _checked(name, value) for name, value in exceptions.items()}
    return found


# --------------------
# Which assumptions each policy takes.


@dataclass(frozen=True, eq=False)
class Segments:
    """Policies that share assumptions: what is ``assumed`` of each segment, and each policy's ``number``."""

    assumed: list[Assumptions]
    number: np.ndarray

    @classmethod
    def of(cls, book: Policies, assumptions: Assumptions, sex_column: str = "sex") -> Segments:
        number = np.zeros(len(book), np.int64)
        labels: list[dict[str, str]] = [{}]
        for split, name in SPLITS.items():
            named = list(getattr(assumptions, split))
            if not named:
                continue
            given = book.table.get(sex_column if name == "sex" else name, np.full(len(book), ""))
            position = label_positions(named, given)
            # Position 0 is for the policies without an exception.
            used, number = np.unique(number * (len(named) + 1) + position + 1, return_inverse=True)
            earlier, own = np.divmod(used, len(named) + 1)
            labels = [
                labels[i] | ({name: named[j - 1]} if j else {}) for i, j in zip(earlier, own, strict=True)
            ]
        return cls([_for_labels(assumptions, each) for each in labels], number)

    def each(self, name: str) -> np.ndarray:
        """By policy, an assumption that is one number. None is NaN."""
        return np.array([getattr(assumed, name) for assumed in self.assumed], float)[self.number]

    def where(self, holds: list[bool]) -> np.ndarray:
        """By policy, what ``holds`` by segment."""
        return np.array(holds, bool)[self.number]

    def uses(self, name: str) -> np.ndarray:
        """By policy, whether an assumption is ever above 0."""
        return self.where([bool(np.any(getattr(assumed, name))) for assumed in self.assumed])

    def varies(self, name: str) -> np.ndarray:
        """By policy, whether an assumption changes with the policy year."""
        return self.where([np.ptp(getattr(assumed, name) or 0) > 0 for assumed in self.assumed])


def absent_groups(book: Policies, assumptions: Assumptions) -> list[str]:
    """The groups that have exceptions in ``by_group``, and no policy."""
    named = list(assumptions.by_group)
    found = label_positions(named, book.table.get("group", [""]))
    return [label for i, label in enumerate(named) if i not in found]


def _for_labels(assumptions: Assumptions, labels: Mapping[str, str]) -> Assumptions:
    """The assumptions of a policy with this sex, product and group."""
    exceptions: dict[str, Any] = {}
    for name, column in SPLITS.items():
        exceptions |= getattr(assumptions, name).get(labels.get(column), {})
    return replace(assumptions, **exceptions, by_sex={}, by_product={}, by_group={})
