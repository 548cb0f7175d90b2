"""The default fit: spectral steps, and where they stop."""

import warnings
from itertools import product

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import SELECTIONS, gap, noisy_system
from scipy.linalg import circulant, toeplitz
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score

from sktkaczmarz import TensorKaczmarzRegressor, solve
from sktkaczmarz.algebra import bcirc, t_identity, t_lstsq, t_product, unfold
from sktkaczmarz.datasets import make_tensor_system

DENSE = {"noise_level": (0.01, 0.5), "smallest_scale": 0.02}
ILL = {**DENSE, "n_active": 4, "coef_scale": 0.75}


def mean_error(recipe, n_seeds=30, **options):
    errors = []
    for seed in range(1000, 1000 + n_seeds):
        s = make_tensor_system(**recipe, random_state=seed)
        coef = solve(s.X, s.y, random_state=seed, history_step=None, **options).coef
        errors.append(np.linalg.norm(coef - s.coef_true))
    return np.mean(errors)


@pytest.mark.parametrize(
    ("recipe", "target"),
    [
        ({"noise_level": (1e-3, 0.5)}, 1.15),
        (ILL, 2.12),
        ({**DENSE, "smallest_scale": 0.03, "n_active": 5}, 3.0),
        (DENSE, 9.6),
    ],
)
def test_defaults_on_the_papers_systems(recipe, target):
    assert mean_error(recipe) <= target


@pytest.mark.parametrize("cap", [None, 10**12])
@pytest.mark.parametrize("stopping", ["gcv", "discrepancy", "validation"])
@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_each_rule_stops_long_before_the_noise_takes_over(stopping, cap):
    options = {"stopping": stopping, "noise_level": ILL["noise_level"], "max_iter": cap}
    assert mean_error(ILL, 8, **options) < 3  # TRK gives 12.
    s = make_tensor_system(**ILL, random_state=0)
    result = solve(s.X, s.y, **options, random_state=0)
    assert result.stop_reason == stopping
    assert result.history.index[-1] == result.n_iter
    residual = np.linalg.norm(oracle.product(s.X, result.coef) - s.y)
    assert_allclose(result.history["residual"].iloc[-1], residual)


@pytest.mark.parametrize(
    "shape",
    [(20, 10, 5, 5), (10, 30, 4, 1), (60, 25, 1, 1), (4000, 20, 4, 2), (1, 1, 1, 1)],
)
def test_consistent_systems_are_solved(shape):
    A, B, _ = noisy_system(*shape, noise=0)
    result = solve(A, B, random_state=0)
    assert result.stop_reason == "tol"
    assert gap(result.coef, t_lstsq(A, B)) <= 1e-5


def test_a_well_conditioned_square_system_is_not_shrunk():
    bump, truth = oracle.gaussian(0, (12, 12, 4), (12, 2, 4), is_complex=True)
    A = t_identity(12, 4) + 0.03 * bump
    assert gap(solve(A, t_product(A, truth), random_state=0).coef, truth) <= 1e-5


def test_a_noisy_square_system_is_not_inverted():
    A, B, truth = noisy_system(20, 20, 5, 2, noise=5)
    assert gap(solve(A, B, random_state=0).coef, truth) < 0.5 * gap(
        t_lstsq(A, B), truth
    )


def test_a_tall_consistent_system_needs_few_of_its_rows():
    A, B, _ = noisy_system(20000, 10, noise=0)
    assert solve(A, B, random_state=0).n_iter < 1000


def test_a_channel_that_few_rows_use_is_not_missed():
    A, _, truth = noisy_system(20000, 4)
    A[3:, 0] = 0
    assert gap(solve(A, t_product(A, truth), random_state=0).coef, truth) < 1e-3


