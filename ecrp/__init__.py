"""Extended CreditRisk+: a portfolio in, its exact loss distribution out."""

from ecrp._checks import ApproximationWarning
from ecrp._compiling import compiled
from ecrp._grid.outliers import giant_losses
from ecrp.aggregation import aggregate, aggregate_draws, poisson_error
from ecrp.allocation import Contributions, contributions, sensitivities
from ecrp.distribution import Distribution
from ecrp.joint import aggregate_joint
from ecrp.laws import LossTable
from ecrp.mixture import Mixture
from ecrp.portfolio import Portfolio, PortfolioDraws, RiskGroup
from ecrp.simulation import simulate, total_variation

__all__ = [
    "ApproximationWarning",
    "Contributions",
    "Distribution",
    "LossTable",
    "Mixture",
    "Portfolio",
    "PortfolioDraws",
    "RiskGroup",
    "aggregate",
    "aggregate_draws",
    "aggregate_joint",
    "compiled",
    "contributions",
    "giant_losses",
    "poisson_error",
    "sensitivities",
    "simulate",
    "total_variation",
]
