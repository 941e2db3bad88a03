"""The model's variables in words, for readers who did not make the fit."""

from __future__ import annotations

import re

import xarray as xr

_RATE = {
    "alpha": "level of mortality",
    "beta": "yearly change",
    "zeta": "year of the fastest change",
    "eta": "slowing of the change",
    "gamma": "cohort effect",
    "gamma_contrasts": "cohort effect",
    "drift": "lasting yearly change",
    "drift_shape": "lasting change by age",
    "gap_drift": "fading change from before the data",
    "path": "random walk of the trend",
    "level_sd": "size of the trend's yearly steps",
    "slope_sd": "size of the trend's changes of pace",
    "broad_path": "random walk of a broad shape by age",
    "narrow_path": "random walk of a narrow shape by age",
    "sex_gap_path": "random walk of the gap between the sexes",
    "ripple": "ripple over the ages",
    "ripple_level_sd": "size of the ripples' steps",
    "ripple_slope_sd": "size of the ripples' changes of pace",
    "cohort_steps": "cohort effect",
    "cohort_gap_steps": "cohort effect between the sexes",
    "excess": "pandemic excess",
    "excess_sd": "size of the pandemic's excess",
    "common_year": "good or bad year",
    "common_sd": "size of good and bad years",
    "tilt_year": "year's effect by age",
    "tilt_sd": "size of a year's effect by age",
    "future": "seed of the draw's future",
    "rate": "death rate",
}
_CAUSES = {
    "lambda": "cause's good or bad year",
    "sigma": "size of a cause's good and bad years",
    "variance": "variance of a cause's good and bad years",
    "u": "level of a share",
    "v": "yearly change of a share",
    "phi": "year of a share's fastest change",
    "psi": "slowing of a share's change",
    "share": "share of deaths",
    "cause_rate": "death rate of a cause",
    "share_drift": "fading change of a share",
    "share_path": "random walk of a share",
    "share_shape_path": "random walk of a share by age",
    "share_level_sd": "size of a share's yearly steps",
    "share_slope_sd": "size of a share's changes of pace",
    "share_shape_sd": "size of a share's steps by age",
    "share_shape_pool": "scale of all shares' steps by age",
    "share_cohort": "cohort effect of a share",
    "share_level_pool": "scale of all shares' steps",
    "share_slope_pool": "scale of all shares' changes of pace",
    "share_excess": "pandemic's effect on a share",
    "share_excess_sd": "size of the pandemic's effect on a share",
    "share_step": "step of a share at a new coding",
    "share_year": "good or bad year of a share",
    "share_sd": "size of the shares' good and bad years",
}
_GAPS = {
    "lasting_gap": "lasting gap",
    "rough_gap": "lasting gap at one age",
    "slow_gap": "slowly closing gap",
    "quick_gap": "quickly closing gap",
    "own_path": "own random walk",
    "own_cohort": "own cohort effect",
    "own_excess": "own pandemic excess",
    "share_lasting_gap": "lasting gap of a share",
    "share_rough_gap": "lasting gap of a share at one age",
    "share_slow_gap": "slowly closing gap of a share",
    "share_quick_gap": "quickly closing gap of a share",
}
_OWN_YEARS = {
    "own": "own good or bad year",
    "own_tilt": "own year's effect by age",
    "own_share": "own good or bad year of a share",
}
_PORTFOLIO = {
    "level": "level against the reference",
    "shape": "shape against the reference",
    "reference": "doubt of the reference's rates",
}
_WORDS = {
    **_RATE,
    **_CAUSES,
    **_PORTFOLIO,
    **_GAPS,
    **{f"own_{name}_path": f"own {_RATE[f'{name}_path']}" for name in ("broad", "narrow", "sex_gap")},
    **{f"{name}_year": words for name, words in _OWN_YEARS.items()},
    **{f"{name}_sd": f"size of the {words}" for name, words in (_GAPS | _OWN_YEARS).items()},
}
_OUTCOME_DIMS = ("year", "sex", "age", "cause")
_BEFORE_A_LABEL = {"age": "age", "birth": "born in", "cohort": "born in", "sex_and_age": "group"}
_NAME = re.compile(r"\b([a-z]\w*)\[([^\[\]]*)\]|\b([a-z]+(?:_[a-z]+)+)\b")


def name_in_words(name: str) -> str:
    """A user's own variable keeps its name."""
    return _capital(_WORDS[name]) if name in _WORDS else name


def in_words(label: str, posterior: xr.Dataset) -> str:
    """Such as "Random walk of a share (neoplasms, wave 10)", from "share_path[neoplasms, 10]"."""
    name, _, labels = label.removesuffix("]").partition("[")
    return name_in_words(name) + _place(name, labels, posterior)


def text_in_words(text: str, posterior: xr.Dataset) -> str:
    """The text, with words for each variable that it names."""

    def replace(found: re.Match[str]) -> str:
        name = found[1] or found[3]
        return f"the {_WORDS[name]}{_place(name, found[2], posterior)}" if name in _WORDS else found[0]

    return _NAME.sub(replace, text)


def _place(name: str, labels: str | None, posterior: xr.Dataset) -> str:
    if not labels:
        return ""
    parts = labels.split(", ")
    dims = posterior[name].dims[2:] if name in posterior else _OUTCOME_DIMS[: len(parts)]
    # A population's name may come first, and a name may hold a comma. Both are left as they are.
    if len(parts) < len(dims):
        return f" ({labels})"
    extra = len(parts) - len(dims)
    named = [_label(str(dim), part) for dim, part in zip(dims, parts[extra:], strict=True)]
    return f" ({', '.join([*parts[:extra], *named])})"


def _label(dim: str, label: str) -> str:
    if not label.isdigit():
        return label
    kind = dim.rpartition("_")[2]
    if kind in ("wave", "knot", "pattern", "shape", "component"):
        return f"{kind} {label}"
    return f"{_BEFORE_A_LABEL.get(dim, '')} {label}".strip()


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
