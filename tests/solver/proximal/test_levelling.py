"""The levelled system, against its definition as a product of matrices."""

import numpy as np
import oracle
import pytest
from numpy.linalg import svd
from numpy.testing import assert_allclose

from sktkaczmarz._common import Threads
from sktkaczmarz.solver.data import Samples, planes_for
from sktkaczmarz.solver.proximal._levelling import capped_rows, levelling
from sktkaczmarz.solver.systems import products_of


@pytest.mark.parametrize("n3", [1, 4])
@pytest.mark.parametrize("kind", oracle.AWKWARD)
def test_the_sweep_is_that_of_the_weakened_matrix(kind, n3):
    rng = np.random.default_rng(0)
    A, weights = oracle.awkward(kind, (40, 12, n3), rng)
    B, mask = rng.normal(size=(40, 2, n3)), 1.0 * (rng.random((40, 2)) < 0.8)
    system = products_of(Samples(A, B, planes_for("fft", A), Threads(1), weights))
    given = system.transform.to_matrices(np.sqrt(weights)[:, None, None] * A)
    floor = np.median(svd(given, compute_uv=False)[:, 1:])
    weakening = levelling(system, capped_rows(weights), floor=floor)
    matrix, levelled = weakening.times(given), weakening.applied_to(system)
    capped = svd(weakening.rows * given, compute_uv=False)
    level = max(floor, capped[:, -1].max())
    assert_allclose(svd(matrix, compute_uv=False), capped.clip(max=level))

    x = system.transform.to_matrices(rng.normal(size=(12, 2, n3)))
    pulled, missed = levelled.gradient(x, mask=mask)
    assert_allclose(weakening.restore(missed), given @ x - system.targets, atol=1e-8)
    assert_allclose(pulled, matrix.conj().swapaxes(1, 2) @ (mask * missed), atol=1e-8)
