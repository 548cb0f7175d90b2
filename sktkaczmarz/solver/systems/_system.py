"""What a solver asks of a system, whether that is a factor or products.

Both take coefficients x as one matrix for each frequency, (frequencies, n2, n4).
"""

from typing import NamedTuple, TypeVar, cast

import numpy as np

from ..._common import Array, Transform, divide, energy, generator, row_blocks
from ..data import AnySamples, Means, Samples, Tally
from ._cost import can_factor
from ._factor import Factor, factor_of
from ._products import Products, products_of

# From products, a run in the channels' own units doubles the cost. Below this ratio of
# units it gains too little.
_UNEQUAL_UNITS = 10.0
# This many products with an operator's adjoint give its columns' norms to about 25%.
_UNIT_PROBES = 8
# A sparse fit needs them to 5%, and measures them exactly if there are few rows.
_NORM_PROBES, _FEW_ROWS = 256, 1024


System = Factor | Products
SameSystem = TypeVar("SameSystem", bound=System)


def squares_by_target(system: System, x: Array | None = None) -> Array:
    """Return each target's squared residual at x, or without x its squared norm."""
    squares = system.target_squares() if x is None else system.squared_residual(x)
    return system.transform.parseval @ squares


class Counted(NamedTuple):
    """What counting needs of a system, for rows that are not held as one."""

    tally: Tally
    n2: int
    means: Means | None
    transform: Transform


def free_rows(system: System | Counted) -> float:
    """Return the samples left once the intercept has taken one.

    Empty rows determine the intercept by themselves, so then it costs no sample.
    """
    takes_one = system.means is not None and not system.tally.empty_rows
    return system.tally.sample_size(system.n2) - int(takes_one)


def free_weight(system: System | Counted) -> float:
    """Return the total weight of the free rows."""
    share = free_rows(system) / max(system.tally.sample_size(system.n2), 1)
    return (system.tally.weight - system.tally.empty_weight) * share


def with_weighting(system: SameSystem, weighting: str) -> SameSystem:
    """Return the system with its weights read as the parameter `weighting` says."""
    return cast(SameSystem, system._replace(tally=system.tally.read_as(weighting)))


def channel_rounding(squares: Array, system: System) -> Array:
    """Return the norm of each channel's rounding error at one frequency."""
    if system.means is not None:
        squares = squares + system.tally.weight * energy(system.means.A, axis=1)
    gain = system.transform.energy_gain / system.transform.n3
    return system.round_off / 2 * np.sqrt(gain * squares)


def scale_ratio(sizes: Array) -> float:
    """Return how many times larger the largest channel is than the smallest."""
    present = sizes[sizes > 0]
    return float(present.max() / present.min()) if len(present) else 1.0


def has_unequal_units(units: Array) -> bool:
    """Tell whether steps on the channels as given would reach the small ones late."""
    return scale_ratio(units) >= _UNEQUAL_UNITS


def typical_entries(squares: Array, tally: Tally) -> Array:
    """Return each channel's unit, given its squared norm.

    Zeros do not count, so a rare category has the unit of a common one.
    """
    return np.sqrt(divide(squares, tally.filled, tally.filled > 0))


def describe_channels(system: Products) -> tuple[Array, Array, Array]:
    """Return each channel's squared norm, typical entry and rounding error.

    The first two are zero for a channel that is constant.
    """
    if system.channels is None:
        return np.ones(system.n2), np.ones(system.n2), np.zeros(system.n2)
    rounding = channel_rounding(system.channels, system)
    squares = system.channels * (system.channels > rounding**2)
    return squares, typical_entries(squares, system.tally), rounding


def _probed_norms(system: Products, n_probes: int, seed: int) -> Array:
    """Return the norms of an operator's columns, which only its adjoint reveals."""
    n_rows, squares = len(system.root), np.zeros(system.n2)
    rng = generator(seed, "units")
    for part in row_blocks(n_probes, 1, _UNIT_PROBES):
        probes = system.zeros(width := part.stop - part.start, n_rows)
        if n_probes == n_rows:
            probes += np.eye(n_rows, width, -part.start)
        else:
            probes += rng.standard_normal(probes.shape[1:]) / np.sqrt(n_probes)
        pulled = system.gradient(system.zeros(width), probes)[0]
        squares += system.transform.parseval @ energy(pulled, axis=2)
    return np.sqrt(squares * (squares > system.round_off**2 * squares.max()))


def channel_norms(system: System, seed: int) -> Array:
    """Return the norm of each channel, and zero for one that is round-off."""
    if isinstance(system, Factor):
        squares = system.channel_squares()
        return np.sqrt(squares * (squares > channel_rounding(squares, system) ** 2))
    if system.channels is not None:
        return np.sqrt(describe_channels(system)[0])
    n_rows = len(system.root)
    return _probed_norms(system, n_rows if n_rows <= _FEW_ROWS else _NORM_PROBES, seed)


def unequal_units(system: Products, seed: int) -> Array | None:
    """Return the channels' units, if they differ enough to be worth a second run."""
    if system.channels is not None:
        units = describe_channels(system)[1]
        return units if has_unequal_units(units) else None
    units = _probed_norms(system, _UNIT_PROBES, seed)
    # Ignore the faintest quarter, which in a scan are barely measured edge pixels.
    is_unequal = units.any() and has_unequal_units(units.clip(np.quantile(units, 0.25)))
    return units if is_unequal else None


def exact_system(samples: AnySamples) -> System:
    """Return the factor wherever there can be one, since it has no sampling error."""
    n_rows = samples.n_rows if isinstance(samples, Samples) else len(samples.A)
    if can_factor(samples.A, n_rows, samples.planes):
        return factor_of(samples)
    return products_of(samples)
