"""Switch off each fitted number of the library, and measure what it was worth.

Usage: python examples/benchmarks/switches.py [--quick] [name ...]

A line gives the error without the number over the error with it: the geometric mean
over the problems of `kinds.py`, and the problem that loses most. Last comes the ratio
of the times. A name selects the numbers of a module, or one number.
"""

import argparse
import sys
import time
import warnings
from contextlib import ExitStack, contextmanager
from functools import cache
from unittest.mock import patch

import kinds
import numpy as np

from sktkaczmarz.solver.spectral import _posterior

# How many problems of each kind a suite has.
SPARSE = {
    "sparse_regression": 60,
    "polynomial": 60,
    "rare_categories": 10,
    "sparse_table": 100,
}
BOUNDED = {"peaks": 12, "positive": 50, "staircase": 12, "bounded_scan": 20}
IMAGES = {"scan": 12, "other_images": 12}
DEFAULT = {"regression": 200, "ill_posed": 100, "tensors": 40, "table": 150}
DEFAULT |= {"unlike_targets": 20, "hum": 20, "smooth_filter": 20, "tiny_or_clean": 60}
PRODUCTS = {"operator": 20, "ill_posed_operator": 30, "strong_factors": 9}
ROWS = {"row_steps": 24, "damped_row_steps": 24}
STREAMS = {"stream": 12, "wide_stream": 8}
CURVES = {"measured_curves": 14, "gappy_curves": 20}
FILTERS, BLURS = (
    {"filters": 30, "ridge_filters": 30},
    {"gaussian_blur": 45, "textured_blur": 8},
)

# The module and the name of a number, the value that switches it off, and its suite.
SWITCHES = {
    "_lasso._FALL": (0.3, SPARSE),
    "_lasso._LARGE": (1e100, SPARSE),
    "_lasso._RARE": (0, SPARSE),
    "_lasso._CHOICE": (0, SPARSE),
    "_lasso._SPARE": (0, SPARSE),
    "_lasso._WIDE": (0, SPARSE),
    "_lasso._LOOK_AHEAD": (0, SPARSE),
    "_lasso._CANCELLING": (0, SPARSE),
    "_bounded._PATIENCE": (1, BOUNDED),
    "_bounded._GRACE": (0, BOUNDED),
    "_bounded._FALL": (0, BOUNDED),
    "_bounded._FALL_TO_GOAL": (0.93, {"positive_to_noise": 30}),
    "_bounded._ABOVE": (1e100, BOUNDED),
    "_bounded._LEAST_SPARE": (1e-9, BOUNDED),
    "_bounded._CAUTION": (0, BOUNDED),
    "_bounded._SPARED": (1, BOUNDED),
    "_bounded._FAR": (1e9, BOUNDED),
    "_bounded._MOST_HEIGHT": (1e9, BOUNDED),
    "_bounded._LEAST_ROWS": (0, {"short_curve": 90}),
    "_bounded._MANY_ROWS": (1e9, {"shuffled_scan": 20}),
    "_levelling.HEAVY": (1e100, BOUNDED | {"weighted_scan": 8}),
    "_levelling._LIGHTEST": (0.5, BOUNDED | IMAGES),
    "_levelling._ITERATIONS": (0, BOUNDED | IMAGES),
    "_twins._NUDGED_NUMBERS": (0, BOUNDED | IMAGES),
    "_twins._RUN": (1, BOUNDED | IMAGES),
    "_twins._LEAST_RUNS": (1, BOUNDED | IMAGES),
    "_twins._HELD_NUMBERS": (0, BOUNDED | IMAGES),
    "_twins._EARLY": (0, {"photograph_scan": 4}),
    "_twins._AMPLIFICATION": (0, BOUNDED | IMAGES),
    "_twins._EXPLAINED": (1e9, BOUNDED | IMAGES),
    "_variation._FIRST": (0.005, IMAGES),
    "_variation._FALL": (0.3, IMAGES),
    "_variation._MOST_STAGE_STEPS": (8, IMAGES | {"grainy_blur": 8}),
    "_variation._IF_WAITING": (15, IMAGES),
    "_variation._MOST_MOMENTUM": (1, IMAGES),
    "_variation._LAG": (1e100, IMAGES | {"unequal_scan": 3}),
    "_variation._PATIENCE": (0, IMAGES),
    "_posterior.SLOPES": ((1.0,), DEFAULT),
    "_posterior._SCATTERS": (np.array([0.3]), DEFAULT),
    "_posterior._NO_NOISE": (0.4, DEFAULT),
    "_posterior._UNLIKE": (1e9, DEFAULT),
    "_posterior.DECISIVE": (0, DEFAULT),
    "_posterior.PINNED": (0, DEFAULT),
    "_posterior._SIGNIFICANT": (0, DEFAULT),
    "_posterior._TOO_FEW_ROWS": (0, DEFAULT),
    "_posterior._HARMLESS_SPREAD": (0, DEFAULT),
    "_path.UPDATES": (1, DEFAULT | {"discrepancy": 50}),
    "_plan._LEAST_UNIT_RATIO": (0, DEFAULT),
    "_plan._LEAST_GAIN": (0, DEFAULT),
    "_plan._POOLING": (0, {"validation": 60}),
    "_convergence._OF_NORM": (1e9, PRODUCTS),
    "_convergence._OF_ERROR": (1e9, PRODUCTS),
    "_convergence._EARLY_STEPS": (0, PRODUCTS),
    "_damping.LEAST_GAIN": (1e-4, ROWS),
    "_stopping.PATIENCE": (1, ROWS),
    "_stopping._PLANNED_PATIENCE": (6, ROWS),
    "_batch._STEPS_PER_ROW": (1, STREAMS),
    "_batch._RELATIVE_DAMPINGS": ((1.0, 1.0), STREAMS),
    "_batch._RENEWAL": (1e9, STREAMS),
    "_dask._OVERSHOT": (0, {"chunks": 12}),
    "_gaps._RIDGE": (1e-6, CURVES),
    "_gaps._STRENGTHS": (np.array([1e6]), CURVES),
    "_cleaning._FIRST_LIMITS": ([], CURVES | {"spike_among_few": 30}),
    "_cleaning._RUINED": (1e100, CURVES | {"bad_days": 12}),
    "_curves._fit._MOST_REVISIONS": (1, CURVES),
    "fitting._fit._SPARE": (0, FILTERS),
    "fitting._fit._ORDER": (1, FILTERS),
    "_ridge._TRIED": (np.arange(3) / 100, FILTERS),
    "_ridge._MATTERS": (1e9, FILTERS),
    "_smooth._USUAL_SMOOTHNESS": (-1, FILTERS),
    "_tracking._LEVEL_MEMORY": (1e9, {"tracking": 12}),
    "_tracking._LEAP": (1e30, {"tracking": 12}),
    "_tracking._CLICK": (0, {"tracking": 12}),
    "_tracking._QUIET": (1e30, {"tracking": 12}),
    "_tracking._UNEXPLAINED": (1e-9, {"tracking": 12}),
    "_joint._SIGNIFICANT": (1, BLURS),
    "_joint._SHARP": (1e9, BLURS),
    "_joint._NOISE_PER_JUMP": (1e-9, BLURS),
    "_joint._SLOPES": ((1.0,), BLURS),
    "_joint._MILD": (0, BLURS),
    "_joint._PLAUSIBLE": (1e9, BLURS),
    "imaging._kernel._SHIFTS": (np.zeros((1, 2), int), {"grainy_blur": 8}),
    "imaging._kernel._WINDOW": (999, {"grainy_blur": 8}),
    "_noise._EVIDENCE": (-1e9, {"debiased": 40}),
    "_noise._MOST_COSINES": (0, {"debiased": 40}),
    "_tails._FALSE_SHARE": (0, {"screened": 24}),
    "_repair._LEAST_FREE": (0.5, {"screened": 24}),
}


