"""Deblurring: the public call, and its choice of method."""

from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from .._common import Seed, check_flag, check_nonnegative, warn
from ..solver import check_settings, idle_notes, refuse
from ._blur import check_boundary, given_operators, operators
from ._joint import Axis, compact, likeliest_operators, restore
from ._kernel import check_psf, deconvolve
from ._passes import two_passes
from ._pixels import Levels, doubts, read_image, write_image


def deblur(
    image: ArrayLike,
    sigma: float | None = None,
    *,
    psf: ArrayLike | None = None,
    row_operator: ArrayLike | None = None,
    column_operator: ArrayLike | None = None,
    boundary: str = "auto",
    clip: bool = True,
    omega: float = 1.0,
    lambda_scale: float | str = "auto",
    lambda_floor: float = 0.0,
    max_iter: int | None = None,
    return_history: bool = False,
    n_jobs: int | None = None,
    random_state: Seed = None,
) -> Any:
    """Undo a known blur, with nothing to tune.

    Give `psf` for any blur, such as camera shake or defocus. The image is then restored
    with a penalty on total variation, as in :func:`reconstruct`. Give `sigma` or the
    two operators for a separable blur, which acts down the image and then across it.
    That is many times faster, and uses a penalty on roughness. In both cases, the
    strength of the penalty is chosen from the image.

    If you give `max_iter`, a separable blur is instead undone by SD-TRK, as in the
    paper. One pass of row steps runs down the image and another across it, and each
    starts from its own input. The paper's settings are ``sigma=2.0, omega=0.3,
    lambda_scale=0, lambda_floor=1e-2, max_iter=1200``.

    Parameters
    ----------
    image : array-like of shape (height, width) or (height, width, channels)
        A grey or RGB image, with or without an alpha channel. It may hold integers or
        floats. With `psf`, a pixel that is NaN or masked counts as not measured, and is
        filled in. Mark saturated pixels in that way.
    sigma : float, optional
        The standard deviation of the Gaussian blur, in pixels.
    psf : array-like of shape (rows, columns), optional
        The point spread function, which is the blurred image of one point of light. It
        is scaled to a sum of one, and its centre is ``psf[rows // 2, columns // 2]``.
        The scene is assumed to go on past the edges of the image.
    row_operator : array-like of shape (height, height), optional
        The matrix of your own vertical blur, which may be noisy.
    column_operator : array-like of shape (width, width), optional
        The matrix of your own horizontal blur, which may be noisy.
    boundary : str, default="auto"
        How the Gaussian blur treated the edges, as in :func:`gaussian_blur_operator`.
        "auto" picks the most likely mode, and also considers that the scene may go on
        past the edges. With `max_iter`, "auto" means "renormalize".
    clip : bool, default=True
        Whether to clip the result at black. A float image is then also clipped at 1,
        255 or 65535, whichever appears to be its white. Set this to False for floats in
        physical units. You get a warning if clipping removes much of the light.
    omega, lambda_scale, lambda_floor
        The relaxation and the damping of the row steps, as in
        :class:`~sktkaczmarz.TensorKaczmarzRegressor`. They are used only with
        `max_iter`.
    max_iter : int, optional
        The number of row steps in each pass of the paper's method.
    return_history : bool, default=False
        Whether to return the history too.
    n_jobs, random_state
        The number of threads and the seed of the random choices, as in scikit-learn.

    Returns
    -------
    image : ndarray
        The restored image, with the same shape and dtype. An alpha channel is left
        unchanged.
    history : DataFrame
        The residuals during the fit, which are returned only with `return_history`. The
        columns are ``pass``, ``iteration`` and ``residual``. The passes are named "row"
        and "column" with `max_iter`, "total variation" with `psf`, and "joint"
        otherwise. With `psf`, there is also a column ``alpha``, whose last row holds
        the strength that was chosen.

    Examples
    --------
    >>> import numpy as np
    >>> from sktkaczmarz.imaging import blur, deblur
    >>> from sktkaczmarz.metrics import psnr
    >>> sharp = np.kron(np.eye(4), np.ones((8, 8)))
    >>> blurred = blur(sharp, sigma=1.5)
    >>> psnr(deblur(blurred, sigma=1.5), sharp) > psnr(blurred, sharp)
    True
    """
    settings = check_settings(
        omega=omega,
        lambda_scale=lambda_scale,
        lambda_floor=check_nonnegative(lambda_floor, "lambda_floor"),
        max_iter=max_iter,
        history_step=None,
        n_jobs=n_jobs,
        random_state=random_state,
    )
    check_flag(return_history, "return_history")
    check_flag(clip, "clip")
    image, colours = read_image(image, may_have_gaps=psf is not None)
    levels = Levels.of(colours)

    is_open = check_boundary(boundary, ("auto",)) == "auto"
    boundary = "renormalize" if is_open else boundary
    if psf is None:
        given = given_operators(image.shape, sigma, row_operator, column_operator)
    else:
        kernel = check_psf(psf, image.shape)
        others = {"sigma": sigma, "row_operator": row_operator}
        others |= {"column_operator": column_operator, "max_iter": max_iter}
        refuse(
            {name: value is not None for name, value in others.items()},
            "together with psf, since it applies only to separable blurs. Leave one "
            "of them out.",
        )
    if sigma is None and not is_open:
        warn(
            "boundary has no effect: it describes the Gaussian blur of sigma, and "
            "sigma was not given. Leave boundary at 'auto'."
        )
    engine, remedy = "joint" if max_iter is None else "steps", "Give max_iter"
    if psf is not None:
        engine, remedy = "variation", "Give sigma and max_iter in place of psf"
    for note in idle_notes(settings, engine, remedy):
        warn(note)
    if psf is not None:
        histories = {"total variation": deconvolve(colours, kernel, clip, settings)}
    elif max_iter is not None:
        matrices = operators(image.shape, sigma, given, boundary)
        histories = two_passes(colours, matrices, settings, return_history)
    else:
        if is_open and sigma is not None:
            matrices = likeliest_operators(colours, sigma, given)
        else:
            matrices = operators(image.shape, sigma, given, boundary)
        axes = [Axis(compact(matrix)) for matrix in matrices]
        histories = {"joint": restore(colours, axes, return_history)}
    for note in doubts(colours, image, levels, clip):
        warn(note)
    restored = write_image(colours, image, levels, clip)
    if not return_history:
        return restored
    return restored, pd.concat(histories, names=["pass"]).reset_index()
