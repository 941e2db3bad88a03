"""Input checks that name the offending entry and the remedy."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Floats = NDArray[np.float64]
type Integers = NDArray[np.int64]

WEIGHT_TOLERANCE = 1e-6


def refuse(name: str, values: np.ndarray, bad: np.ndarray, remedy: str) -> None:
    """Raise for the first entry of `values` where `bad` holds."""
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        where = ", ".join(map(str, index))
        raise ValueError(f"{name}[{where}] is {values[index]:.10g} ({bad.sum()} such in all): {remedy}")


def non_negative(name: str, given: ArrayLike, **dims: int | None) -> Floats:
    """Return a read-only copy with the given dims, in order; a size of None is free.

    A single number fills the whole shape. Nothing else is broadcast, as that would hide a transposed input.
    """
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked entries: fill them, or remove those lives")
    try:
        values = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    sizes = list(dims.values())
    if values.ndim == 0:
        values = np.full([1 if size is None else size for size in sizes], values)
    if values.ndim != len(sizes) or any(s not in (None, n) for s, n in zip(sizes, values.shape, strict=True)):
        wanted = ", ".join(dim if size is None else f"{dim}={size}" for dim, size in dims.items())
        raise ValueError(f"{name} has shape {values.shape}: give it the dims ({wanted})")
    refuse(name, values, ~np.isfinite(values), "replace it with a finite number")
    refuse(name, values, values < 0, "it must be zero or more")
    values.flags.writeable = False
    return values


def factors(
    weights: ArrayLike | None, variances: ArrayLike | None, rows: dict[str, int], leading: dict[str, int]
) -> tuple[Floats, Floats]:
    """Check weights (*rows, factor) and variances (*leading, factor); with neither, all is idiosyncratic."""
    if weights is None and variances is None:
        weights, variances = 1.0, 0.0
    if weights is None or variances is None:
        raise ValueError("give both weights and variances, or neither for purely idiosyncratic risk")
    shares = non_negative("weights", weights, **rows, factor=None)
    totals = shares.sum(axis=-1)
    refuse(
        "the sum of weights",
        totals,
        np.abs(totals - 1) > WEIGHT_TOLERANCE,
        "weights must sum to one over the factors; put the remainder on a factor of variance 0",
    )
    return shares, non_negative("variances", variances, **leading, factor=shares.shape[-1])


def positive(name: str, value: float) -> float:
    """Check an amount of money that must be above zero."""
    if not (np.isfinite(value) and value > 0):
        raise ValueError(f"{name} is {value}: give a positive amount of money, or None to have it chosen")
    return float(value)


def levels(q: ArrayLike) -> Floats:
    """Check probability levels."""
    values = np.asarray(q, dtype=np.float64)
    if not np.all((values > 0) & (values < 1)):
        raise ValueError(f"q is {q!r}: a level lies strictly between 0 and 1, such as 0.995 for 99.5%")
    return values
