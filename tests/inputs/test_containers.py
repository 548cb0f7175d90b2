"""Every container and layout gives the plain array's answer, by every route."""

import pickle
import tempfile
import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from sktkaczmarz import ConvolutionRegressor, TensorKaczmarzRegressor, solve
from sktkaczmarz.algebra import t_lstsq, t_product
from sktkaczmarz.metrics import make_scorers, tensor_scorer
from sktkaczmarz.preprocessing import TensorStandardScaler

A, B, TRUTH = oracle.noisy_system(30, 3, 4, 2, noise=1)
RING = pd.CategoricalIndex(list("NESW"), list("NESW"), ordered=True)
POSITIONS = [range(4), RING, ["-0.5m", "0.25m", "0.5m", "10m"]]


def labelled(tensor, positions, seed):
    """Return a two-level frame whose channels first appear in their own order."""
    columns = pd.MultiIndex.from_product([list("abc")[: tensor.shape[1]], positions])
    frame = pd.DataFrame(tensor.reshape(len(tensor), -1), columns=columns)
    rng = np.random.default_rng(seed)
    leaders = 4 * np.arange(tensor.shape[1]) + rng.integers(4, size=tensor.shape[1])
    others = rng.permutation(np.setdiff1d(np.arange(frame.shape[1]), leaders))
    return frame.iloc[:, [*leaders, *others]]


def flat(tensor):
    return tensor.reshape(len(tensor), -1)


def named(tensor):
    return xr.DataArray(tensor, dims=["day", f"of {tensor.shape[1]}", "hour"])


CONTAINERS = {
    "array": lambda t, *_: t,
    "fortran": lambda t, *_: np.asfortranarray(t),
    "list": lambda t, *_: t.tolist(),
    "flat": lambda t, *_: flat(t),
    "pandas": lambda t, *_: pd.DataFrame(flat(t)).add_prefix("c"),
    "polars": lambda t, *_: pl.DataFrame(flat(t)),
    "labelled": labelled,
    "xarray": lambda t, *_: named(t),
    "zarr": lambda t, *_: zarr.array(t),
    "dask": lambda t, *_: da.from_array(t, (7, 1, 2)),
    "flat dask": lambda t, *_: da.from_array(flat(t), 9),
    "xarray over dask": lambda t, *_: named(t).chunk(day=11),
}


@settings(max_examples=120)
@given(
    st.sampled_from(list(CONTAINERS)),
    st.sampled_from(list(CONTAINERS)),
    st.sampled_from(POSITIONS),
    st.sampled_from(["bare", "pipeline", "stream"]),
    st.integers(0, 999),
)
def test_every_route_gives_the_plain_answer(X_kind, y_kind, positions, route, seed):
    def wrap(rows=slice(None)):
        X = CONTAINERS[X_kind](A[rows], positions, seed)
        return X, CONTAINERS[y_kind](B[rows], positions, seed + 1)

    def build():
        model = TensorKaczmarzRegressor(n_slices=4)
        is_scaled = route == "pipeline"
        return (
            make_pipeline(TensorStandardScaler(n_slices=4), model)
            if is_scaled
            else model
        )

    (X, y), plain, model = wrap(), build().fit(A, B), build()
    if route == "stream" and "dask" not in X_kind + y_kind:
        model.partial_fit(*wrap(slice(11))).partial_fit(*wrap(slice(11, None)))
    else:
        model.fit(X, y)
    model = pickle.loads(pickle.dumps(model))
    expected = np.asarray(CONTAINERS[y_kind](plain.predict(A), positions, seed + 1))
    assert_allclose(np.asarray(model.predict(X)), expected, atol=1e-9)
    assert_allclose(model.score(X, y), plain.score(A, B))
    if "labelled" in (X_kind, y_kind):
        values = (
            d.to_numpy() if k == "labelled" else d
            for d, k in ((X, X_kind), (y, y_kind))
        )
        assert_allclose(model.score(*values), plain.score(A, B))
    scorers = [
        make_scorers(*data, TRUTH) | {"r2": tensor_scorer("r2")}
        for data in ((X, y), (A, B))
    ]
    for name, scorer in scorers[0].items():
        assert_allclose(scorer(model, X, y), scorers[1][name](plain, A, B), atol=1e-7)


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("kind", ["array", "labelled", "xarray"])
def test_a_pipeline_keeps_its_slices_under_set_output(kind, library):
    X, y = (CONTAINERS[kind](tensor, RING, 0) for tensor in (A, B))
    pipeline = make_pipeline(TensorStandardScaler(), TensorKaczmarzRegressor())
    expected = pipeline.fit(A, B)[-1].coef_
    scaler, model = pipeline.set_output(transform=library).fit(X, y)
    assert type(scaler.transform(X)).__module__.startswith(library)
    assert_allclose(model.coef_, expected)
    restored = np.asarray(scaler.inverse_transform(scaler.transform(X)))
    assert_allclose(flat(restored), flat(np.asarray(X)))
    error = make_scorers(X, y, TRUTH)["neg_true_error"](pipeline, X, y)
    assert_allclose(
        -error, np.linalg.norm(expected / scaler.scale_[:, None, None] - TRUTH)
    )


