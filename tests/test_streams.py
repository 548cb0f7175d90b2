"""partial_fit, and arrays on disk."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import gap, noisy_system

from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.algebra import t_lstsq, t_product

X, Y, TRUTH = noisy_system(20000, 10, 8, 2, noise=0.5)


def stream(model, A=X, B=Y, n_batches=100):
    for batch in zip(np.split(A, n_batches), np.split(B, n_batches), strict=True):
        model.partial_fit(*batch)
    return model


@pytest.mark.parametrize("offset", [0, 5])
def test_one_pass_is_within_twice_least_squares(offset):
    A = X + offset
    B = Y + t_product(A - X, TRUTH) + offset
    model = stream(
        TensorKaczmarzRegressor(fit_intercept=bool(offset), random_state=0), A, B
    )
    assert gap(model.coef_, TRUTH) <= 2 * gap(t_lstsq(X, Y), TRUTH)
    assert gap(model.predict(A), B) < 0.1


def test_ridge_counts_all_rows_seen():
    model = stream(
        TensorKaczmarzRegressor(alpha=2e4, fit_intercept=False, random_state=0)
    )
    assert gap(model.coef_, t_lstsq(X, Y, 2e4)) < 0.1


def test_pickling_between_batches_changes_nothing_and_nothing_grows():
    kept, revived = (TensorKaczmarzRegressor(random_state=0) for _ in range(2))
    sizes = []
    for batch in np.split(np.arange(2000), 20):
        kept.partial_fit(X[batch], Y[batch])
        saved = pickle.dumps(revived.partial_fit(X[batch], Y[batch]))
        revived = pickle.loads(saved)
        sizes.append(len(saved))
    assert_array_equal(revived.predict(X[:9]), kept.predict(X[:9]))
    assert max(sizes) < 1.02 * sizes[0]


def test_the_first_batch_with_max_iter_is_the_published_fit():
    model = TensorKaczmarzRegressor(max_iter=50, lambda_scale=2, random_state=0)
    assert_allclose(
        model.partial_fit(X[:99], Y[:99]).coef_, model.fit(X[:99], Y[:99]).coef_
    )


def test_a_stream_continues_a_fit():
    model = TensorKaczmarzRegressor(random_state=0).fit(X[:5000], Y[:5000])
    before = gap(model.coef_, TRUTH)
    assert gap(model.partial_fit(X[-1:], Y[-1:]).coef_, TRUTH) < 1.05 * before
    assert gap(stream(model, X[5000:], Y[5000:], 30).coef_, TRUTH) < 0.8 * before


@pytest.mark.parametrize(
    "change",
    [
        {"screening": "iqr"},
        {"stopping": "gcv"},
        {"debias": True},
        {"basis": "dct"},
        {"fit_intercept": False},
    ],
)
def test_options_that_cannot_stream_are_refused_by_name(change):
    model = TensorKaczmarzRegressor(noise_level=(0.1, 0.1)).partial_fit(X[:9], Y[:9])
    with pytest.raises(ValueError, match=next(iter(change))):
        model.set_params(**change).partial_fit(X[:9], Y[:9])


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
@pytest.mark.parametrize("options", [{}, {"max_iter": 50_000, "lambda_scale": 1}])
def test_a_file_is_never_loaded_whole(options, dtype, tmp_path):
    A, B, _ = noisy_system(24000, 160, 8, 1)
    np.save(tmp_path / "X.npy", (100 * A).astype(dtype).reshape(24000, -1))
    on_disk = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = TensorKaczmarzRegressor(**options, n_slices=8, random_state=0)
    expected = model.fit(np.array(on_disk), B).coef_
    tracemalloc.start()
    try:
        model.fit(on_disk, B).predict(on_disk)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < on_disk.nbytes / 4
    assert_allclose(model.coef_, expected, atol=1e-7)
