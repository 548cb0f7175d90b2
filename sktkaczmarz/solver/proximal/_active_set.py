"""One stage of the lasso path, by Newton steps on the coefficients that are not zero.

The problem is to minimise ½ ‖A x - b‖² + Σ cut_g ‖x_g‖ over the groups g, which are the
rows of x. A group is one entry of one target, or one channel of all targets. `pull` is
A* (b - A x). While single entries keep their signs the objective is quadratic, so for
them one Newton step is exact.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse.linalg import LinearOperator, cg

from ..._common import Array, Transform, divide, energy, row_blocks
from .._settings import Settings
from ..systems import Factor, System, channel_norms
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
# So they change only the time.
_FORCING, _MOST_STEPS = 1e-2, 500

# A stage is solved once its optimality conditions hold to this share of the penalty.
# The steps are only a limit on the time, and the fit warns at it.
_SLACK, _MOST_NEWTON_STEPS = 1e-4, 200
# The shares of a Newton step that are tried, since it is not exact for larger groups.
_SHARES = 0.5 ** np.arange(12)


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


def lengths(groups: Array) -> Array:
    """Return the Euclidean norms along the last axis, and keep that axis."""
    if groups.shape[-1] == 1:
        return np.abs(groups)
    return np.sqrt(np.vecdot(groups, groups))[..., None]


def soft_threshold(groups: Array, cut: Array | float, positive: bool) -> Array:
    """Shorten each vector along the last axis by `cut`, or else to zero."""
    groups = groups.clip(0) if positive else groups
    sizes = lengths(groups)
    return groups * divide(sizes - cut, sizes, sizes > cut)


def _violations(x: Array, pull: Array, cut: Array, positive: bool) -> Array:
    """Return how far each group is from the optimality conditions."""
    if positive:
        pull = np.where(x > 0, pull, np.maximum(pull, 0))
    sizes = lengths(x)
    is_zero = sizes == 0
    return lengths(pull - cut / (sizes + is_zero) * x) - cut * is_zero


class _Model(NamedTuple):
    """The quadratic model of the objective around x, on the groups that may move."""

    x: Array
    pull: Array
    cut: Array
    slope: Array  # Minus the gradient of the whole objective.
    direction: Array  # Of each group, with length one.
    hessian: Hessian
    positive: bool

    def margins(self, z: Array) -> Array:
        """Return numbers that are negative where z has left the model's region."""
        return z if self.positive else np.vecdot(self.direction, z)[:, None]


def _goals(model: _Model, is_cautious: bool) -> Iterator[Array]:
    """Minimise the model, and hold at zero whatever would pass through zero.

    A cautious search drops only what reaches zero first, as Lawson and Hanson's does,
    and yields each such point too. It is sure to gain, but needs a solve for each drop.
    """
    z, slope, is_free = model.x, model.slope, np.ones(model.x.shape, bool)
    if model.positive:
        is_free = (model.direction > 0) | (slope > 0)
    while is_free.any():
        goal = z + model.hessian.solve(slope, is_free, 1 + np.abs(z).max())
        after = model.margins(goal)
        if not (crosses := after < 0).any():
            z = goal
            break
        if is_cautious:
            before = np.maximum(model.margins(z), 0)
            reach = np.where(crosses, divide(before, before - after, crosses), np.inf)
            crosses, z = reach == reach.min(), z + reach.min() * (goal - z)
            yield z
        is_free = is_free & ~crosses
        z = z * is_free
        slope = model.slope - model.hessian.times(z - model.x)
    yield z


def _line_search(model: _Model, goal: Array) -> tuple[float, Array]:
    """Return how far the objective can fall on the way to the goal, and where."""
    x, step = model.x, goal - model.x
    shares = _SHARES if x.shape[1] > 1 else _SHARES[:1]
    points = x + shares[:, None, None] * step
    gains = shares * np.vdot(model.pull, step)
    gains -= shares**2 / 2 * np.vdot(step, model.hessian.gram_times(step))
    gains -= (lengths(points) - lengths(x))[..., 0] @ model.cut[:, 0]
    best = points[gains.argmax()]
    return gains.max(), best.clip(0) if model.positive else best


def _improve(model: _Model, worst: int) -> tuple[float, Array]:
    """Return a gain in the objective, and the point that has it.

    For larger groups the model may mislead. The steps converge all the same, because
    each gains as much as a proximal gradient step on the group that is `worst` solved.
    """
    safe, size = (0.0, model.x), model.x.shape[1]
    if size > 1:  # The size bounds the eigenvalues of a block with a unit diagonal.
        goal, pulled = model.x.copy(), model.x[worst] + model.pull[worst] / size
        goal[worst] = soft_threshold(pulled, model.cut[worst] / size, model.positive)
        safe = _line_search(model, goal)
    for is_cautious in (False, True):
        found = (_line_search(model, goal) for goal in _goals(model, is_cautious))
        if (best := max(found, key=itemgetter(0)))[0] > safe[0]:
            return best
    return safe


def _working_groups(x: Array, excess: Array, most: float) -> Array:
    """Return the groups in use, and the others whose conditions are most violated.

    Those are a quarter as many, and fewer near the `most` that the rows determine.
    """
    is_used = np.count_nonzero(x, axis=1) > 0
    used, wanted = is_used.nonzero()[0], (~is_used & (excess > 0)).nonzero()[0]
    room = int(max(min(len(used) / 4 + 4, (most - len(used)) / 2), 1))
    if len(wanted) > room:
        wanted = wanted[np.argpartition(-excess[wanted], room)[:room]]
    return np.concatenate([used, wanted])


