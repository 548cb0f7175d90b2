"""Stored estimators. Never rewrite the files in data/: each version must open them."""

import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import gap, noisy_system
from pandas.testing import assert_frame_equal

from sktkaczmarz import TensorKaczmarzRegressor, __version__
from sktkaczmarz._state import FORMAT_VERSION

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens_whole(version):
    stored = pickle.loads((DATA / f"format_{version}.pickle").read_bytes())
    X, y, scaler = stored["X"], stored["y"], stored["scaler"]
    assert_allclose(scaler.transform(X), stored["scaled"])
    for name, expected in stored["predictions"].items():
        model = stored[name]
        assert_allclose(model.predict(X), expected, rtol=1e-12)
        assert model.history_.index[-1] == model.n_iter_
        takes_rows = version == 1 or model.max_iter or name == "wide_stream"
        assert model.solver_ == ("kaczmarz" if takes_rows else "spectral")
        assert set(model.get_params()) == set(TensorKaczmarzRegressor().get_params())
    assert stored["streamed"].bounds is None
    assert stored["screened"].inlier_mask_.shape == (len(X),)
    columns = pd.MultiIndex.from_product([["a", "b", "c"], range(4)])
    frame = pd.DataFrame(X.reshape(len(X), -1), columns=columns)
    assert_allclose(
        stored["labelled"].predict(frame.iloc[:, ::-1]),
        stored["predictions"]["labelled"],
    )
    assert gap(stored["streamed"].partial_fit(X, y).predict(X), y) < 0.1


def test_the_version_is_the_one_cited():
    citation = (DATA.parents[1] / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {__version__}\n" in citation


def test_a_pickle_is_small_plain_and_versioned():
    X, y, _ = noisy_system(5000)
    model = TensorKaczmarzRegressor(history_step=1000).fit(X, y)
    saved, modules = pickle.dumps(model), set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module.split(".")[0] if "numpy" in module else module)
            return super().find_class(module, name)

    assert_frame_equal(Watching(io.BytesIO(saved)).load().history_, model.history_)
    assert modules == {"numpy", "sktkaczmarz._estimator"}
    assert len(saved) < np.dtype(float).itemsize * len(X) / 4
    with pytest.raises(ValueError, match="Upgrade sktkaczmarz"):
        model.__setstate__(
            {**model.__getstate__(), "_format_version": FORMAT_VERSION + 1}
        )


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_stored_convolutions_predict_the_same_and_go_on(version):
    stored = pickle.loads((DATA / f"format_{version}.pickle").read_bytes())
    X, y = stored["X"].reshape(48, 3), stored["y"].reshape(48, 2)
    for name in ("convolution", "tracking"):
        assert_allclose(stored[name].predict(X), stored["convolved"][name], rtol=1e-10)
        assert stored[name].prior == "auto"
    continued = stored["tracking"].partial_fit(X[25:], y[25:])
    assert_allclose(continued.predict(X), stored["convolved"]["continued"], rtol=1e-10)


def test_format_1_keeps_an_order_of_positions_that_only_it_knew():
    X, y, _ = noisy_system(n2=1, n3=4, n4=1)
    ring = pd.CategoricalIndex(list("NESW"), list("NESW"), ordered=True)
    columns = pd.MultiIndex.from_product([["a"], ring])
    x, targets = (pd.DataFrame(t[:, 0], columns=columns).iloc[:, ::-1] for t in (X, y))
    model = TensorKaczmarzRegressor().fit(x, targets)
    state = pickle.loads(pickle.dumps(model.__getstate__())) | {"_format_version": 1}
    for layout in (state["_X_layout"], state["_y_layout"]):
        del layout["order"], layout["columns"]["categories"]
    revived = TensorKaczmarzRegressor.__new__(TensorKaczmarzRegressor)
    revived.__setstate__(state)
    assert_frame_equal(revived.predict(x.to_numpy()), model.predict(x))
