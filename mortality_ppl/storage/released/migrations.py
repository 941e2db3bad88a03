"""What formats 1 to 3 saved as JSON, rewritten as today's format would hold it."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from mortality_ppl.model.trend import Trend
from mortality_ppl.storage.released.format_2 import ReferenceTrend2, StochasticTrend1, StochasticTrend2
from mortality_ppl.storage.released.format_3 import MemberTrend3, StochasticTrend3

type Json = dict[str, Any]

_STOCHASTIC = {1: StochasticTrend1, 2: StochasticTrend2, 3: StochasticTrend3}
TRENDS = (*_STOCHASTIC.values(), MemberTrend3, ReferenceTrend2)
_ALWAYS_SAVED = {"shocks", "persistence", "length", "cohort_sd"}
_FORMAT_1_LACKS = {"revision": 1, "excess_years": [], "fading": 0.6, "reversion": 1.0, "coding_changes": []}


def options(saved: Json, version: int, has_reference: bool) -> Json:
    """A model's encoded options. ``has_reference`` says whether a population's fit is saved beside them."""
    if version > 3 or "trend" not in saved:
        return saved
    saved = saved | {"trend": _trend(saved["trend"], version, has_reference)}
    if saved.get("weight_trend", {}).get("name") == "DefaultWeightTrend":
        saved["weight_trend"] = None
    return saved


def note_parts(saved: list[Any] | str) -> list[Any]:
    """In place of a note's parts, older files hold its finished wording for the command line."""
    return [saved] if isinstance(saved, str) else saved


def _trend(saved: Json, version: int, has_reference: bool) -> Json:
    given = saved["fields"]
    # By its fields, since a user's subclass of `StochasticTrend` had the same model under another name.
    if given.keys() >= _ALWAYS_SAVED and (version == 1 or "revision" in given):
        given = _FORMAT_1_LACKS | given
        return _as(MemberTrend3 if saved["name"] == "MemberTrend" else _STOCHASTIC[given["revision"]], given)
    if (saved["module"], saved["name"]) != ("mortality_ppl", "ReferenceTrend"):
        return saved
    if not has_reference and given.get("life_table") is None:
        return _as(ReferenceTrend2, given)
    return saved | {"fields": {key: x for key, x in given.items() if key not in ("held", "ahead", "signals")}}


def _as(kind: type[Trend], given: Json) -> Json:
    kept = {field.name: given[field.name] for field in fields(kind) if field.name in given}
    return {"type": "Trend", "module": "mortality_ppl", "name": kind.__name__, "fields": kept}
