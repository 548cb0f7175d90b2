"""DataFrames with (channel, position) columns are read by label."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.metrics import make_scorers, tensor_scorer
from sktkaczmarz.preprocessing import TensorStandardScaler

A, B, TRUTH = oracle.noisy_system(n2=3, n3=12)


def frame(tensor, channels, positions=range(12)):
    columns = pd.MultiIndex.from_product(
        [list(channels), positions], names=["what", "when"]
    )
    return pd.DataFrame(
        tensor.reshape(len(tensor), -1), np.arange(len(tensor)) + 100, columns
    )


def shuffled(table, seed=0):
    return table.sample(frac=1, axis=1, random_state=seed)


def model():
    return TensorKaczmarzRegressor(max_iter=300, lambda_scale=1, random_state=0)


X, Y = frame(A, "cab"), frame(B, "vu")
EXPECTED = model().fit(A, B)


@pytest.mark.parametrize(
    "positions",
    [
        range(12),
        np.arange(12, dtype=np.int32),
        np.arange(12) / 4 - 1,
        [f"h{i}" for i in range(12)],
        pd.timedelta_range(0, periods=12, freq="2h"),
        pd.date_range("2024", periods=12, freq="2h").time,
        pd.date_range("2024", periods=12, freq="2h", tz="Europe/Rome"),
        pd.CategoricalIndex(list("zyxwvutsrqpo"), list("zyxwvutsrqpo"), ordered=True),
    ],
)
def test_column_order_does_not_matter(positions):
    x, y = frame(A, "cab", positions), shuffled(frame(B, "vu", positions))
    fitted = pickle.loads(pickle.dumps(model().fit(shuffled(x, 1), y)))
    predicted = fitted.predict(shuffled(x, 2))
    assert list(predicted.columns) == list(y.columns)
    assert predicted.index.equals(x.index)
    assert_allclose(predicted, frame(EXPECTED.predict(A), "vu", positions)[y.columns])
    assert_allclose(fitted.score(x, shuffled(y, 3)), EXPECTED.score(A, B))


def test_pivot_output_and_a_single_target():
    long = (
        X.stack(level="when", future_stack=True)
        .rename_axis(["day", "when"])
        .reset_index()
    )
    pivoted = long.pivot(index="day", columns="when")
    y = shuffled(Y["u"])
    fitted, expected = model().fit(pivoted, y), model().fit(A, B[:, 1])
    assert_allclose(fitted.predict(X), expected.predict(A)[:, y.columns])
    assert_allclose(fitted.score(X, Y["u"]), expected.score(A, B[:, 1]))


@pytest.mark.parametrize("dtype", ["Float64", "float64[pyarrow]", object])
def test_extension_dtypes(dtype):
    assert_allclose(model().fit(X.astype(dtype), Y.astype(dtype)).coef_, EXPECTED.coef_)
    holed = X.astype(dtype)
    holed.iloc[0, 0] = None
    with pytest.raises(ValueError, match="NaN"):
        model().fit(holed, Y)


@pytest.mark.parametrize("with_scaler", [False, True])
def test_scorers_go_by_labels(with_scaler):
    def build():
        return (
            make_pipeline(TensorStandardScaler(), model()) if with_scaler else model()
        )

    fitted, plain = build().fit(shuffled(X, 5), shuffled(Y, 1)), build().fit(A, B)
    on_arrays = make_scorers(A, B, TRUTH) | {"r2": tensor_scorer("r2")}
    for name, scorer in (
        make_scorers(X, Y, TRUTH) | {"r2": tensor_scorer("r2")}
    ).items():
        assert_allclose(
            scorer(fitted, shuffled(X, 3), shuffled(Y, 4)),
            on_arrays[name](plain, A, B),
            rtol=1e-6,
        )
    assert cross_val_score(build(), X, Y, scoring="r2").min() > 0.9


def test_continued_fits_go_by_labels():
    streamed = model().partial_fit(X, Y).partial_fit(shuffled(X), shuffled(Y))
    assert_allclose(streamed.coef_, model().partial_fit(A, B).partial_fit(A, B).coef_)
    warm = model().set_params(warm_start=True, max_iter=5)
    expected = warm.fit(A, B).fit(A, B).coef_
    warm = model().set_params(warm_start=True, max_iter=5)
    assert_allclose(warm.fit(X, Y).fit(shuffled(X), shuffled(Y)).coef_, expected)


@pytest.mark.parametrize("container", ["default", "pandas"])
def test_the_scaler_keeps_both_levels(container):
    scaler = TensorStandardScaler().set_output(transform=container).fit(X)
    expected = frame(TensorStandardScaler().fit_transform(A), "cab")
    assert_frame_equal(scaler.transform(shuffled(X)), expected)
    assert_frame_equal(scaler.inverse_transform(expected), X)


def test_pandas_output_labels_a_tensor():
    pipeline = make_pipeline(TensorStandardScaler(), model()).set_output(
        transform="pandas"
    )
    assert pipeline.fit(A, B)[0].transform(A).columns[13] == ("x1", 1)
    assert pipeline[-1].coef_.shape == TRUTH.shape


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit(X.drop(columns=[("a", 3)]), Y), r"ragged.*'a' lacks \[3\]"),
        (lambda m: m.fit(pd.concat([X, X[["b"]]], axis=1), Y), "duplicate"),
        (
            lambda m: m.fit(X, frame(B, "vu", range(1, 13))),
            r"missing \[0\], unexpected \[12\]",
        ),
        (lambda m: m.fit(X, Y[::-1]), "different orders"),
        (
            lambda m: m.fit(frame(A, ["sun", "rain", "wind"]).swaplevel(axis=1), Y),
            "swaplevel",
        ),
        (
            lambda m: m.predict(X.rename(columns={"a": "z"})),
            r"missing \['a'\], unexpected \['z'\]",
        ),
        (
            lambda m: m.predict(X.drop(columns=11, level=1)),
            r"positions.*missing \[11\]",
        ),
        (lambda m: m.predict(X.droplevel(0, axis=1)), "one level"),
        (lambda m: m.score(X, Y.rename(columns={"u": "w"})), "channels of y"),
    ],
)
def test_differences_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(model().fit(X, Y))


def test_flat_frames_keep_their_feature_names():
    flat = pd.DataFrame(A[:, :, 0], columns=list("abc"))
    fitted = model().fit(flat, pd.Series(B[:, 0, 0]))
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(flat[list("cba")])
    assert not hasattr(fitted.fit(A, B), "feature_names_in_")
