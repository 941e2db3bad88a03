"""What is at risk: lives, their intensities, their losses and the factors that they share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ecrp._checks import Floats, Integers, factors, non_negative, refuse


@dataclass(frozen=True, eq=False, init=False)
class Portfolio:
    """Lives or obligors whose events are Poisson given independent gamma factors.

    The total loss is S = Σᵢ yᵢ Nᵢ, with Nᵢ | Λ ~ Poisson(mᵢ Σₖ wᵢₖ Λₖ), E[Λₖ] = 1 and Var[Λₖ] = σₖ².

    Parameters
    ----------
    intensity : (life,)
        mᵢ, the expected number of events in the period.
    loss : (life,) or a number
        yᵢ ≥ 0, the money lost at each event.
    weights : (life, factor), optional
        wᵢₖ, summing to one for each life. Without them all risk is idiosyncratic.
    variances : (factor,), optional
        σₖ², not σₖ. A factor of variance 0 is idiosyncratic.
    """

    intensity: Floats
    loss: Floats
    weights: Floats
    variances: Floats

    def __init__(
        self,
        intensity: ArrayLike,
        loss: ArrayLike,
        weights: ArrayLike | None = None,
        variances: ArrayLike | None = None,
    ) -> None:
        intensity = non_negative("intensity", intensity, life=None)
        loss = non_negative("loss", loss, life=len(intensity))
        weights, variances = factors(weights, variances, {"life": len(intensity)}, {})
        vars(self).update(intensity=intensity, loss=loss, weights=weights, variances=variances)


@dataclass(frozen=True, eq=False, init=False)
class PortfolioDraws:
    """One book under many equally likely sets of parameters, such as posterior draws.

    Lives that share their parameters (one sex and age, or one rating) share a cell, so no array has both a
    life and a draw dim. Each draw is the model of `Portfolio`.

    Parameters
    ----------
    intensity : (draw, cell)
        The expected number of events of one life in the cell.
    weights : (draw, cell, factor), optional
        Summing to one over the factors. Without them all risk is idiosyncratic.
    variances : (draw, factor), optional
        σₖ², not σₖ. A factor of variance 0 is idiosyncratic.
    cell : (life,) of int
        Each life's position along the cell dim, from 0.
    loss : (life,) or a number
        The money lost at each event.
    count : (life,), optional
        How many identical lives each entry stands for; one by default.
    """

    intensity: Floats
    weights: Floats
    variances: Floats
    cell: Integers
    loss: Floats
    count: Floats

    def __init__(
        self,
        *,
        intensity: ArrayLike,
        cell: ArrayLike,
        loss: ArrayLike,
        weights: ArrayLike | None = None,
        variances: ArrayLike | None = None,
        count: ArrayLike | None = None,
    ) -> None:
        intensity = non_negative("intensity", intensity, draw=None, cell=None)
        draws, cells = intensity.shape
        if draws == 0:
            raise ValueError("intensity has no draws: give at least one")
        weights, variances = factors(weights, variances, {"draw": draws, "cell": cells}, {"draw": draws})
        position = non_negative("cell", cell, life=None)
        outside = (position >= cells) | (position % 1 != 0)
        refuse("cell", position, outside, f"it must be a whole number from 0 to {cells - 1}")
        index = position.astype(np.int64)
        index.flags.writeable = False
        vars(self).update(
            intensity=intensity,
            weights=weights,
            variances=variances,
            cell=index,
            loss=non_negative("loss", loss, life=len(index)),
            count=non_negative("count", 1.0 if count is None else count, life=len(index)),
        )
