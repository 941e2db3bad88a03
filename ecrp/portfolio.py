"""What is at risk: lives, their intensities, their losses and the factors that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecrp._book import Book, Losses, Parameters, fix, parse_scenarios, parse_shift, parse_sign, parse_weights
from ecrp._checks import Events, Floats, non_negative, one_of, positions


@dataclass(frozen=True, eq=False)
class RiskGroup:
    """Lives that can die together. Each such event costs the sum of the members' losses.

    Parameters
    ----------
    members
        Positions along the life dim. Their own intensities still apply, to dying alone.
    intensity
        The expected number of joint events.
    weights : (factor,)
        Needed where the portfolio has more than one factor.

    Examples
    --------
    >>> couple = ecrp.RiskGroup(members=[0, 1], intensity=0.001)
    >>> ecrp.Portfolio(intensity=[0.01, 0.02], loss=[100, 200], groups=[couple]).groups[0].members
    [0, 1]
    """

    members: Sequence[int]
    intensity: float
    weights: ArrayLike | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """Lives or obligors whose events are Poisson given independent gamma factors.

    It totals S = shift + sign × Σᵢ (the losses of life i's Nᵢ events), with Nᵢ | Λ ~ Poisson(mᵢ Σₖ wᵢₖ Λₖ),
    E[Λₖ] = 1 and Var[Λₖ] = σₖ². `dataclasses.replace` gives a changed copy.

    Parameters
    ----------
    intensity : (life,)
        mᵢ, the expected number of events in the period.
    loss : one for all, (life,) or (life, factor)
        The money lost at each event, of either sign. Each entry is a number, a `LossTable` or a SciPy
        distribution. With a factor dim, the loss depends on the cause of the event.
    weights : (life, factor), optional
        wᵢₖ, summing to one for each life. Without them all risk is idiosyncratic.
    variances : (factor,), optional
        σₖ², not σₖ. A factor of variance 0 is idiosyncratic.
    shift : a number or (life,)
        Money added to the total: one amount for the whole book, or each life's own.
    sign : {1, −1}
        Annuity payments are ``shift=payments, loss=payments, sign=-1``.
    fixed
        Factors held at a value, by position: ``{2: 0.8}``.
    groups
        Lives that can die together.
    loadings : (cause, factor) or (scenario, cause, factor)
        Makes each cause's intensity a non-negative mix of the factors, with mean 1. `weights` and `loss`
        then run over the causes.
    probabilities : (scenario,)
        Of the dependence scenarios, one of which holds. They can make causes negatively correlated.

    Examples
    --------
    >>> ecrp.Portfolio([0.02, 0.05], loss=[100, 40], weights=[[0.7, 0.3], [0.5, 0.5]], variances=[0, 0.25])
    Portfolio(2 lives, 0.07 expected events, 1 common factors)
    """

    intensity: Any
    loss: Any
    weights: Any = None
    variances: Any = None
    _: KW_ONLY
    shift: Any = 0.0
    sign: int = 1
    fixed: Mapping[int, float] | None = None
    groups: Sequence[RiskGroup] = ()
    loadings: ArrayLike | None = None
    probabilities: ArrayLike | None = None
    _book: Book = field(init=False)

    def __post_init__(self) -> None:
        intensity = non_negative("intensity", self.intensity, life=None)
        lives = len(intensity)
        weights = parse_weights(self.weights, self.variances, life=lives)
        loadings, probabilities = parse_scenarios(self.loadings, self.probabilities, weights.shape[-1])
        given = 0.0 if self.variances is None else self.variances
        variances = non_negative("variances", given, factor=loadings.shape[-1])
        vars(self).update(
            intensity=intensity, weights=weights, variances=variances, groups=tuple(self.groups)
        )
        members = tuple(_members(i, group, lives) for i, group in enumerate(self.groups))
        if members:
            joint = non_negative(
                "the groups' intensity", [group.intensity for group in self.groups], group=None
            )
            intensity = np.append(intensity, joint)
            weights = np.vstack([weights, _group_weights(self.groups, weights.shape[-1])])
        parameters = Parameters(intensity[None], weights[None], variances[None], loadings, probabilities)
        if callable(self.shift):
            raise ValueError("shift is a function: give amounts, or use PortfolioDraws")
        _assemble(self, parameters, np.arange(lives), np.ones(lives), members)

    def __repr__(self) -> str:
        return _describe(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PortfolioDraws:
    """One book under many equally likely sets of parameters, such as posterior draws.

    Lives that share their parameters (one sex and age, or one rating) share a cell, so no array has both a
    life and a draw dim. Each draw is the model of `Portfolio`.

    Parameters
    ----------
    intensity : (draw, cell)
        The expected number of events of one life in the cell.
    weights : (draw, cell, factor), optional
        Each factor's share of the intensity.
    variances : (draw, factor), optional
        Those of the factors.
    cell : (life,) of int
        Each life's position along the cell dim, from 0.
    loss, shift
        As for `Portfolio`; or, where they depend on the draw, a function from the draw's number to that.
    count : (life,), optional
        How many identical lives each entry stands for; one by default.
    sign, fixed, loadings, probabilities
        As for `Portfolio`.

    Examples
    --------
    >>> ecrp.PortfolioDraws(intensity=[[0.01], [0.03]], cell=[0], loss=[100], count=[1000])
    PortfolioDraws(1,000 lives, 20 expected events, 0 common factors, 2 draws)
    """

    intensity: Any
    cell: Any
    loss: Any
    weights: Any = None
    variances: Any = None
    count: Any = None
    shift: Any = 0.0
    sign: int = 1
    fixed: Mapping[int, float] | None = None
    loadings: ArrayLike | None = None
    probabilities: ArrayLike | None = None
    _book: Book = field(init=False)

    def __post_init__(self) -> None:
        intensity = non_negative("intensity", self.intensity, draw=None, cell=None)
        draws, cells = intensity.shape
        if draws == 0:
            raise ValueError("intensity has no draws: give at least one")
        weights = parse_weights(self.weights, self.variances, draw=draws, cell=cells)
        loadings, probabilities = parse_scenarios(self.loadings, self.probabilities, weights.shape[-1])
        given = 0.0 if self.variances is None else self.variances
        variances = non_negative("variances", given, draw=draws, factor=loadings.shape[-1])
        cell = positions("cell", self.cell, cells)
        count = non_negative("count", 1.0 if self.count is None else self.count, life=len(cell))
        vars(self).update(intensity=intensity, weights=weights, variances=variances, cell=cell, count=count)
        _assemble(self, Parameters(intensity, weights, variances, loadings, probabilities), cell, count, ())

    def __repr__(self) -> str:
        return _describe(self)


def book_of(portfolio: Portfolio | PortfolioDraws, events: Events = "poisson") -> Book:
    one_of("events", events, "poisson", "bernoulli")
    if not isinstance(portfolio, Portfolio | PortfolioDraws):
        raise TypeError(f"expected a Portfolio or PortfolioDraws, not a {type(portfolio).__name__}")
    return replace(portfolio._book, events=events)  # noqa: SLF001 (the package's one way in)


def _assemble(
    given: Portfolio | PortfolioDraws, parameters: Parameters, cell: Any, count: Floats, groups: tuple
) -> None:
    sign = parse_sign(given.sign)
    loss = given.loss
    by_draw = isinstance(given, PortfolioDraws) and callable(loss) and not hasattr(loss, "cdf")
    if not by_draw:
        loss = Losses.parse(loss, len(cell), parameters.weights.shape[-1], sign)
        if loss.law is None:
            vars(given)["loss"] = loss.amounts if np.ndim(given.loss) > 1 else loss.amounts[:, 0]
    shift = given.shift if callable(given.shift) else parse_shift(given.shift, len(cell))
    fixed = tuple(given.fixed or ())
    book = Book(
        parameters=fix(parameters, given.fixed),
        cell=cell,
        count=count,
        loss=loss,
        shift=shift,
        sign=sign,
        groups=groups,
        fixed=fixed,
    )
    vars(given).update(shift=shift, _book=book)


def _members(position: int, group: RiskGroup, lives: int) -> np.ndarray:
    if not isinstance(group, RiskGroup):
        raise TypeError(f"groups[{position}] is a {type(group).__name__}: give RiskGroup(members, intensity)")
    members = positions(f"groups[{position}].members", group.members, lives)
    if not 0 < len(members) == len(set(members)):
        raise ValueError(
            f"groups[{position}].members is {members.tolist()}: name one life or more, each once"
        )
    return members


def _group_weights(groups: Sequence[RiskGroup], causes: int) -> Floats:
    rows = [[1.0] if group.weights is None else group.weights for group in groups]
    if wrong := [i for i, row in enumerate(rows) if np.shape(row) != (causes,)]:
        raise ValueError(f"groups[{wrong[0]}] needs weights: one for each of the {causes} factors")
    return parse_weights(np.array(rows), 0.0, group=len(rows))


def _describe(portfolio: Portfolio | PortfolioDraws) -> str:
    book = book_of(portfolio)
    events = book.count @ book.parameters.intensity.mean(axis=0)[book.cell]
    parts = [
        f"{book.count.sum():,.0f} lives",
        f"{events:,.4g} expected events",
        f"{(book.parameters.variances > 0).any(axis=0).sum()} common factors",
    ]
    if isinstance(portfolio, PortfolioDraws):
        parts.append(f"{book.draws:,} draws")
    return f"{type(portfolio).__name__}({', '.join(parts)})"
