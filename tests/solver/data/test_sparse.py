"""Sparse matrices give what their dense copies give, and are never made dense."""

import pickle
import tracemalloc

import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import SELECTIONS, gap
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, OneHotEncoder

from sktkaczmarz import TensorKaczmarzRegressor, solve
from sktkaczmarz.metrics import make_scorers
from sktkaczmarz.preprocessing import TensorStandardScaler


def system(n1=60, width=12, n_outputs=2, seed=0):
    """With an empty row, an empty column, and a column of years."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n1, width)) * (rng.random((n1, width)) < 0.3)
    X[:, 1] = rng.integers(2000, 2004, n1)
    X[3], X[:, 5] = 0, 0
    y = X @ rng.normal(size=(width, n_outputs)) + 0.3 * rng.normal(size=(n1, n_outputs))
    return X, y, rng.integers(4, size=n1) / 4


def model(**options):
    return TensorKaczmarzRegressor(**{"random_state": 0, **options})


def untidy(X):
    """Split each entry in two, reverse the columns, and use 64-bit indices."""
    tidy = sp.csr_array(X)
    order = np.concatenate(
        [
            np.arange(a, b)[::-1]
            for a, b in zip(tidy.indptr, tidy.indptr[1:], strict=False)
        ]
    )
    matrix = sp.csr_array(
        (
            tidy.data[order].repeat(2) / 2,
            tidy.indices[order].repeat(2),
            2 * tidy.indptr,
        ),
        X.shape,
    )
    matrix.indices, matrix.indptr = np.int64(matrix.indices), np.int64(matrix.indptr)
    return matrix


FORMS = [
    untidy,
    sp.csr_matrix,
    sp.csc_array,
    sp.coo_array,
    sp.lil_matrix,
    sp.dok_array,
    sp.bsr_array,
]


@pytest.mark.parametrize("n3", [1, 2])
@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.__name__)
def test_every_format_gives_the_dense_fit_and_stays_as_it_was(form, n3):
    X, y, weights = system()
    given = form(X)
    before = pickle.dumps(given)
    fitted, dense = (model(n_slices=n3).fit(x, y, weights) for x in (given, X))
    assert_allclose(fitted.predict(given), dense.predict(X), atol=1e-8)
    assert_allclose(fitted.score(given, y), dense.score(X, y))
    assert pickle.dumps(given) == before


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint64, np.float32])
@pytest.mark.parametrize("options", [{}, {"max_iter": 200, "lambda_scale": 1}])
def test_values_of_any_type(dtype, options):
    X, y, _ = system()
    X = (100 * np.abs(X) % 97).astype(dtype)
    sparse, dense = (model(**options).fit(x, y) for x in (sp.csr_array(X), X))
    assert sparse.coef_.dtype == dense.coef_.dtype
    assert gap(sparse.coef_, dense.coef_) < 1e-5


@given(
    st.sampled_from([*SELECTIONS, [3, 0, 7]]),
    st.sampled_from(
        [
            {},
            {"average": True},
            {"alpha": 2},
            {"block_size": 3},
            {"bounds": (-0.2, 0.5)},
            {"bounds": (0.1, None), "average": True},
            {"debias": True, "noise_level": (0.01, 1), "alpha": 1},
        ]
    ),
    st.sampled_from([1, 2]),
    st.booleans(),
    st.booleans(),
    st.integers(0, 99),
)
def test_row_steps_are_the_dense_ones(
    selection, options, n3, centre, is_weighted, seed
):
    X, y, weights = system(seed=seed)
    X[:, 1] = X[:, 1].clip(1999) - 1990
    fits = [
        model(
            **options,
            selection=selection,
            n_slices=n3,
            fit_intercept=centre,
            max_iter=150,
            omega=0.8,
            lambda_scale=0.5,
            history_step=7,
        ).fit(x, y, weights if is_weighted else None)
        for x in (sp.csr_array(X), X)
    ]
    assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-10)
    assert_allclose(fits[0].history_, fits[1].history_, rtol=1e-9)


def test_sparse_row_steps_match_the_definition():
    X, y, _ = system()
    expected = oracle.iterates(X[..., None], y[..., None], range(60))[-1]
    result = solve(sp.csr_array(X), y, lambda_scale=0, max_iter=60, selection="cyclic")
    assert_allclose(result.coef, expected, atol=1e-12)


@pytest.mark.parametrize(
    "options", [{}, {"max_iter": 100}, {"max_iter": 100, "alpha": 1}]
)
def test_a_stream_may_mix_sparse_and_dense_batches(options):
    X, y, weights = system()
    mixed, dense = model(**options), model(**options)
    for number, rows in enumerate([[0, 1, 2], [0, 1, 2], range(60), range(9)]):
        batch = X[rows] if number % 2 else sp.csr_array(X[rows])
        mixed.partial_fit(batch, y[rows], weights[rows])
        dense.partial_fit(X[rows], y[rows], weights[rows])
        assert_allclose(mixed.coef_, dense.coef_, atol=1e-8)


@pytest.mark.parametrize("n3", [1, 2, 3])
@pytest.mark.parametrize("n4", [1, 5, 20])
def test_products_centre_and_weight_as_the_definition_does(n4, n3, storage):
    X, y, weights = system(n_outputs=n4 * n3)
    A, B = (t.reshape(60, -1, n3) for t in (X, y))
    centred = (t - np.average(t, 0, weights) for t in (A, B))
    with storage("products"):
        fitted = model(alpha=3, tol=1e-11, n_slices=n3, n_jobs=2).fit(
            sp.csr_array(X), y, weights
        )
    assert_allclose(fitted.coef_, oracle.direct(*centred, 3, weights), atol=1e-7)
    assert_allclose(fitted.predict(sp.csr_array(X)), fitted.predict(X), atol=1e-9)


@pytest.mark.parametrize("held", ["products", "factor"])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_solve_takes_complex_sides(unit, held, storage):
    X, y, _ = system()
    A, b = X * unit, y[:, 0] + 1j * y[:, 1]
    with storage(held):
        coef = solve(sp.csr_array(A), b, alpha=1, tol=1e-11).coef
    assert_allclose(coef, oracle.direct(A[..., None], b[:, None, None], 1), atol=1e-7)


def ratings(n=30_000, seed=0):
    rng = np.random.default_rng(seed)
    ids = (3000 * rng.random((n, 2)) ** 2).astype(int)
    y = rng.normal(scale=0.5, size=(3000, 2))[ids, [0, 1]].sum(axis=1) + rng.normal(
        size=n
    )
    return OneHotEncoder().fit_transform(ids), y, rng.integers(1990, 2020, n)


@pytest.mark.parametrize(
    "unit", [0, 1, 3e7], ids=["one-hot", "and years", "and seconds"]
)
def test_one_hot_columns_are_fitted_as_by_the_best_ridge(unit):
    X, y, years = ratings()
    best = Ridge(4).fit(X[:25_000], y[:25_000]).score(X[25_000:], y[25_000:])
    X = sp.hstack([X, unit * years[:, None]], "csr")
    assert (
        model().fit(X[:25_000], y[:25_000]).score(X[25_000:], y[25_000:]) > best - 0.005
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"screening": "iqr"}, {"max_iter": 9000}, {"bounds": (-1, 1)}],
    ids=str,
)
def test_a_large_matrix_is_never_made_dense(options):
    X, y, _ = ratings()
    model(**options).fit(X, y)  # Compiling allocates too.
    tracemalloc.start()
    try:
        model(**options).fit(X, y).predict(X)
        assert tracemalloc.get_traced_memory()[1] < 8 * np.prod(X.shape) / 50
    finally:
        tracemalloc.stop()


def test_scorers_take_sparse_pipelines():
    X, y, _ = system()
    truth, sparse = np.ones((12, 2, 1)), sp.csr_array(X)
    pipeline = make_pipeline(MaxAbsScaler(), model()).fit(sparse, y)
    for name, scorer in make_scorers(sparse, y, truth).items():
        expected = make_scorers(X, y, truth)[name](pipeline, X, y)
        assert_allclose(scorer(pipeline, sparse, y), expected)


def test_screening_finds_the_same_rows():
    X, y, _ = system(200)
    y[:9] += 50
    masks = (
        model(screening="iqr").fit(x, y).inlier_mask_ for x in (sp.csr_array(X), X)
    )
    assert_array_equal(*masks)


@pytest.mark.parametrize("options", [{}, {"max_iter": 9}, {"bounds": (0, 1)}])
def test_a_matrix_with_no_entries(options):
    fitted = model(**options).fit(sp.csr_array((5000, 3000)), np.arange(5000.0))
    assert not fitted.coef_.any()
    assert_allclose(fitted.intercept_, 2499.5)


def test_what_cannot_work_is_named():
    X, y, _ = system()
    with pytest.raises(ValueError, match=r"extended.*sparse"):
        model(extended=True).fit(sp.csr_array(X), y)
    with pytest.raises(ValueError, match=r"sparse.*TensorStandardScaler"):
        TensorStandardScaler().fit(sp.csr_array(X))
    with pytest.raises(ValueError, match="Rescale X"):
        model(max_iter=5).fit(sp.csr_array(1e100 * X), y)
    X[7, 2] = np.nan
    with pytest.raises(ValueError, match=r"X contains NaN.*\(7, 2\)"):
        model().fit(sp.csc_array(X), y)


@pytest.mark.parametrize("is_labelled", [False, True])
@pytest.mark.parametrize("options", [{}, {"extended": True, "max_iter": 99}], ids=str)
def test_a_frame_of_sparse_columns_gives_the_dense_fit(options, is_labelled):
    X, y, _ = system()
    dense = pd.DataFrame(X).add_prefix("x")
    if is_labelled:
        dense.columns = pd.MultiIndex.from_product([[1, 0], list("abcdef")]).swaplevel()
    frame = dense.astype(pd.SparseDtype(float, 0))
    frame.isetitem(1, X[:, 1])
    frame.isetitem(2, pd.arrays.SparseArray(X[:, 2], fill_value=X[0, 2] + 1))
    fitted, expected = (model(**options).fit(x, y) for x in (frame, dense))
    assert_allclose(fitted.coef_, expected.coef_, atol=1e-8)
    assert_allclose(fitted.predict(frame), expected.predict(dense), atol=1e-6)
    assert_allclose(*(TensorStandardScaler().fit_transform(x) for x in (frame, dense)))


def test_a_frame_of_sparse_columns_is_never_made_dense():
    frame = pd.get_dummies(np.arange(20_000) % 150, sparse=True)
    y = np.cos(np.arange(20_000) % 150)
    model().fit(frame, y)  # Compiling allocates too.
    tracemalloc.start()
    try:
        assert model().fit(frame, y).score(frame, y) > 0.999
        assert tracemalloc.get_traced_memory()[1] < 8 * frame.size / 3
    finally:
        tracemalloc.stop()


def hashed(X, n3, width=2**17):
    """Spread the channels of X among very many empty ones. Return their places too."""
    places = np.arange(X.shape[1] // n3) * 1000 + 7
    columns = (places[:, None] * n3 + np.arange(n3)).ravel()
    picker = sp.eye_array(width * n3, format="csr")[columns]
    return sp.csr_array(X) @ picker, places


@pytest.mark.parametrize("n3", [1, 2])
@pytest.mark.parametrize(
    "options",
    [{}, {"alpha": 2}, {"bounds": (0, 1)}, {"max_iter": 99, "lambda_scale": 1}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_empty_channels_change_nothing(options, n3):
    X, y, weights = system()
    X[:, 5] = X[:, 0] ** 2
    wide, places = hashed(X, n3)
    truth, start = np.ones((2**17, 2 // n3, n3)), np.zeros((2**17, 2 // n3, n3))
    start[3] = 0.5
    ours = model(**options, n_slices=n3, coef_true=truth, init=start).fit(
        wide, y, weights
    )
    expected = model(**options, n_slices=n3, init=start[places]).fit(X, y, weights)
    assert_allclose(ours.coef_[places], expected.coef_, atol=1e-8)
    assert_allclose(ours.coef_[3], 0.5 * ("alpha" not in options))
    assert not np.delete(ours.coef_, [3, *places], 0).any()
    assert_allclose(ours.predict(wide), expected.predict(X), atol=1e-6)
    assert_allclose(
        ours.history_["true_error"].iloc[-1], np.linalg.norm(ours.coef_ - truth)
    )


@pytest.mark.parametrize("alpha", [0, 2, 1e9])
@pytest.mark.filterwarnings("ignore:The stream is too large")
def test_a_wide_sparse_stream_takes_the_steps_of_a_dense_one(alpha, storage):
    X, y, weights = system()
    X[:, 1] /= 2000
    X[:20, 6:] = 0  # Later batches bring new channels.
    (wide, places), fits = hashed(X, 1), [model(alpha=alpha) for _ in range(2)]
    with storage("rows"):
        for rows in np.split(np.arange(60), 3):
            for fitted, data in zip(fits, (wide, X), strict=True):
                fitted.partial_fit(data[rows], y[rows], weights[rows])
    assert gap(fits[0].coef_[places], fits[1].coef_) < 1e-9
    assert len(pickle.dumps(fits[0])) < 2 * fits[0].coef_.nbytes


@pytest.mark.parametrize("n_batches", [1, 12])
@pytest.mark.filterwarnings("ignore:The stream is too large")
def test_the_damping_of_a_wide_stream_follows_each_targets_noise(n_batches, storage):
    rng = np.random.default_rng(0)
    X = sp.csr_array(rng.random((6000, 600)) < 0.01)
    y = (X @ rng.normal(size=600))[:, None] + [0.1, 7] * rng.normal(size=(6000, 2))
    whole, stream = model().fit(X[:3000], y[:3000]), model()
    with storage("rows"):
        for rows in np.split(np.arange(3000), n_batches):
            stream.partial_fit(X[rows], y[rows])
    best, ours = (
        r2_score(y[3000:], m.predict(X[3000:]), multioutput="raw_values")
        for m in (whole, stream)
    )
    assert np.all(ours > np.maximum(best - 0.03, 0))
