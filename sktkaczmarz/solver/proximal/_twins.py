"""Cross-validation of a fit that is not linear in y, by fits that run beside it.

These twins take the same steps on other data. Some have slightly perturbed targets, and
their response gives the degrees of freedom (Ramani, Blu and Unser, 2008), for
generalised cross-validation. That score takes the errors of the rows for independent.
Those of a real model are not, since neighbouring rays share theirs. So one more twin
leaves out runs of rows, and is scored on them.
"""

from collections.abc import Callable

import numpy as np

from ..._common import Array, divide, energy, generator, svd
from ..systems import Factor, Products, System, free_rows, squares_by_target
from ._loop import gradient_of

# The size of a perturbation, relative to the residual at the start. At 1e-5, long runs
# of total variation stop erratically.
_NUDGE = 1e-3
# The degrees of freedom of a small system scatter more, and cost less. So it gets more
# perturbed twins, until their targets hold this many numbers. Fitted (benchmark:
# other_images).
_NUDGED_NUMBERS, _MOST_NUDGED = 2000, 15
# One in _FOLDS runs of rows is held out. They are this long, or shorter if that would
# make fewer than _LEAST_RUNS. Fitted (benchmark: scan, bounded_scan).
_RUN, _FOLDS, _LEAST_RUNS = 24, 10, 40
# With few rows, which of them are held out is mostly chance. So more twins each hold
# out another fold, until their targets hold this many numbers. Fitted (benchmark:
# bounded_scan).
_HELD_NUMBERS = 6000
# Predictions barely see the weakest directions of A. So once the degrees of freedom
# exceed the share _EARLY of the rank, the held-out error is multiplied by a power of
# the growth in the noise that each of them adds to the coefficients. Fitted (benchmark:
# photograph_scan, scan).
_EARLY, _AMPLIFICATION = 0.1, 0.25
# That error counts once it has fallen to this share of its first value. Fitted
# (benchmark: other_images).
_EXPLAINED = 0.7
# A singular value decomposition of a factor takes a moment up to this rank.
_SMALL_RANK = 1024


Probe = Callable[[int], Array]


def _signs(system: System, n_columns: int, seed: int) -> Array:
    """Return white perturbations of the targets, whatever the order of the rows."""
    transform, n_rows = system.transform, system.targets.shape[1]
    is_rotated = isinstance(system, Factor) and n_rows <= _SMALL_RANK
    shape = system.n2 if is_rotated else n_rows, n_columns, transform.n3
    signs = transform.to_matrices(generator(seed, "twins").choice([-1.0, 1.0], shape))
    signs = signs if np.iscomplexobj(system.targets) else signs.real
    if isinstance(system, Products):  # Assign the signs by each row's size.
        return signs[:, np.argsort(np.argsort(energy(system.targets, (0, 2))))]
    if not is_rotated:
        return signs
    # Another order of the rows only rotates R, and its polar factor turns with it.
    U, s, Vh = svd(system.R)
    return U @ np.where((s > system.round_off * s.max())[..., None], Vh @ signs, 0)


