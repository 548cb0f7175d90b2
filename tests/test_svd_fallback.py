"""No result depends on NumPy's SVD, which fails to converge on a few matrices."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from sktkaczmarz import ConvolutionRegressor, solve
from sktkaczmarz.algebra import t_lstsq, t_pinv, t_product, t_svd, t_tls, t_transpose

A, B, _ = oracle.noisy_system(30, 6, 4, 2)
DEPENDENT = np.concatenate([A, A[:, :1]], axis=1)
WIDE = np.random.default_rng(0).normal(size=(600, 3000))
BLOCKS = {"block_size": 12, "lambda_scale": 0, "max_iter": 5, "random_state": 0}


def rebuilt(A):
    U, S, V = t_svd(A, full_matrices=True)
    return t_product(t_product(U, S), t_transpose(V))


CALLS = {
    "t_svd": lambda: rebuilt(A),
    "t_pinv": lambda: t_pinv(A),
    "t_lstsq": lambda: t_lstsq(DEPENDENT, B),
    "t_tls": lambda: t_tls(A, B),
    "factor": lambda: solve(A * np.geomspace(1, 1e-9, 6)[:, None], B, alpha=1e-20).coef,
    "products": lambda: solve(aslinearoperator(WIDE), WIDE @ np.ones(3000)).coef,
    "bounds": lambda: solve(A, B, bounds=(0, None)).coef,
    "minimiser within bounds": lambda: solve(A, B, bounds=(0, None), alpha=1).coef,
    "blocks": lambda: solve(A, B, **BLOCKS).coef,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_result_survives_a_failed_svd(name, monkeypatch):
    expected, svd, failures = CALLS[name](), np.linalg.svd, []

    def failing(a, full_matrices=True, compute_uv=True):
        if not compute_uv:  # The values alone come from another method.
            return svd(a, compute_uv=False)
        failures.append(a.shape)
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", failing)
    assert_allclose(CALLS[name](), expected, rtol=1e-5, atol=1e-9)
    assert failures


def test_no_result_depends_on_numpys_lstsq_which_has_no_fallback(monkeypatch):
    expected = oracle.direct(A, B)
    monkeypatch.delattr(np.linalg, "lstsq")
    units = np.geomspace(1, 1e-20, 6)[:, None]
    assert_allclose(t_lstsq(A * units, B) * units[..., None], expected)
    x = np.random.default_rng(0).normal(size=(500, 1))
    model = ConvolutionRegressor(lags=(0, 3)).fit(
        x, x[:, 0] + 0.01 * WIDE[0, :500].cumsum()
    )
    assert model.coef_[0, 0, 0] == pytest.approx(1, abs=0.01)
