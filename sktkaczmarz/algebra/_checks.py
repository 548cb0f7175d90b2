"""Argument checks shared by every layer of the package."""

import math
from collections.abc import Callable
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import issparse

Array = NDArray[Any]
P = ParamSpec("P")

ALLOCATION_LIMIT = 4 * 2**30


def as_numbers(value: Any, name: str) -> Array:
    """Return a dense numeric array, without copying one that already is."""
    if issparse(value):
        raise ValueError(
            f"{name} is sparse, but dense data is required because the transform "
            f"along the slices fills it in. Pass {name}.toarray(), or use "
            "sklearn.linear_model.Ridge for a sparse matrix."
        )
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them or drop their rows.")
    try:
        array = np.asarray(value)
        return array.astype(np.float64) if array.dtype.kind in "OUS" else _plain(array)
    except ValueError as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers: {error}."
        ) from error


def _plain(array: Array) -> Array:
    if array.dtype.kind not in "biufc":
        raise ValueError(f"got dtype {array.dtype}")
    return array


def float_dtype(array: Array) -> np.dtype[Any]:
    """Return the dtype of results: single precision stays, the rest is double."""
    kind = array.dtype.type
    if kind in (np.float32, np.complex64):
        return np.dtype(kind)
    return np.dtype(np.complex128 if array.dtype.kind == "c" else np.float64)


def check_finite(array: Array, name: str, first_row: int = 0) -> None:
    """Refuse NaN and infinity, and say where the first one is."""
    finite = np.isfinite(array)
    if not finite.all():
        where = [int(i) for i in np.unravel_index(np.argmin(finite), array.shape)]
        if where:
            where[0] += first_row
        raise ValueError(
            f"{name} contains NaN or infinity, first at index {tuple(where)}. "
            "Drop or impute those entries."
        )


def refuses_overflow(function: Callable[P, Array]) -> Callable[P, Array]:
    """Make a function raise an error where finite input would give NaN or infinity."""

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            result = function(*args, **kwargs)
        if not np.isfinite(result).all():
            raise ValueError(
                f"The result of {function.__name__} overflows {result.dtype}. Rescale "
                "its input."
            )
        return result

    return checked


def check_3d(array: Array, name: str) -> Array:
    """Require three axes, none of them empty."""
    if array.ndim != 3 or 0 in array.shape:
        raise ValueError(
            f"{name} must be a 3-D array (rows, columns, slices) with no empty axis, "
            f"got shape {array.shape}. Write a matrix as {name}[:, :, None]."
        )
    return array


def as_tensor(value: ArrayLike, name: str, shape: Any = None) -> Array:
    """Return a finite floating-point tensor, of the given shape if there is one."""
    array = as_numbers(value, name)
    if shape is not None and array.shape != tuple(shape):
        raise ValueError(
            f"{name} must have shape {tuple(shape)} to match the data, "
            f"got shape {array.shape}."
        )
    check_finite(check_3d(array, name), name)
    return array.astype(float_dtype(array), copy=False)


def check_system(A: Array, B: Array, names: tuple[str, str] = ("A", "B")) -> None:
    """Require the two sides of A * X = B to agree in rows and slices."""
    for axis, what in ((0, "samples (n1)"), (2, "slices (n3)")):
        if A.shape[axis] != B.shape[axis]:
            raise ValueError(
                f"{names[0]} and {names[1]} must have the same number of {what}, got "
                f"shapes {A.shape} and {B.shape}. The axes are (samples, channels or "
                "targets, slices)."
            )


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Require an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:  # type: ignore[operator]
        raise ValueError(f"{name} must be an integer >= {minimum}, got {value!r}.")
    return int(value)


def is_number(value: Any) -> bool:
    """Tell whether the value is one finite real number."""
    return (
        isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    )


def check_nonnegative(value: Any, name: str) -> float:
    """Require a finite number >= 0."""
    if not is_number(value) or value < 0:
        raise ValueError(f"{name} must be a finite number >= 0, got {value!r}.")
    return float(value)


def check_between(value: Any, name: str, low: float, high: float) -> float:
    """Require a number in an open interval."""
    if not is_number(value) or not low < value < high:
        raise ValueError(
            f"{name} must be a number in the open interval ({low}, {high}), "
            f"got {value!r}."
        )
    return float(value)


def check_noise_level(value: Any) -> tuple[float, float]:
    """Require the pair (delta_A, delta_B)."""
    pair = list(value) if np.iterable(value) else []
    if len(pair) != 2 or not all(is_number(level) and level >= 0 for level in pair):
        raise ValueError(
            "noise_level must be a pair (delta_A, delta_B) of standard deviations "
            f">= 0, got {value!r}."
        )
    return float(pair[0]), float(pair[1])


def check_allocation(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse a request whose result alone is above the documented limit."""
    if n_bytes > ALLOCATION_LIMIT:
        raise ValueError(
            f"{what} would need {n_bytes / 2**30:,.1f} GiB of memory, above the limit "
            f"of {ALLOCATION_LIMIT // 2**30} GiB. {remedy}"
        )
