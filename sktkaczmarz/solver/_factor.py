"""A tall system squeezed to n2 rows by QR, with the same residual for every x."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..algebra._checks import Array
from ..algebra._slices import adjoint, energy
from ._threads import row_blocks


class Factor(NamedTuple):
    """At each frequency, ‖A x - B‖² over `n_rows` rows is ‖R x - Z‖² + rest."""

    R: Array
    Z: Array
    rest: Array
    n_rows: int

    def squared_residual(self, x: Array) -> Array:
        """Return the squared residual at each frequency, for x as slices."""
        return energy(self.R @ x - self.Z) + self.rest


def _squeeze_some(blocks: list[Factor], k: slice) -> tuple[Array, Array, Array]:
    R = np.concatenate([block.R[k] for block in blocks], axis=1)
    Z = np.concatenate([block.Z[k] for block in blocks], axis=1)
    rest = np.sum([block.rest[k] for block in blocks], axis=0)
    if R.shape[1] <= R.shape[2]:
        return R, Z, rest
    Q, R = np.linalg.qr(R)
    inside = adjoint(Q) @ Z
    return R, inside, rest + energy(Z - Q @ inside)


def squeeze(parts: Iterable[Factor]) -> Factor:
    """Merge blocks of rows, a block and a few frequencies at a time to spare memory."""
    blocks: list[Factor] = []
    for part in parts:
        blocks.append(part)
        groups = row_blocks(len(part.R), part.R[0].size + part.Z[0].size)
        R, Z, rest = map(
            np.concatenate,
            zip(*(_squeeze_some(blocks, k) for k in groups), strict=True),
        )
        blocks = [Factor(R, Z, rest, sum(block.n_rows for block in blocks))]
    return blocks[0]
