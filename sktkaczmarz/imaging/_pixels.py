"""Images of any dtype and channel count as float tensors, and back."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._common import Array, as_numbers, check_finite

# A blur mixes the numbers of these Pillow modes in a way that does not mix the colours.
_NOT_LINEAR = ("P", "PA", "CMYK", "HSV", "LAB")
# Clipping is pointed out if it removes more than this share of the light.
_MUCH = 0.2
# Pixels that pile up at the top were saturated if they are restored to this many times
# their value. Ringing at a white edge stays below 1.35.
_BEYOND = 1.5


def in_colours(image: Any) -> Any:
    """Convert a Pillow image whose numbers are not light, such as palette indices."""
    if getattr(image, "mode", None) not in _NOT_LINEAR or not hasattr(image, "convert"):
        return image
    palette = getattr(image.palette, "mode", None)
    has_alpha = image.mode == "PA" or palette == "RGBA" or "transparency" in image.info
    return image.convert("RGBA" if has_alpha else "RGB")


def read_image(image: ArrayLike, may_have_gaps: bool = False) -> tuple[Array, Array]:
    """Return the image, and a float64 copy (height, width, colours) without alpha.

    A pixel that is NaN or masked is NaN in the copy, if the image `may_have_gaps`.
    """
    is_masked = np.ma.getmask(image)
    image = as_numbers(
        np.ma.getdata(image) if is_masked.any() else in_colours(image), "image"
    )
    if image.ndim not in (2, 3) or 0 in image.shape or image.shape[2:] > (4,):
        remedy = "If it is a stack of images, pass them one at a time."
        if image.ndim == 3 and len(image) <= 4:
            remedy += " If the channels come first, pass numpy.moveaxis(image, 0, -1)."
        raise ValueError(
            "image must have shape (height, width) or (height, width, channels) with "
            f"one to four channels, got shape {image.shape}. {remedy}"
        )
    if image.dtype.kind not in "iuf":
        raise ValueError(
            f"image must hold integers or floats, got {image.dtype}. Convert it with "
            "astype(float)."
        )
    stack = np.atleast_3d(image)
    colours = stack[:, :, : 3 if stack.shape[2] > 2 else 1].astype(
        np.float64, order="C"
    )
    if is_masked.any():
        colours[np.atleast_3d(is_masked)[:, :, : colours.shape[2]]] = np.nan
    if (is_gap := np.isnan(colours)).any() and not may_have_gaps:
        raise ValueError(
            "image contains NaN or masked entries, first at index "
            f"{tuple(np.argwhere(is_gap)[0, : image.ndim].tolist())}. Only deblur with "
            "psf can leave pixels out. Otherwise fill them."
        )
    check_finite(np.where(is_gap, 0, colours) if is_gap.any() else colours, "image")
    if is_gap.all(axis=(0, 1)).any():
        raise ValueError("image has a colour that is all NaN or masked. Leave it out.")
    return image, colours


class Levels(NamedTuple):
    """The range of an image's measured pixels, and those that lie at the top of it."""

    low: float  # Black, or less if there is noise below it.
    high: float
    is_flat_top: Array  # None of them, unless they pile up there.

    @classmethod
    def of(cls, colours: Array) -> "Levels":
        """Measure an image, before it is restored in place."""
        high = float(np.nanmax(colours))
        at_top = colours == high
        below = colours.max(initial=-np.inf, where=colours < high)
        at_top &= at_top.sum() > 2 * np.count_nonzero(colours == below)
        return cls(min(float(np.nanmin(colours)), 0), high, at_top)


def doubts(restored: Array, like: Array, levels: Levels, clip: bool) -> list[str]:
    """Return warnings about an image that is brighter than the camera or its type."""
    notes, (low, high, is_flat_top) = [], levels
    if restored[is_flat_top].max(initial=low) - low > _BEYOND * (high - low) > 0:
        notes.append(
            f"The image seems to be saturated: {is_flat_top.sum():,} values are cut "
            f"off at {high:g}. They can spoil the pixels around them. Set them to NaN, "
            "or mask them, and pass the blur as psf."
        )
    top = _limits(like, levels, clip)[1]
    lost, total = (
        np.sum(restored[restored > top] - top),
        restored.sum(where=restored > 0),
    )
    if lost > _MUCH * total:
        notes.append(
            f"Clipping at {top:g} removed {lost / total:.0%} of the light, "
            "because the sharp image is far brighter than the blurred one. To keep it, "
            "pass image.astype(float) with clip=False."
        )
    return notes


def _limits(like: Array, levels: Levels, clip: bool) -> tuple[float, float]:
    """Return the range of the result: from black to the white that the image is on."""
    is_float = like.dtype.kind == "f"
    kind: Any = np.finfo(like.dtype) if is_float else np.iinfo(like.dtype)
    low, high = levels.low if clip else -np.inf, np.inf
    if clip and is_float:  # Noise may have pushed some pixels past white.
        whites = (top for top in (1, 255, 65535) if levels.high <= 1.5 * top)
        high = max(levels.high, next(whites, np.inf))
    return max(low, float(kind.min)), min(high, float(kind.max))


def write_image(
    colours: Array, like: Array, levels: Levels, clip: bool = True
) -> Array:
    """Return an image with the shape, dtype and alpha of `like`."""
    result = np.array(like, order="C")
    if like.dtype.kind != "f":
        np.rint(colours, out=colours)
    np.clip(colours, *_limits(like, levels, clip), out=colours)
    np.atleast_3d(result)[:, :, : colours.shape[2]] = colours
    return result