class Twins:
    """The fit, `n_nudged` or more perturbed twins, and one that `holds_out` rows.

    Their coefficients lie side by side along the axis of the targets, in that order. A
    `probe` gives a number of perturbations that are shaped like the noise, if that is
    not white.
    """

    def __init__(
        self,
        system: System,
        start: Array,
        seed: int,
        n_nudged: int,
        holds_out: bool,
        probe: Probe | None = None,
    ) -> None:
        transform, (n_rows, n4) = system.transform, system.targets.shape[1:]
        affordable = _NUDGED_NUMBERS // (system.targets.size or 1)
        n_nudged = max(n_nudged, min(affordable, _MOST_NUDGED))
        self._system, self._n4, self._n_nudged = system, n4, n_nudged
        n_folds = min(max(_HELD_NUMBERS // (system.targets.size or 1), 1), _FOLDS)
        n_folds *= holds_out
        self.count = 1 + n_nudged + n_folds
        width = n_nudged * n4
        self.signs = probe(width) if probe else _signs(system, width, seed)
        squares = squares_by_target(system, transform.to_matrices(start))
        sizes = np.sqrt(squares / (n_rows * transform.n3 or 1))
        self._nudge = np.tile(_NUDGE * np.where(sizes > 0, sizes, 1), n_nudged)
        self._nudged = slice(n4, n4 + n_nudged * n4)
        targets, mask, self._held = np.tile(system.targets, self.count), None, []
        targets[..., self._nudged] += self._nudge * self.signs
        if holds_out and isinstance(system, Products):
            rows = np.flatnonzero(system.is_evidence)
            run = min(_RUN, len(rows) // _LEAST_RUNS + 1)
            order = generator(seed, "held").permutation(-(-len(rows) // run))
            folds = np.repeat(order % _FOLDS, run)[: len(rows)]
            mask = np.ones(targets.shape[1:])
            for fold, first in enumerate(range(self._nudged.stop, n4 * self.count, n4)):
                self._held.append((rows[folds == fold], slice(first, first + n4)))
                mask[self._held[-1]] = 0
        self.gradient = gradient_of(system, targets, mask)
        self._first_held, self._early_gain = np.zeros((2, n4))

    def tile(self, coef: Array) -> Array:
        """Return a copy of the coefficients for each twin."""
        return np.tile(coef, (1, self.count, 1))

    def squares(self, missed: Array) -> Array:
        """Return the fit's own squared residual for each target."""
        system = self._system
        return system.transform.parseval @ system.squares_of(missed[..., : self._n4])

    def loss(self, missed: Array) -> Array:
        """Return the fit's squared residuals for each twin, so that all step alike."""
        return np.tile(self.squares(missed), self.count)

    def response(self, missed: Array) -> Array:
        """Return the change in the fitted values for each perturbation `signs`."""
        own = np.tile(missed[..., : self._n4], self._n_nudged)
        return (missed[..., self._nudged] - own) / self._nudge + self.signs

    def freedom(self, missed: Array) -> Array:
        """Return each target's degrees of freedom, given the residuals of all twins."""
        traces = np.einsum("kic,kic->kc", self.signs.conj(), self.response(missed)).real
        return (self._system.transform.parseval @ traces).reshape(-1, self._n4).mean(0)

    def held_out_squares(self, missed: Array) -> Array:
        """Return each target's squared error on the rows that twins left out."""
        squares = sum(energy(missed[:, rows, twin], 1) for rows, twin in self._held)
        return self._system.transform.parseval @ squares

    def scores(
        self, coef: Array, missed: Array, freedom: Array, caution: float = 0.0
    ) -> Array:
        """Return the squared errors (2, targets) by formula and on the held-out rows.

        The second is infinite while the other rows explain little of those held out, as
        in denoising, where it would tell nothing about the fit. Its power of the noise
        rises by `caution`, times the share of it that the formula does not foresee.
        """
        system, n4 = self._system, self._n4
        # Empty rows, such as rays through air, show the noise unless they are all zero.
        n_empty = system.tally.empty_rows if np.any(system.tally.empty_squares) else 0
        n = (free_rows(system) + n_empty) * system.transform.n3
        scores = np.full((2, n4), np.inf)
        scores[0] = self.squares(missed)
        scores[0] /= np.maximum(n - freedom, 0.5) ** 2
        if self._held:
            held = self.held_out_squares(missed)
            noise = energy(coef[:, n4 : 2 * n4] - coef[:, :n4], axis=(0, 2))
            gain = noise / np.maximum(freedom, 1)
            self._first_held = np.where(self._first_held > 0, self._first_held, held)
            rank = min(n, system.n2 * system.transform.n3)
            is_early = (freedom <= _EARLY * rank) | (self._early_gain == 0)
            self._early_gain = np.where(is_early, gain, self._early_gain)
            growth = divide(gain, self._early_gain, self._early_gain > 0).clip(1)
            n_held = sum(len(rows) for rows, _ in self._held) * system.transform.n3
            unseen = 1 - divide(n * n_held * scores[0], held, held > 0)
            power = _AMPLIFICATION + caution * unseen.clip(0)
            is_telling = held < _EXPLAINED * self._first_held
            scores[1] = np.where(is_telling, held * growth**power, np.inf)
        return scores


class Minima:
    """Keeps the coefficients at which each of two scores of each target is lowest."""

    def __init__(self, start: Array) -> None:
        self.lowest = np.full((2, start.shape[1]), np.inf)
        self._steps = np.full(self.lowest.shape, np.inf)
        self._coefs, self._latest = np.stack([start, start]), self.lowest.copy()
        self.is_falling = np.ones(start.shape[1], bool)

    def add(self, step: int, scores: Array, coef: Array) -> None:
        """Take note of the scores (2, targets) of one step."""
        is_lower = (scores <= self.lowest) & np.isfinite(scores)
        self.lowest[is_lower], self._steps[is_lower] = scores[is_lower], step
        np.copyto(self._coefs, coef, where=is_lower[:, None, :, None])
        is_decisive = self._steps == self._steps.min(axis=0)
        self.is_falling = np.any(is_decisive & (scores < self._latest), axis=0)
        self._latest = scores

    def dismiss_held_out(self, targets: Array) -> None:
        """Let the formula alone decide for these targets, from now on."""
        self.lowest[1, targets], self._steps[1, targets] = -np.inf, np.inf

    @property
    def each_step(self) -> Array:
        """Return the steps (2, targets) of the minima, or infinity if there is none."""
        return self._steps

    @property
    def steps(self) -> Array:
        """Return each target's earlier minimum, since either score may overfit."""
        return self._steps.min(axis=0).astype(int)

    def coef(self) -> Array:
        """Return the coefficients at those steps."""
        is_second = self._steps[1] < self._steps[0]
        return np.where(is_second[:, None], self._coefs[1], self._coefs[0])
