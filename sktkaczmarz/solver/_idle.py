"""Which parameters each engine uses, and a warning for those that cannot act."""

from ._settings import Settings

# The engines, as a warning names them.
_FIXED = "fixed row steps"
_RULED = "row steps under a stopping rule"
_BATCH = "row steps on a batch"
_OPENING = "row steps that solve a consistent system"
_WHOLE = "whole-system steps"
_DIRECT = "a direct solve, which alpha and debias ask for"
_BY_ROWS, _BY_RULE = {_FIXED, _RULED, _BATCH}, {_RULED, _WHOLE, _OPENING}
_ASK_FOR_ROWS = "Give max_iter to take row steps, which use it."

# The engines that use each parameter, and how to get one. All use those not listed.
_USES = {
    "omega": (_BY_ROWS | {_OPENING}, _ASK_FOR_ROWS),
    "lambda_scale": (_BY_ROWS | {_OPENING}, _ASK_FOR_ROWS),
    "lambda_floor": (_BY_ROWS | {_OPENING}, _ASK_FOR_ROWS),
    "selection": (_BY_ROWS | {_OPENING}, _ASK_FOR_ROWS),
    "average": (_BY_ROWS, _ASK_FOR_ROWS),
    "block_size": (_BY_ROWS, _ASK_FOR_ROWS),
    "noise_level": (
        _BY_ROWS | {_OPENING},
        "It is used by row steps (give max_iter), debias=True and "
        "stopping='discrepancy'.",
    ),
    "tol": (_BY_RULE | {_DIRECT}, "Call fit or solve with stopping='tol' to use it."),
    "init": (_BY_ROWS | _BY_RULE, _ASK_FOR_ROWS),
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


def idle_notes(settings: Settings, engine: str) -> list[str]:
    """Return a warning for each parameter that was set but cannot act.

    `engine` is "rows", "batch", "opening" or "whole".
    """
    taken, changed = _describe(engine, settings), set(settings.changed)
    if settings.debias or settings.stopping == "discrepancy":
        changed.discard("noise_level")
    idle = {
        name: f"this fit takes {taken}. {remedy}"
        for name, (engines, remedy) in _USES.items()
        if taken not in engines
    }
    if not settings.noise_factor and settings.lambda_scale != 0:
        idle["lambda_scale"] = (
            "noise_level=(0, 0) multiplies it. Leave noise_level out."
        )
    if settings.stopping != "validation":
        idle["validation_fraction"] = "only stopping='validation' holds samples out."
    if settings.history_step is None:
        for name in ("coef_true", "track_ls_error"):
            idle[name] = "history_step=None records nothing. Leave it at 'auto'."
    return [f"{name} has no effect: {idle[name]}" for name in idle if name in changed]
