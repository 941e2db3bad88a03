"""A program written against a release keeps working. Each JSON file here is one release; never edit it."""

import json
from pathlib import Path

import pytest

from tests.promises.surface import surface

# Defaults that gave wrong results, which is no break to correct.
CLOSED = ("life_expectancy", "life_table", "best_estimate", "solvency_capital")
STOCHASTIC = {
    "mortality_ppl.AdditiveModel changed the default of trend",
    "mortality_ppl.StochasticTrend changed the default of cohort_sd",
    "$ fit changed the default of --trend",
}
PERIOD = {f"mortality_ppl.{name} changed the default of basis" for name in CLOSED[:2]}
PRIVATE = "mortality_ppl.Fit.save changed the default of data"
NO_SCR = {
    "mortality_ppl.Capital lost scr",
    "mortality_ppl.Capital now needs value_at_risk",
}  # its constructor
CORRECTED = {
    "893368f": {
        *PERIOD,
        *STOCHASTIC,
        *NO_SCR,
        PRIVATE,
        "mortality_ppl.StochasticTrend changed the default of persistence",
        *(f"mortality_ppl.{name} changed the default of closure" for name in CLOSED),
        "$ scr changed the default of --closure",
    },
    "78a00b5": {
        *PERIOD,
        *STOCHASTIC,
        *NO_SCR,
        PRIVATE,
        "mortality_ppl.read_lives changed the default of by",
        "mortality_ppl.read_who changed the default of covid",
        "LeeCarter.sample().save changed the default of data",
        *(f"$ {name} changed the default of --covid" for name in ("check", "fit", "experience", "backtest")),
        "mortality_ppl.StochasticTrend changed the default of revision",
        *(f"$ {name} changed the default of --basis" for name in ("life-table", "life-expectancy")),
    },
}


def breaks(released, current):
    found = [f"{name} is gone" for name in released if name not in current]
    for name in released.keys() & current.keys():
        before, now = ({row[0]: row[1:] for row in rows[name]} for rows in (released, current))
        for position, (argument, (kind, default)) in enumerate(before.items()):
            if argument not in now:
                found.append(f"{name} lost {argument}")
            elif kind.startswith("POSITIONAL") and (
                list(now).index(argument) != position or now[argument][0] != kind
            ):
                found.append(f"{name} moved {argument}")
            elif default != "required" and now[argument][1] != default:
                found.append(f"{name} changed the default of {argument}")
        found += [
            f"{name} now needs {argument}"
            for argument, (kind, default) in now.items()
            if argument not in before and default == "required" and not kind.startswith("VAR")
        ]
    return found


@pytest.mark.parametrize("release", sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def test_every_released_name_argument_and_flag_is_there(release):
    assert set(breaks(json.loads(release.read_text()), surface())) == CORRECTED[release.stem]


FIRST, SECOND = ["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        ({}, "f is gone"),
        ({"f": [FIRST]}, "f lost b"),
        ({"f": [SECOND, FIRST]}, "f moved a"),
        ({"f": [FIRST, [*SECOND[:2], "2"]]}, "f changed the default of b"),
        ({"f": [FIRST, SECOND, ["c", "KEYWORD_ONLY", "required"]]}, "f now needs c"),
    ],
)
def test_each_kind_of_break_is_seen(current, expected):
    assert expected in breaks({"f": [FIRST, SECOND]}, current)
