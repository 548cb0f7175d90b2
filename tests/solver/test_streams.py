"""partial_fit, and arrays on disk."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import gap, noisy_system
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sktkaczmarz import TensorKaczmarzRegressor, _estimator
from sktkaczmarz.algebra import t_lstsq, t_product
from sktkaczmarz.datasets import make_tensor_system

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
        {"extended": True},
        {"basis": "dct"},
        {"fit_intercept": False},
    ],
)
@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_options_that_cannot_stream_are_refused_by_name(change):
    model = TensorKaczmarzRegressor(noise_level=(0.1, 0.1)).partial_fit(X[:9], Y[:9])
    with pytest.raises(ValueError, match=next(iter(change))):
        model.set_params(**change).partial_fit(X[:9], Y[:9])


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
@pytest.mark.parametrize("options", [{}, {"max_iter": 50_000, "lambda_scale": 1}])
@pytest.mark.slow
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


def test_stream_on_unequal_channels_is_right():
    X = np.random.default_rng(0).normal(size=(2000, 2)) * [1, 100]
    y, model = X @ [1, 0.01], TensorKaczmarzRegressor(random_state=0)
    for i in range(0, 2000, 100):
        model.partial_fit(X[i : i + 100], y[i : i + 100])
    assert np.allclose(model.coef_.ravel(), [1, 0.01], rtol=0.05), model.coef_.ravel()


def test_partial_fit_all_but_ignores_rows_of_tiny_weight():
    s = make_tensor_system(400, 3, 4, 2, noise_level=(0, 0.01), random_state=0)
    junk = 10 * np.random.default_rng(1).normal(size=s.y.shape)
    model = TensorKaczmarzRegressor(random_state=0)
    for i in range(0, 400, 2):
        model.partial_fit(s.X[i : i + 2], s.y[i : i + 2])
        model.partial_fit(s.X[i : i + 2], junk[i : i + 2], sample_weight=[1e-9] * 2)
    assert np.abs(model.coef_ - s.coef_true).max() < 0.01


@given(
    st.sampled_from([(60, 4, 5), (7, 9, 2), (25, 3, 1)]),
    st.booleans(),
    st.sampled_from(["none", "counts", "uneven"]),
    st.integers(0, 999),
)
def test_any_order_and_any_cuts_give_what_fit_gives(shape, centre, weighting, seed):
    A, B, _ = noisy_system(*shape, noise=1, seed=seed)
    A, rng, n1 = A + 1e4 * centre, np.random.default_rng(seed), shape[0]
    weights = {
        "none": np.ones(n1),
        "counts": rng.integers(4, size=n1),
        "uneven": np.exp(3 * rng.normal(size=n1)),
    }[weighting]
    order = rng.permutation(n1)
    weights[order[0]] = 1
    model = TensorKaczmarzRegressor(fit_intercept=centre)
    for rows in np.split(order, np.unique(rng.integers(1, n1, n1 // 2))):
        model.partial_fit(A[rows], B[rows], weights[rows])
    whole = TensorKaczmarzRegressor(fit_intercept=centre).fit(A, B, weights)
    assert_allclose(model.coef_, whole.coef_, atol=1e-7)
    assert_allclose(model.predict(A), whole.predict(A), atol=1e-6)


def test_small_batches_are_solved_once_and_under_their_own_parameters(monkeypatch):
    calls, eigh = [], np.linalg.eigh
    model = TensorKaczmarzRegressor(alpha=5.0).fit(X[:50], Y[:50])
    monkeypatch.setattr(np.linalg, "eigh", lambda a: calls.append(a) or eigh(a))
    stream(model, X[50:90], Y[50:90], 40).set_params(alpha=1e9)
    assert not calls
    revived = pickle.loads(pickle.dumps(model))
    assert len(calls) == 1
    assert_allclose(
        revived.coef_, TensorKaczmarzRegressor(alpha=5.0).fit(X[:90], Y[:90]).coef_
    )


@pytest.mark.parametrize("options", [{}, {"average": True}, {"block_size": 3}])
def test_with_max_iter_a_batch_counts_by_its_weight(options):
    model = TensorKaczmarzRegressor(max_iter=50, random_state=0, **options)
    for rows in np.split(np.arange(2000), 40):
        model.partial_fit(X[rows], Y[rows])
        model.partial_fit(X[rows], -9 * Y[rows], np.full(50, 1e-9))
    assert gap(model.coef_, TRUTH) < 0.1


def test_a_stream_after_a_fit_that_kept_no_factor_says_so_once():
    clean = t_product(X, TRUTH)
    model = TensorKaczmarzRegressor(random_state=0).fit(X, clean)
    with pytest.warns(UserWarning, match="kept no factor") as caught:
        stream(model, X[:200], clean[:200], 2)
    assert len(caught) == 1
    assert gap(model.coef_, TRUTH) < 1e-3


@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize("kind", ["float32", "faded", "weightless", "heavy"])
def test_an_odd_batch_in_any_place_gives_what_fit_gives(kind, place):
    A, B, weights = (
        X[:200] + 1e7 * (kind == "float32"),
        Y[:200].copy(),
        np.full(200, 0.5),
    )
    A[:2] = (
        np.float32(A[:2])
        if kind == "float32"
        else A[:2] * (1e-80 if kind == "faded" else 1)
    )
    weights[:2] *= {"weightless": 0, "heavy": 1e4}.get(kind, 1)
    weights *= 1e-250 if kind == "heavy" else 1
    batches = [(A[2:], B[2:], weights[2:])]
    batches.insert(
        place, (A[:2].astype(kind if kind == "float32" else float), B[:2], weights[:2])
    )
    model = TensorKaczmarzRegressor()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The largest magnitude")
        for batch in batches:
            model.partial_fit(*batch)
    assert model.coef_.dtype == float
    assert gap(model.coef_, TensorKaczmarzRegressor().fit(A, B, weights).coef_) < 1e-6


def test_a_stream_that_is_too_faint_throughout_says_so():
    with pytest.warns(UserWarning, match="Rescale X"):
        TensorKaczmarzRegressor().partial_fit(1e-200 * X[:50], Y[:50])


@pytest.mark.parametrize("name", ["alpha", "init", "bounds"])
def test_a_delayed_solve_has_its_own_copy_of_the_parameters(name):
    array = np.full(8 if name == "alpha" else TRUTH.shape, 0.5)
    model = TensorKaczmarzRegressor(
        **{name: (array, None) if name == "bounds" else array}
    )
    expected = stream(clone(model), X[:20], Y[:20], 2).coef_
    stream(model, X[:20], Y[:20], 2)
    array *= 100
    assert_array_equal(model.coef_, expected)


def test_a_batch_that_comes_while_the_stream_is_being_solved_counts(monkeypatch):
    model, solve = (
        stream(TensorKaczmarzRegressor(), X[:60], Y[:60], 2),
        _estimator.solve_stream,
    )

    def solve_while_a_batch_comes(*arguments):
        monkeypatch.undo()
        model.partial_fit(X[60:99], -Y[60:99])
        return solve(*arguments)

    monkeypatch.setattr(_estimator, "solve_stream", solve_while_a_batch_comes)
    assert gap(model.coef_, TRUTH) < 0.1
    whole = TensorKaczmarzRegressor().fit(X[:99], np.concatenate([Y[:60], -Y[60:99]]))
    assert_allclose(model.coef_, whole.coef_)


def test_a_batch_that_cannot_be_solved_is_refused_at_once():
    A = np.float32(1e-15 * X[:99])
    model = stream(TensorKaczmarzRegressor(), A, Y[:99], 3)
    with pytest.raises(ValueError, match="overflow"):
        model.partial_fit(A, 1e27 * Y[:99])
    assert gap(model.coef_, 1e15 * TRUTH) < 0.1


def test_a_stream_that_outgrows_its_factor_warns_once_and_goes_on(storage):
    A, B, truth = noisy_system(2002, 12, 2)
    model = TensorKaczmarzRegressor(random_state=0).partial_fit(A[:2], B[:2])
    with storage("rows", largest=100):
        with pytest.warns(ConvergenceWarning, match="too large"):
            model.partial_fit(A[2:102], B[2:102])
        with warnings.catch_warnings(action="error"):
            for rows in np.split(np.arange(102, 2002), 19):
                model.partial_fit(A[rows], B[rows])
    assert gap(model.coef_, truth) < 0.02


def test_the_results_of_a_stream_are_listed_before_they_are_read():
    stream = TensorKaczmarzRegressor()
    assert "coef_" not in dir(stream)
    for _ in range(2):
        stream.partial_fit(np.eye(3), np.arange(3))
    assert {"coef_", "history_", "fit"} <= set(dir(stream))
