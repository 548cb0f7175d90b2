"""A second opinion for a search that has gone flat before reaching every direction.

A flat score means either that only noise is left, or that the signal left lies in
directions too weak for row steps to have touched. A direct solve on a sample of the
rows tells the two apart. It is never used as the answer.
"""

from functools import cached_property

import numpy as np

from ..algebra._checks import Array
from ..algebra._slices import adjoint, energy
from ._factor import Factor
from ._system import System

# Ratios of squared prediction errors: the most that chance may excuse, and the least
# that is worth a warning.
_TOLERATED_LOSS, _UNREPORTED_LOSS = 1.1, 1.01
_UNEQUAL_SCALES = 30.0
_HIDDEN_SCALES = 1e3


class Audit:
    """Compares the expected prediction error of an iterate with least squares'."""

    def __init__(self, system: System) -> None:
        self._system = system

    @cached_property
    def _factor(self) -> Factor:
        system = self._system
        if system.is_wide:  # Only the channels' scales will be read.
            return system.factor(at_most=64)
        affordable = 300_000_000 // (system.n2**2 * system.planes.count)
        return system.factor(at_most=max(4 * system.n2, affordable))

    @cached_property
    def _column_norms(self) -> Array:
        return np.sqrt(energy(self._factor.R, axis=1))

    @cached_property
    def _least_squares(self) -> tuple[Array, Array]:
        """Return the expected squared error of least squares per row, and the rank."""
        system, factor, norms = self._system, self._factor, self._column_norms
        cutoff = 10 * system.round_off
        is_empty = norms <= cutoff * norms.max(axis=0)
        rank, rest = np.zeros(len(norms)), factor.rest.copy()
        for k, scales in enumerate(np.where(is_empty, np.inf, norms)):
            U, s, _ = np.linalg.svd(factor.R[k] / scales, full_matrices=False)
            rank[k] = np.sum(s > cutoff)
            rest[k] += energy(adjoint(U[:, s <= cutoff]) @ factor.Z[k])
        spare = factor.n_rows * system.free_rows / system.n_rows - rank
        error = rest / np.maximum(spare, 0.5) / np.maximum(system.free_rows - rank, 0.5)
        return np.where(spare >= 0.5, error, np.inf), rank

    def _error(self, x: Array, freedom: Array) -> Array:
        system, factor = self._system, self._factor
        squares = factor.squared_residual(system.planes.to_slices(x).swapaxes(1, 2))
        spare = np.maximum(system.free_rows - freedom, 0.5)
        return squares * system.n_rows / factor.n_rows / spare**2

    def promises_more(self, x: Array, freedom: Array) -> Array:
        """Tell at which frequencies least squares is better by more than chance."""
        system = self._system
        if system.is_wide:
            return np.zeros(len(freedom), bool)
        direct, rank = self._least_squares
        columns = system.n4 * system.planes.width
        chance = (
            3
            * np.sqrt(2 * np.maximum(rank - freedom, 1) / columns)
            / self._factor.n_rows
        )
        return self._error(x, freedom) > direct * np.minimum(
            1 + chance, _TOLERATED_LOSS
        )

    def complaint(
        self,
        x: Array,
        freedom: Array,
        unfinished: Array,
        allowed: float = _UNREPORTED_LOSS,
    ) -> str | None:
        """Return a warning if the unfinished frequencies make x clearly worse."""
        system = self._system
        if system.is_wide:
            if self._scale_ratio() < _HIDDEN_SCALES:
                return None
            return (
                f"The fit stopped before it used the smallest channels. {self.advice()}"
            )
        ours, weights = self._error(x, freedom), system.planes.transform.parseval
        is_behind = unfinished & self.promises_more(x, freedom)
        direct = np.where(is_behind, self._least_squares[0], ours)
        ours, direct = ours @ weights, direct @ weights
        if ours <= allowed * direct:
            return None
        loss = np.sqrt(ours / max(direct, ours * 1e-12))
        return (
            f"The fit did not converge: its prediction error is about {loss:.3g} times "
            f"that of least squares. {self.advice()}"
        )

    def _scale_ratio(self) -> float:
        scales = np.linalg.norm(self._column_norms, axis=0)
        scales = scales[scales > 1e-13 * scales.max()]
        return float(scales.max() / scales.min()) if len(scales) else 1.0

    def advice(self) -> str:
        """Name the likely cause of slow convergence, and the remedy."""
        ratio = self._scale_ratio()
        if ratio > _UNEQUAL_SCALES:
            return (
                f"The channels' scales differ by a factor of {ratio:.2g}. Put "
                "TensorStandardScaler before the estimator, or solve directly with "
                "sktkaczmarz.algebra.t_lstsq."
            )
        return (
            "The channels are nearly collinear (the system is ill-conditioned), or "
            "the steps are too short. Drop redundant channels, raise alpha, leave "
            "omega, the damping and selection at their defaults, or solve directly "
            "with sktkaczmarz.algebra.t_lstsq."
        )