def test_xarray_is_matched_by_dimension_and_coordinate():
    X = named(A).assign_coords({"of 3": list("abc"), "hour": range(4)})
    y = named(B).assign_coords(hour=range(4))
    plain = TensorKaczmarzRegressor().fit(A, B)
    model = TensorKaczmarzRegressor().fit(X, y.isel(hour=[2, 0, 1, 3]).T)
    assert_allclose(model.coef_, plain.coef_)
    assert_allclose(model.predict(X.isel({"of 3": [2, 0, 1]}).T), plain.predict(A))
    assert_allclose(solve(X, y.T).coef, solve(A, B).coef)
    with pytest.raises(ValueError, match=r"missing \['c'\], unexpected \['z'\]"):
        model.predict(X.assign_coords({"of 3": list("abz")}))


FITTED = TensorKaczmarzRegressor().fit(A, B)
READERS = {
    "fit": lambda X: TensorKaczmarzRegressor().fit(X, B),
    "row steps": lambda X: TensorKaczmarzRegressor(max_iter=9).fit(X, B),
    "y": lambda y: TensorKaczmarzRegressor().fit(A, y),
    "predict": lambda X: np.asarray(FITTED.predict(X)),
    "score": lambda y: FITTED.score(A, y),
    "scaler": lambda X: TensorStandardScaler().fit(X),
    "scorers": lambda X: make_scorers(X, B),
    "t_product": lambda X: t_product(X, TRUTH),
    "t_lstsq": lambda X: t_lstsq(X, B),
    "convolution": lambda X: ConvolutionRegressor().fit(X, B),
}


@pytest.mark.parametrize(
    "hide",
    [
        lambda m: m,
        list,
        lambda m: [list(row) for row in m],
        lambda m: da.from_array(m, 9),
    ],
)
@pytest.mark.parametrize("reader", list(READERS)[:-1])
def test_a_mask_is_refused_wherever_it_hides(reader, hide):
    masked = np.ma.masked_equal(A, A[20, 1, 1])
    with pytest.raises(ValueError, match="masked"):
        READERS[reader](hide(masked))


@pytest.mark.parametrize(
    ("frame", "call"),
    [
        (pl.DataFrame(flat(A)).lazy(), r"collect\(\)"),
        (dd.from_pandas(pd.DataFrame(flat(A))), "to_dask_array"),
        (named(A).to_dataset(name="a"), "to_dataarray"),
    ],
    ids=["polars", "dask", "xarray"],
)
@pytest.mark.parametrize("reader", READERS)
def test_a_table_with_no_array_form_names_the_call(reader, frame, call):
    with pytest.raises(ValueError, match=call):
        READERS[reader](frame)


@pytest.mark.parametrize("is_X_lazy", [False, True])
def test_a_file_is_not_copied_because_the_other_side_is_lazy(is_X_lazy):
    rng, model = np.random.default_rng(0), TensorKaczmarzRegressor()
    with tempfile.TemporaryFile() as file:
        mapped = np.memmap(file, float, "w+", shape=(20000, 50, 8))
        rng.standard_normal(out=mapped)
        lazy = da.from_array(rng.normal(size=(20000, 1, 8)), (1000, -1, -1))
        pair = (lazy, mapped) if is_X_lazy else (mapped, lazy)
        model.fit(*(side[:2000] for side in pair))
        tracemalloc.start()
        try:
            model.fit(*pair)
            assert tracemalloc.get_traced_memory()[1] < mapped.nbytes / 4
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("make", [pa.table, pa.record_batch])
def test_arrow_tables_are_read_by_their_names(make):
    x, y = np.random.default_rng(0).normal(size=(2, 30, 6))
    names = [f"{c}[slice {t}]" for t in range(3) for c in "ab"]
    tables = make(list(x.T), names=names), make(list(y.T), names=list("uvwxyz"))
    frames = [table.to_pandas() for table in tables]
    ours, expected = (TensorKaczmarzRegressor().fit(*pair) for pair in (tables, frames))
    assert ours.coef_.shape == (2, 2, 3)
    assert np.isclose(ours.score(*tables), expected.score(*frames))


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_reordered_columns_of_other_frames_are_refused(make):
    a, b = np.random.default_rng(0).normal(size=(2, 20))
    model = TensorKaczmarzRegressor().fit(make({"a": a, "b": b}), a)
    assert list(model.feature_names_in_) == ["a", "b"]
    with pytest.raises(ValueError, match="order"):
        model.predict(make({"b": b, "a": a}))
