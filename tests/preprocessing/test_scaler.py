import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from sklearn.utils import estimator_checks

from sktkaczmarz.preprocessing import TensorStandardScaler

X = 1e6 + oracle.gaussian(0, (50, 3, 4))[0] * np.array([1, 30, 0])[:, None]


def test_one_mean_and_one_scale_for_each_channel():
    scaler = TensorStandardScaler().fit(X)
    assert_allclose(scaler.mean_, X.mean(axis=(0, 2)))
    assert_allclose(scaler.scale_, [*X.std(axis=(0, 2))[:2], 1])
    assert_allclose(scaler.transform(X).std(axis=(0, 2)), [1, 1, 0])
    assert_allclose(scaler.inverse_transform(scaler.transform(X)), X)
    flat = TensorStandardScaler(n_slices=4).fit_transform(X.reshape(50, -1))
    assert_allclose(flat, scaler.transform(X).reshape(50, -1))
    assert_allclose(
        TensorStandardScaler(with_mean=False, with_std=False).fit_transform(X), X
    )


def test_batches_give_the_statistics_of_the_whole():
    scaler = TensorStandardScaler()
    for batch in np.split(X, [1, 20]):
        scaler.partial_fit(batch)
    for bad in (X * np.inf, X[:, :2], X * 1e200):
        with pytest.raises(ValueError, match="X"):
            scaler.partial_fit(bad)
    assert scaler.n_samples_seen_ == 50
    assert_allclose(
        scaler.transform(X), TensorStandardScaler().fit_transform(X), atol=1e-8
    )


@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_global_output_transform_pandas",
        "check_global_set_output_transform_polars",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_scikit_learns_checks_of_names_and_output(check):
    getattr(estimator_checks, check)("TensorStandardScaler", TensorStandardScaler())
