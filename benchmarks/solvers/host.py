"""Peers that run outside XLA and call back for each evaluation: CG_DESCENT and SciPy's.

Their times include the cost of those calls from Python. `pycgdescent` is under the GPL, and is
used by the benchmarks only.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.optimize

from benchmarks.solvers.interface import MAX_ITERATIONS, TOLERANCE, Outcome, Solve, Solver
from benchmarks.solvers.oracle import Oracle
from benchmarks.suites import Problem


def cg_descent(
    problem: Problem,
    *,
    memory: int,
    tol: float = TOLERANCE,
    maxiter: int = MAX_ITERATIONS,
    start: np.ndarray | None = None,
) -> Solve:
    """Hager and Zhang's CG_DESCENT, which stops on the largest gradient entry."""
    import pycgdescent

    oracle = Oracle(problem, with_value=True)
    options = pycgdescent.OptimizeOptions(memory=memory, maxit=maxiter, PrintLevel=0)
    x0 = problem.x0 if start is None else start

    def value_and_grad(gradient: np.ndarray, x: np.ndarray) -> float:
        value, gradient[:] = oracle.value_and_grad(x)
        return value

    def grad(gradient: np.ndarray, x: np.ndarray) -> None:
        value_and_grad(gradient, x)

    def solve() -> Outcome:
        result = pycgdescent.minimize(
            oracle.value,
            x0.copy(),
            jac=grad,
            funjac=value_and_grad,
            tol=tol * problem.scale,
            options=options,
        )
        return _outcome(result, oracle)

    return solve


def scipy_minimize(problem: Problem, *, method: str, tol: float | None = TOLERANCE) -> Solve:
    """A method of `scipy.optimize.minimize`, with SciPy's defaults if ``tol`` is None."""
    oracle = Oracle(problem)
    options: dict[str, float] = {}
    if tol is not None:
        options = {"gtol": tol * problem.scale, "maxiter": MAX_ITERATIONS}
        if method == "L-BFGS-B":
            # Leave the gradient test and the iteration limit as the only reasons to stop.
            options |= {"ftol": 0.0, "maxfun": 100 * MAX_ITERATIONS}
    bounds = None if problem.bounds is None else scipy.optimize.Bounds(*problem.bounds)

    def solve() -> Outcome:
        result = scipy.optimize.minimize(
            oracle.value_and_grad,
            problem.x0,
            jac=True,
            method=method,
            bounds=bounds,
            options=options,
        )
        return _outcome(result, oracle)

    return solve


def levenberg_marquardt(problem: Problem, *, tol: float) -> Solve:
    """MINPACK's least-squares solver. Unlike the others it sees the residuals' whole Jacobian."""
    if problem.residuals is None:
        raise ValueError(f"{problem.name} is not a least-squares problem")
    residuals = jax.jit(problem.residuals).lower(problem.x0).compile()
    jacobian = jax.jit(jax.jacfwd(problem.residuals)).lower(problem.x0).compile()

    def solve() -> Outcome:
        result = scipy.optimize.least_squares(
            lambda x: np.array(residuals(x)),
            problem.x0,
            jac=lambda x: np.array(jacobian(x)),
            method="lm",
            ftol=tol,
            xtol=tol,
            gtol=tol,
            max_nfev=MAX_ITERATIONS,
        )
        evaluations = result.nfev + result.njev
        return Outcome(
            result.x, result.success, result.njev, evaluations, result.njev, result.status
        )

    return solve


def _outcome(result: Any, oracle: Oracle) -> Outcome:
    return Outcome(result.x, result.success, result.nit, oracle.nfev, oracle.njev, result.status)


CG_DESCENT = Solver("CG_DESCENT", partial(cg_descent, memory=0))
LM_CG_DESCENT = Solver("limited-memory CG_DESCENT", partial(cg_descent, memory=11))
SCIPY_LBFGSB = Solver("SciPy L-BFGS-B", partial(scipy_minimize, method="L-BFGS-B"))
SCIPY_CG = Solver("SciPy CG", partial(scipy_minimize, method="CG"))
