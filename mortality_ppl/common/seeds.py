"""Seeds for all that is random."""

import secrets

import numpy as np


def choose_seed(seed: int | None) -> int:
    """The given seed or a fresh one, which the fit records so that any run can be repeated."""
    if seed is None:
        return secrets.randbits(31)
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}")
    return int(seed)
