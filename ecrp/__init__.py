"""Extended CreditRisk+: a portfolio in, its exact loss distribution out."""

from ecrp.aggregation import aggregate, aggregate_draws
from ecrp.distribution import Distribution
from ecrp.mixture import Mixture
from ecrp.portfolio import Portfolio, PortfolioDraws

__all__ = ["Distribution", "Mixture", "Portfolio", "PortfolioDraws", "aggregate", "aggregate_draws"]
