"""The default stop: the step that the posterior expects to predict best."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._common import Array, divide
from ._evidence import normalised, posteriors
from ._path import Path
from ._spectrum import Spectrum

# A gain in log likelihood that chance does not give: that of five standard deviations.
_DECISIVE = 12.5
# The posterior judges predictions, which barely see the weakest modes, so an ill-posed
# system would buy a chance gain with huge coefficients. Each e-fold of growth in their
# squared norm must therefore gain decisively, once the data has pinned some of them
# down to this signal-to-noise ratio. A noisy regression never gets there, and the price
# would shrink it to nothing.
_PINNED = 3000.0
# The signal-to-noise ratio above which least-squares coefficients are trusted. Tall
# systems of a low numerical rank need it: their least squares predicts well, and is
# huge.
_SIGNIFICANT = 10.0
# With this few rows a frequency cannot tell its signal from its noise. They are solved
# exactly if their strengths span less than _HARMLESS_SPREAD, which cannot blow noise
# up. Otherwise, as when one blurred signal is the whole system, all share one noise.
_TOO_FEW_ROWS, _HARMLESS_SPREAD = 4, 1e3


class Stops(NamedTuple):
    """Where each frequency of each target ends."""

    steps: Array
    cost: float = 0.0  # Minus the log likelihood, to compare models of one system.
    price: float = 0.0  # The likelihood that larger coefficients must gain.


def _is_well_determined(spectrum: Spectrum, fitted: Array) -> bool:
    """Tell whether least squares is significant, and predicts as well as `fitted`.

    The measure is Mallows' Cp. It needs a noise level that rests on no model, which
    only plenty of spare rows give.
    """
    spare, width = spectrum.n - spectrum.rank, spectrum.width
    if np.any(spare < np.maximum(spectrum.rank, 3)):
        return False
    noise = spectrum.rest / (spare[:, None] - 2)
    inverse = divide(1.0, spectrum.strength, spectrum.strength > 0)
    size = width @ (inverse[:, None] @ spectrum.energy)[:, 0]
    doubt = (width * (inverse * spectrum.counts).sum(axis=1)) @ noise
    missed = (spectrum.energy / noise[:, None]).sum(axis=2) * (1 - fitted) ** 2
    saved = 2 * noise.shape[1] * spectrum.counts * (1 - fitted)
    is_as_good = width @ (missed - saved).sum(axis=1) >= 0
    return bool(is_as_good and np.all(size > _SIGNIFICANT * doubt))


def _best_steps(spectrum: Spectrum, path: Path, signal: Array) -> tuple[Array, float]:
    """Return each frequency's step whose filter is nearest to `signal`, and the price.

    The distance is the expected loss in predictions, in units of log likelihood.
    """
    fitted, width = path.fitted[:, 1:], spectrum.width[:, None]
    left = spectrum.rest + ((1 - signal)[:, None] @ spectrum.energy)[:, 0]
    noise = left / spectrum.n
    weight = width * (spectrum.energy / noise[:, None]).sum(axis=2)
    loss = np.einsum("ksm,km->ks", (fitted - signal[:, None]) ** 2, weight / 2)
    gain = fitted**2 * divide(width, spectrum.strength, spectrum.strength > 0)[:, None]
    # The squared norm of the coefficients, and the part of it that noise causes.
    size = np.einsum("ksm,km->ks", gain, spectrum.energy.sum(axis=2)) + 1e-300
    doubt = noise.sum(axis=1) @ np.einsum("ksm,km->ks", gain, spectrum.counts)
    clarity = float(np.max(size.sum(axis=0) / (doubt + 1e-200)))
    price = _DECISIVE * clarity / (clarity + _PINNED)
    nearest = np.take_along_axis(size, loss.argmin(axis=1)[:, None], axis=1)
    growth = price * np.log(size + np.maximum(nearest.sum() - nearest, 0))
    steps = 1 + (loss + growth).argmin(axis=1)
    # A tall system ends at least squares, as its users expect, and not just short of
    # it, unless that would lose decisively.
    lost = np.sum(loss[:, -1] - loss.min(axis=1))
    at_stops = path.fitted[np.arange(len(steps)), steps]
    if lost < _DECISIVE and _is_well_determined(spectrum, at_stops):
        steps[:] = path.last
    return steps, price


def _as_one_frequency(spectrum: Spectrum) -> Spectrum:
    """Return the block-circulant system, in which all frequencies share one noise."""
    copies = spectrum.width.astype(int)
    return Spectrum(
        spectrum.strength.repeat(copies, axis=0).reshape(1, -1),
        spectrum.counts.repeat(copies, axis=0).reshape(1, -1),
        spectrum.energy.repeat(copies, axis=0).reshape(1, -1, spectrum.rest.shape[1]),
        spectrum.width[None] @ spectrum.rest,
        spectrum.n * copies.sum(),
        np.ones(1),
    )


def best_stops(spectrum: Spectrum, path: Path, slopes: Sequence[float]) -> Stops:
    """Return the step at which each frequency of each target is best."""
    steps, cost, total_price = np.full(spectrum.rest.shape, path.last), 0.0, 0.0
    present = spectrum.strength[spectrum.strength > 0]
    if not len(present) or spectrum.n <= 0:  # The intercept may have taken all rows.
        return Stops(np.ones_like(steps))
    has_few_rows = spectrum.n <= _TOO_FEW_ROWS
    if has_few_rows and present.max() <= _HARMLESS_SPREAD * present.min():
        return Stops(steps, -np.inf)  # No other model is to replace this answer.
    if has_few_rows and spectrum.width.sum() > 1:
        flat = _as_one_frequency(spectrum)
        stops = best_stops(flat, Path(flat.strength), slopes)
        return stops._replace(steps=stops.steps.repeat(len(steps), axis=0))
    for block in path.target_blocks(spectrum):
        some = normalised(spectrum.of_targets(block))
        for posterior in posteriors(some, slopes):
            own = some.of_targets(posterior.targets)
            best, price = _best_steps(own, path, posterior.signal)
            if posterior.clean <= 0.5:
                steps[:, block.start + posterior.targets] = best[:, None]
            cost += posterior.cost
            total_price += price
    return Stops(steps, cost, total_price)