@contextmanager
def switched_off(name):
    """Replace a number in its module, and in every module that has imported it."""
    where, _, own = name.rpartition(".")
    modules = [m for key, m in sys.modules.items() if key.startswith("sktkaczmarz")]
    (value,) = (
        vars(m)[own] for m in modules if m.__name__.endswith(where) and own in vars(m)
    )
    with ExitStack() as stack:
        for module in modules:
            is_shared = not own.startswith("_") and vars(module).get(own) is value
            if is_shared or (module.__name__.endswith(where) and own in vars(module)):
                stack.enter_context(patch.object(module, own, SWITCHES[name][0]))
        _posterior._chances.cache_clear()
        stack.callback(_posterior._chances.cache_clear)
        yield


def run(kind, count):
    """Return the errors of the first problems of a kind, and the time they took."""
    start = time.process_time()
    errors = [getattr(kinds, kind)(seed) for seed in range(count)]
    return np.array(errors), time.process_time() - start


@cache
def baseline(kind, count):
    run(kind, 1)  # It may have to compile loops, or to load data.
    return run(kind, count)


def worth(name, suite):
    before = [baseline(*kind) for kind in suite.items()]
    with switched_off(name):
        after = [run(*kind) for kind in suite.items()]
    ratios = [off[0] / on[0] for on, off in zip(before, after, strict=True)]
    parts = (
        f"{kind} {np.exp(np.log(r).mean()):.3f} ({r.max():.2f} at seed {r.argmax()})"
        for kind, r in zip(suite, ratios, strict=True)
    )
    seconds = sum(off[1] for off in after) / sum(on[1] for on in before)
    return f"{name}: {', '.join(parts)}; time {seconds:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one number, to try it")
    parser.add_argument("names", nargs="*", default=[""])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # A fit without its numbers may well warn.
    if arguments.quick:
        print(worth("_lasso._RARE", {"rare_categories": 2}))
    for name, (_, suite) in SWITCHES.items():
        if not arguments.quick and any(part in name for part in arguments.names):
            print(worth(name, suite), flush=True)
