"""Images and volumes from linear measurements, by total variation."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.exceptions import ConvergenceWarning

from .._common import (
    Array,
    Data,
    Seed,
    WeightUnit,
    as_double,
    as_numbers,
    check_allocation,
    check_count,
    check_finite,
    check_flag,
    check_nonnegative,
    check_weights,
    float_dtype,
    is_lazy,
    is_word,
    squared,
    warn,
)
from .._inputs import (
    by_labels,
    check_row_order,
    labelled_axes,
    positions_as_given,
    read_tensors,
    unwrap,
    unwrap_system,
)
from ..solver import (
    Bounds,
    FlatTensor,
    OperatorTensor,
    Tensor,
    check_settings,
    check_uncrossed,
    clip_in_place,
    cross_validated_image,
    minimising_image,
    variation_problem,
)

_NON_NEGATIVE = (0, None)
# The default bounds are pointed out if one step beyond them would explain these shares
# of the data's squares and of the residual's. Noise, being rough, explains far less.
_OF_DATA, _OF_RESIDUAL = 0.01, 0.2


def _check_shape(
    shape: Sequence[int] | None, A: Data, n_pixels: int
) -> tuple[int, ...]:
    if shape is None and (shape := getattr(A, "dims", None)) is None:
        raise ValueError(
            "shape is missing, and A has no dims to give it. Pass the shape of the "
            "image, such as (128, 128)."
        )
    sizes = tuple(
        check_count(n, "Each entry of shape") for n in np.ravel(shape).tolist()
    )
    if not sizes:
        raise ValueError("shape is empty. Pass the image's shape, such as (128, 128).")
    check_allocation(8.0 * n_pixels, f"An image of shape={sizes}", "Use fewer pixels.")
    if math.prod(sizes) != n_pixels:
        raise ValueError(
            f"shape={sizes} has {math.prod(sizes):,} pixels, but A has {n_pixels:,} "
            "columns. Pass the shape that A's columns are flattened from."
        )
    return sizes


def _readings(
    A: Data, data: ArrayLike, sample_weight: ArrayLike | None, n_rows: int
) -> tuple[Array, Array]:
    """Return the data and its weights as vectors, with no weight where it is NaN."""
    if isinstance(data, np.ma.MaskedArray):
        data = as_double(data).filled(np.nan)  # type: ignore[attr-defined]
    values, axes = as_numbers(unwrap(data, "data"), "data"), labelled_axes(data)
    if values.size != n_rows:
        raise ValueError(
            f"data has {values.size:,} numbers, in shape {values.shape}, but A has "
            f"{n_rows:,} rows. Pass one number for each row."
        )
    check_row_order(A, data, "data")
    if values.ndim > 1:
        sample_weight = by_labels(sample_weight, axes, "sample_weight")
    check_row_order(data if axes else A, sample_weight, "sample_weight")
    weights = 1.0 if sample_weight is None else unwrap(sample_weight, "sample_weight")
    weights = as_numbers(weights, "sample_weight")
    with suppress(ValueError):  # Otherwise they must be one for each row.
        weights = np.broadcast_to(weights, values.shape)
    if (weights := weights.ravel()).size == n_rows:
        weights = np.where(np.isnan(values).ravel(), 0.0, weights)
    check_weights(weights, n_rows, may_be_zero=True)
    if not weights.any():
        raise ValueError(
            "data is NaN wherever sample_weight is not zero. Pass some readings."
        )
    values = np.where(weights.reshape(values.shape) > 0, values, 0)
    check_finite(values, "data")
    return values.ravel(), weights


def _image_bounds(bounds: Bounds | None, shape: tuple[int, ...]) -> Bounds:
    try:
        low, high = (
            np.broadcast_to(side, shape) for side in bounds or (-np.inf, np.inf)
        )
    except ValueError as error:
        raise ValueError(
            f"Each side of bounds must be None, a number or an array of the image's "
            f"shape {shape}, got shapes {[side.shape for side in bounds or ()]}."
        ) from error
    return check_uncrossed(low, high)


def _on_real_parts(A: Tensor, n_parts: int) -> LinearOperator:
    """Return a complex A as an operator on a real image, or on its two parts."""
    matrix = aslinearoperator(A.matrix if isinstance(A, FlatTensor) else A)
    units = np.array([1, 1j][:n_parts])

    def pull(data: Array) -> Array:
        return np.multiply.outer(units.conj(), matrix.rmatvec(data)).real.ravel()

    return LinearOperator(
        (A.shape[0], n_parts * A.shape[1]),
        lambda x: matrix.matvec(units @ x.reshape(n_parts, -1)),
        pull,
        dtype=np.result_type(float_dtype(matrix), np.complex64),
    )


def _warn_if_held_back(A: Tensor, data: Array, weights: Array, image: Array) -> None:
    """Warn if a smooth change to negative or complex values would fit far better."""
    matrix = aslinearoperator(A.matrix if isinstance(A, FlatTensor) else A)
    if matrix.dtype.kind != "c":  # An imaginary part has a warning of its own.
        data = data.real
    # Heavy rows are capped, as they are in the fit.
    weights = (weights / np.quantile(weights[weights > 0], 0.1)).clip(max=1)
    unit = np.abs(data).max() or 1
    residual = (data - matrix.matvec(image.ravel().astype(float))) / unit
    pull = uniform_filter(matrix.rmatvec(weights * residual).reshape(image.shape), 3)
    step = pull - np.where(image > 0, pull.real, pull.real.clip(0))
    change = matrix.matvec(step.ravel() / (np.abs(step).max() or 1))
    change = change / (np.sqrt(weights @ squared(change)) or 1)
    gain, total = (
        np.vdot(change, weights * residual).real ** 2,
        weights @ squared(data / unit),
    )
    if gain > max(_OF_DATA * total, _OF_RESIDUAL * weights @ squared(residual)):
        warn(
            "The data calls for negative or complex pixels, which the default "
            "bounds=(0, None) forbid. Pass bounds=None to allow them, or give "
            "bounds=(0, None) yourself to keep the image non-negative."
        )


def reconstruct(
    A: Data,
    data: ArrayLike,
    shape: Sequence[int] | None = None,
    *,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = _NON_NEGATIVE,
    sample_weight: ArrayLike | None = None,
    alpha: float | str = "auto",
    return_history: bool = False,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> Array | tuple[Array, pd.DataFrame]:
    r"""Reconstruct an image or a volume from linear measurements, by total variation.

    The result is the image x within the bounds that minimises

    .. math::

        \frac{1}{2} \sum_i w_i \, \left| (A x)_i - \text{data}_i \right|^2
        + \alpha \, \operatorname{TV}(x)

    The total variation TV(x) is the length of the gradient, summed over all pixels. The
    gradient is taken by forward differences, which are zero at the far edges. This
    penalty removes noise and streaks, but preserves edges.

    Parameters
    ----------
    A : array-like, sparse matrix or linear operator of shape (rows, pixels)
        The measurement matrix, which acts on the flattened image ``x.ravel()``.
    data : array-like
        The readings, with one real or complex number for each row of `A`. They may have
        any shape, such as that of a sinogram. NaN marks a missing reading.
    shape : tuple of int, optional
        The shape of the image. It may be left out if `A` has ``dims``, as an operator
        of PyLops does.
    bounds : pair (low, high) or None, default=(0, None)
        The lower and upper limits of the pixels. Each may be None, a number or an array
        with the shape of the image. With ``bounds=None``, complex data gives a complex
        image, and otherwise the image is real. If you leave the default and the data
        calls for negative or complex pixels, you get a warning.
    sample_weight : array-like, optional
        The weight w of each reading, which is the inverse of the variance of its noise.
        It may be a vector, or an array that broadcasts to the shape of `data`. Labelled
        weights are matched to the axes of labelled data.
    alpha : float or "auto", default="auto"
        The strength of the penalty. With "auto", it is lowered in stages, and the
        result is the stage that is best by cross-validation. That stage is close to the
        minimiser, after the few rows and directions that dominate A have been weakened.
        With a number, the steps go on until they reach the minimiser itself. In either
        case there is a ``ConvergenceWarning`` if the steps run out first.
    return_history : bool, default=False
        Whether to return the history too.
    n_jobs : int, optional
        The number of threads for the denoising steps of ``alpha="auto"``. The products
        with `A` do not use them, and the results do not depend on them.
    random_state : int, RandomState or Generator, optional
        Seed for the cross-validation. If it is not given, a fixed seed is used, so the
        results are repeatable.
    verbose : int, default=0
        The amount of feedback. A positive value shows a progress bar with the current
        residual.

    Returns
    -------
    image : ndarray
        The reconstruction, in the given shape. It has single precision if both `A` and
        `data` do.
    history : DataFrame
        The ``alpha`` and the ``residual`` of each stage, indexed by ``iteration``. It
        is returned only with `return_history`. Its last row describes the image, and so
        holds the strength that was chosen.

    See Also
    --------
    sktkaczmarz.solve : Linear systems whose unknowns need not form an image.

    Examples
    --------
    Here 300 noisy measurements recover an image of 576 pixels.

    >>> import numpy as np
    >>> from sktkaczmarz.imaging import reconstruct
    >>> from sktkaczmarz.metrics import relative_error
    >>> rng = np.random.default_rng(0)
    >>> truth = np.kron(np.eye(3), np.ones((8, 8)))
    >>> A = rng.normal(size=(300, truth.size))
    >>> data = A @ truth.ravel() + 0.1 * rng.normal(size=300)
    >>> relative_error(reconstruct(A, data, (24, 24)), truth) < 0.02
    True
    """
    settings = check_settings(
        bounds=bounds, n_jobs=n_jobs, random_state=random_state, verbose=verbose
    )
    check_flag(return_history, "return_history")
    if not is_word(alpha, "auto"):
        alpha = check_nonnegative(alpha, "alpha, unless 'auto',")
    matrix = unwrap_system(A, "A")
    if matrix.ndim != 2 or is_lazy(matrix):
        raise ValueError(
            "A must be a matrix in memory, a sparse matrix or an operator, of shape "
            f"(rows, pixels), got {type(A).__name__} of shape {matrix.shape}."
        )
    shape = _check_shape(shape, A, matrix.shape[1])
    values, weights = _readings(A, data, sample_weight, len(matrix))
    given, limits = (matrix, values, weights), _image_bounds(settings.bounds, shape)
    dtype, n_parts = np.result_type(float_dtype(matrix), float_dtype(values)), 1
    if dtype.kind == "c":
        n_parts = 2 if settings.bounds is None else 1
        if n_parts == 2 and isinstance(matrix, OperatorTensor):
            # The adjoint of an operator on real images returns real numbers.
            pulled = matrix.matrix.rmatvec(values.astype(dtype))
            n_parts = 2 if np.iscomplexobj(pulled) else 1
        if n_parts == 1 and matrix.dtype.kind != "c" and values.imag.any():
            warn(
                "The imaginary part of data is ignored, because A is real and an image "
                "within bounds is real too. Pass bounds=None to get a complex image, "
                "or pass data.real."
            )
        matrix, values = _on_real_parts(matrix, n_parts), values.astype(dtype)
    elif isinstance(matrix, FlatTensor):
        matrix = matrix.matrix
    with positions_as_given(A=A):
        unit = WeightUnit.of(weights)
        system = read_tensors(
            matrix, values, unit.weights(weights, len(values)), keep_sparse=True
        )
        with variation_problem(*system, (n_parts, *shape), limits, settings) as problem:
            coef, history, warning = (
                cross_validated_image(problem, settings.probe_seed)
                if isinstance(alpha, str)
                else minimising_image(problem, unit.penalty(alpha))
            )
    if warning:
        warn(warning, ConvergenceWarning)
    history *= [unit.restored(1.0), unit.restored(1.0, 0.5)]
    parts = coef.reshape(n_parts, *shape).astype(np.finfo(dtype).dtype)
    clip_in_place(parts, *limits)
    image = parts[0] + 1j * parts[1] if n_parts == 2 else parts[0]
    if bounds is _NON_NEGATIVE:
        _warn_if_held_back(*given, image)
    return (image, history) if return_history else image
