"""Input checks that name the offending entry and the remedy."""

import os
import warnings
from collections.abc import Iterable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Floats = NDArray[np.float64]
type Integers = NDArray[np.int64]
type Tail = Literal["upper", "lower"]
type Method = Literal["panjer", "fourier"]
type Events = Literal["poisson", "bernoulli"]

_SUM_TOLERANCE = 1e-6


class ApproximationWarning(UserWarning):
    """Rounding, or taking events as Poisson, changes the result by more than a little.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=ecrp.ApproximationWarning):
    ...     total = ecrp.aggregate(ecrp.Portfolio(intensity=[2.0], loss=[150]), unit=100)
    >>> total.notes[0].startswith("rounding to a unit of 100")
    True
    """


class Caution(str):
    """A note. Its ``topic`` decides the category of its warning."""

    topic: str

    def __new__(cls, text: str, topic: str = "grid") -> "Caution":
        self = super().__new__(cls, text)
        self.topic = topic
        return self


def warn(notes: Iterable[str]) -> None:
    """Warn at the caller's own line."""
    for text in notes:
        category = UserWarning if getattr(text, "topic", "") in ("time", "outliers") else ApproximationWarning
        warnings.warn(str(text), category, skip_file_prefixes=(os.path.dirname(__file__) + os.sep,))


def with_notes(headline: str, notes: Iterable[str]) -> str:
    """A result's repr, with a line for each note."""
    return "\n".join([headline, *(f"Note: {text}" for text in notes)])


def notes_as_attrs(notes: Iterable[str]) -> dict[str, list[str]]:
    """The ``attrs`` of an xarray result: its notes, if it has any."""
    distinct = list(dict.fromkeys(map(str, notes)))
    return {"notes": distinct} if distinct else {}


def refuse(name: str, values: np.ndarray, bad: np.ndarray, remedy: str) -> None:
    """Raise for the first entry of `values` where `bad` holds."""
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        where = ", ".join(map(str, index))
        raise ValueError(f"{name}[{where}] is {values[index]:.10g} ({bad.sum()} such in all): {remedy}")


def finite(name: str, given: ArrayLike, **dims: int | None) -> Floats:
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
    values.flags.writeable = False
    return values


def non_negative(name: str, given: ArrayLike, **dims: int | None) -> Floats:
    values = finite(name, given, **dims)
    refuse(name, values, values < 0, "it must be zero or more")
    return values


def positions(name: str, given: ArrayLike, size: int) -> Integers:
    """Check a list of positions along a dim of that size."""
    values = non_negative(name, given, life=None)
    refuse(
        name, values, (values >= size) | (values % 1 != 0), f"it must be a whole number from 0 to {size - 1}"
    )
    index = values.astype(np.int64)
    index.flags.writeable = False
    return index


def sum_to_one(name: str, totals: ArrayLike, remedy: str) -> None:
    totals = np.atleast_1d(totals)
    refuse(f"the sum of {name}", totals, np.abs(totals - 1) > _SUM_TOLERANCE, remedy)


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


def one_level(q: float) -> float:
    if levels(q).ndim:
        raise ValueError(f"q is {q!r}: give one level")
    return float(q)


def one_of(name: str, value: object, *options: str) -> None:
    if value not in options:
        raise ValueError(f"{name} is {value!r}: use {' or '.join(map(repr, options))}")