def test_a_large_noisy_system_is_about_as_good_as_least_squares():
    A, B, truth = noisy_system(12000, 50, 8)
    assert gap(solve(A, B, random_state=0).coef, truth) < 1.2 * gap(
        t_lstsq(A, B), truth
    )


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_the_limit_is_unweighted_although_rows_differ_in_size(selection):
    A, _, _ = noisy_system(400, 2, 4, 1)
    A[:40] *= 5
    B = A[:, :1].copy()
    B[:40] *= 2
    assert (
        gap(solve(A, B, selection=selection, random_state=0).coef, oracle.direct(A, B))
        < 0.01
    )


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (3, 4)])
def test_two_equal_rows_predict_their_mean(shape, fit_intercept):
    X = np.repeat(oracle.gaussian(0, (1, *shape))[0], 2, axis=0)
    y = np.repeat([[0.0], [1.0]], shape[1], axis=1)
    model = TensorKaczmarzRegressor(fit_intercept=fit_intercept, random_state=0).fit(
        X, y
    )
    assert_allclose(model.predict(X), 0.5, atol=0.01)


@pytest.mark.parametrize(
    ("x_unit", "y_unit"), [(1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8), (1e50, 1e-50)]
)
@pytest.mark.parametrize("options", [{}, {"max_iter": 500}, {"screening": "iqr"}])
def test_units_only_rescale_the_answer(options, x_unit, y_unit):
    s = make_tensor_system(**ILL, random_state=0)
    scaled = solve(s.X * x_unit, s.y * y_unit, random_state=0, **options).coef
    assert (
        gap(scaled * x_unit / y_unit, solve(s.X, s.y, random_state=0, **options).coef)
        < 1e-6
    )


def test_the_truth_is_only_recorded():
    A, B, truth = noisy_system()
    assert np.array_equal(
        solve(A, B, coef_true=truth, random_state=0).coef,
        solve(A, B, random_state=0).coef,
    )


@pytest.mark.parametrize("alpha", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("shape", [(300, 6), (6, 15)])
@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_ridge_matches_the_direct_solution(shape, alpha):
    A, B, start = noisy_system(*shape, noise=1)
    result = solve(
        A, B, alpha=alpha, tol=1e-10, init=start if alpha >= 1 else None, random_state=0
    )
    assert_allclose(result.coef, oracle.direct(A, B, alpha), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_ridge_forgets_the_start_at_empty_frequencies():
    A, B, start = noisy_system()
    A = np.repeat(A[:, :, :1], 6, axis=2)
    result = solve(A, B, alpha=1, tol=1e-10, init=start, random_state=0)
    assert_allclose(result.coef, oracle.direct(A, B, 1), atol=1e-6)


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("kind", ["scales", "collinear", "duplicates"])
def test_hard_channels_predict_as_well_as_least_squares(kind, alpha):
    A, B, _ = noisy_system(200, 6)
    A = {
        "scales": A * np.geomspace(1, 1e6, 6)[:, None],
        "collinear": 1e4 * A[:, :1] + A,
        "duplicates": A[:, [0, 1, 2, 3, 4, 5, 5, 0]],
    }[kind]
    coefs = solve(A, B, alpha=alpha, random_state=0).coef, t_lstsq(A, B, alpha)
    ours, direct = (np.linalg.norm(t_product(A, coef) - B) for coef in coefs)
    assert ours < 1.01 * direct


@pytest.mark.parametrize("smallest", [1e-7, 1e-20])
def test_channels_that_are_small_only_in_their_units_are_used(smallest):
    A, B, _ = noisy_system(400, 300, 1, 1)
    units = np.geomspace(1, smallest, 300)[:, None]
    coef = solve(A * units, B).coef * units[..., None]
    assert gap(coef, oracle.direct(A, B)) < 0.01


@pytest.mark.parametrize(
    ("options", "message", "reason"),
    [
        ({"stopping": "tol"}, "system is noisy", "least_squares"),
        ({"stopping": "tol", "max_iter": 50}, "Raise max_iter", "max_iter"),
        ({"stopping": "gcv", "max_iter": 5}, "still improving", "max_iter"),
        (
            {"stopping": "discrepancy", "noise_level": (0, 0.001)},
            "Raise noise_level",
            "gcv",
        ),
        ({"debias": True, "noise_level": (3, 0.1)}, "Check noise_level", "tol"),
    ],
)
def test_unmet_goals_warn(options, message, reason):
    with pytest.warns(ConvergenceWarning, match=message):
        assert (
            solve(*noisy_system()[:2], **options, random_state=0).stop_reason == reason
        )


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"screening": "iqr"},
        {"screening": 0.85},
        {"screening": "iqr", "max_iter": 20000},
    ],
)
def test_screening_removes_outliers(options, fit_intercept):
    s = make_tensor_system(500, noise_level=(0.01, 0.1), random_state=0)
    y = s.y + 7.0 * fit_intercept
    y[:50] += 50 * oracle.gaussian(0, y[:50].shape)[0] + 20
    model = TensorKaczmarzRegressor(
        **options, fit_intercept=fit_intercept, random_state=0
    ).fit(s.X, y)
    assert gap(model.coef_, s.coef_true) <= 1.5 * gap(
        t_lstsq(s.X[50:], s.y[50:]), s.coef_true
    )
    assert not model.inlier_mask_[:50].any()
    assert model.inlier_mask_[50:].mean() > 0.9
    assert_allclose(model.intercept_, 7.0 * fit_intercept, atol=0.05)
    assert not hasattr(model.set_params(screening=None).fit(s.X, s.y), "inlier_mask_")


