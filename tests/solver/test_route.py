"""The route of a fit, what it reports, and whose line its warnings name."""

import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import noisy_system
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from sktkaczmarz import (
    ConvolutionRegressor,
    SparseKaczmarzRegressor,
    TensorKaczmarzRegressor,
    UsageWarning,
    solve,
)
from sktkaczmarz._common import Threads
from sktkaczmarz.imaging import deblur
from sktkaczmarz.solver import NumpySteps, Route, Settings, fit_variant
from sktkaczmarz.solver._route import resolve_route
from sktkaczmarz.solver.data import Samples, planes_for

X, Y, TRUTH = noisy_system()
TALL = noisy_system(20000, 10, noise=0)
POSITIVE = np.array(0.0), np.array(np.inf)


def route(A, B, **options):
    return resolve_route(
        Settings(**options), Samples(A, B, planes_for("fft", A), Threads())
    )


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ("spectral", "gcv", "factor")),
        ({"alpha": 1, "lambda_scale": 1}, ("spectral", "minimiser", "factor")),
        ({"stopping": "tol", "lambda_scale": 1}, ("spectral", "tol", "factor")),
        ({"solver": "spectral", "max_iter": 9}, ("spectral", "gcv", "factor")),
        ({"bounds": POSITIVE}, ("bounded", "gcv", "factor")),
        ({"solver": "path"}, ("path", "gcv", "factor")),
        ({"max_iter": 9, "alpha": 1}, ("rows", "steps", "rows")),
        ({"max_iter": 9, "stopping": "tol"}, ("rows", "tol", "rows")),
        ({"lambda_scale": 1}, ("rows", "gcv", "rows")),
        ({"block_size": 2, "alpha": 1}, ("rows", "minimiser", "rows")),
    ],
    ids=str,
)
def test_the_parameters_choose_the_route(options, expected):
    assert route(X, Y, **options) == Route(*expected)


def test_a_system_with_no_noise_gets_row_steps():
    assert route(*TALL[:2]) == Route("fast path", "tol", "rows", route(X, Y))
    clean = noisy_system(noise=0)[:2]
    assert route(*clean, lambda_scale=1, stopping="tol") == Route("rows", "tol", "rows")


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((20, 10, 5), "factor"),
        ((40000, 400, 8), "factor"),
        ((3000, 2500, 1), "factor"),
        ((7000, 6500, 1), "products"),
        ((9500, 8400, 1), "products"),
    ],
)
def test_the_cheaper_storage_is_chosen(shape, expected):
    A, B = np.broadcast_to(0.0, shape), np.broadcast_to(0.0, (shape[0], 1, shape[2]))
    assert route(A, B, solver="spectral").storage == expected


def test_the_fast_path_records_a_curve_only_on_request():
    A, B, truth = TALL
    ends = solve(A, B, random_state=0)
    assert list(ends.history.index) == [0, ends.n_iter]
    residuals = [np.linalg.norm(B), np.linalg.norm(oracle.product(A, ends.coef) - B)]
    assert_allclose(ends.history["residual"], residuals, rtol=1e-5)
    for request in (
        {"history_step": 10},
        {"coef_true": truth},
        {"track_ls_error": True},
    ):
        curve = solve(A, B, random_state=0, **request)
        assert len(curve.history) > 30
        assert_array_equal(curve.coef, ends.coef)


