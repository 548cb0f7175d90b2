"""The minimiser of ‖A x - B‖² plus a ridge penalty, within bounds."""

import numpy as np
import scipy.optimize
from scipy.optimize import lsq_linear

from ..._common import Array, Transform, energy, svd
from .._report import Recorder
from .._settings import Bounds
from ..systems import (
    LARGEST_FACTOR,
    Factor,
    System,
    channel_rounding,
    describe_channels,
    factor_of,
    squares_by_target,
)

# Up to this many unknowns for each target, an exact active-set method takes a moment.
_MOST_EXACT = 256


def _as_matrix(matrices: Array, transform: Transform) -> Array:
    """Return the real matrix that acts on flattened tubes as the matrices do."""
    impulses = transform.forward(np.eye(transform.n3))
    tubes = transform.inverse(matrices.transpose(1, 2, 0)[:, :, None] * impulses)
    return tubes.transpose(0, 3, 1, 2).reshape(-1, matrices.shape[2] * transform.n3)


def _of_full_rank(matrix: Array, b: Array, floor: float) -> tuple[Array, Array]:
    """Return rows with the same minimisers, but with no direction that is round-off.

    An active-set method would follow such a direction for ever. A slight penalty takes
    its place, and so picks the minimiser of least norm. The columns have length one,
    so a singular value of 1e-6 is far above round-off and barely changes the fit.
    """
    U, s, Vh = svd(matrix)
    if (is_real := s > floor).all():
        return matrix, b
    return np.where(is_real, s, 1e-6)[:, None] * Vh, np.where(is_real, b @ U, 0)


def _exactly(factor: Factor, penalty: Array, bounds: Bounds, rounding: Array) -> Array:
    transform = factor.transform
    data, targets = _as_matrix(factor.R, transform), transform.from_matrices(factor.Z)
    coef = np.zeros(bounds[0].shape).clip(*bounds)
    for j in range(coef.shape[1]):
        ridge = np.sqrt(penalty[..., j, None]) * np.eye(factor.n2)
        matrix = np.vstack([data, _as_matrix(ridge, transform)])
        low, high, x = (array[:, j].flatten() for array in (*bounds, coef))
        sizes = np.linalg.norm(matrix, axis=0)
        is_free = (low < high) & (sizes > 0)
        b = np.pad(targets[:, j].ravel(), (0, len(x))) - matrix @ (x * ~is_free)
        unit = np.linalg.norm(b) or 1.0
        scale = sizes[is_free] / unit
        if is_free.any():
            floor = np.linalg.norm(rounding[is_free] / sizes[is_free]) + 1e-14
            rows = _of_full_rank(matrix[:, is_free] / sizes[is_free], b / unit, floor)
            limits = low[is_free] * scale, high[is_free] * scale
            found = lsq_linear(*rows, limits, "bvls", 1e-15, max_iter=20 * len(x))
            x[is_free] = found.x / scale
        coef[:, j] = x.reshape(factor.n2, -1)
    return coef.clip(*bounds)


def _roots(squares: Array) -> Array:
    return np.sqrt(np.where(squares > 0, squares, squares.max() or 1))[..., None]


def _column_norms(system: System, penalty: Array) -> Array:
    """Return the norms (n2, n4, 1) of the penalised columns."""
    if isinstance(system, Factor):
        squares = system.channel_squares()
    elif system.channels is None:
        pulled, missed = system.gradient(system.zeros(system.targets.shape[2]))
        squares = np.full(system.n2, energy(pulled).sum() / (energy(missed).sum() or 1))
    else:
        squares = describe_channels(system)[0]
    return _roots(squares[:, None] + penalty.mean(axis=0))


