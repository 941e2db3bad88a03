"""The result of fitting several populations together."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from mortality_ppl.common.display import as_html, marked
from mortality_ppl.common.verdict import Convergence
from mortality_ppl.notes import Note, is_caution, notes_of
from mortality_ppl.projection.base import Projection
from mortality_ppl.projection.populations import Total


class JointFit(dict[str, Any]):
    """An ordinary fit for each population, by name.

    A draw of one goes with the same draw of every other, in the future too. So any gap, ranking or sum that
    is taken draw by draw has its true interval.

    Attributes
    ----------
    model
        What was fitted.
    """

    def __init__(self, fits: Mapping[str, Projection], model: Any) -> None:
        super().__init__(fits)
        self.model = model

    def __missing__(self, name: object) -> Projection:
        if str(name) in self:  # a name that was a number
            return self[str(name)]
        raise KeyError(f"there is no population {name!r}; choose from {list(self)}")

    @property
    def convergence(self) -> Convergence:
        """The verdict, which is the same for all."""
        return self._first.convergence

    @property
    def draws(self) -> int:
        return self._first.draws

    @property
    def notes(self) -> tuple[str, ...]:
        """Those of all the populations, and then each one's own, under its name."""
        each = {name: notes_of(fit) for name, fit in self.items()}
        common = set.intersection(*map(set, each.values()))
        own = [
            Note(f"{name}:", text, caution=is_caution(text))
            for name, notes in each.items()
            for text in notes
            if text not in common
        ]
        return (*(text for text in notes_of(self._first) if text in common), *own)

    @property
    def total(self) -> Projection:
        """All the populations as one, weighted by their exposure. It forecasts and values like any fit."""
        return Total.of(self)

    def thin(self, draws: int) -> JointFit:
        """The same draws of every population, about ``draws`` in all."""
        return self._each(lambda fit: fit.thin(draws))

    def with_long_term_rate(self, rate: Any, **options: Any) -> JointFit:
        """`Fit.with_long_term_rate` for every population."""
        if not all(hasattr(fit, "with_long_term_rate") for fit in self.values()):
            raise ValueError(f"a {type(self.model).__name__} takes no long-term rate")
        steered = self._each(lambda fit: fit.with_long_term_rate(rate, **options))
        if hasattr(self.model, "trend"):
            trend = next(iter(steered.values())).model.trend
            view = {name: x for name, x in vars(trend).items() if name.startswith("long_term")}
            steered.model = replace(self.model, trend=replace(self.model.trend, **view))
        return steered

    def save(self, path: str | os.PathLike[str], *, data: bool | None = None, force: bool = False) -> None:
        """Write one NetCDF file that `load` reads. The options are those of `Fit.save`."""
        from mortality_ppl.storage.fits import save

        save(self, path, data, force)

    @property
    def _first(self) -> Projection:
        return next(iter(self.values()))

    def _each(self, change: Callable[[Any], Projection]) -> JointFit:
        return JointFit({name: change(fit) for name, fit in self.items()}, self.model)

    def __repr__(self) -> str:
        heading = f"{type(self.model).__name__} of {', '.join(self)} ({self.draws:,} draws)"
        simulated = any(fit.data.simulated for fit in self.values())
        notes = [text for text in self.notes if text != self.convergence.note]
        return "\n".join([marked(heading, simulated, True), str(self.convergence), *notes])

    def _repr_html_(self) -> str:
        return as_html(repr(self), converged=self.convergence.converged)
