"""Splitters for searches over one whole system."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator

from .._common import Array, Data


class WholeSystemSplit(BaseCrossValidator):
    """A splitter with one split, in which every row is used both to train and to test.

    This is how the paper evaluates its method. It suits the true error and the
    least-squares error, which judge the coefficients. It does not measure how well a
    model predicts new data.

    Examples
    --------
    >>> from sktkaczmarz.model_selection import WholeSystemSplit
    >>> list(WholeSystemSplit().split([[1], [2], [3]]))
    [(array([0, 1, 2]), array([0, 1, 2]))]
    """

    def split(
        self, X: Data, y: Data | None = None, groups: ArrayLike | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield all rows as the training set and as the test set.

        Parameters
        ----------
        X : array-like
            The samples.
        y, groups : object
            These are ignored, and exist for compatibility with scikit-learn.

        Yields
        ------
        train, test : ndarray
            The indices of all rows.
        """
        n1 = X.shape[0] if hasattr(X, "shape") else len(X)
        yield np.arange(n1), np.arange(n1)

    def get_n_splits(
        self,
        X: Data | None = None,
        y: Data | None = None,
        groups: ArrayLike | None = None,
    ) -> int:
        """Return the number of splits, which is always 1.

        Parameters
        ----------
        X, y, groups : object
            These are ignored, and exist for compatibility with scikit-learn.

        Returns
        -------
        int
            The number of splits.
        """
        return 1
