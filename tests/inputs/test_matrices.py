"""Systems of one slice take their arguments, and report errors, as matrices."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracle import gaussian
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Ridge

from sktkaczmarz import TensorKaczmarzRegressor, solve
from sktkaczmarz.metrics import tensor_scorer
from sktkaczmarz.preprocessing import TensorStandardScaler

X, Y = gaussian(0, (36, 4), (36, 3))
FORMS = [np.asarray, sp.csr_array, aslinearoperator, da.from_array]


def model(**options):
    return TensorKaczmarzRegressor(**options, random_state=0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("positive", [False, True])
def test_one_alpha_for_each_target(positive, form):
    alpha, bounds = np.array([0.1, 30, 900]), (0, None) if positive else None
    fitted = model(alpha=list(alpha), bounds=bounds, tol=1e-10).fit(form(X), Y)
    expected = Ridge(alpha, positive=positive, tol=1e-12).fit(X, Y).coef_
    assert_allclose(fitted.coef_[..., 0].T, expected, atol=1e-6)


def test_alphas_in_a_stream_and_where_they_cannot_work():
    stream = model(alpha=[0, 1, 50]).partial_fit(X[:9], Y[:9]).partial_fit(X[9:], Y[9:])
    assert_allclose(stream.predict(X), Ridge(np.array([0, 1, 50])).fit(X, Y).predict(X))
    for options, message in (
        ({"alpha": [1, 2]}, r"each target, shape \(3,\)"),
        ({"alpha": [1, -2, 3]}, "alpha must be"),
        ({"alpha": [1, 2, 3], "max_iter": 99}, "row steps.*one by one"),
    ):
        with pytest.raises(ValueError, match=message):
            model(**options).fit(X, Y)


@pytest.mark.parametrize("shape", [(4,), (4, 1)])
@pytest.mark.parametrize("options", [{"alpha": 1}, {"max_iter": 99}], ids=str)
def test_one_bound_for_each_channel(options, shape):
    high = np.array([0, 0.01, np.inf, -0.2])
    full = np.broadcast_to(high[:, None, None], (4, 3, 1))
    expected = solve(X, Y, bounds=(None, full), **options, random_state=0).coef
    options = options | {"bounds": (None, high.reshape(shape))}
    assert_allclose(solve(X, Y, **options, random_state=0).coef, expected)
    assert_allclose(model(**options, fit_intercept=False).fit(X, Y).coef_, expected)


def test_bounds_that_suit_channels_and_targets_alike_say_how_they_are_read():
    with pytest.warns(UserWarning, match="one limit for each target"):
        coef = solve(X[:, :3], Y, alpha=1, bounds=([[1], [2], [3]], None)).coef
    assert_allclose(coef[..., 0], [[1, 2, 3]] * 3)


@pytest.mark.parametrize("dead", [np.nan, np.inf])
@pytest.mark.parametrize("form", FORMS)
def test_y_may_be_missing_where_its_weight_is_zero(form, dead):
    weights, y = np.arange(36) % 5 > 0, Y.copy()
    y[~weights, 1] = dead
    fitted = model(alpha=1, tol=1e-10).fit(form(X), y, weights)
    expected = Ridge().fit(X[weights], Y[weights])
    assert_allclose(fitted.predict(X), expected.predict(X), atol=1e-8)
    assert_allclose(
        model(alpha=1).partial_fit(X, y, weights).predict(X), fitted.predict(X)
    )
    for score in (
        fitted.score(X, y, weights),
        tensor_scorer("r2")(fitted, X, y, weights),
    ):
        assert_allclose(score, expected.score(X[weights], Y[weights]))
    assert not np.isfinite(y[0, 1])
    with pytest.raises(ValueError, match=r"y.* contains NaN.*\(5, 1\)"):
        model().fit(form(X), y, np.arange(36) > 0)


def test_data_in_the_shape_of_a_picture_is_told_to_be_flattened():
    with pytest.raises(ValueError, match=r"\(36, 4\) and \(6, 6\).*B.ravel\(\)"):
        solve(X, Y[:, 0].reshape(6, 6))
    with pytest.raises(ValueError, match=r"y.reshape\(36, -1\)"):
        model().fit(X, Y.reshape(6, 6, 3))
    with pytest.raises(ValueError, match=r"bounds.*ravel"):
        solve(X, Y, bounds=(np.zeros((2, 2)), None))


@pytest.mark.parametrize(
    "form", [np.asarray, pd.DataFrame, sp.csc_array, np.ndarray.tolist]
)
def test_an_error_gives_the_position_in_the_array_that_was_passed(form):
    x, y = X.copy(), Y[:, 0].copy()
    x[7, 3] = y[9] = np.nan
    calls = [
        lambda: solve(form(x), Y),
        lambda: model(n_slices=2).fit(form(x), X),
        lambda: model(max_iter=9).partial_fit(form(x), Y),
        lambda: model().fit(X, Y).predict(form(x)),
    ]
    if form is not sp.csc_array:
        calls.append(
            lambda: TensorStandardScaler().fit(form(np.where(np.isnan(x), np.inf, x)))
        )
    for call in calls:
        with pytest.raises(ValueError, match=r"first at index \(7, 3\)\."):
            call()
    with pytest.raises(ValueError, match=r"first at index \(9,\)\."):
        model().fit(form(X), y)
