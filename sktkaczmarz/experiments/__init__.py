"""The paper's experiments and two further ones, each returning a DataFrame."""

from ._image import image_reconstruction
from ._published import published_results
from ._synthetic import (
    damping_ablation,
    ill_conditioned,
    known_target,
    long_run,
    noise_scaling,
    noiseless_convergence,
    semi_convergence,
    well_conditioned,
)

__all__ = [
    "damping_ablation",
    "ill_conditioned",
    "image_reconstruction",
    "known_target",
    "long_run",
    "noise_scaling",
    "noiseless_convergence",
    "published_results",
    "semi_convergence",
    "well_conditioned",
]
