"""The image study."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.datasets import load_sample_image

from .._common import Array, Seed, check_noise_level, generator, resolve_seed
from ..imaging import blur, deblur, gaussian_blur_operator, read_image
from ..metrics import psnr, relative_error


def _photograph() -> Array:
    try:
        from PIL import Image
    except ImportError as error:
        raise ImportError(
            "The sample photograph needs Pillow, from the extra sktkaczmarz[plot]. "
            'In a clone of sktkaczmarz, run: pip install ".[plot]"'
        ) from error
    full = Image.fromarray(load_sample_image("china.jpg"))
    return np.asarray(full.resize((256, 170), Image.Resampling.BICUBIC))


def image_reconstruction(
    image: ArrayLike | None = None,
    *,
    sigma: float = 2.0,
    noise_level: tuple[float, float] = (1e-4, 1e-2),
    omega: float = 0.3,
    lambda_floor: float = 1e-2,
    max_iter: int = 1200,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Blur an image, add noise to it and to the operators, and reconstruct it.

    Parameters
    ----------
    image : array-like, optional
        The clean image, as uint8, uint16 or floats between 0 and 1. By default it is
        scikit-learn's china.jpg (danielbuechele on Flickr, CC BY 2.0), at 256 × 170
        pixels.
    sigma : float, default=2.0
        The standard deviation of the blur, in pixels.
    noise_level : pair of float, default=(1e-4, 1e-2)
        The standard deviations of the noise in the blur matrices and in the image,
        whose values run from 0 to 1.
    omega : float, default=0.3
        The relaxation of SD-TRK, which multiplies each step.
    lambda_floor : float, default=1e-2
        The damping of SD-TRK, which is the same at every frequency.
    max_iter : int, default=1200
        The number of row steps in each of the two passes.
    random_state : int, RandomState or Generator, default=0
        Seed for the noise and for the choice of rows.

    Returns
    -------
    DataFrame
        A table with one row for each ``method``: clean, degraded, TRK, SD-TRK and
        automatic. The other columns hold its ``relative_error``, its ``psnr``, the
        ``image`` itself and the ``history`` of its residual.

    Examples
    --------
    >>> from sktkaczmarz.experiments import image_reconstruction
    >>> quality = image_reconstruction().set_index("method")["psnr"]
    >>> bool(quality["SD-TRK"] > quality["degraded"] + 1)
    True
    """
    image, clean = read_image(_photograph() if image is None else image)
    if image.dtype.kind != "f":
        clean /= np.iinfo(image.dtype).max
    if image.dtype.kind == "i" or clean.min() < 0 or clean.max() > 1:
        raise ValueError(
            f"image must be uint8, uint16 or floats in [0, 1], got {image.dtype} from "
            f"{image.min()} to {image.max()}. Rescale it."
        )
    delta_A, delta_B = check_noise_level(noise_level)
    seed = resolve_seed(random_state)
    rng = generator(seed, "noise")
    degraded = np.clip(
        blur(clean, sigma) + delta_B * rng.standard_normal(clean.shape), 0, 1
    )
    observed: dict[str, Any] = {
        name: gaussian_blur_operator(n, sigma) + delta_A * rng.standard_normal((n, n))
        for name, n in zip(
            ("row_operator", "column_operator"), clean.shape, strict=False
        )
    }
    undamped = {"lambda_scale": 0, "max_iter": max_iter}
    methods: dict[str, dict[str, Any]] = {
        "TRK": undamped,
        "SD-TRK": {**undamped, "omega": omega, "lambda_floor": lambda_floor},
        "automatic": {},
    }
    results = {"clean": (clean, None), "degraded": (degraded, None)}
    for name, method in methods.items():
        results[name] = deblur(
            degraded, **observed, **method, return_history=True, random_state=seed
        )
    return pd.DataFrame(
        {
            "method": name,
            "relative_error": relative_error(result, clean),
            "psnr": psnr(result, clean, data_range=1),
            "image": result,
            "history": history,
        }
        for name, (result, history) in results.items()
    )
