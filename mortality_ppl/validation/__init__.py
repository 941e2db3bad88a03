"""Statistical checks of a fit, information criteria, and the choice of smoothing."""

from mortality_ppl.validation.checks import (
    cross_covariance,
    factor_distribution,
    independence,
    serial_correlation,
)

__all__ = ["cross_covariance", "factor_distribution", "independence", "serial_correlation"]
