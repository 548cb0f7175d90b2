"""Recordings: the prior, the error bands, the edges and the tracker."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import gap
from scipy.optimize import check_grad
from scipy.signal import lfilter
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV

from sktkaczmarz import ConvolutionRegressor
from sktkaczmarz._convolution._trials import Trial, Window
from sktkaczmarz._convolution.fitting import (
    _equations,
    _ridge,
    _smooth,
)
from sktkaczmarz.plot import FilterDisplay

T = np.arange(30)
TAPS = T * np.exp(-T / 3) / 3
PRIORS = pytest.mark.parametrize("prior", ["smooth", "ridge"])


def recording(seed, n=1200, colour=0.0, noise=1.0):
    """Three channels, of which the last does not matter."""
    x, e = oracle.gaussian(seed, (n + 30, 3), n + 30)
    x, e = lfilter([1], [1, -0.7], x, axis=0), lfilter([1], [1, -colour], e)
    truth = np.array([TAPS, np.cos(T / 2) * np.exp(-T / 6) / 3, 0 * T])
    y = sum(lfilter(taps, 1, u) for taps, u in zip(truth, x.T, strict=True))
    return x[30:], (y + noise * e / e.std())[30:], truth


def fitted(x, y, weights=None, lags=(0, 29), **options):
    return ConvolutionRegressor(lags, **options).fit(x, y, weights)


@pytest.mark.parametrize("fill", ["mean", "edge", "zero"])
def test_filtered_equations_are_those_of_the_filtered_rows(fill):
    x, y, taps = oracle.gaussian(0, (300, 2), (300, 2), 4)
    weights, mean = np.arange(300) // 40 % 3 / 2, np.array([0.3, -0.2])
    trial, layout = (
        Trial(x, y, weights),
        _equations.Lagging(Window(-2, 4), mean, np.zeros(2), np.ones(2), fill, 3),
    )
    spans = [[_equations.Span(trial, *ends)] for ends in ((3, 130), (130, 300))]
    found = _equations.filtered(_equations.sum_rows(spans, layout), 2, taps).summed()
    how = {"mode": "edge"} if fill == "edge" else {}
    padded = np.pad(x - mean * (fill == "mean"), ((9, 9), (0, 0)), **how) - mean * (
        fill != "mean"
    )
    rows = np.hstack([padded[9 - lag :][:300] for lag in range(-2, 5)])
    rows, targets = (lfilter(taps, 1, side, axis=0) for side in (rows, y))
    used = weights * (np.convolve(weights > 0, np.ones(4))[:300] == 4)
    assert_allclose(found.gram, rows.T * used @ rows, atol=1e-9)
    assert_allclose(found.cross, rows.T * used @ targets, atol=1e-9)
    assert_allclose(found.total, used @ targets**2)


def test_the_likelihood_is_that_of_the_prior_covariance():
    Z, y, theta = oracle.gaussian(0, (40, 10), (40, 2), 4)
    window, normal = Window(-1, 3), _equations.Normal(Z.T @ Z, Z.T @ y, (y**2).sum(0))
    lags, channel = np.arange(-1, 4).repeat(2), np.tile([0, 1], 5)
    w = np.exp((theta[channel] - 4 * theta[2] * np.abs(lags) / 3) / 2)
    prior = np.outer(w, w) * np.tanh(theta[3]) ** np.abs(lags[:, None] - lags)
    spread = np.eye(40) + Z @ (prior * (channel[:, None] == channel)) @ Z.T
    rest = np.diag(y.T @ np.linalg.solve(spread, y))
    cost, slope = (
        lambda t, i=i: _smooth._cost(t, normal, window, 40)[i] for i in (0, 1)
    )
    assert_allclose(
        cost(theta), 40 * np.log(rest).mean() + np.linalg.slogdet(spread)[1]
    )
    assert check_grad(cost, slope, theta) < 1e-4


@pytest.mark.parametrize("burst", [1, 300], ids=["steady", "one loud block"])
def test_held_out_errors_are_those_of_refitting(burst, monkeypatch):
    monkeypatch.setattr(_ridge, "_TOLERANCE", 1e-12)
    Z, noise, truth = oracle.gaussian(0, (5, 200, 8), (5, 200, 2), (8, 2))
    Z[2] *= burst
    y = Z @ truth + noise
    blocks = _equations.Normal(Z.mT @ Z, Z.mT @ y, (y**2).sum(axis=1))
    whole, penalties = blocks.summed(), np.outer([1, 10, 100], [1.0, 2.0])
    found = _ridge._held_out_errors(
        _ridge.Ridge.of(whole, 1000), blocks, blocks, penalties
    )
    for (block, i, j), error in np.ndenumerate(found):
        rest = (
            np.delete(Z, block, 0).reshape(-1, 8),
            np.delete(y[..., j], block, 0).ravel(),
        )
        x = Ridge(penalties[i, j], fit_intercept=False).fit(*rest).coef_
        expected = np.sum((Z[block] @ x - y[block, :, j]) ** 2)
        assert error == pytest.approx(expected, rel=0.05 if burst == 1 else 1e-5)


@pytest.mark.parametrize(
    ("errors", "share"),
    [
        ([1, 1, 1, 1, 1], 0.5),
        ([0.9, 1.1, 1.2, 0.8, 1], 0.5),
        ([1.1, 1.11, 1.09, 1.1, 1.1], 0),
        ([1, 1, 500, 1, 1], 0),
        ([0.9, 0.91, 0.89, 0.9, 0.9], 1),
    ],
)
def test_a_rival_counts_unless_the_blocks_tell_against_it(errors, share):
    one = np.ones((1, 1))
    fits = [
        _ridge.HeldOut(x * one, one[0], np.c_[e])
        for x, e in ((0, [1.0] * 5), (1, errors))
    ]
    assert_allclose(_smooth._averaged(fits, np.ones((2, 1))), share, atol=1e-3)


def test_noise_in_x_does_not_let_whitening_spoil_the_predictions():
    """Whitening stresses the high frequencies, where this x is all noise."""
    source, blur, drift = oracle.gaussian(0, 6000, 6000, 6000)
    source = lfilter([0.2], [1, -0.98], source)
    x, y = source + 0.7 * blur, source + lfilter([0.05], [1, -0.99], drift)
    smooth, ridge = (
        fitted(x[:2000], y[:2000], prior=prior).score(x[2000:], y[2000:])
        for prior in ("smooth", "ridge")
    )
    assert smooth > ridge - 0.02


@pytest.mark.parametrize("colour", [0, 0.9])
def test_smooth_filters_beat_ridge_and_lie_in_their_bands(colour):
    ratios, covered, widths = [], [], []
    for seed in range(6):
        x, y, truth = recording(seed, colour=colour, noise=3)
        smooth, ridge = fitted(x, y), fitted(x, y, prior="ridge")
        error, std = smooth.coef_[:, 0] - truth, smooth.coef_std_[:, 0]
        ratios.append(np.linalg.norm(error) / np.linalg.norm(ridge.coef_[:, 0] - truth))
        covered.append(np.abs(error[:2]) <= 1.96 * std[:2])
        widths.append(np.linalg.norm(std) / np.linalg.norm(error))
    assert np.mean(ratios) < 0.8
    assert np.mean(covered) > 0.9
    assert np.mean(widths) < 1.7


def test_a_shape_fitted_to_noise_stays_smooth():
    for seed in range(20):
        Z, y = oracle.gaussian(seed, (200, 30), (200, 1))
        normal = _equations.Normal(Z.T @ Z, Z.T @ y, (y**2).sum(axis=0))
        start = _smooth.PriorShape(np.array([-5.0]))
        assert (
            _smooth.likeliest_shape(normal, Window(0, 29), 200, start).smoothness > -0.5
        )


def test_the_band_of_least_squares_is_the_textbook_one():
    x, y, _ = recording(0)
    model, Z = fitted(x, y, alpha=0), oracle.lagged(x, (0, 29), x.mean(axis=0))
    variance = np.sum((y - model.predict(x)) ** 2) / (1200 - 91)
    expected = np.sqrt(variance * np.diag(np.linalg.inv(1199 * np.cov(Z.T))))
    assert_allclose(model.coef_std_.ravel(), expected)
    band = FilterDisplay.from_estimator(model).bands_[1].get_paths()[0].vertices[:, 1]
    assert_allclose(band.max(), np.max(model.coef_[1] + 1.96 * model.coef_std_[1]))
    assert not FilterDisplay.from_estimator(model.partial_fit(x, y)).bands_


@PRIORS
def test_narrow_band_noise_is_not_fitted(prior):
    waves = lfilter([1], np.poly([0.9, 0.9]), oracle.gaussian(0, (4000, 13))[0], axis=0)
    x, y = waves[:, 1:] + 0.2 * waves[:, :1], waves[:, 0]
    search = GridSearchCV(ConvolutionRegressor((0, 9)), {"alpha": np.logspace(3, 8, 6)})
    best = search.fit(x[:1000], y[:1000]).score(x[1000:], y[1000:])
    assert (
        fitted(x[:1000], y[:1000], lags=(0, 9), prior=prior).score(x[1000:], y[1000:])
        > best - 0.05
    )


def test_many_targets_share_searches_and_keep_their_own_channels():
    x, noise = oracle.gaussian(0, (2000, 3), (2000, 7))
    y = lfilter(TAPS, 1, x[:, np.arange(7) % 3], axis=0) + noise
    y[:, 6] = 5
    truth = (np.arange(3)[:, None] == np.arange(7) % 3)[..., None] * TAPS
    model = fitted(x, y)
    assert gap(model.coef_[:, :6], truth[:, :6]) < 0.7 * gap(
        fitted(x, y, prior="ridge").coef_[:, :6], truth[:, :6]
    )
    assert_allclose(model.coef_[:, 6], 0, atol=1e-12)


def test_auto_is_ridge_above_its_size_and_for_a_given_alpha(monkeypatch):
    x, y, _ = recording(0)
    assert_allclose(
        fitted(x, y, alpha=9).coef_, fitted(x, y, alpha=9, prior="ridge").coef_
    )
    weak, strong = (fitted(x, y, alpha=alpha, prior="smooth") for alpha in (1, 1e6))
    assert strong.alpha_ == 1e6
    assert np.linalg.norm(strong.coef_) < 0.5 * np.linalg.norm(weak.coef_)
    monkeypatch.setattr("sktkaczmarz._convolution._estimator.MOST_SMOOTH_TAPS", 89)
    assert_allclose(fitted(x, y).coef_, fitted(x, y, prior="ridge").coef_)


@PRIORS
@pytest.mark.parametrize("level", [0, 7])
@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(
    ("n", "at"), [(45, 10), (100, 2), (100, 5), (100, 35), (1000, 5)]
)
def test_a_step_test_gives_the_impulse_response(n, at, noise, level, prior):
    x = 1.0 * (np.arange(n) >= at)
    y = lfilter(TAPS, 1, x) + noise * oracle.gaussian(0, n)[0]
    assert gap(fitted(x + level, y, prior=prior).coef_, TAPS) < 0.03


@PRIORS
@pytest.mark.parametrize("cut", [0, 40], ids=["settled", "cut from longer ones"])
def test_short_trials_at_their_own_levels(cut, prior):
    moves, levels, noise = oracle.gaussian(0, (50, 45 + cut), (50, 1), (50, 45))
    moves[:, 0] = 0
    x = (20 * levels + moves)[:, cut:]
    y = (20 * levels * TAPS.sum() + lfilter(TAPS, 1, moves))[:, cut:] + 0.05 * noise
    assert gap(fitted(list(x), list(y), prior=prior).coef_, TAPS) < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_a_short_clean_stretch_of_slow_input_is_not_biased_by_its_start(seed):
    x, noise = oracle.gaussian(seed, 380, 380)
    x = lfilter([0.3], [1, -0.95], x)
    y = lfilter(TAPS, 1, x) + lfilter([1e-3], [1, -0.95], noise)
    assert gap(fitted(x[300:], y[300:]).coef_, TAPS) < 0.01


PATTERNS = st.sampled_from(
    [
        lambda t: 0 * t,
        lambda t: t,
        lambda t: (-1) ** t,
        lambda t: np.sin(t / 3),
        lambda t: np.exp(-t / 3),
        lambda t: 1.0 * (t == 4),
        lambda t: 1.0 * (t > 4),
    ]
)


@PRIORS
@given(st.lists(PATTERNS, min_size=1, max_size=3), PATTERNS, st.integers(8, 150))
def test_inputs_that_say_little_give_finite_filters(prior, inputs, other, n):
    t = np.arange(n, dtype=float)
    x = np.transpose([pattern(t) for pattern in inputs])
    model = fitted(x, np.c_[x[:, 0], other(t)], lags=(-1, 5), prior=prior)
    assert np.isfinite([model.coef_, model.coef_std_]).all()
    assert np.isfinite([model.intercept_, model.alpha_]).all()


@pytest.mark.parametrize("alpha", ["auto", 1])
@pytest.mark.parametrize("unit", [1, 1e300, 1e-300])
def test_what_zero_weights_leave_out_does_no_harm(unit, alpha):
    x, y, _ = recording(0, noise=0.1)
    weights, spoiled = unit * (abs(np.arange(1200) - 500) > 60), x.copy()
    spoiled[480:500], alpha = 1e5, alpha if alpha == "auto" else unit
    model = fitted(spoiled, y, weights, alpha=alpha)
    assert_allclose(model.mean_, x[weights > 0].mean(axis=0))
    clean = fitted(x, y, weights / unit, alpha=alpha if alpha == "auto" else 1)
    assert gap(model.coef_, clean.coef_) < 1e-3


def test_the_tracker_keeps_a_fit_through_near_silence():
    x, noise = oracle.gaussian(0, 5000, 5000)
    x[2950:] *= 1e-3
    y = lfilter(TAPS, 1, x) + 0.1 * noise
    assert (
        gap(fitted(x[:3000], y[:3000]).partial_fit(x[3000:], y[3000:]).coef_, TAPS)
        < 0.03
    )


@pytest.mark.parametrize("start", ["fit", "partial_fit"])
@pytest.mark.parametrize("where", ["x", "y", "both"])
def test_the_tracker_skips_a_click_and_still_follows_a_change(where, start):
    x, noise = oracle.gaussian(0, 9000, 9000)
    click = 1e4 * (np.arange(9000) == 3500)
    y = (
        lfilter(TAPS, 1, x + click * (where == "both"))
        + 0.05 * noise
        + click * (where == "y")
    )
    x += click * (where != "y")
    y[4000:] *= -1
    model = getattr(ConvolutionRegressor((0, 29)), start)(x[:3000], y[:3000])
    assert gap(model.partial_fit(x[3000:3700], y[3000:3700]).coef_, TAPS) < 0.05
    assert gap(model.partial_fit(x[3700:], y[3700:]).coef_, -TAPS) < 0.05
