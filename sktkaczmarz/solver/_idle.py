"""Which parameters each engine uses, and a warning for those that cannot act."""

from ._settings import Settings

# The engines, as a warning names them.
_FIXED = "fixed row steps"
_RULED = "row steps under a stopping rule"
_BATCH = "row steps on a batch"
_OPENING = "row steps that solve a consistent system"
_WHOLE = "the spectral solver's steps on all rows"
_DIRECT = "a direct solve, which alpha and debias ask for"
_BY_ROWS, _BY_RULE = {_FIXED, _RULED, _BATCH}, {_RULED, _WHOLE, _OPENING}

# The engines that use each parameter. All use those not listed.
_USES = {
    "omega": _BY_ROWS | {_OPENING},
    "lambda_scale": _BY_ROWS | {_OPENING},
    "lambda_floor": _BY_ROWS | {_OPENING},
    "selection": _BY_ROWS | {_OPENING},
    "average": _BY_ROWS,
    "block_size": _BY_ROWS,
    "extended": _BY_ROWS,
    "noise_level": _BY_ROWS | {_OPENING},
    "tol": _BY_RULE | {_DIRECT},
    "init": _BY_ROWS | _BY_RULE,
}
_ASK_FOR_ROWS = "Set solver='kaczmarz' and give max_iter"
_REMEDIES = {
    "noise_level": "It is used by row steps with a number for lambda_scale, by "
    "debias=True and by stopping='discrepancy'.",
    "tol": "Call fit or solve with stopping='tol' to use it.",
}


def _describe(engine: str, settings: Settings) -> str:
    if engine == "rows":
        return _FIXED if settings.is_fixed else _RULED
    if engine == "whole":
        is_direct = (
            settings.seeks_limit and settings.is_penalised and not settings.bounds
        )
        return _DIRECT if is_direct else _WHOLE
    return _BATCH if engine == "batch" else _OPENING


def idle_notes(
    settings: Settings, engine: str, ask_for_rows: str = _ASK_FOR_ROWS
) -> list[str]:
    """Return a warning for each parameter that was set but cannot act.

    `engine` is "rows", "batch", "opening" or "whole". `ask_for_rows` tells the caller
    how to get row steps.
    """
    taken, changed = _describe(engine, settings), set(settings.changed)
    if settings.debias or settings.stopping == "discrepancy":
        changed.discard("noise_level")
    idle = {
        name: f"this fit takes {taken}. "
        + _REMEDIES.get(name, f"{ask_for_rows} to take row steps, which use it.")
        for name, engines in _USES.items()
        if taken not in engines
    }
    if settings.lambda_scale == "auto" and settings.noise_factor:
        idle.setdefault(
            "noise_level",
            "lambda_scale='auto' chooses the whole damping from the data. Give a "
            "number for lambda_scale to get the paper's damping.",
        )
    if not settings.noise_factor and settings.lambda_scale != 0:
        idle["lambda_scale"] = (
            "noise_level=(0, 0) multiplies it. Leave noise_level out."
        )
    is_defined = settings.seeks_limit or (
        taken == _FIXED and settings.lambda_scale != "auto"
    )
    if is_defined and not (settings.debias or settings.screening):
        idle["weighting"] = "this fit does not estimate the noise. Leave it at 'auto'."
    if settings.stopping != "validation":
        idle["validation_fraction"] = "only stopping='validation' holds samples out."
    if settings.history_step is None:
        for name in ("coef_true", "track_ls_error"):
            idle[name] = "history_step=None records nothing. Leave it at 'auto'."
    return [f"{name} has no effect: {idle[name]}" for name in idle if name in changed]
