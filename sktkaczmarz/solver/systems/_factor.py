"""Any number of rows squeezed to at most n2, with the same residual for every x."""

from typing import Any, NamedTuple, TypedDict

import numpy as np
import scipy.linalg

from ..._common import Array, Transform, adjoint, energy
from ..data import Means, magnitude_problems, plain_means, round_off_of
from ._tally import Tally


class Factor(NamedTuple):
    """At each frequency and target, ‖A x - B‖² is ‖R x - Z‖² + rest.

    R is triangular once it is square.
    """

    R: Array
    Z: Array
    rest: Array
    means: Means | None
    tally: Tally
    round_off: float
    transform: Transform

    @property
    def total_weight(self) -> float:
        """Return the weight of all rows."""
        return self.tally.weight

    @property
    def n2(self) -> int:
        """Return the number of channels."""
        return self.R.shape[2]

    @property
    def targets(self) -> Array:
        """Return what stands for B."""
        return self.Z

    def gradient(self, x: Array, targets: Array | None = None) -> tuple[Array, Array]:
        """Return R* (R x - targets) and R x - targets. The targets are Z by default."""
        x = x if np.iscomplexobj(self.R) else np.ascontiguousarray(x.real)
        missed = self.R @ x - (self.Z if targets is None else targets)
        return adjoint(adjoint(missed) @ self.R), missed

    def squares_of(self, missed: Array) -> Array:
        """Return the squared residuals (frequencies, targets), given R x - Z."""
        return energy(missed, axis=1) + self.rest

    def target_squares(self) -> Array:
        """Return the squared norms (frequencies, targets) of B."""
        return self.squares_of(self.Z)

    def channel_squares(self) -> Array:
        """Return each channel's squared norm, with no copy of R."""
        parts = (self.R.real, self.R.imag) if np.iscomplexobj(self.R) else (self.R,)
        squares = sum(np.einsum("kij,kij->kj", part, part) for part in parts)
        return self.transform.parseval @ squares

    def less(self, x: Array) -> "Factor":
        """Return the system whose targets are what x leaves of B."""
        return self._replace(Z=self.Z - self.R @ x)

    def with_channels(self, kept: Array) -> "Factor":
        """Return the system of these channels alone, for products only."""
        return self._replace(R=self.R.take(kept, axis=2))

    def squared_residual(self, x: Array) -> Array:
        """Return the squared residuals (frequencies, targets), for x."""
        return self.squares_of(self.R @ x - self.Z)

    @property
    def dtype(self) -> np.dtype:
        """Return the precision of the real rows that it stands for."""
        single = np.dtype(np.float32)
        return single if self.round_off == round_off_of(single) else np.dtype(float)

    def reweighted(self, ratio: float) -> "Factor":
        """Return the factor of the same rows, with their weights times `ratio`."""
        tally = self.tally.reweighted(ratio)
        R, Z = np.sqrt(ratio) * self.R, np.sqrt(ratio) * self.Z
        return self._replace(R=R, Z=Z, rest=ratio * self.rest, tally=tally)

    def faint_sides(self) -> list[str]:
        """Return messages if all of X or y is too small to square. A part may be."""
        means: Any = self.means or (0, 0)
        root, messages = np.sqrt(self.tally.weight), []
        for name, rows, mean in zip("Xy", (self.R, self.Z), means, strict=True):
            size = max(np.abs(rows).max(initial=0) / root, np.abs(mean).max())
            if name == "y":
                size = max(size, np.sqrt(self.rest.max()) / root)
            if size < 1:
                messages += magnitude_problems(float(size), name, self.dtype)
        return messages

    def as_plain(self) -> "StoredFactor":
        """Return the factor as arrays and numbers, for a pickle."""
        return StoredFactor(
            R=self.R,
            Z=self.Z,
            rest=self.rest,
            means=plain_means(self.means),
            tally=tuple(self.tally),
            round_off=self.round_off,
        )

    @classmethod
    def from_plain(cls, plain: "StoredFactor", transform: Transform) -> "Factor":
        """Undo `as_plain`."""
        means = None if plain["means"] is None else Means(*plain["means"])
        tally, round_off = Tally(*plain["tally"]), plain["round_off"]
        R, Z, rest = plain["R"], plain["Z"], plain["rest"]
        return cls(R, Z, rest, means, tally, round_off, transform)


