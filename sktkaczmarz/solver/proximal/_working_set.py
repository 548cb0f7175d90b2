"""The Hessian of a lasso problem on a few of its groups, and solves with it.

The channels have length one, so A* A has a unit diagonal.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse.linalg import LinearOperator, cg

from ..._common import Array, Transform, row_blocks
from ..systems import Factor, System
from ._loop import gradient_of

# A Gram matrix has at most this many rows, and over all slices this many numbers.
# Beyond that, decomposing it costs more than conjugate gradients on the rows of A.
_MOST_ROWS, _MOST_NUMBERS = 2048, 2**23
# A residual whose pull is below this share of its norm is that of least squares, to all
# the digits that a Gram matrix keeps.
LEAST_PULL = 1e-7
# Up to this size, one product for all channels is faster than many for a few.
_SMALL_GRAM = 2**18
# Added to the diagonal, so that channels that depend on each other can be solved for.
_JITTER = 1e-13
# Conjugate gradients end at this share of their first residual, or after this many
# steps. If that was too early, the optimality conditions ask for another Newton step.
_FORCING, _MOST_STEPS = 1e-2, 500

Product = Callable[[Array], Array]


class Hessian(NamedTuple):
    """Its functions take and return arrays (groups, entries)."""

    gram_times: Product
    times: Product
    # Takes the right-hand side, a mask of the entries that may move, and a length that
    # an inexact solution should not exceed.
    solve: Callable[[Array, Array, float], Array]


def _cholesky(matrix: Array) -> Array:
    """Return the lower factor, after adding as little to the diagonal as it needs."""
    for jitter in _JITTER * 100.0 ** np.arange(8):
        shifted = matrix.copy()
        shifted.flat[:: len(matrix) + 1] += jitter
        factor, has_failed = dpotrf(shifted.T, lower=1, clean=0, overwrite_a=1)
        if not has_failed:
            break
    return factor


def _solve_directly(matrix: Array, right: Array, is_free: Array, _: float) -> Array:
    free, solution = is_free.nonzero()[0], np.zeros(right.shape)
    if len(free) < len(matrix):
        matrix = matrix.take(free, 0).take(free, 1)
    solution[free] = dpotrs(_cholesky(matrix), right[free], lower=1)[0]
    return solution


def _as_operator(product: Product, shape: tuple[int, ...]) -> LinearOperator:
    return LinearOperator(
        (math.prod(shape),) * 2,
        lambda v: product(v.reshape(shape)).ravel(),
        dtype=float,
    )


def _solve_iteratively(
    times: Product, precondition: Product, right: Array, is_free: Array, reach: float
) -> Array:
    # Without damping, the steps would diverge along channels that cancel exactly.
    damping = np.linalg.norm(right := is_free * right) / reach
    matrix = _as_operator(lambda v: is_free * times(v) + damping * v, right.shape)
    inverse = _as_operator(lambda v: is_free * precondition(v), right.shape)
    found = cg(matrix, right.ravel(), rtol=_FORCING, maxiter=_MOST_STEPS, M=inverse)[0]
    return found.reshape(right.shape)


def _to_matrices(transform: Transform, groups: Array) -> Array:
    tensor = groups.reshape(len(groups), -1, transform.n3)
    return np.ascontiguousarray(transform.real_if_all(transform.to_matrices(tensor)))


def _t_product(transform: Transform, matrices: Array, groups: Array) -> Array:
    product = matrices @ _to_matrices(transform, groups)
    return transform.from_matrices(product).reshape(groups.shape)


def _inverse(
    transform: Transform, gram: Array, direction: Array, bend: Array
) -> Product:
    """Return the product with the inverse of the Hessian of whole channels.

    If `bend` also acted along each channel's direction, the frequencies would be
    independent. Woodbury's formula takes that part away again.
    """
    inverse = np.linalg.inv(gram + np.diag(bend[:, 0] + _JITTER))
    along = np.sqrt(bend) * direction
    spectra = _to_matrices(transform, along)
    coupling = (inverse * (spectra.conj() @ spectra.swapaxes(1, 2))).real
    core = np.eye(len(bend)) - np.tensordot(transform.parseval, coupling, 1)
    factor = _cholesky(core)

    def product(v: Array) -> Array:
        plain = _t_product(transform, inverse, v)
        amounts = dpotrs(factor, np.vecdot(along, plain), 1)[0]
        return plain + _t_product(transform, inverse, amounts[:, None] * along)

    return product


class WorkingSet:
    """Makes Hessians, and remembers the Gram tensor of the channels that they need.

    `scale` (n2, 1, 1) gives the channels of the system length one.
    """

    def __init__(self, system: System, scale: Array) -> None:
        self._system, self._scale, self._n3 = system, scale, system.transform.n3
        self._room = min(_MOST_ROWS, int((_MOST_NUMBERS / self._n3) ** 0.5))
        self._gram, self._held = np.empty((0, 0, self._n3)), np.empty(0, int)
        self._places = np.full(system.n2, -1)
        self.has_overflowed = False  # Whether a solve needed products with the rows.
        if isinstance(system, Factor) and system.n2**2 * self._n3 <= _SMALL_GRAM:
            self._hold(np.arange(system.n2))

    def hessian(self, groups: Array, direction: Array, bend: Array) -> Hessian:
        """Return the Hessian on these groups.

        Each group's penalty has the curvature `bend` across its `direction`.
        """
        if direction.shape[1] == 1:
            return self._of_entries(*np.divmod(groups, self._n3))
        return self._of_channels(groups, direction, bend)

    def least_squares_step(self, pull: Array) -> Array | None:
        """Solve A* A x = pull on all channels, unless that takes too many steps."""
        matrix = _as_operator(self._product(np.arange(len(pull))), pull.shape)
        options = {"rtol": 0, "atol": LEAST_PULL, "maxiter": 2 * _MOST_STEPS}
        found, has_failed = cg(matrix, pull.ravel(), **options)
        return None if has_failed else found.reshape(pull.shape)

    def _of_entries(self, channels: Array, slices: Array) -> Hessian:
        if len(channels) <= _MOST_ROWS and self._hold(channels):
            places = self._places[channels]
            if self._n3 == 1:
                matrix = self._gram[places, :, 0].take(places, 1)
            else:
                matrix = self._gram[places[:, None], places, slices[:, None] - slices]
            return Hessian(matrix.dot, matrix.dot, partial(_solve_directly, matrix))
        self.has_overflowed = True
        distinct, places = np.unique(channels, return_inverse=True)
        product = self._product(distinct)

        def times(entries: Array) -> Array:
            tensor = np.zeros((len(distinct), 1, self._n3))
            tensor[places, :, slices] = entries
            return product(tensor)[places, :, slices]

        return Hessian(times, times, partial(_solve_iteratively, times, np.copy))

    def _of_channels(self, channels: Array, direction: Array, bend: Array) -> Hessian:
        def times(v: Array) -> Array:
            across = v - direction * np.vecdot(direction, v)[:, None]
            return gram_times(v) + bend * across

        transform = self._system.transform
        if not self._hold(channels):
            self.has_overflowed, gram_times = True, self._product(channels)
            solve = partial(_solve_iteratively, times, lambda v: v / (1 + bend))
            return Hessian(gram_times, times, solve)
        places = self._places[channels]
        gram = _to_matrices(transform, self._gram[places[:, None], places])
        gram_times = partial(_t_product, transform, gram)

        def solve_by_frequency(right: Array, is_free: Array, _: float) -> Array:
            used = is_free.any(axis=1, keepdims=True)
            inverse = _inverse(transform, gram * used * used.T, direction * used, bend)
            return _solve_iteratively(times, inverse, right, is_free, np.inf)

        return Hessian(gram_times, times, solve_by_frequency)

    def _product(self, channels: Array) -> Product:
        """Return the product of A* A with coefficients of these channels alone."""
        narrow, scale = self._system.with_channels(channels), self._scale[channels]
        targets = narrow.targets

        def product(coef: Array) -> Array:
            tensor = scale * coef.reshape(len(coef), -1, self._n3)
            zeros = np.zeros((*targets.shape[:2], tensor.shape[1]), targets.dtype)
            return (scale * gradient_of(narrow, zeros)(tensor)[0]).reshape(coef.shape)

        return product

    def _hold(self, channels: Array) -> bool:
        """Put these channels into the Gram tensor, and tell whether they fit."""
        is_held = self._places[channels] >= 0
        if is_held.all():
            return True
        new = np.unique(channels[~is_held])
        if len(self._held) + len(new) > self._room:
            kept = np.unique(channels[is_held])
            if len(kept) + len(new) > self._room:
                return False
            places, self._places[self._held] = self._places[kept], -1
            self._gram, self._held = self._gram[places[:, None], places], kept
        self._add(new)
        return True

    def _add(self, new: Array) -> None:
        first, n3, held = len(self._held), self._n3, np.append(self._held, new)
        gram, product = np.empty((len(held), len(held), n3)), self._product(held)
        gram[:first, :first] = self._gram
        height = max(self._system.targets.shape[1], self._system.n2) * n3
        # Sparse products take four columns at a time.
        for part in row_blocks(len(new), 1, 4 * max(2**15 // height, 1)):
            impulses = np.zeros((len(held), part.stop - part.start, n3))
            np.fill_diagonal(impulses[first:][part, :, 0], 1)
            gram[:, first:][:, part] = product(impulses)
        # Swapping two channels reverses their correlation over the slices.
        gram[first:, :first] = gram[:first, first:, -np.arange(n3)].swapaxes(0, 1)
        self._gram, self._held, self._places[held] = gram, held, np.arange(len(held))
