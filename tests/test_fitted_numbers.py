"""Each fitted number earns its place: some problem is clearly worse without it."""

import kinds
import pytest
from switches import SWITCHES, switched_off

# The kind of problem and its seed, as `examples/benchmarks/switches.py` names them.
WITNESSES = {
    "_lasso._FALL": ("rare_categories", 9),
    "_lasso._LARGE": ("sparse_regression", 56),
    "_lasso._RARE": ("rare_categories", 9),
    "_lasso._CHOICE": ("sparse_regression", 27),
    "_lasso._SPARE": ("sparse_regression", 46),
    "_lasso._WIDE": ("sparse_regression", 37),
    "_lasso._LOOK_AHEAD": ("sparse_regression", 27),
    "_lasso._CANCELLING": ("polynomial", 4),
    "_bounded._PATIENCE": ("positive", 40),
    "_bounded._GRACE": ("positive", 48),
    "_bounded._FALL": ("positive", 40),
    "_bounded._FALL_TO_GOAL": ("positive_to_noise", 18),
    "_bounded._ABOVE": ("peaks", 11),
    "_bounded._LEAST_SPARE": ("staircase", 7),
    "_bounded._CAUTION": ("bounded_scan", 2),
    "_bounded._SPARED": ("bounded_scan", 10),
    "_bounded._MOST_HEIGHT": ("peaks", 0),
    "_bounded._LEAST_ROWS": ("short_curve", 14),
    "_bounded._MANY_ROWS": ("shuffled_scan", 10),
    "_levelling.HEAVY": ("weighted_scan", 6),
    "_levelling._LIGHTEST": ("peaks", 4),
    "_levelling._ITERATIONS": ("other_images", 11),
    "_twins._NUDGED_NUMBERS": ("other_images", 5),
    "_twins._RUN": ("bounded_scan", 17),
    "_twins._LEAST_RUNS": ("bounded_scan", 2),
    "_twins._HELD_NUMBERS": ("bounded_scan", 2),
    "_twins._EARLY": ("photograph_scan", 0),
    "_twins._AMPLIFICATION": ("scan", 6),
    "_twins._EXPLAINED": ("other_images", 8),
    "_variation._FIRST": ("other_images", 0),
    "_variation._FALL": ("other_images", 9),
    "_variation._MOST_STAGE_STEPS": ("grainy_blur", 0),
    "_variation._IF_WAITING": ("scan", 0),
    "_variation._MOST_MOMENTUM": ("scan", 4),
    "_variation._LAG": ("unequal_scan", 0),
    "_variation._PATIENCE": ("other_images", 9),
    "_posterior.SLOPES": ("ill_posed", 53),
    "_posterior._SCATTERS": ("smooth_filter", 1),
    "_posterior._NO_NOISE": ("tiny_or_clean", 53),
    "_posterior._UNLIKE": ("unlike_targets", 12),
    "_posterior.DECISIVE": ("ill_posed", 16),
    "_posterior.PINNED": ("tensors", 34),
    "_posterior._SIGNIFICANT": ("ill_posed", 46),
    "_posterior._TOO_FEW_ROWS": ("tiny_or_clean", 11),
    "_posterior._HARMLESS_SPREAD": ("tiny_or_clean", 11),
    "_path.UPDATES": ("ill_posed", 83),
    "_plan._LEAST_UNIT_RATIO": ("regression", 135),
    "_plan._POOLING": ("validation", 47),
    "_convergence._OF_NORM": ("operator", 0),
    "_convergence._OF_ERROR": ("operator", 16),
    "_convergence._EARLY_STEPS": ("strong_factors", 2),
    "_stopping.PATIENCE": ("damped_row_steps", 7),
    "_batch._STEPS_PER_ROW": ("stream", 3),
    "_batch._RELATIVE_DAMPINGS": ("wide_stream", 0),
    "_dask._OVERSHOT": ("chunks", 9),
    "_gaps._RIDGE": ("gappy_curves", 1),
    "_cleaning._FIRST_LIMITS": ("spike_among_few", 0),
    "_cleaning._RUINED": ("bad_days", 0),
    "fitting._fit._SPARE": ("filters", 16),
    "fitting._fit._ORDER": ("filters", 11),
    "_ridge._TRIED": ("ridge_filters", 6),
    "_smooth._USUAL_SMOOTHNESS": ("filters", 21),
    "_tracking._LEVEL_MEMORY": ("tracking", 8),
    "_tracking._LEAP": ("tracking", 8),
    "_tracking._CLICK": ("tracking", 8),
    "_tracking._QUIET": ("tracking", 10),
    "_tracking._UNEXPLAINED": ("tracking", 8),
    "_joint._SIGNIFICANT": ("textured_blur", 4),
    "_joint._NOISE_PER_JUMP": ("gaussian_blur", 23),
    "_joint._SLOPES": ("gaussian_blur", 28),
    "_joint._MILD": ("gaussian_blur", 14),
    "_joint._PLAUSIBLE": ("textured_blur", 3),
    "imaging._kernel._SHIFTS": ("grainy_blur", 5),
    "imaging._kernel._WINDOW": ("grainy_blur", 6),
    "_noise._EVIDENCE": ("debiased", 39),
    "_noise._MOST_COSINES": ("debiased", 39),
    "_tails._FALSE_SHARE": ("screened", 17),
}
# These only save time, or have a test of their own beside their module's.
OTHERS = {
    "_bounded._FAR",
    "_plan._LEAST_GAIN",
    "_damping.LEAST_GAIN",
    "_stopping._PLANNED_PATIENCE",
    "_batch._RENEWAL",
    "_gaps._STRENGTHS",
    "_ridge._MATTERS",
    "_joint._SHARP",
    "_repair._LEAST_FREE",
    "_curves._fit._MOST_REVISIONS",
}


def test_every_switch_is_accounted_for():
    assert set(WITNESSES) | OTHERS == set(SWITCHES)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WITNESSES)
def test_a_problem_is_worse_without_the_number(name):
    kind, seed = WITNESSES[name]
    error = getattr(kinds, kind)(seed)
    with switched_off(name):
        without = getattr(kinds, kind)(seed)
    assert without > 1.01 * error