class StoredFactor(TypedDict):
    """A factor in a pickle, which must name none of our classes."""

    R: Array
    Z: Array
    rest: Array
    means: tuple[Array, Array] | None
    tally: tuple[Any, ...]
    round_off: float


def _triangulate(R: Array, Z: Array) -> tuple[Array, Array, Array]:
    n2 = R.shape[2]
    if Z.shape[2] <= n2:  # Then the targets can ride along, and Q is never formed.
        joint: Any = np.linalg.qr(np.concatenate([R, Z], axis=2), "r")
        return joint[:, :n2, :n2], joint[:, :n2, n2:], energy(joint[:, n2:, n2:], 1)
    Q, R = np.linalg.qr(R)
    inside = adjoint(Q) @ Z
    return R, inside, energy(Z - Q @ inside, axis=1)


def _update(R: Array, Z: Array, A: Array, B: Array) -> tuple[Array, Array, Array]:
    """Fold rows into a triangular R, at n2² operations for each."""
    tpqrt, tpmqrt = scipy.linalg.get_lapack_funcs(("tpqrt", "tpmqrt"), (R, A))
    trans = "C" if tpqrt.dtype.kind == "c" else "T"
    width = min(R.shape[2], A.shape[1], 16)
    new_R, new_Z, outside = (np.empty(a.shape, tpqrt.dtype) for a in (R, Z, B))
    for k in range(len(R)):
        new_R[k], reflectors, scales, _ = tpqrt(0, width, R[k], A[k])
        new_Z[k], outside[k], _ = tpmqrt(0, reflectors, scales, Z[k], B[k], trans=trans)
    return new_R, new_Z, energy(outside, axis=1)


def with_rows(factor: Factor, A: Array, B: Array) -> Factor:
    """Return the factor with more rows (frequencies, m, n). Its counts stay."""
    R, Z, outside = factor.R, factor.Z, np.zeros(())
    if not A.shape[1]:
        return factor
    if R.shape[1] == factor.n2:
        R, Z, outside = _update(R, Z, A, B)
    else:
        R, Z = (
            np.concatenate(pair, axis=1) if R.size else pair[1]
            for pair in ((R, A), (Z, B))
        )
        if R.shape[1] >= factor.n2:
            R, Z, outside = _triangulate(R, Z)
    return factor._replace(R=R, Z=Z, rest=factor.rest + outside)


def merge_factors(old: Factor, new: Factor) -> Factor:
    """Return the factor of two sets of rows, each centred on its own means if any."""
    A, B, means, transform = new.R, new.Z, None, old.transform
    tally = old.tally.plus(new.tally, old.n2)
    if old.means is not None and new.means is not None:
        # The gap between the two means counts as one more row.
        root = np.sqrt(old.tally.weight / tally.weight * new.tally.weight)
        gaps = [b - a for a, b in zip(old.means, new.means, strict=True)]
        rows = (transform.to_matrices(root * gap[None]) for gap in gaps)
        A, B = (
            np.concatenate([side, transform.real_if_all(row)], axis=1)
            for side, row in zip((A, B), rows, strict=True)
        )
        # From the heavier side, so that a light batch adds no rounding of its own.
        heavy, light = sorted((old, new), key=lambda part: -part.tally.weight)
        share = light.tally.weight / tally.weight * (1 if heavy is old else -1)
        means = Means(
            *(m + share * gap for m, gap in zip(heavy.means or (), gaps, strict=True))
        )
    # Batches of mixed precision have that of their concatenation.
    round_off = min(old.round_off, new.round_off)
    both = Factor(old.R, old.Z, old.rest + new.rest, means, tally, round_off, transform)
    return with_rows(both, A, B)
