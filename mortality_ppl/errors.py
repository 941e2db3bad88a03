"""The package's own errors and warnings."""


class DataError(ValueError):
    """An input that cannot be used. The message names the file, the row and the cause where it can."""


class DataWarning(UserWarning):
    """An input that was used, with something about it that the user should know."""


class ConvergenceWarning(UserWarning):
    """A fit whose draws may not represent the posterior."""
