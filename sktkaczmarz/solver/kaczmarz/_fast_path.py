"""The fast path: a large, tall and consistent system is solved from few rows."""

from functools import partial
from typing import Any

import numpy as np

from ..._common import Array, energy, generator, squared
from .._report import Answer, Recorder, solved_squares
from .._settings import Settings
from ..data import PreparedRows, Samples, t_products
from ._damping import given_damping
from ._fit import (
    make_steps,
    row_answer,
    run,
    start_of,
    step_budget,
)
from ._snapshots import Snapshots
from ._stopping import Rule, as_matrices

# Each stage must leave less than this share of the squared residual. Slower steps would
# take longer than the fallback, so it changes only the time.
_LEAST_FALL = 0.72
# Limits on the size of the look for noise.
_SPARE_ROWS, _MOST_SAMPLED_CHANNELS = 16, 256


def may_be_consistent(samples: Samples, tol: float) -> bool:
    """Look for noise at one frequency of a few rows, if that is cheap."""
    n_rows = samples.n2 + _SPARE_ROWS
    if samples.n_rows <= n_rows or samples.n2 > _MOST_SAMPLED_CHANNELS:
        return True
    rows = samples.used_rows()[:: samples.n_rows // n_rows][:n_rows]
    with np.errstate(all="ignore"):
        A, B = samples.block(rows)
        a, b = (
            side[0] + 1j * side[1] if samples.planes.width[0] == 2 else side[0]
            for side in (A, B[..., :_SPARE_ROWS])
        )
        joint: Any = np.linalg.qr(np.hstack([a, b]), "r")
        solved = solved_squares(energy(B, axis=(0, 1)) / len(B), samples, tol)
        missed = energy(joint[samples.n2 :, samples.n2 :], axis=0)
        return bool(np.all(missed <= 9 * solved[:_SPARE_ROWS]))


def _residual_squares(samples: Samples, coef: Array) -> Array:
    """Return each target's weighted squared residual, with the means removed."""
    transform, offset = samples.planes.transform, np.zeros(())
    if samples.means is not None:
        offset = next(t_products(samples.means.A[None], coef, transform))[1]
        offset = offset - samples.means.B
    squares, weights = np.zeros(samples.n4), samples.weights_of(np.arange(samples.n1))
    for part, fitted in t_products(samples.A, coef, transform):
        missed = squared(fitted - samples.B[part] - offset)
        squares += np.einsum("i,ijk->j", weights[part], missed)
    return squares


class _WhileFalling(Rule):
    """Lets steps run for as long as the residuals of freshly drawn rows keep falling.

    The draws may have missed an unusual row, so "tol" needs a check of all the rows.
    """

    def __init__(self, system: PreparedRows, tol: float) -> None:
        self._system, self._miss = system, np.inf
        self._solved = solved_squares(system.target_sizes, system, tol) + 1e-300
        self.squares = system.target_sizes

    def is_met(self, x: Array, step: int, estimate: Array | None) -> bool:
        if estimate is None:
            return False
        before, self._miss = self._miss, np.max(estimate / self._solved)
        if self._miss > 1:
            return not self._miss < _LEAST_FALL * before
        samples = self._system.samples
        self.squares = _residual_squares(samples, samples.planes.to_coef(x))
        if np.all(self.squares <= self._solved):
            self.reason = "tol"
        # A small excess can be chance in the draws. A large one means a row that they
        # rarely reach, so give up.
        return self.reason == "tol" or bool(np.any(self.squares > 100 * self._solved))


def try_fast_path(
    system: PreparedRows, settings: Settings, recorder: Recorder
) -> Answer:
    """Take plain row steps. Their reason is "max_iter" unless they solve the system.

    The steps are not shown, since they may be thrown away. Their residuals would cost
    several times as much as they do, so by default only their two ends are recorded.
    """
    is_asked_for = bool(recorder.references) or recorder.history_step != "auto"
    snapshots = Snapshots(system, settings, recorder, True, has_curve=is_asked_for)
    lam, start = given_damping(system, settings), start_of(system, settings)
    rng = generator(settings.random_state, "rows")
    steps = make_steps(system, settings, start, rng, lam, 0 * lam, False)
    rule, least = _WhileFalling(system, settings.tol), max(2 * system.n2, 64)
    limit = step_budget(system, settings)
    checks = [min(least, limit)]
    while checks[-1] < limit:
        checks.append(min(checks[-1] + max(least, checks[-1] // 10), limit))
    snapshots.start(steps.x)
    x, n_iter = run(steps, rule, checks, False, snapshots, Recorder(system.transform))
    if rule.reason == "tol":
        residual = float(np.sqrt(rule.squares.sum()))
        recorder.advance(n_iter, residual)
        recorder.tell(partial(as_matrices, system, x))
        snapshots.finish(n_iter, x, None if recorder.recorded else residual)
    return row_answer(system, settings, x, rule, n_iter, lam)
