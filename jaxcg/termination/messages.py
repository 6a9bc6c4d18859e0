"""Each status in words: the cause, then a remedy."""

from jaxcg.termination.status import Status

_MESSAGES = {
    Status.RUNNING: "The solve is still running.",
    Status.CONVERGED: (
        "Converged: the gradient is within tol, or without a tol is at the limit of rounding."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding stopped all progress before the stopping test held. x is the best point found."
    ),
    Status.MAX_ITERATIONS: (
        "Reached maxiter before converging. Raise maxiter or continue with resume=result; if "
        "progress is slow, rescale the variables or use a preconditioner."
    ),
    Status.MAX_EVALUATIONS: (
        "Reached maxfev before converging. Raise maxfev or continue with resume=result."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The objective does not fall as its gradient says it should. The gradient may be wrong: "
        "check jac or any custom derivative with jax.test_util.check_grads. Otherwise the "
        "objective is noisy or has a kink here: smooth it."
    ),
    Status.NON_FINITE: (
        "The objective or its gradient is NaN or infinite, at the start or just beyond x. Start "
        "where both are finite, and keep x there with bounds or a change of variables."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit: it seems unbounded below. Check its sign, or add "
        "bounds or a penalty."
    ),
    Status.STOPPED: "Stopped by stop or callback. Continue with resume=result.",
}


def message(status: Status, in_float64: bool) -> str:
    if status != Status.PRECISION_LIMIT:
        return _MESSAGES[status]
    wider = "" if in_float64 else ", or use float64 with jax.config.update('jax_enable_x64', True)"
    return f"{_MESSAGES[status]} Loosen tol, rescale the variables{wider}."
