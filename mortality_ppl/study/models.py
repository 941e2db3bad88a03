"""Which model to fit, with which options: the one description that commands and study files share.

The command line's help lists the kinds, so a model's code is imported only when one is made.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import mortality_ppl as mp

if TYPE_CHECKING:
    from mortality_ppl.data.mortality import MortalityData

# Each classic kind's class, and the options that its name stands for.
_CLASSIC: dict[str, tuple[str, dict[str, str]]] = {
    "lee-carter": ("LeeCarter", {}),
    "lee-carter-poisson": ("LeeCarter", {"method": "poisson"}),
    **{form: ("AgePeriodCohort", {"form": form}) for form in ("apc", "cbd", "m7", "plat", "rh")},
    "li-lee": ("LiLee", {}),
}
_OBSERVED = "-observed"

KINDS = ("stochastic", "arctan", "coherent", *(kind + end for kind in _CLASSIC for end in ("", _OBSERVED)))
JOINT_KINDS = ("coherent", "li-lee", "li-lee-observed")
STACK = "stack"


@dataclass(frozen=True)
class ModelSpec:
    """A model without its data.

    ``kind`` is one of `KINDS`, or a `STACK` of ``members``. None is `AdditiveModel`, with the trend that its
    options choose. The ``options`` are those of the model or of its trend, and ``all_causes``.
    """

    kind: str | None
    options: Mapping[str, Any] = field(default_factory=dict)
    members: Mapping[str, ModelSpec] = field(default_factory=dict)

    @property
    def is_classic(self) -> bool:
        return str(self.kind).removesuffix(_OBSERVED) in _CLASSIC

    @property
    def is_joint(self) -> bool:
        return self.kind in JOINT_KINDS

    def model_of(self, data: MortalityData | Mapping[str, MortalityData]) -> Any:
        """The model of one population, or of several by name. One that is not joint fits each by itself."""
        options = dict(self.options)
        if options.pop("all_causes", False):
            data = _all_causes(data)
        if isinstance(data, Mapping) and not self.is_joint:
            from mortality_ppl.data.populations import on_one_grid
            from mortality_ppl.study.separate import Separately

            return Separately(on_one_grid(data), self.model_of(next(iter(data.values()))))
        return self._made(data, options)

    def _made(self, data: Any, options: dict[str, Any]) -> Any:
        if self.kind == STACK:
            return mp.Stack(
                data, models={name: x.model_of(data) for name, x in self.members.items()}, **options
            )
        if self.kind and self.is_classic:
            name, named = _CLASSIC[self.kind.removesuffix(_OBSERVED)]
            jump_off = {"jump_off": "observed"} if self.kind.endswith(_OBSERVED) else {}
            return getattr(mp, name)(data, **named | jump_off | options)
        family = mp.ArctanTrend if self.kind == "arctan" else mp.StochasticTrend
        of_trend = {each.name: options.pop(each.name) for each in fields(family) if each.name in options}
        trend: dict[str, Any] = {"trend": family(**of_trend)} if self.kind or of_trend else {}
        return (mp.CoherentModel if self.is_joint else mp.AdditiveModel)(data, **trend, **options)


def _all_causes(
    data: MortalityData | Mapping[str, MortalityData],
) -> MortalityData | dict[str, MortalityData]:
    if isinstance(data, Mapping):
        return {name: each.merge_causes() for name, each in data.items()}
    return data.merge_causes()