def test_screening_spares_a_clean_system_and_survives_corrupt_inputs():
    X, y, truth = noisy_system(200, noise=0)
    X[:10] *= 1000
    model = TensorKaczmarzRegressor(screening="iqr", random_state=0).fit(X, y)
    assert model.inlier_mask_.tolist() == [False] * 10 + [True] * 190
    assert gap(model.coef_, truth) < 1e-5


@pytest.mark.parametrize(
    "options", [{}, {"basis": "dct"}, {"max_iter": 100_000, "average": True}]
)
def test_debias_undoes_the_shrinkage(options):
    s = make_tensor_system(
        5000, noise_level=(0.5, 0.5), basis=options.get("basis", "fft"), random_state=0
    )
    result = solve(
        s.X, s.y, debias=True, noise_level=(0.5, 0.5), random_state=0, **options
    )
    assert gap(result.coef, s.coef_true) <= 0.04


CHOICES = {
    "stopping": ["auto", "tol", "gcv", "discrepancy", "validation"],
    "max_iter": [None, 3000],
    "alpha": [0, 0.5],
    "screening": [None, "iqr"],
    "debias": [False, True],
}


@pytest.mark.parametrize("values", list(product(*CHOICES.values())), ids=str)
@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_every_combination_works_or_is_refused(values):
    options = dict(zip(CHOICES, values, strict=True))
    rng = np.random.default_rng(list(str(values).encode()))
    options |= {
        "average": bool(rng.integers(2)),
        "selection": rng.choice(list(SELECTIONS)),
        "basis": rng.choice(["fft", "dct"]),
    }
    s = make_tensor_system(
        80, 3, 4, 2, noise_level=(0.02, 0.05), basis=options["basis"], random_state=0
    )
    model = TensorKaczmarzRegressor(**options, noise_level=(0.02, 0.05), random_state=0)
    is_penalised_gcv = options["alpha"] and options["stopping"] == "gcv"
    if is_penalised_gcv or (
        options["debias"] and options["stopping"] in ("discrepancy", "validation")
    ):
        with pytest.raises(ValueError, match="cannot be combined with stopping"):
            model.fit(s.X, s.y)
        return
    with warnings.catch_warnings():
        if options["stopping"] == "tol":  # The system is noisy.
            warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(s.X, s.y + 3, rng.uniform(0.5, 2, 80))
    assert gap(model.coef_, s.coef_true) < 0.15
    assert_allclose(model.intercept_, 3, atol=0.15)


@pytest.mark.parametrize(
    "options",
    [{"validation_fraction": 0.3}, {"history_step": None, "track_ls_error": True}],
)
def test_idle_options_are_pointed_out(options):
    with pytest.warns(UserWarning, match="no effect"):
        solve(*noisy_system()[:2], **options)


def test_a_capped_rule_that_stalls_on_unequal_scales_warns():
    A, B, _ = noisy_system(200)
    A[:, 0] *= 1e6
    with pytest.warns(ConvergenceWarning, match="scales differ"):
        solve(A, B, stopping="gcv", max_iter=10**6, random_state=0)


