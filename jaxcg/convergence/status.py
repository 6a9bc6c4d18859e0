"""Why a solve stopped or paused, and the message that tells the user."""

import enum


class Status(enum.IntEnum):
    """Why a solve stopped. `Result.status` holds one as an integer array.

    Examples:
        >>> import jaxcg
        >>> result = jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, maxiter=0)
        >>> jaxcg.Status(int(result.status)).name
        'MAX_ITERATIONS'

    Attributes:
        RUNNING: The solve has not stopped. Only callbacks and optax states show this.
        CONVERGED: A stopping test was met. This alone is a success.
        PRECISION_LIMIT: Rounding error stopped all progress before a stopping test was met.
        MAX_ITERATIONS: `maxiter` was reached.
        MAX_EVALUATIONS: `maxfev` was reached.
        LINE_SEARCH_FAILED: The value does not decrease as the gradient predicts.
        NON_FINITE: The objective or its gradient is NaN or infinite at the start, or next to x.
        UNBOUNDED: The objective decreases without limit.
        STOPPED: `stop` or `callback` ended the solve.
        NO_MINIMUM: The parameters diverge while the value approaches a limit.
    """

    RUNNING = -1
    CONVERGED = 0
    PRECISION_LIMIT = 1
    MAX_ITERATIONS = 2
    MAX_EVALUATIONS = 3
    LINE_SEARCH_FAILED = 4
    NON_FINITE = 5
    UNBOUNDED = 6
    STOPPED = 7
    NO_MINIMUM = 8


class Request(enum.IntEnum):
    """Work that a running solve waits for before it takes another step.

    Such work is rare and costly, so it is done outside the loop of steps.

    Attributes:
        NONE: The solve is waiting for nothing.
        CHECK: Run the optimality check at the iterate.
        DENSE_CHECK: Run the check again with a dense Hessian, because linear CG failed. Only an
            eager solve asks for this, so that the dense code is compiled only when it is needed.
        QUICK_TEST: Ask only Newton's equation, and request the check if that leaves doubt.
        REFACTOR: Rebuild the preconditioner from Hessian-vector products.
        NEXT_UPDATE: Return to optax's caller, who supplies the gradient for the next iteration.
    """

    NONE = 0
    CHECK = 1
    DENSE_CHECK = 2
    QUICK_TEST = 3
    REFACTOR = 4
    NEXT_UPDATE = 5


class Reason(enum.IntEnum):
    """The detail behind a `Status`. Saved states hold these numbers.

    Attributes:
        NONE: There is no detail, or it was not saved.
        NOISE: The optimality check passed, at a noise level well above rounding error.
        FTOL: The decrease of the value met `ftol`.
        UNCONFIRMED: The optimality check could not solve the Newton system.
        MANIFOLD_BOUNDARY: The iterate is within rounding error of the boundary of its manifold.
        TOL: The gradient norm met `tol`.
        VERIFIED: The optimality check passed.
        MANIFOLD_MISSING: A traced result from a manifold was resumed without that manifold.
        UNVERIFIED: The value stopped decreasing, in a solve with `verify=False`.
        NONFINITE_GRADIENT: The value is finite, but the gradient is not.
        SQUARES_OUT_OF_RANGE: The squares of a fit's residuals overflow or underflow.
        COLLINEAR: The parameters of a fit are collinear, so rounding error may hide a better fit.
    """

    NONE = 0
    NOISE = 100
    FTOL = 101
    UNCONFIRMED = 102
    MANIFOLD_BOUNDARY = 103
    TOL = 104
    VERIFIED = 105
    UNVERIFIED = 106
    NONFINITE_GRADIENT = 107
    COLLINEAR = 108
    MANIFOLD_MISSING = 120
    SQUARES_OUT_OF_RANGE = 130


_STATUS_MESSAGES = {
    Status.RUNNING: "The solve is still running.",
    Status.CONVERGED: (
        "Converged: tol or ftol was met if one was given, and otherwise the optimality check "
        "found no decrease left beyond rounding error. With verify=False there is no check, so "
        "the value has stopped decreasing but a minimum was not verified."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding error stopped all progress before a stopping test was met. x is the best point "
        "found. Rescale the variables, or loosen tol if you gave one."
    ),
    Status.MAX_ITERATIONS: (
        "Reached maxiter before converging. Raise maxiter, or continue with resume=result."
    ),
    Status.MAX_EVALUATIONS: (
        "Reached maxfev before converging. Raise maxfev, or continue with resume=result."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search failed: the objective does not decrease as its gradient predicts. The "
        "gradient may be wrong, so check jac or any custom derivative with "
        "jax.test_util.check_grads. Otherwise the objective is noisy, or has a kink (a point "
        "with no derivative) at x: smooth it, or see the lasso in the manual's recipes."
    ),
    Status.NON_FINITE: (
        "The objective or its gradient is NaN or infinite, at the start or just beyond x. Start "
        "where both are finite, and keep x there with bounds or a change of variables. If the "
        "value stays finite and only the gradient does not, use a stable form of the function, "
        "such as jax.nn.sigmoid for 1 / (1 + exp(-z))."
    ),
    Status.UNBOUNDED: (
        "The objective decreases without limit, so it seems to be unbounded below. Check its "
        "sign, or add bounds or a penalty."
    ),
    Status.STOPPED: "Stopped by the stop or callback function. Continue with resume=result.",
    Status.NO_MINIMUM: (
        "The parameters diverge while the value approaches a limit, so there is no minimum to "
        "reach, as in a logistic regression on separable data. Add a penalty or bounds, or give "
        "tol or ftol to accept a point on the way."
    ),
}

