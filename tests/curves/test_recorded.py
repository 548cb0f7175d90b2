"""CurveRegressor on data as it is recorded: outages, repeats, dry days and nights."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from oracle import product
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GroupKFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sktkaczmarz import CurveRegressor, TensorKaczmarzRegressor, UsageWarning
from sktkaczmarz.metrics import make_scorers, tensor_scorer
from sktkaczmarz.preprocessing import TensorStandardScaler

pytestmark = pytest.mark.filterwarnings("error")
HOURS = np.arange(12)


def seasons(seed, n=160):
    """A temperature that drifts over the samples, a useless channel, and a target."""
    rng = np.random.default_rng(seed)
    level = np.linspace(-12, 12, n)[:, None] + 3 * rng.normal(size=(n, 1))
    heat = level + 2 * np.sin(HOURS / 2) + rng.normal(size=(n, 12)).cumsum(axis=1) / 2
    X = np.stack([heat, rng.normal(size=(n, 12))], axis=1)
    return X, rng.normal(0.8 * X[:, :1], 0.5)


def white(seed, n=160):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2, 12))
    return X, rng.normal(X.sum(axis=1, keepdims=True), 0.2)


def subjects(seed, n=30, repeats=6, scatter=0.03):
    """Consecutive repeats of each subject, whose quirk in y no model can predict."""
    rng = np.random.default_rng(seed)
    shape, quirk = (rng.normal(size=(n, k, 12)).repeat(repeats, 0) for k in (3, 1))
    X = rng.normal(shape, scatter)
    return X, rng.normal(X[:, :1] + quirk, scatter), np.arange(n).repeat(repeats)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def miss(model, X, y):
    return rms(model.predict(X) - y)


def coverage(model, X, y):
    mean, std = model.predict(X, return_std=True)
    return np.mean(abs(mean - y) < 1.96 * std, axis=(0, 1))


@pytest.mark.parametrize("end", [np.s_[:2], np.s_[-2:]])
def test_an_end_is_filled_from_its_own_side(end):
    rng = np.random.default_rng(0)
    ramps = rng.normal(size=(200, 1, 2)) @ [np.ones(12), HOURS]
    X, y = rng.normal(ramps, 0.02), rng.normal(ramps, 0.02)
    model, new = CurveRegressor().fit(X[:100], y[:100]), X[100:].copy()
    new[..., end] = np.nan
    assert miss(model, new, y[100:]) < 0.04
    assert coverage(model, new, y[100:]).min() > 0.85


@pytest.mark.parametrize("weights", [None, np.full(160, 3), np.linspace(0.5, 1, 160)])
@pytest.mark.parametrize("n_out", [50, 110])
def test_an_outage_costs_no_more_than_its_days_and_widens_no_band(n_out, weights):
    (X, y), new = seasons(0), seasons(1)
    dropped = CurveRegressor().fit(X[n_out:], y[n_out:])
    X[:n_out, 0] = np.nan
    model = CurveRegressor().fit(X, y, weights)
    assert miss(model, *new) < 1.05 * miss(dropped, *new)
    assert rms(model.predict(new[0], True)[1]) == pytest.approx(0.5, rel=0.15)


def test_an_outage_of_a_useless_channel_costs_nothing():
    (X, y), new = white(0, 60), white(1)
    X = np.concatenate([X, white(2, 60)[0]], axis=1)
    new = np.concatenate([new[0], white(3)[0]], axis=1), new[1]
    whole = CurveRegressor().fit(X, y)
    X[15:, 3] = np.nan
    assert miss(CurveRegressor().fit(X, y), *new) < 1.1 * miss(whole, *new)


def test_scattered_holes_leave_the_band_of_a_complete_sample():
    (X, y), new = white(0), white(1)
    X[np.random.default_rng(2).random(X.shape) < 0.2] = np.nan
    model = CurveRegressor().fit(X, y)
    assert rms(model.predict(new[0], True)[1]) < 1.4 * miss(model, *new)
    assert coverage(model, *new).mean() > 0.9


@pytest.mark.parametrize("make", [seasons, white])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("n_known", [1, 5])
def test_a_position_that_is_seldom_known_does_no_harm(make, side, n_known):
    never, seldom, new = make(0), make(0), make(1)
    never[side][..., 4:7] = seldom[side][n_known:, :, 4:7] = np.nan
    errors = [miss(CurveRegressor().fit(*data), *new) for data in (never, seldom)]
    assert errors[1] < 1.2 * errors[0]


@pytest.mark.parametrize("side", [0, 1])
def test_a_position_that_is_known_only_in_a_heatwave_keeps_its_usual_mean(side):
    rng, hours = np.random.default_rng(0), np.linspace(0, np.pi, 48)
    heat = rng.normal(size=(160, 1, 1))
    heat[0] = 8
    X = rng.normal(2 * np.cos(hours) + heat * np.sin(hours) ** 2, 0.02)
    y, errors = rng.normal(X, 0.02), []
    for n_known in (0, 1):
        data = [X[:60].copy(), y[:60].copy()]
        data[side][n_known:, :, 16:32] = np.nan
        errors.append(miss(CurveRegressor().fit(*data), X[60:], y[60:]))
    assert errors[1] < 1.3 * errors[0]


def test_the_band_allows_for_a_mean_that_rests_on_one_sample():
    found = []
    for rng in map(np.random.default_rng, range(12)):
        X = white(0)[0]
        y, new = rng.normal(0.3 * X[:, :1] + rng.normal(0, 10, 12), 1, (2, 160, 1, 12))
        y[1:, :, 4:7] = np.nan
        found.append(coverage(CurveRegressor().fit(X, y), X, new)[4:7])
    assert np.mean(found) > 0.9  # A band for the noise alone would hold 83%.


def test_one_part_of_a_day_predicts_another():
    days = seasons(0, 300)[0][:, :1]
    X, y = np.where(HOURS < 8, days, np.nan), np.where(HOURS >= 8, days, np.nan)
    model = CurveRegressor().fit(X[::2], y[::2])
    mean, std = model.predict(X[1::2], return_std=True)
    assert rms((mean - days[1::2])[..., 8:]) < 0.9  # The random walk alone gives 0.8.
    assert rms(std[..., 8:]) < 1 and std[..., :8].min() > days.std(axis=0).min()


def test_repeats_do_not_mislead_the_second_stage():
    (X, y, groups), new = subjects(0), subjects(1, 100, 1)[:2]
    first = miss(TensorKaczmarzRegressor().fit(X, y), *new)
    assert miss(CurveRegressor().fit(X, y, groups=np.arange(180)), *new) < 1.03 * first
    order = np.random.default_rng(0).permutation(180)
    with pytest.warns(UsageWarning, match="near-copies.*groups"):
        CurveRegressor().fit(X[order], y[order])
    model = CurveRegressor().fit(X[order], y[order], groups=groups[order].astype(str))
    assert miss(model, *new) < 1.02 * first
    assert coverage(model, *new).mean() > 0.92


@pytest.mark.parametrize("seed", range(5))
def test_close_neighbours_are_not_taken_for_copies(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(rng.normal(size=(40, 1, 2)) @ [np.ones(12), HOURS / 6], 1e-3)
    assert CurveRegressor().fit(X, 2 * X).score(X, 2 * X) > 0.99


@pytest.mark.parametrize("seed", range(4))
def test_runs_that_cannot_judge_the_second_stage_leave_it_alone(seed):
    """The table is sorted by category, so a held-out run has only unseen ones."""
    rng, kinds = np.random.default_rng(seed), np.arange(120) // 30
    X = np.eye(4)[kinds, :, None].repeat(12, axis=2)
    X = np.concatenate([X, rng.normal(size=(120, 1, 12))], axis=1)
    profiles = rng.normal(size=(4, 1, 12))
    clean = (profiles - profiles.mean(axis=2, keepdims=True))[kinds] + X[:, 4:]
    assert miss(CurveRegressor().fit(X, rng.normal(clean, 0.3)), X, clean) < 0.25


def test_groups_are_routed_and_checked():
    X, y, groups = subjects(0)
    with sklearn.config_context(enable_metadata_routing=True):
        model = CurveRegressor().set_fit_request(groups=True)
        options = {"params": {"groups": groups}, "return_estimator": True}
        found = cross_validate(model, X, y, cv=GroupKFold(2), **options)
    rows = next(GroupKFold(2).split(X, y, groups))[0]
    wanted = CurveRegressor().fit(X[rows], y[rows], groups=groups[rows])
    assert_array_equal(found["estimator"][0].predict(X), wanted.predict(X))
    for bad in (groups[1:], 0 * groups, np.where(groups, groups, np.nan)):
        with pytest.raises(ValueError, match="groups"):
            CurveRegressor().fit(X, y, groups=bad)


@pytest.mark.parametrize("seed", range(3))
def test_equal_samples_with_gaps_may_lie_in_different_groups(seed):
    rng = np.random.default_rng(seed)
    X, groups = 1.0 * rng.poisson(0.3, (40, 1, 3)), rng.integers(4, size=40)
    y = X.repeat(2, axis=1)
    X[1:, :, 0] = y[0, 0] = np.nan
    model = CurveRegressor(robust=True).fit(X, y, groups=groups)
    assert_allclose(model.predict(X)[1:, :, 1:], y[1:, :, 1:], atol=0.4)


def test_a_target_that_is_left_with_one_sample_is_named():
    X, y = np.array([[0.0], [0], [0], [1], [2]]), np.array([1, 1, 1, 1e9, -1e9])
    with pytest.raises(ValueError, match=r"Target 0 .* gross error in every sample"):
        CurveRegressor(robust=True).fit(X, y)


def test_values_where_the_fit_had_none_get_a_warning_if_they_do_harm():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 1, 2))
    padded = np.where([True, False], X, np.nan)
    model = CurveRegressor().fit(padded, rng.normal(X, 0.3))
    assert miss(model, padded, X) < 0.8  # Knowing the first position gives 0.71.
    with pytest.warns(UsageWarning, match="NaN in every sample in fit"):
        model.predict(X)


@pytest.mark.parametrize("base", [0, 5, 10 * np.sin(HOURS)])
def test_a_robust_fit_keeps_a_target_that_is_mostly_one_value(base):
    rng = np.random.default_rng(0)
    X = (rng.random((400, 1, 1)) < 0.25) * rng.exponential(size=(400, 1, 12))
    y = base + X * rng.normal(1, 0.2, X.shape)
    plain, robust = (
        CurveRegressor(robust=r).fit(X[:200], y[:200]) for r in (False, True)
    )
    assert miss(robust, X[200:], y[200:]) < 1.05 * miss(plain, X[200:], y[200:])
    assert coverage(robust, X[200:], y[200:]).mean() > 0.9


@pytest.mark.parametrize("code", [-999, 1e20, 1e300])
def test_a_robust_fit_and_its_band_ignore_codes(code):
    (X, y), new = white(0), white(1)
    y[::7, 0, 4] = code
    model = CurveRegressor(robust=True).fit(X, y)
    assert model.outlier_mask_[::7, 0, 4].all()
    assert miss(model, *new) < 0.22
    assert_allclose(model.predict(new[0], True)[1], 0.2, rtol=0.25)


@pytest.mark.parametrize("code", [-150, -9999])
@pytest.mark.parametrize("where", [np.s_[:16], np.s_[:32], np.s_[:32, :, 4]])
def test_a_run_of_codes_does_not_confirm_itself(where, code):
    (X, y), new = seasons(0), seasons(1)
    y[where] = code
    model = CurveRegressor(robust=True).fit(X, y)
    assert model.outlier_mask_[where].all()
    assert miss(model, *new) < 0.55
    assert rms(model.predict(new[0], True)[1]) == pytest.approx(0.5, rel=0.15)


def test_a_value_that_may_be_a_code_and_outnumbers_the_others_gets_a_warning():
    X, y = seasons(0)
    y[:100, 0, 4] = -999
    with pytest.warns(UsageWarning, match="Position 4 of target 0 in y is -999"):
        CurveRegressor(robust=True).fit(X, y)
    y[100:, 0, 4] = -999  # Now it is a constant position.
    assert np.all(CurveRegressor(robust=True).fit(X, y).predict(X)[..., 4] == -999)


@pytest.mark.parametrize("seed", range(3))
def test_a_robust_fit_keeps_a_rare_category_that_is_the_only_signal(seed):
    rng, X = np.random.default_rng(seed), white(seed)[0]
    X[:, 0] = np.arange(160)[:, None] < 4
    clean = 1000 * X[:, :1]
    assert miss(CurveRegressor(robust=True).fit(X, rng.normal(clean)), X, clean) < 0.4


@pytest.mark.parametrize("basis", ["fft", "dct"])
@pytest.mark.parametrize("robust", [False, True])
def test_a_position_that_never_varies_stays_constant(robust, basis):
    X, y = white(0)
    y[..., :4], y[5, 0, 2] = 0.1, 50 if robust else np.nan
    model = CurveRegressor(TensorKaczmarzRegressor(basis=basis), robust=robust).fit(
        X, y
    )
    assert np.all(model.predict(X)[..., :4] == 0.1)
    assert model.score(X[6:], y[6:]) > 0.95
    if basis == "fft":
        by_hand = product(X, model.coef_) + np.tensordot(X, model.position_coef_, 2)
        assert_allclose(model.predict(X), by_hand + model.intercept_, atol=1e-9)
    responses = model.predict(np.eye(24).reshape(24, 2, 12)) - model.intercept_
    norms = np.linalg.norm(responses.reshape(2, -1), axis=1) / 12**0.5
    assert_allclose(model.feature_importances_, norms)


def test_scorers_and_the_scaler_pass_gaps_on():
    X, y = white(0)
    X[::3, 0, 5] = y[::4, 0, :3] = np.nan
    scaler, own = TensorStandardScaler(), StandardScaler()
    scaler.partial_fit(X[:50]).partial_fit(X[50:])
    columns = own.fit_transform(X.swapaxes(1, 2).reshape(-1, 2))
    assert_allclose(scaler.transform(X).swapaxes(1, 2).reshape(-1, 2), columns)
    assert_allclose(12 * scaler.n_samples_seen_, own.n_samples_seen_)
    model = make_pipeline(scaler, CurveRegressor())
    scores = cross_val_score(model, X, y, cv=2, scoring=tensor_scorer("r2"))
    assert_allclose(scores, cross_val_score(model, X, y, cv=2))
    errors = abs(model.fit(X, y).predict(X) - y)
    for scorer, wanted in (
        (tensor_scorer("neg_max_error"), np.nanmax(errors)),
        (tensor_scorer("neg_mean_absolute_error"), np.nanmean(errors, 0).mean()),
        (make_scorers(X, y)["neg_residual"], np.nansum(errors**2) ** 0.5),
    ):
        assert scorer(model, X, y) == pytest.approx(-wanted)
    assert make_scorers(X, y)["neg_ls_error"](CurveRegressor().fit(X, y), X, y) > -0.2


def test_arrays_of_the_first_stage_follow_their_targets_and_labels():
    X, y = white(0)
    y = np.concatenate([y, -y], axis=1)
    y[0, 1] = np.nan
    low = np.array([[0], [-np.inf]]) + np.zeros((2, 2, 12))
    first = TensorKaczmarzRegressor(bounds=(low, None), coef_true=0 * X[:2, :2])
    assert_allclose(CurveRegressor(first).fit(X, y).coef_[0, :, 0], [1, -1], atol=0.05)
    first = TensorKaczmarzRegressor(alpha=[1e-3, 1e9])
    model = CurveRegressor(first, n_slices=1).fit(X[..., 0], y[..., 0])
    assert_allclose(model.coef_[0, :, 0], [1, 0], atol=0.05)
    table = pd.DataFrame(X[..., 0], columns=["a", "b"])
    first = TensorKaczmarzRegressor(bounds=(None, pd.Series({"b": 0, "a": 9})))
    coef = CurveRegressor(first).fit(table, y[:, 0, 0]).coef_.ravel()
    assert coef[0] > 0.5 and coef[1] <= 0


def test_curves_that_are_read_as_one_slice_get_a_warning():
    X, y = white(0)
    with pytest.warns(UsageWarning, match="n_slices=12"):
        CurveRegressor().fit(X[:, 0], y[:, 0])
    assert CurveRegressor(n_slices=1).fit(X[:, 0], y[:, 0]).coef_.shape == (12, 12, 1)
    with pytest.raises(NotFittedError):
        CurveRegressor().score(X, y)


def test_a_position_that_holds_only_a_code_does_not_spoil_the_others():
    (X, y), (new_X, new_y) = white(0), white(1)
    y[..., 4] = 9.97e36
    model = CurveRegressor(robust=True).fit(X, y)
    assert model.outlier_mask_[..., 4].all()
    assert rms(np.delete(model.predict(new_X) - new_y, 4, axis=2)) < 0.22


def test_counts_stay_counts_when_samples_have_gaps():
    X, y = white(0, 40)
    X[::5, 0, 3], counts = np.nan, np.full(40, 3)
    assert CurveRegressor().fit(X, y, counts).estimator_.weighting == "frequency"
    penalised = CurveRegressor(TensorKaczmarzRegressor(alpha=1)).fit(X, y, counts)
    assert penalised.score(X, y) > 0.9