@pytest.mark.parametrize("stopping", ["gcv", "validation"])
def test_a_large_target_of_pure_noise_does_not_stop_a_small_one(stopping):
    A, B, truth = noisy_system(100)
    B[:, 0] = 1e3 * oracle.gaussian(9, (100, 6))[0]
    coef = solve(A, B, stopping=stopping, random_state=0).coef
    assert gap(coef[:, 1], truth[:, 1]) < 0.2


def test_circular_deblurring_does_not_amplify_noise():

    n, norm = 32, np.linalg.norm
    t = np.arange(n)
    c = np.exp(-(np.minimum(t, n - t) ** 2) / 8) * (np.minimum(t, n - t) <= 6)
    c /= c.sum()
    A = circulant(c)[:, :, None] * c  # a circular Gaussian blur, sigma=2
    X = np.zeros((n, 1, n))
    X[8:24, 0, 8:24] = 1
    B = t_product(A, X)
    B += 0.05 * norm(B) / n * np.random.default_rng(0).standard_normal(B.shape)
    error = norm(solve(A, B, random_state=0).coef - X) / norm(X)
    flat = solve(bcirc(A)[:, :, None], unfold(B)[:, :, None], random_state=0).coef
    flat_error = norm(flat[:, :, 0] - unfold(X)) / norm(X)
    assert error < 2 * flat_error, f"error {error:.3g}, flattened {flat_error:.3g}"


def test_one_weak_frequency_does_not_ruin_the_fit():

    rng, norm = np.random.default_rng(0), np.linalg.norm
    A = rng.standard_normal((40, 5, 1)) * [0.5005, 0.4995]  # gains 1 and 0.001
    X = rng.standard_normal((5, 1, 2))
    B = t_product(A, X) + 0.1 * rng.standard_normal((40, 1, 2))
    error = norm(solve(A, B, random_state=0).coef - X) / norm(X)
    ridge = norm(t_lstsq(A, B, 0.01) - X) / norm(X)
    assert error < 2 * ridge, f"error {error:.3g}, ridge {ridge:.3g}"


def test_the_heat_equation_is_solved_without_a_warning():

    n, norm = 64, np.linalg.norm
    t = (np.arange(n) + 0.5) / n
    k = t**-1.5 * np.exp(-1 / (4 * t)) / (2 * n * np.sqrt(np.pi))
    A, x = np.tril(toeplitz(k)), np.exp(-200 * (t - 0.2) ** 2)
    e = np.random.default_rng(0).standard_normal(n)
    A, B = A[:, :, None], (A @ x + 0.01 * norm(A @ x) * e / norm(e))[:, None, None]
    assert norm(solve(A, B).coef.ravel() - x) < 0.2 * norm(x)


def test_clean_target_survives_many_noise_targets():
    r = np.random.default_rng(0)
    X, c = r.normal(size=(100, 10)), r.normal(size=10)
    Y = np.c_[X @ c + 0.01 * r.normal(size=100), r.normal(size=(100, 200))]
    new = r.normal(size=(1000, 10))
    score = r2_score(
        new @ c, TensorKaczmarzRegressor(random_state=0).fit(X, Y).predict(new)[:, 0]
    )
    assert score > 0.95, score


def test_square_consistent_system_is_solved():
    r = np.random.default_rng(0)
    U, _, V = np.linalg.svd(r.normal(size=(40, 40)))
    A = (U * np.logspace(0, -3, 40)) @ V
    b = A @ r.normal(size=40)
    got = (
        TensorKaczmarzRegressor(fit_intercept=False, random_state=0)
        .fit(A, b)
        .coef_.ravel()
    )
    right = np.linalg.solve(A, b)
    error = np.linalg.norm(got - right) / np.linalg.norm(right)
    assert error < 0.01, error


def test_a_sweep_without_max_iter_shows_what_damping_does():
    systems = [make_tensor_system(**ILL, random_state=seed) for seed in range(8)]
    plain, damped = (
        np.mean(
            [
                np.linalg.norm(
                    solve(s.X, s.y, lambda_scale=scale, random_state=0).coef
                    - s.coef_true
                )
                for s in systems
            ]
        )
        for scale in (0, 100)
    )
    assert damped < 2.3 and plain > 1.25 * damped, (plain, damped)