_REASON_MESSAGES = {
    (Status.STOPPED, Reason.MANIFOLD_MISSING): (
        "No step was taken, because resume is the result of a solve on a manifold. Pass the same "
        "manifold= again. To leave the manifold, pass x as x0 instead."
    ),
    (Status.CONVERGED, Reason.TOL): "Converged: the gradient norm is at most tol.",
    (Status.CONVERGED, Reason.FTOL): (
        "Converged: over the last iterations, the relative decrease of the value was below ftol."
    ),
    (Status.CONVERGED, Reason.VERIFIED): (
        "Converged: the optimality check found no decrease left beyond rounding error."
    ),
    (Status.CONVERGED, Reason.UNVERIFIED): (
        "Converged: the value has stopped decreasing. With verify=False, it was not verified that "
        "x is a minimum, and not a saddle point or a plateau."
    ),
    (Status.NON_FINITE, Reason.NONFINITE_GRADIENT): (
        "The objective's value is finite at x, but its gradient is NaN or infinite. Autodiff does "
        "that where an intermediate result is 0 or inf, as in sqrt(0), 0**p, the norm of a zero "
        "vector, 1 / (1 + exp(z)) for a large z, or the unused branch of a jnp.where. Use a stable "
        "form such as jax.nn.sigmoid, or replace the bad argument before the operation, as in "
        "jnp.where(t > 0, jnp.where(t > 0, t, 1)**p, 0). jax.debug_nans finds the operation."
    ),
    (Status.NON_FINITE, Reason.SQUARES_OUT_OF_RANGE): (
        "The sum of squares is infinite at the start: a residual is infinite, or so large that its "
        "square overflows. Start where the model is near the data. If the data themselves are "
        "huge, divide the residuals by their noise."
    ),
    (Status.PRECISION_LIMIT, Reason.SQUARES_OUT_OF_RANGE): (
        "The residuals are so small that their squares underflow, so x may be far from the best "
        "fit. Divide the residuals by their noise, or use curve_fit, which scales them itself."
    ),
    (Status.PRECISION_LIMIT, Reason.COLLINEAR): (
        "Precision ran out: some parameters have so nearly the same effect on the residuals that "
        "rounding error may hide a better fit, as for a polynomial in years or Unix time. Centre "
        "the covariate, as in t - t.mean(), or remove a parameter."
    ),
    (Status.CONVERGED, Reason.NOISE): (
        "Converged: the optimality check found no decrease left beyond the noise in the "
        "objective, which is well above rounding error. For more digits, compute the objective "
        "more exactly: tighten any inner tolerance, use a wider dtype, or on a GPU or TPU call "
        "under jax.default_matmul_precision('highest')."
    ),
    (Status.PRECISION_LIMIT, Reason.UNCONFIRMED): (
        "Progress has stopped, but the optimality check could not confirm a minimum, because the "
        "Hessian is too ill-conditioned to solve for the Newton step. x is the best point found. "
        'Centre and rescale the variables, or pass preconditioner="hessian".'
    ),
    (Status.PRECISION_LIMIT, Reason.MANIFOLD_BOUNDARY): (
        "x has reached the boundary of its manifold, where a matrix or its inverse is numerically "
        "singular. There may be no minimum, as for a covariance from fewer samples than "
        "dimensions. Add a prior or a penalty that keeps x away from the boundary."
    ),
}

RULE_FAILED_MESSAGE = (
    "The rule never gave a usable beta: each was NaN or infinite, or made a direction that is not "
    'downhill. So every iteration was a restart. To see why, solve with history="full", and call '
    "the rule on result.history.products."
)

_ADVICE_FOR_FLOAT32 = "Using float64 may also help: jax.config.update('jax_enable_x64', True)."
_ADVICE_FOR_SLOW_SOLVES = (
    'If progress is slow on a smooth objective with no manifold, pass preconditioner="hessian". '
    "That cannot help at a kink, such as that of abs: rewrite the kink with bounds, like the lasso "
    "in the manual's recipes."
)


def format_message(
    status: Status, in_float64: bool, reason: Reason = Reason.NONE, form: str | None = None
) -> str:
    """Returns what happened to a solve, followed by what the user can do next.

    Args:
        status: Why the solve stopped.
        in_float64: Whether the solve ran in float64 throughout.
        reason: Any detail of that status.
        form: The kind of preconditioner that the solve built, as in `Result.preconditioner`.
    """
    sentences = [_REASON_MESSAGES.get((status, reason), _STATUS_MESSAGES[status])]

    needs_wider_dtype = status == Status.PRECISION_LIMIT or reason == Reason.SQUARES_OUT_OF_RANGE
    if needs_wider_dtype and not in_float64:
        sentences.append(_ADVICE_FOR_FLOAT32)

    if form == "full":
        sentences.append("The solve was preconditioned by a full quasi-Newton matrix.")
    elif form is not None:
        sentences.append(f"The solve was preconditioned by a {form} factor of the Hessian.")
    elif status in (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS):
        sentences.append(_ADVICE_FOR_SLOW_SOLVES)

    return " ".join(sentences)