def _descend(
    system: System,
    penalty: Array,
    bounds: Bounds,
    coef: Array,
    tol: float,
    limit: int,
    recorder: Recorder,
) -> tuple[Array, bool]:
    """Run L-BFGS-B on the change of `coef`. Tell whether it was at the minimum before.

    It is there if no column that may move has a cosine above `tol` with the residual,
    or what is left is round-off. Measured from a start nearby, the loss keeps the
    digits that its full value loses.
    """
    transform, x = system.transform, system.transform.to_matrices(coef)
    gradient, missed = system.gradient(x)
    squares = system.squares_of(missed) + energy(np.sqrt(penalty) * x, axis=1)
    # The error in x is the slope times the condition number, so aim well below tol too.
    whole, columns = squares_by_target(system), _column_norms(system, penalty)
    squares = np.minimum(transform.parseval @ squares, 1e-6 * whole)
    terms = whole + energy(columns * coef, axis=(0, 2))  # They may cancel in A x.
    sizes = _roots(squares + (system.round_off / tol) ** 2 * terms)
    unit = sizes / columns
    slope = (
        transform.from_matrices(gradient + penalty * x) / (columns * sizes)
    ).ravel()
    low, high = (((side - coef) / unit).ravel() for side in bounds)
    if np.linalg.norm((-slope).clip(low, high)) <= tol:
        return coef, True
    if recorder.was_stopped or recorder.n_iter >= limit:
        return coef, False
    latest: dict[str, Array] = {}

    def loss(change: Array) -> tuple[float, Array]:
        step = transform.to_matrices(unit * change.reshape(coef.shape))
        bend, fitted = system.gradient(step, np.zeros_like(missed))
        bend = transform.from_matrices(bend + penalty * step) / (columns * sizes)
        latest.update(x=x + step, missed=missed + fitted)
        return change @ (slope + bend.ravel() / 2), slope + bend.ravel()

    def report(intermediate_result: object) -> None:
        squares = system.squares_of(latest["missed"]).sum(axis=1)
        if recorder.step(float(np.sqrt(transform.parseval @ squares)), latest["x"]):
            raise StopIteration

    options = {
        "maxiter": limit - recorder.n_iter,
        "ftol": 0,
        "gtol": tol / len(slope) ** 0.5,
    }
    change = scipy.optimize.minimize(
        loss,
        np.zeros(len(slope)),
        method="L-BFGS-B",
        jac=True,
        bounds=scipy.optimize.Bounds(low, high),
        callback=report,
        options=options,
    ).x
    return (coef + unit * change.reshape(coef.shape)).clip(*bounds), False


def bounded_minimiser(
    system: System,
    penalty: Array,
    bounds: Bounds,
    start: Array,
    tol: float,
    limit: int,
    recorder: Recorder,
) -> tuple[Array, bool]:
    """Return the minimiser, and whether it was reached from the `start`.

    `penalty` broadcasts to (frequencies, n2, n4).
    """

    transform = system.transform

    def record(x: Array) -> None:
        recorder.step(float(np.sqrt(squares_by_target(system, x).sum())), x)

    coef = start.clip(*bounds)
    x = transform.to_matrices(coef)
    penalty = np.broadcast_to(penalty, x.shape)
    record(x)
    if isinstance(system, Factor):
        squares = system.channel_squares()
        rounding = channel_rounding(squares, system)
        # What centring leaves of a constant channel must not be scaled up.
        system = system._replace(R=np.where(squares > rounding**2, system.R, 0))
        if system.n2 * transform.n3 <= _MOST_EXACT:
            coef = _exactly(system, penalty, bounds, rounding.repeat(transform.n3))
            record(transform.to_matrices(coef))
    tol, is_reached, before = max(tol, system.round_off), False, -1
    while not is_reached and recorder.n_iter > before:
        before = recorder.n_iter
        coef, is_reached = _descend(system, penalty, bounds, coef, tol, limit, recorder)
    return transform.to_matrices(coef), is_reached


def exact_if_small(system: System) -> System:
    """Return products as a factor, if the exact method can then take them."""
    if isinstance(system, Factor) or (rows := system.samples) is None:
        return system
    is_small = system.n2 * system.transform.n3 <= _MOST_EXACT
    return factor_of(rows) if is_small and rows.A.size <= LARGEST_FACTOR else system


def bounded_change(
    system: System, penalty: Array, bounds: Bounds, x: Array, limit: int
) -> tuple[Array, bool]:
    """Return the best change of x under a penalty on it, and whether it was reached."""
    coef, left = system.transform.from_matrices(x), -system.gradient(x)[1]
    rest: System = (
        system._replace(Z=left)
        if isinstance(system, Factor)
        else system._replace(targets=left)
    )
    room, silent = (bounds[0] - coef, bounds[1] - coef), Recorder(system.transform)
    # Three digits are enough for a correction of the size of the noise.
    return bounded_minimiser(rest, penalty, room, 0 * coef, 1e-3, limit, silent)