class Lasso:
    """A system whose channels and targets have length one, and its latest solution.

    `coef` and `pull` are (problems, groups, entries). Either each target is a problem
    whose groups are single entries, or there is one whose groups are the channels.
    `sizes` holds the targets' norms, and zero for a target that needs no fit.
    """

    def __init__(self, system: System, settings: Settings, sizes: Array) -> None:
        self.system, self._sizes, self._positive = system, sizes, settings.positive
        self._is_by_channel, n3 = settings.sparsity == "channels", system.transform.n3
        norms = channel_norms(system, settings.probe_seed)[:, None, None]
        self._scale, to_unit = (divide(1.0, a, a > 0) for a in (norms, sizes))
        self._gradient = gradient_of(system, system.targets * to_unit)
        self._working_set = WorkingSet(system, self._scale)
        # The squared residual that a factor holds apart, since no x changes it.
        rest = system.transform.parseval @ system.squares_of(0 * system.targets)
        self._rest = rest * to_unit**2

        self.coef: Array = self.as_groups(np.zeros((system.n2, len(sizes), n3)))
        self.n_groups = np.count_nonzero(norms) * self.coef.shape[1] // system.n2
        self._evaluate()

    def as_groups(self, tensor: Array) -> Array:
        """Lay a tensor (n2, n4, n3) out as `coef` is."""
        if self._is_by_channel:
            return tensor.reshape(1, len(tensor), -1)
        return tensor.swapaxes(0, 1).reshape(tensor.shape[1], -1, 1)

    def by_problem(self, values: Array) -> Array:
        """Add up one value for each target to one for each problem."""
        return values.reshape(len(self.coef), -1).sum(axis=1)

    def _as_tensor(self, coef: Array) -> Array:
        n2, n3 = self.system.n2, self.system.transform.n3
        if self._is_by_channel:
            return coef.reshape(n2, -1, n3)
        return coef.reshape(-1, n2, n3).swapaxes(0, 1)

    def as_x(self, coef: Array) -> Array:
        """Return the matrices (frequencies, n2, n4) in the units of the system."""
        return (
            self.system.transform.to_matrices(self._scale * self._as_tensor(coef))
            * self._sizes
        )

    def least_squares(self) -> Array:
        """Return a lower bound on each problem's squared residual.

        From products, a useful one is worth its cost only once the stages are costly.
        """
        is_costly = self._working_set.has_overflowed
        return self.by_problem(self._by_products if is_costly else self._rest)

    @cached_property
    def _by_products(self) -> Array:
        system = self.system
        if isinstance(system, Factor) or system.tally.rows <= system.n2:
            return self._rest
        pull = self._as_tensor(self.pull)
        step = self._working_set.least_squares_step(pull)
        if step is None:
            return self._rest
        return self.squares - np.einsum("ijk,ijk->j", pull, step)

    def _evaluate(self) -> None:
        slope, missed = self._gradient(self._scale * self._as_tensor(self.coef))
        self.pull = self.as_groups(-self._scale * slope)
        self.squares = self.system.transform.parseval @ energy(missed, 1) + self._rest

    def solve(self, penalty: Array, shares: Array, is_open: Array) -> Array:
        """Solve the open problems, and tell for which of them that failed.

        Each group bears its share of its problem's penalty.
        """
        level = penalty[:, None, None]
        size = 1 + lengths(self.coef).sum(axis=1, keepdims=True)
        cut, slack = level * shares, _SLACK * level + self.system.round_off / 20 * size
        is_stuck = np.zeros(len(penalty), bool)
        for n_steps in range(_MOST_NEWTON_STEPS + 1):
            excess = _violations(self.coef, self.pull, cut, self._positive) - slack
            is_unsolved = is_open & (excess.max(axis=(1, 2)) > 0)
            todo = (is_unsolved & ~is_stuck).nonzero()[0]
            if not len(todo) or n_steps == _MOST_NEWTON_STEPS:
                break
            for j in todo:
                is_stuck[j] = not self._step(j, cut[j], excess[j, :, 0])
            self._evaluate()
        return is_unsolved

    def _step(self, j: int, cut: Array, excess: Array) -> bool:
        """Take a Newton step in problem j, and tell whether its objective fell."""
        most = self.system.tally.rows * self.coef[j].size / self.system.n2
        groups = _working_groups(self.coef[j], excess, most)
        x, pull, cut = self.coef[j][groups], self.pull[j][groups], cut[groups]
        # A group that enters is modelled around the point where it would go by itself.
        is_new = ~x.any(axis=1, keepdims=True)
        anchor = np.where(is_new, np.maximum(pull, 0) if self._positive else pull, x)
        direction = anchor / (sizes := lengths(anchor))
        bend = cut / (sizes - cut * is_new)
        hessian = self._working_set.hessian(groups, direction, bend)
        slope = pull - cut * direction
        model = _Model(x, pull, cut, slope, direction, hessian, self._positive)
        gain, better = _improve(model, int(excess[groups].argmax()))
        if gain > 0:
            self.coef[j][groups] = better
        return gain > 0