def smoothing_problem(name, n=48):
    t = (np.arange(n) + 0.5) / n
    if name == "gravity":
        return (0.0625 + (t[:, None] - t) ** 2) ** -1.5, np.sin(np.pi * t)
    return np.exp(np.pi / 2 * t[:, None] * np.cos(np.pi * t)), np.sin(np.pi * t)


# On baart the best penalty often profits from the luck of the noise in one mode.
@pytest.mark.parametrize(("name", "bound"), [("gravity", 1.25), ("baart", 1.5)])
def test_ill_posed_problems_are_near_the_best_tikhonov_solution(name, bound):
    A, x = smoothing_problem(name)
    U, s, Vh = np.linalg.svd(A)
    ratios = []
    for seed, level in product(range(15), (1e-3, 1e-2, 0.05)):
        b = A @ x + level * np.abs(A @ x).mean() * oracle.gaussian(seed, len(x))[0]
        penalties = s[0] ** 2 * np.geomspace(1e-14, 1, 80)[:, None]
        best = min(gap(c, x) for c in (s / (s**2 + penalties) * (U.T @ b)) @ Vh)
        error = gap(solve(A[:, :, None], b[:, None, None]).coef.ravel(), x)
        assert error < 1
        ratios.append(error / best)
    assert np.median(ratios) < bound


def test_one_blurred_signal_is_not_inverted():
    t = np.arange(128)
    A, truth = np.exp(-(np.minimum(t, 128 - t) ** 2) / 18), 1.0 * (abs(t - 50) < 20)
    B = t_product([[A]], [[truth]]) + 0.05 * oracle.gaussian(0, 128)[0]
    assert gap(solve([[A]], B).coef, truth) < 0.25


def test_collinear_channels_with_large_offsets_give_least_squares():
    trend, wiggle, noise = np.arange(16.0), *oracle.gaussian(0, (16, 5), 16)
    X = [100, 4e5, 3e3, 1e5, 1950] + [2, 2e4, 200, 1500, 1] * (
        trend[:, None] + 0.1 * wiggle
    )
    y = X @ [1, -0.01, 2, 0.1, 1800] + 10 * noise
    expected = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean())[0]
    assert_allclose(
        TensorKaczmarzRegressor().fit(X, y).coef_.ravel(), expected, rtol=1e-8
    )


def test_wamplers_polynomial_is_recovered():
    X = np.arange(21.0)[:, None] ** np.arange(1, 6)
    model = TensorKaczmarzRegressor().fit(X, 1 + X.sum(axis=1))
    assert_allclose([*model.intercept_[0], *model.coef_.ravel()], 1, rtol=1e-7)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "shape", [(300, 5, 6), (5, 9, 3), (450, 200, 3), (200, 450, 3)]
)
def test_every_route_to_the_modes_gives_the_ridge_solution(
    shape, is_complex, monkeypatch
):
    monkeypatch.setattr("sktkaczmarz.solver.systems._cost._LEAST_WORK", 0)
    A, B = oracle.gaussian(0, shape, (shape[0], 2, shape[2]), is_complex=is_complex)
    assert_allclose(solve(A, B, alpha=3).coef, oracle.direct(A, B, 3), atol=1e-10)


def test_a_failure_of_the_tridiagonal_driver_does_not_end_the_fit(monkeypatch):
    def fail(*args, **options):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("sktkaczmarz.solver.systems._cost._LEAST_WORK", 0)
    monkeypatch.setattr("scipy.linalg.eigh_tridiagonal", fail)
    A, B = oracle.gaussian(0, (450, 200, 3), (450, 2, 3))
    assert_allclose(solve(A, B, alpha=3).coef, oracle.direct(A, B, 3), atol=1e-10)


def test_the_steps_are_block_steps_on_all_rows():
    A, B, _ = noisy_system(30, 3, 1, 1, noise=0)
    start = oracle.gaussian(5, (3, 1, 1))[0]
    history = solve(A, B, init=start).history["residual"]
    a, r = A[:, :, 0], (B - t_product(A, start))[:, 0, 0]
    first = 6 * np.linalg.norm(a, 2) ** 2 * np.exp(6) / (1 - np.exp(-0.4))
    expected = [np.linalg.norm(r)]
    for step in range(21):
        for _ in range(6):
            damping = first * np.exp(-0.4 * step)
            r = r - a @ a.T @ np.linalg.solve(a @ a.T + damping * np.eye(30), r)
        expected.append(np.linalg.norm(r))
    # The first step also covers the negligible stretch before it.
    assert_allclose(history[:21], [expected[0], *expected[2:]], rtol=1e-8)


