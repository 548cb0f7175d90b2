"""Fitted state: all or nothing on a fit, and plain data in a pickle."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import pandas as pd
from sklearn.base import BaseEstimator

from ._migrations import upgraded

FORMAT_VERSION = 6
_VERSION_KEY = "_format_version"


Method = TypeVar("Method", bound=Callable[..., Any])


def all_or_nothing(method: Method) -> Method:
    """Put the attributes back if the method fails or is interrupted.

    Fitted arrays are replaced, never changed in place, so a shallow copy is enough.
    """

    @wraps(method)
    def guarded(estimator: BaseEstimator, *args: Any, **kwargs: Any) -> Any:
        before = dict(vars(estimator))
        try:
            return method(estimator, *args, **kwargs)
        except BaseException:
            estimator.__dict__ = before
            raise

    return cast(Method, guarded)


class VersionedPickle:
    """Stores a format version, and the history as arrays.

    A pickled DataFrame would tie the file to one pandas version and its backends.
    """

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), _VERSION_KEY: FORMAT_VERSION}
        if "history_" in state:
            table = state["history_"].reset_index()
            state["history_"] = {name: table[name].to_numpy() for name in table}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_VERSION_KEY)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was pickled in format version {version}, "
                f"but this sktkaczmarz reads up to version {FORMAT_VERSION}. Upgrade "
                "sktkaczmarz."
            )
        if "history_" in state:
            state["history_"] = pd.DataFrame(state["history_"]).set_index("iteration")
        vars(self).update(upgraded(state, version))
