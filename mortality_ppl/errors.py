"""The package's own errors and warnings."""

import os
import warnings

FROM_A_FAILED_FIT = "These rates come from a fit that has NOT converged."


class DataError(ValueError):
    """An input that cannot be used. The message names the file, the row and the cause where it can."""


class DataWarning(UserWarning):
    """An input that was used, with something about it that the user should know."""


class ConvergenceWarning(UserWarning):
    """A fit whose draws may not represent the posterior."""


class ForecastWarning(UserWarning):
    """A forecast whose ranges are known to be too narrow."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the package the call is."""
    warnings.warn(message, category, skip_file_prefixes=(os.path.dirname(__file__) + os.sep,))
