"""All that we use of Numba's and scikit-learn's private parts.

Each test fails if its part goes, and names the code that relies on it.
"""

import numba
import numpy as np
import pytest
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler

from sktkaczmarz import TensorKaczmarzRegressor

needs_jit = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="Numba is off")


def one():
    return 1


@needs_jit
@pytest.mark.parametrize(
    "path",
    [
        "compile",
        "_cache.load_overload",
        "_cache.save_overload",
        "_cache.flush",
        "_cache._cache_file._source_stamp",
    ],
)
def test_a_numba_dispatcher_has(path):
    part = numba.njit(cache=True)(one)
    for name in path.split("."):
        assert hasattr(part, name), f"solver/_compile.py needs Dispatcher.{path}"
        part = getattr(part, name)


@needs_jit
def test_numba_compiles_without_reference_counts():
    assert numba.njit(_nrt=False)(one)() == 1, "solver/_compile.py needs _nrt=False"


@pytest.mark.parametrize(
    "path",
    [
        "cgutils.alloca_once_value",
        "cgutils.for_range",
        "cgutils.unpack_tuple",
        "cgutils.voidptr_t",
        "base.BaseContext.cast",
        "base.BaseContext.make_tuple",
        "cgutils.get_item_pointer",
        "cgutils.get_or_insert_function",
        "base.BaseContext.make_array",
        "typing.Context",
        "typing.Signature",
    ],
)
def test_numba_core_has(path):
    part = numba.core
    for name in path.split("."):
        assert hasattr(part, name), f"solver/_intrinsics.py needs numba.core.{path}"
        part = getattr(part, name)


def test_a_scorer_tells_whether_it_takes_weights():
    scorers = map(get_scorer, ["r2", "neg_max_error"])
    found = [getattr(s, "_accept_sample_weight", lambda: None)() for s in scorers]
    assert found == [True, False], "tensor_scorer needs _accept_sample_weight"


def test_a_search_asks_our_scorers_the_same():
    asked = []

    class Scorer:
        def __call__(self, estimator, X, y, sample_weight=None):
            return 0.0

        def _accept_sample_weight(self):
            asked.append(self)
            return True

    class Idle(RegressorMixin, BaseEstimator):
        def fit(self, X, y, sample_weight=None):
            return self

    search = GridSearchCV(Idle(), {}, scoring={"a": Scorer()}, refit=False, cv=2)
    search.fit(np.eye(4), np.ones(4), sample_weight=np.ones(4))
    assert asked, "WeightedScorer needs searches to call _accept_sample_weight"


def test_the_choice_of_output_survives_clone():
    scaler = clone(StandardScaler().set_output(transform="pandas"))
    found = getattr(scaler, "_sklearn_output_config", None)
    assert found == {"transform": "pandas"}, "TensorStandardScaler.set_output needs it"


def test_the_wrapper_of_transform_can_be_switched_off():
    class Plain(StandardScaler, auto_wrap_output_keys=None):
        def transform(self, X):
            return X

    assert not hasattr(Plain.transform, "__wrapped__"), "TensorStandardScaler needs it"


@pytest.mark.parametrize("name", ["_skl_callbacks", "_init_callback_context"])
def test_an_estimator_with_callbacks_has(name):
    callbacks = pytest.importorskip("sklearn.callback")
    model = TensorKaczmarzRegressor().set_callbacks(callbacks.ProgressBar())
    assert getattr(model, name, None), f"_callbacks.py needs {name}"
