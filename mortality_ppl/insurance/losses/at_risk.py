"""From policies to one year's deaths, benefits and pandemic, as a portfolio for `ecrp`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import ecrp
from mortality_ppl.data.policies import life_numbers
from mortality_ppl.data.survival import survival
from mortality_ppl.insurance.losses.scenarios import Scenario, excess_at, fixed_factors
from mortality_ppl.insurance.valuation.assumptions import Pandemic
from mortality_ppl.insurance.valuation.book import ANNUITY_FACTOR, Valuation
from mortality_ppl.insurance.valuation.payments import first_retained
from mortality_ppl.insurance.valuation.values import Values
from mortality_ppl.notes import Note, Option, keep
from mortality_ppl.projection.base import Projection

# --------------------
# From policies to the deaths that can happen in the coming year, which are `ecrp`'s lives.
#
# Each policy has a *part* for its own life, and one for any spouse. Parts on one person are lost together. If
# they end at different times in the year, that person gives one *entry* for each stretch of it.

# So many of the largest entries get a cell with just their own probability. The others share their nearest
# cell's and make up for it in their count, which is exact for Poisson deaths and close for one death a life.
_OWN_CELLS = 100


class _Entries(NamedTuple):
    """The matrix (entry, part); one ``part`` of each entry; and the length of its ``stretch`` of the year."""

    spread: Any
    part: np.ndarray
    stretch: np.ndarray


@dataclass(frozen=True, eq=False)
class AtRisk:
    """``spread`` (entry, part) turns the parts' mean losses on a death in the year into the entries' losses.

    Entries have a ``cell`` and a ``count``. Those cells are the valuation's ``source`` ones, with their
    probabilities multiplied by ``scale``. ``q`` is the mean probability of each of the valuation's cells.
    """

    values: Values
    q: np.ndarray
    married: np.ndarray
    spread: Any
    cell: np.ndarray
    count: np.ndarray
    source: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, valuation: Valuation, q: np.ndarray) -> AtRisk:
        values = valuation.values
        contracts = values.contracts
        lives = values.lives
        life = life_numbers(valuation.book)
        married = np.flatnonzero(contracts["second_life"])

        # By part: first every policy's own life, and then the spouses.
        policy = np.append(np.arange(len(life)), married)
        person = np.append(life, len(life) + life[married])
        mixing = sparse.vstack([lives.own, lives.spouse[married]], format="csr")[:, : lives.cells]
        entries = _entries(person, _windows(contracts)[policy])

        # By entry: its nearest cell, and its own probability as a ratio to that cell's.
        cell = _main_cells(mixing, q)[entries.part]
        own_q = mixing[entries.part] @ q
        ratio = entries.stretch * np.divide(own_q, q[cell], out=np.ones(len(cell)), where=q[cell] > 0)

        kept = first_retained(contracts) if values.payable.net else 1.0
        amounts = kept * contracts["benefit"] * np.where(contracts["annuity"], ANNUITY_FACTOR, 1)
        sizes = entries.spread @ amounts[policy]
        inexact = np.flatnonzero(np.abs(ratio - 1) > 1e-9)
        largest = inexact[np.argsort(-sizes[inexact], kind="stable")[:_OWN_CELLS]]
        source = np.append(np.arange(lives.cells), cell[largest])
        scale = np.append(np.ones(lives.cells), ratio[largest])
        cell[largest] = lives.cells + np.arange(len(largest))
        ratio[largest] = 1.0
        count = values.count[policy[entries.part]] * ratio
        return cls(values, q, married, entries.spread, cell, count, source, scale)

    def part_losses(self, curves: np.ndarray) -> np.ndarray:
        """(set, part): the derivative of each policy's value by the first year's q of the part's life.

        The ``curves`` are given that the year is survived. What both deaths of a couple in one year do
        beyond the sum of each alone counts only in the mean.
        """
        lives = self.values.lives
        legs = self.values.after_today(curves)
        own_q = lives.own[:, : lives.cells] @ self.q
        spouse_q = lives.spouse[:, : lives.cells] @ self.q
        on_own_death = (1 - spouse_q) * legs.both - legs.own
        on_spouse_death = (1 - own_q) * legs.both - legs.spouse
        return np.hstack([on_own_death, on_spouse_death[:, self.married]])

    def losses(self, part_losses: np.ndarray) -> np.ndarray:
        """(set, entry)."""
        return np.ascontiguousarray((self.spread @ part_losses.T).T)

    def parameters(self, given: dict[str, Any]) -> dict[str, Any]:
        """For the entries' cells, from those of the valuation's."""
        intensity = np.minimum(given["intensity"][:, self.source] * self.scale, 1.0)
        return given | {"intensity": intensity, "weights": given["weights"][:, self.source]}

    def by_cell(self, losses: np.ndarray) -> np.ndarray:
        """(set, cell): the sums of the losses of all lives."""
        return np.array([np.bincount(self.cell, self.count * row, len(self.source)) for row in losses])

    def to_policies(self, by_entry: np.ndarray, part_losses: np.ndarray) -> np.ndarray:
        """Share an amount for each entry among the policies, by their parts of its loss."""
        policies = len(self.values.count)
        losses = self.spread @ part_losses
        per_unit_of_loss = np.divide(by_entry, losses, out=np.zeros(len(losses)), where=losses != 0)
        by_part = part_losses * (per_unit_of_loss @ self.spread)
        return by_part[:policies] + np.bincount(self.married, by_part[policies:], policies)


def _windows(contracts: np.ndarray) -> np.ndarray:
    """The part of the coming year in which a death matters to each policy; all of it if there is none."""
    opens = np.where(contracts["annuity"], 0.0, np.minimum(contracts["start"], 1))
    window = np.minimum(contracts["end"], 1) - opens
    return np.where(window > 0, window, 1.0)


def _main_cells(mixing: Any, q: np.ndarray) -> np.ndarray:
    """For each row, the cell that gives most of its probability."""
    rows = np.repeat(np.arange(mixing.shape[0]), np.diff(mixing.indptr))
    largest_first = np.lexsort((-mixing.data * q[mixing.indices], rows))
    return mixing.indices[largest_first[mixing.indptr[:-1]]].astype(np.int64)


def _entries(person: np.ndarray, window: np.ndarray) -> _Entries:
    """One entry for each distinct window of a person. It holds the parts whose windows last that long."""
    parts = pd.DataFrame({"person": person, "window": window, "part": np.arange(len(person))})
    entries = parts.drop_duplicates(["person", "window"]).sort_values(["person", "window"], ignore_index=True)
    earlier = entries["window"].shift(fill_value=0.0).where(entries["person"].duplicated(), 0.0)
    links = entries.drop(columns="part").reset_index().merge(parts, on="person", suffixes=("_ends", ""))
    links = links[links["window"] >= links["window_ends"]]
    places = (links["index"], links["part"])
    spread = sparse.csr_array((1 / links["window"], places), (len(entries), len(parts)))
    return _Entries(spread, entries["part"].to_numpy(), (entries["window"] - earlier).to_numpy())


# --------------------
# One year's benefits of a book, as a portfolio for `ecrp`.


@dataclass(frozen=True, eq=False)
class Risk:
    """What is valued, and under which scenario."""

    valuation: Valuation
    scenario: Scenario | None

    @property
    def year(self) -> int:
        return self.valuation.moment.year

    def parameters(self, fit: Projection) -> dict[str, Any]:
        """By draw: each cell's q as its intensity, its weights of the causes, and the factors' variances."""
        lives = self.valuation.values.lives
        q = self.valuation.probabilities(fit)[..., 0]
        weights = lives.weights(fit, self.year)
        variances = fit.variances().values.reshape(fit.draws, -1)
        if self.scenario is not None:
            # A fixed factor has no variance, and the excess is one more cause without a factor.
            factors = fixed_factors(self.scenario, fit, self.year)
            known_causes = q[..., None] * weights * np.nan_to_num(factors, nan=1.0)[:, None]
            excess = np.broadcast_to(excess_at(self.scenario, lives.age), q.shape)
            by_cause = np.dstack([known_causes, excess + 1e-300])
            q = np.minimum(by_cause.sum(axis=-1), 1.0)
            weights = by_cause / by_cause.sum(axis=-1, keepdims=True)
            variances = np.column_stack([variances * np.isnan(factors), np.zeros(len(q))])
        return {"intensity": q, "weights": weights, "variances": variances}


@dataclass(frozen=True, eq=False)
class Benefits:
    """The year's benefits are ``shift``, which is paid if nobody dies, plus each dead entry's ``loss``.

    A cell whose death is ``certain`` holds no risk, so its benefits are in the shift. ``by_cell`` sums the
    losses of each cell's lives.
    """

    at_risk: AtRisk
    certain: np.ndarray
    loss: np.ndarray
    by_cell: np.ndarray
    shift: float

    @classmethod
    def of(cls, valuation: Valuation, intensity: np.ndarray) -> Benefits:
        """``intensity`` is the year's q, as (draw, cell)."""
        values = valuation.values
        certain = (intensity >= 1).all(axis=0)
        q = np.where(certain, 0.0, intensity.mean(axis=0))
        at_risk = AtRisk.of(valuation, q)
        without_chance_deaths = values.curves_of(_one_year_curves(certain.astype(float)))
        losses = at_risk.losses(at_risk.part_losses(without_chance_deaths))
        by_cell = at_risk.by_cell(losses)[0]
        mean = values.totals(_one_year_curves(q + certain)).item()
        shift = mean - by_cell @ (q[at_risk.source] * at_risk.scale)
        return cls(at_risk, certain, _tidy(losses[0]), by_cell, _tidy(np.array([shift]), abs(mean)).item())

    def for_entries(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """`Risk.parameters` for the entries' cells, without the deaths that are certain."""
        uncertain = np.where(self.certain, 0.0, parameters["intensity"])
        return self.at_risk.parameters(parameters | {"intensity": uncertain})

    def portfolio(self, parameters: dict[str, Any]) -> ecrp.PortfolioDraws:
        return ecrp.PortfolioDraws(
            **self.for_entries(parameters),
            cell=self.at_risk.cell,
            count=self.at_risk.count,
            loss=self.loss,
            shift=self.shift,
        )


def _one_year_curves(q: np.ndarray) -> np.ndarray:
    """One draw's survival curves, (1, cell, 2), from q by cell."""
    return survival(q[None, :, None])


def _tidy(amounts: np.ndarray, scale: float = 0.0) -> np.ndarray:
    """Whole amounts without the noise of their sums, so that `ecrp` finds the grid that needs no rounding."""
    whole = np.rint(amounts)
    return np.where(np.abs(amounts - whole) <= 1e-12 * np.maximum(np.abs(amounts), scale), whole, amounts)


# --------------------
# The next pandemic's place in a year's losses.

_SEVERITIES = 200
_GOLDEN = (5**0.5 - 1) / 2


def _chosen_pandemic(given: Pandemic | bool | None, fit: Projection) -> Pandemic | None:
    """None leaves it to the fit: one whose future wanders has a pandemic, and the paper's curve has none."""
    if not isinstance(given, Pandemic | bool | None):
        raise TypeError(f"pandemic must be True, False or a Pandemic, not {given!r}")
    if given is False or (given is None and not fit.stochastic):
        return None
    pandemic = given if isinstance(given, Pandemic) else Pandemic()
    if not pandemic.frequency:
        return None
    text = (
        f"The next pandemic is included: a chance of {100 * pandemic.frequency:g}% in the year, and on "
        f"average {100 * pandemic.relative:g}% more deaths and "
        f"{1000 * pandemic.absolute:g} more in a thousand lives."
    )
    keep([Note(text, "Leave it out with", Option("pandemic", False), ".", caution=False)])
    return pandemic


@dataclass(frozen=True)
class Outbreaks:
    """The pandemic years that stand beside ``draws`` ordinary ones.

    Each takes one of the ordinary draws and the mean severity of one of many equally likely slices. So
    the pandemic has exactly its own probability and mean, however few the draws are.
    """

    pandemic: Pandemic
    draws: int

    @classmethod
    def of(cls, given: Pandemic | bool | None, fit: Projection) -> Outbreaks | None:
        """For a public function's option ``pandemic``; None if there is no pandemic."""
        pandemic = _chosen_pandemic(given, fit)
        return None if pandemic is None else cls(pandemic, fit.draws)

    @property
    def rows(self) -> np.ndarray:
        """The draw behind each, spread evenly and with no relation to the severity."""
        return (np.arange(_SEVERITIES) * _GOLDEN % 1 * self.draws).astype(int)

    def struck(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Their intensity (q), weights and variances, from those of the ordinary draws."""
        # Each slice lies between two probabilities p of a worse one, and ∫ s dp = p (1 − log p).
        worse = np.linspace(1, 1e-300, _SEVERITIES + 1)
        severity = -_SEVERITIES * np.diff(worse * (1 - np.log(worse)))[:, None]
        own = {name: values[self.rows] for name, values in parameters.items()}
        surviving = (1 - own["intensity"]) ** (1 + severity * self.pandemic.relative)
        return own | {"intensity": 1 - surviving * np.exp(-severity * self.pandemic.absolute)}

    def with_ordinary(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """The ordinary draws and then these."""
        struck = self.struck(parameters)
        return {name: np.concatenate([parameters[name], struck[name]]) for name in struck}

    @property
    def chances(self) -> np.ndarray:
        """The probability of each draw of `with_ordinary`."""
        frequency = self.pandemic.frequency
        ordinary = np.full(self.draws, (1 - frequency) / self.draws)
        return np.append(ordinary, np.full(_SEVERITIES, frequency / _SEVERITIES))
