"""A tall system squeezed to n2 rows by QR, with the same residual for every x."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..algebra._checks import Array
from ..algebra._slices import adjoint, energy


class Factor(NamedTuple):
    """At each frequency, ‖A x - B‖² over `n_rows` rows is ‖R x - Z‖² + rest."""

    R: Array
    Z: Array
    rest: Array
    n_rows: int

    def squared_residual(self, x: Array) -> Array:
        """Return the squared residual at each frequency, for x as slices."""
        return energy(self.R @ x - self.Z) + self.rest


def squeeze(parts: Iterable[Factor]) -> Factor:
    """Merge blocks of rows one at a time, so that only one is ever in memory."""
    merged = None
    for part in parts:
        R, Z, rest, n_rows = part
        if merged is not None:
            R = np.concatenate([merged.R, R], axis=1)
            Z = np.concatenate([merged.Z, Z], axis=1)
            rest, n_rows = rest + merged.rest, n_rows + merged.n_rows
        if R.shape[1] > R.shape[2]:
            Q, R = np.linalg.qr(R)
            inside = adjoint(Q) @ Z
            Z, rest = inside, rest + energy(Z - Q @ inside)
        merged = Factor(R, Z, rest, n_rows)
    assert merged is not None
    return merged
