"""Synthetic systems with a known solution."""

from dataclasses import dataclass

import numpy as np

from ._common import (
    Array,
    Basis,
    Seed,
    check_count,
    check_noise_level,
    check_nonnegative,
    generator,
    resolve_seed,
)
from .algebra import t_product

__all__ = ["make_tensor_system"]


@dataclass(frozen=True, eq=False)
class _TensorSystem:
    X: Array
    y: Array
    X_clean: Array
    y_clean: Array
    coef_true: Array


def make_tensor_system(
    n1: int = 20,
    n2: int = 10,
    n3: int = 5,
    n4: int = 5,
    *,
    noise_level: tuple[float, float] = (0.0, 0.0),
    smallest_scale: float = 1.0,
    n_active: int | None = None,
    coef_scale: float = 1.0,
    basis: Basis = "fft",
    random_state: Seed = None,
) -> _TensorSystem:
    """Make a Gaussian system with noise on both sides, as in the paper.

    The paper's ill-conditioned system has ``noise_level=(0.01, 0.5),
    smallest_scale=0.02, n_active=4, coef_scale=0.75``.

    Parameters
    ----------
    n1, n2, n3, n4 : int, default=20, 10, 5, 5
        The numbers of samples, channels, slices and targets.
    noise_level : pair of float, default=(0.0, 0.0)
        The standard deviations of the noise that is added to X and to y.
    smallest_scale : float, default=1.0
        The scale of the last channel. The scales fall geometrically from 1 to this
        value, so a small one makes the system ill-conditioned.
    n_active : int, optional
        The number of leading channels whose coefficients are not zero. By default, that
        is all of them.
    coef_scale : float, default=1.0
        The standard deviation of those coefficients.
    basis : {"fft", "dct"} or array-like of shape (n3, n3), default="fft"
        The transform that defines the t-product.
    random_state : int, RandomState or Generator, optional
        Seed for the system and its noise. The same seed gives the same clean system at
        every noise level.

    Returns
    -------
    system
        An object with the observed ``X`` and ``y``, the clean ``X_clean`` and
        ``y_clean``, and ``coef_true``.

    Examples
    --------
    >>> from sktkaczmarz.datasets import make_tensor_system
    >>> system = make_tensor_system(noise_level=(0.01, 0.5), random_state=0)
    >>> system.X.shape, system.y.shape, system.coef_true.shape
    ((20, 10, 5), (20, 5, 5), (10, 5, 5))
    """
    for name, size in {"n1": n1, "n2": n2, "n3": n3, "n4": n4}.items():
        check_count(size, name)
    delta_A, delta_B = check_noise_level(noise_level)
    if not 0 < check_nonnegative(smallest_scale, "smallest_scale") <= 1:
        raise ValueError(f"smallest_scale must be in (0, 1], got {smallest_scale!r}.")
    if n_active is not None and check_count(n_active, "n_active", minimum=0) > n2:
        raise ValueError(f"n_active must be at most n2={n2}, got {n_active}.")
    rng = generator(resolve_seed(random_state), "system")
    X = rng.standard_normal((n1, n2, n3))
    X *= np.geomspace(1, smallest_scale, n2)[:, None]
    coef = check_nonnegative(coef_scale, "coef_scale") * rng.standard_normal(
        (n2, n4, n3)
    )
    coef[n2 if n_active is None else n_active :] = 0
    y = t_product(X, coef, basis=basis)
    observed = (
        clean + delta * rng.standard_normal(clean.shape)
        for clean, delta in ((X, delta_A), (y, delta_B))
    )
    return _TensorSystem(next(observed), next(observed), X, y, coef)
