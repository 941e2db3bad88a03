"""Assumptions as plain values, to and from TOML."""

from __future__ import annotations

import json
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from mortality_ppl.common.files import Kind, atomic_write
from mortality_ppl.errors import DataError
from mortality_ppl.insurance.valuation.discount import Curve

_OF_A_CURVE = ("rate_unit", "currency", "date", "adjustment")
_ORIGINAL_TERMS = "original terms"
_AS_ESCALATION = "escalation"
# TOML has no None, which an exception needs in order to undo a general assumption.
_WORDS_FOR_NONE = {
    "reinsurance_rate": _ORIGINAL_TERMS,
    "revaluation": _AS_ESCALATION,
    "surrender_value": "reserve",
}


def in_percent(discount: Any) -> float | None:
    """The flat rate of a text such as "12%"."""
    found = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)) ?%", discount) if isinstance(discount, str) else None
    return float(found[1]) / 100 if found else None


def rates_and_facts(curve: Mapping[Any, Any] | pd.Series) -> tuple[dict[Any, Any], dict[str, Any]]:
    """Its rates, and what `read_curve` knew beside them. A file of assumptions holds both in one table."""
    given = dict(curve.items()) | {
        name: x for name, x in getattr(curve, "attrs", {}).items() if name in _OF_A_CURVE
    }
    facts = {name: given.pop(name) for name in _OF_A_CURVE if name in given}
    if "adjustment" in facts:
        facts["adjustment"] = _by_maturity(facts["adjustment"])
    if "date" in facts:
        facts["date"] = str(facts["date"])
    return given, facts


def _by_maturity(rates: Any) -> dict[Any, Any]:
    return {float(str(maturity)): float(rate) for maturity, rate in dict(rates).items()}


def plain_discount(discount: Any) -> Any:
    """A rate, a file's name, a list of rates, or rates by maturity; or a table's columns."""
    if isinstance(discount, Curve):
        by_maturity = dict(zip(discount.maturities, discount.rates, strict=True))
        discount = discount.rates[0] if discount.flat else by_maturity
    if in_percent(discount) is not None:
        return discount
    if isinstance(discount, str | os.PathLike):
        return os.path.abspath(discount)
    if isinstance(discount, Real):
        return float(discount)
    if isinstance(discount, pd.DataFrame):
        return discount.to_dict("list")
    if isinstance(discount, Mapping | pd.Series):
        rates, facts = rates_and_facts(discount)
        return _by_maturity(rates) | facts
    return [float(rate) for rate in discount]


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        given = _with_none(tomllib.loads(Path(path).read_text(encoding="utf-8-sig")))
    except (OSError, UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise DataError(f"{path} cannot be read as a TOML file of assumptions: {error}.") from error
    discount = given.get("discount")
    if isinstance(discount, str) and in_percent(discount) is None:
        given["discount"] = Path(path).parent / discount
    elif isinstance(discount, dict):
        try:
            given["discount"] = plain_discount(discount)
        except (TypeError, ValueError) as error:
            raise DataError(f'{path}: give the discount by maturity, as in "0.5" = 0.02.') from error
    return given


def write_toml(values: Mapping[str, Any], path: str | os.PathLike[str], names: Collection[str]) -> None:
    """It replaces only a file that holds nothing but assumptions, which have these ``names``."""

    def holds_assumptions(old: Path) -> bool:
        try:
            return set(read_toml(old)) <= set(names)
        except DataError:
            return False

    values = dict(values)
    discount = values.get("discount")
    if isinstance(discount, str) and in_percent(discount) is None:
        values["discount"] = Path(os.path.relpath(discount, Path(path).absolute().parent)).as_posix()
    elif isinstance(discount, dict) and any(isinstance(each, list) for each in discount.values()):
        raise TypeError("to write a table of interest rates, give the discount as read_curve(table)")
    with atomic_write(path, Kind("a file of assumptions", holds_assumptions)) as temporary:
        temporary.write_text("\n".join(_lines(values, "")).lstrip() + "\n", encoding="utf-8")


def _with_none(table: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, dict):
            found[name] = _with_none(value)
        else:
            found[name] = None if value == _WORDS_FOR_NONE.get(name) else value
    return found


def _lines(table: Mapping[Any, Any], heading: str) -> list[str]:
    """JSON writes numbers, texts and lists just as TOML does."""
    lines = []
    for name, value in table.items():
        if not isinstance(value, dict):
            written = _WORDS_FOR_NONE[name] if value is None else value
            lines.append(f"{_key(name)} = {json.dumps(written, ensure_ascii=False)}")
    if heading and (lines or not table):
        lines = ["", f"[{heading}]", *lines]
    for name, value in table.items():
        if isinstance(value, dict):
            lines += _lines(value, f"{heading}.{_key(name)}" if heading else _key(name))
    return lines


def _key(name: Any) -> str:
    text = str(name).removesuffix(".0") if isinstance(name, float) else str(name)
    return text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else json.dumps(text, ensure_ascii=False)
