"""A system's path together with its stops, and what can be read from them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._common import Array, divide
from ._channels import describe_channels, scale_ratio
from ._modes import Modes
from ._path import SPACING, Path, log_penalties
from ._projection import Projection


class Plan(NamedTuple):
    """Each frequency of each target follows the path to its own step, and stays."""

    modes: Modes | Projection
    path: Path
    stops: Array
    start: Array | float
    cost: float = 0.0  # Minus the log likelihood, to compare plans for one system.
    plain: "Plan | None" = None  # That for the channels as given, if this one is not.

    def iterates(self, tables: Array) -> Iterator[Array]:
        """Yield x as slices, for each table of steps (frequencies, targets)."""
        for x in self.modes.solutions(self.path, tables):
            yield self.start + x

    def iterate(self, steps: Array) -> Array:
        """Return x as slices, at a step for each frequency and target."""
        return next(self.iterates(steps[None]))

    def answer(self) -> Array:
        """Return x as slices, at the stops."""
        return self.iterate(self.stops)

    def squares(self, steps: Array) -> Array:
        """Return each target's squared residual, at (..., frequencies, targets)."""
        return self.modes.transform.parseval @ self.modes.squares(self.path, steps)

    def residuals(self, steps: Array) -> Array:
        """Return the residual for each table of steps (..., frequencies, targets)."""
        return np.sqrt(self.squares(steps).sum(axis=-1))

    def reaches(self, goal: Array) -> bool:
        """Tell whether each target's squared residual is within its goal."""
        return bool(np.all(self.squares(self.stops) <= goal))

    def freedom(self) -> Array:
        """Return the degrees of freedom, by frequency and target."""
        return (self.modes.spectrum.counts[:, None] @ self.path.share(self.stops))[:, 0]

    def noise(self) -> Array:
        """Return the variance of one row that is left, by frequency and target."""
        spectrum, share = self.modes.spectrum, self.path.share(self.stops)
        left = ((1 - share) ** 2 * spectrum.energy).sum(axis=1)
        left += noise_rest(self.modes, spectrum.n)
        return left / np.maximum(spectrum.n - self.freedom(), 0.5)

    def variance(self) -> Array:
        """Return the squared error that noise causes in x, by frequency and target."""
        return self.noise() * self.amplification(self.stops)

    def amplification(self, steps: Array) -> Array:
        """Return the same for noise of unit variance, at these steps."""
        strength, count = self.modes.spectrum[:2]
        gain = divide(count, strength, strength > 0)[:, None]
        return (gain @ self.path.share(steps) ** 2)[:, 0]

    def penalties(self) -> Array:
        """Return the ridge penalty that each stop resembles: zero at the limit."""
        return self.path.penalties[self.stops] * (self.stops < self.path.last)

    def ridge_penalties(self) -> Array:
        """Return each target's ridge penalty that has as many degrees of freedom."""
        if np.all(self.stops == self.path.last):
            return np.zeros(self.stops.shape[1])
        spectrum, width = (self.plain or self).modes.spectrum, self.modes.spectrum.width
        strength, counts = spectrum.strength, width[:, None] * spectrum.counts
        grid = log_penalties(strength)
        shares = strength.ravel() / (strength.ravel() + np.exp(grid)[:, None])
        freedom, wanted = shares @ counts.ravel(), width @ self.freedom()
        found = np.exp(np.interp(wanted, freedom, grid))
        # Below the grid, the freedom that is given up is in proportion to the penalty.
        spare = np.maximum(counts.sum() - wanted, 0)
        found *= np.minimum(spare / max(counts.sum() - freedom[-1], 1e-300), 1)
        return found * np.any(self.stops < self.path.last, axis=0)

    def is_exact(self) -> bool:
        """Tell whether every stop is at the limit, to round-off."""
        left = self.path.share(np.full_like(self.stops, self.path.last))
        return bool(np.abs(left - self.path.share(self.stops)).max() < 1e-6)


def noise_rest(modes: Modes | Projection, n: float) -> Array:
    """Return the squares outside the modes that are evidence of noise.

    Those of empty rows are not. With no rows to spare, any are only an error of the
    modes.
    """
    spectrum = modes.spectrum
    rest = np.maximum(spectrum.rest - modes.system.tally.empty_squares, 0)
    return rest * (spectrum.rank < round(n))[:, None]


def channel_scale_ratio(plan: Plan) -> float:
    """Return how many times larger the largest channel is than the smallest."""
    if isinstance(plan.modes, Modes):
        return scale_ratio(plan.modes.sizes)
    return scale_ratio(np.sqrt(describe_channels(plan.modes.system)[0]))


def useful_row_steps(plan: Plan) -> float:
    """Return how many undamped row steps go as far as the data rewards.

    On average, T of them leave exp(-T σ² / ‖A‖²) of the residual along σ. The risk is
    Cp, at the noise level that the plan leaves.
    """
    spectrum = plan.modes.spectrum
    strength, count, rank = spectrum.strength, spectrum.counts, spectrum.rank
    if not rank.any():
        return np.inf
    noise, totals = plan.noise(), spectrum.energy.sum(axis=1) + spectrum.rest
    if spectrum.n * noise.sum() <= 1e-12 * totals.sum():
        return np.inf
    weights = divide(spectrum.width[:, None], noise, noise > 1e-24 * totals.max(axis=0))
    signal = (spectrum.energy @ weights[..., None])[..., 0]
    rate = divide(strength, (count * strength).sum(axis=1)[:, None], strength > 0)
    steps = np.exp(np.arange(-2, 4 - np.log(rate[rate > 0].min()), SPACING / 2))
    remains = np.exp(-steps[:, None, None] * rate)
    columns = (weights * noise).sum(axis=1)
    risk = (remains**2 * signal).sum(axis=(1, 2))
    risk += 2 * ((1 - remains) * count).sum(axis=2) @ columns
    # A flat end is reached long before its least value. Well-conditioned systems need
    # this allowance, or their steps would be damped too little.
    return float(steps[np.argmax(risk <= risk.min() + 0.005 * rank @ columns)])