def test_a_dense_default_fit_does_not_import_numba():
    script = (
        "import sys, numpy as np, sktkaczmarz; X = np.random.rand(300, 9, 4); "
        "sktkaczmarz.TensorKaczmarzRegressor(n_jobs=2).fit(X, X[:, :2]).predict(X); "
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"False"


@pytest.mark.parametrize(
    "call",
    [
        lambda: solve(X, Y, omega=0.5),
        lambda: TensorKaczmarzRegressor(omega=0.5).fit(X, Y),
        lambda: TensorKaczmarzRegressor(omega=0.5).partial_fit(X, Y),
        lambda: TensorKaczmarzRegressor(warm_start=True).fit(X, Y),
        lambda: make_pipeline(SparseKaczmarzRegressor(omega=0.5)).fit(X, Y),
        lambda: GridSearchCV(TensorKaczmarzRegressor(), {"omega": [0.5]}).fit(X, Y),
        lambda: ConvolutionRegressor(omega=0.1).fit(X[:, 0], Y[:, 0]),
        lambda: deblur(np.eye(16), 1.0, omega=0.5),
    ],
)
def test_a_warning_about_usage_names_the_callers_line(call):
    with pytest.warns(UsageWarning, match="has no effect") as caught:
        call()
    places = {(each.filename, each.lineno) for each in caught}
    assert places == {(__file__, call.__code__.co_firstlineno)}
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", UsageWarning)
        call()


@pytest.mark.parametrize("bounds", [None, (0, None), (-0.1, 0.1)])
@pytest.mark.parametrize("held", ["factor", "products"])
def test_an_unmet_discrepancy_is_not_reported_as_met(bounds, held, storage):
    options = {"stopping": "discrepancy", "noise_level": (0, 1e-4), "bounds": bounds}
    with storage(held), pytest.warns(ConvergenceWarning, match="never reached"):
        assert solve(X, Y, **options).stop_reason == "gcv"


def test_bounds_that_keep_the_residual_from_the_noise_are_reported():
    A, B, _ = noisy_system(60, 20, noise=0.01)
    A *= np.geomspace(1, 1e-4, 20)[:, None]
    B = oracle.product(A, -np.ones((20, 2, 6))) + 1e-5 * oracle.gaussian(3, B.shape)[0]
    options = {"stopping": "discrepancy", "noise_level": (0, 1e-5)}
    assert solve(A, B, **options).stop_reason == "discrepancy"
    with pytest.warns(ConvergenceWarning, match="never reached"):
        assert solve(A, B, **options, bounds=(0, None)).stop_reason == "gcv"


@pytest.mark.parametrize("form", [np.asarray, da.from_array])
@pytest.mark.parametrize("centre", [False, True])
def test_empty_rows_do_not_raise_the_noise_that_row_steps_expect(form, centre):
    A, B, _ = noisy_system(200, noise=1)
    padded = [np.concatenate([side, 0 * side.repeat(8, axis=0)]) for side in (A, B)]
    model = TensorKaczmarzRegressor(
        solver="kaczmarz",
        stopping="discrepancy",
        noise_level=(0, 1.1),
        lambda_scale=5,
        fit_intercept=centre,
        random_state=0,
    ).fit(form(padded[0]), padded[1])
    assert model.stop_reason_ == "discrepancy"
    assert model.history_["residual"].iloc[-1] <= 1.1 * np.sqrt(B.size)


def test_screening_reads_fractional_weights_as_precisions():
    A, _, truth = noisy_system(300)
    deviation = np.where(np.arange(300) % 6, 0.03, 3.0)
    noise = deviation[:, None, None] * oracle.gaussian(5, (300, 2, 6))[0]
    B = oracle.product(A, truth) + noise
    B[1] += 1  # An outlier, although it is smaller than the noise of other rows.
    auto, precision = (
        TensorKaczmarzRegressor(screening="iqr", weighting=weighting)
        .fit(A, B, deviation**-2)
        .inlier_mask_
        for weighting in ("auto", "precision")
    )
    assert_array_equal(auto, precision)
    assert not auto[1]
    assert auto[::6].mean() > 0.9


class HalfSteps(NumpySteps):
    def update(self, a, residual, gain):
        return super().update(a, residual / 2, gain)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"average": True},
        {"extended": True},
        {"bounds": (0, None)},
        {"screening": 0.8},
        {"stopping": "validation"},
        {"sample_weight": np.linspace(1, 9, len(X)), "selection": "cyclic"},
    ],
    ids=lambda options: ",".join(options),
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_variant_honours_the_options_of_solve(options):
    options = {"max_iter": 40, "lambda_scale": 1, "random_state": 0} | options
    expected = solve(X, Y, omega=0.5, **options).coef
    assert_allclose(fit_variant(HalfSteps, X, Y, **options).coef, expected, atol=1e-12)


@pytest.mark.parametrize(
    "option",
    [{"alpha": 1}, {"block_size": 2}, {"solver": "spectral"}, {"debias": True}],
    ids=str,
)
def test_a_variant_refuses_what_would_replace_its_step(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}.*fit_variant"):
        fit_variant(HalfSteps, X, Y, max_iter=9, **option)
    with pytest.raises(TypeError, match="threshold"):
        fit_variant(HalfSteps, X, Y, threshold=1)
