"""How an array lies in memory changes nothing, and bad indices reach no loop."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import gaussian

from sktkaczmarz import TensorKaczmarzRegressor, solve


def unaligned(array):
    raw = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype)
    raw[:] = array.ravel()
    return raw.reshape(array.shape)


LAYOUTS = st.sampled_from(
    [
        np.copy,
        lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
        lambda array: array[::-1].copy()[::-1],
        lambda array: array.astype(array.dtype.newbyteorder()),
        unaligned,
    ]
)
OPTIONS = st.sampled_from(
    [{}, {"alpha": 1}, {"max_iter": 60, "lambda_scale": 1, "bounds": (-1, 1)}]
)
X, Y = gaussian(0, (30, 8), (30, 2))
X[np.abs(X) < 0.7] = 0
WEIGHTS = np.linspace(0, 1, 30)


@pytest.fixture(scope="module")
def fit(storage):
    def without_a_factor(options, *data):
        with storage("rows" if "max_iter" in options else "products"):
            return TensorKaczmarzRegressor(**options, random_state=0).fit(*data).coef_

    return without_a_factor


@given(
    st.sampled_from([sp.csr_array, sp.csc_matrix, sp.bsr_array]),
    st.sampled_from([np.int32, np.int64]),
    st.tuples(LAYOUTS, LAYOUTS, LAYOUTS),
    OPTIONS,
)
def test_any_buffers_of_a_sparse_matrix(fit, form, index_type, layouts, options):
    odd = form(X)
    arrays = odd.data, odd.indices.astype(index_type), odd.indptr.astype(index_type)
    odd.data, odd.indices, odd.indptr = (
        layout(array) for layout, array in zip(layouts, arrays, strict=True)
    )
    assert_allclose(fit(options, odd, Y), fit(options, form(X), Y), atol=1e-12)


@given(st.tuples(LAYOUTS, LAYOUTS, LAYOUTS, LAYOUTS), st.sampled_from([1, 2]), OPTIONS)
def test_any_buffers_of_dense_arrays(fit, layouts, n3, options):
    arrays = X, Y, WEIGHTS, np.arange(30)
    odd = [layout(array) for layout, array in zip(layouts, arrays, strict=True)]
    options = options | {"n_slices": n3, "fit_intercept": False}
    coefs = (
        fit(options | ({"selection": rows} if "max_iter" in options else {}), *data)
        for *data, rows in (odd, arrays)
    )
    assert_allclose(*coefs, atol=1e-9)


@pytest.mark.parametrize("value", [-1, 10**6])
@pytest.mark.parametrize(
    ("form", "name"),
    [
        *(
            (form, name)
            for form in (sp.csr_array, sp.csc_array)
            for name in ("indices", "indptr")
        ),
        (sp.coo_array, "row"),
        (sp.coo_array, "col"),
    ],
)
def test_indices_out_of_range_are_refused(fit, form, name, value):
    broken = form(X)
    getattr(broken, name)[3] = value
    with pytest.raises(ValueError, match=r"^A .*Build it anew"):
        solve(broken, Y)