@given(st.integers(1, 30), st.integers(1, 8), st.integers(1, 5), st.integers(0, 999))
def test_the_history_has_every_step_and_ends_at_the_answer(n1, n2, n3, seed):
    A, B, truth = noisy_system(n1, n2, n3, 3, noise=0.5, seed=seed)
    result = solve(A, B, coef_true=truth, track_ls_error=True)
    coef, history = result.coef, result.history
    assert list(history.index) == list(range(result.n_iter + 1))
    assert history["residual"].diff().max() <= 1e-12
    errors = oracle.product(A, coef) - B, coef - truth, coef - oracle.direct(A, B)
    assert_allclose(history.iloc[-1], list(map(np.linalg.norm, errors)), atol=1e-7)


def test_a_target_is_fitted_where_only_one_frequency_is_clean():
    A, B, truth = noisy_system(40, 10, 8, 1, noise=0)
    noise = 30 * oracle.gaussian(3, B.shape)[0]
    coef = solve(A, B + noise - noise.mean(axis=2, keepdims=True)).coef
    assert gap(coef.sum(axis=2), truth.sum(axis=2)) < 1e-6
    assert gap(coef, truth) < 1


@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_warm_start_gives_the_cold_answer():
    A, B, _ = noisy_system(20, 10, noise=3)
    warm = TensorKaczmarzRegressor(warm_start=True).fit(A[:15], B[:15]).fit(A, B)
    assert np.array_equal(warm.coef_, TensorKaczmarzRegressor().fit(A, B).coef_)


def test_a_number_for_the_damping_takes_the_published_steps():
    A, B, truth = noisy_system()
    options = {"lambda_scale": 3, "coef_true": truth, "history_step": 1}
    free = solve(A, B, **options, random_state=0)
    fixed = solve(A, B, **options, max_iter=50, average=True, random_state=0)
    assert_allclose(free.history[:50], fixed.history[:50])
    assert (free.stop_reason, list(free.damping)) == ("gcv", list(fixed.damping))


@pytest.mark.parametrize(("scale", "units"), [(1e9, 1), (1, 1e6)])
def test_row_steps_that_end_far_off_say_to_leave_the_damping_alone(scale, units):
    A, B, _ = noisy_system(200)
    A[:, 0] *= units
    with pytest.warns(ConvergenceWarning, match="lambda_scale at 'auto'"):
        solve(A, B, lambda_scale=scale, random_state=0)


def test_a_single_sample_points_to_the_convolution_regressor():
    A, B, _ = noisy_system(1)
    with pytest.warns(UserWarning, match="ConvolutionRegressor"):
        TensorKaczmarzRegressor().fit(A, B)


@pytest.mark.parametrize("options", [{}, {"lambda_scale": 0}, {"stopping": "tol"}])
@pytest.mark.parametrize("flaw", ["small noisy target", "outliers", "rare channel"])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_tol_is_reported_only_if_it_holds_for_each_target_on_all_rows(flaw, options):
    A, _, truth = noisy_system(2**15, 16, 1)
    if flaw == "rare channel":
        A[3:, 0], truth[0] = 0, 1000
    B = oracle.product(A, truth)
    if flaw == "outliers":
        B[[7, 20_000], 1] += 1000
    elif flaw == "small noisy target":
        B[:, 1] = 1e-9 * (B[:, 1] + oracle.gaussian(1, (2**15, 1))[0])
        truth[:, 1] *= 1e-9
    result = solve(A, B, **options, random_state=0)
    missed = oracle.product(A, result.coef) - B
    worst = np.max(np.linalg.norm(missed, axis=0) / np.linalg.norm(B, axis=0))
    assert (result.stop_reason == "tol") == (worst <= 1e-6)
    assert gap(result.coef[:, 1], truth[:, 1]) < 0.1
