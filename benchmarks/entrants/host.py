"""Solvers of a `Job` that run outside XLA, and take many starts one after another.

`pycgdescent` is under the GPL, and is used by the benchmarks only.
"""

import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pycgdescent
import scipy.optimize
from jax.flatten_util import ravel_pytree
from sklearn.linear_model import LogisticRegression
from threadpoolctl import ThreadpoolController

from benchmarks.jobs import Job
from benchmarks.solvers import Outcome, Solve


class _FlatObjective:
    """A job's jitted objective, in its own precision, as counted functions of a NumPy vector."""

    def __init__(self, job: Job, *, with_value: bool) -> None:
        flat, self.unravel = ravel_pytree(job.first_start)
        self.nfev = self.njev = 0
        self.deadline = np.inf
        self._dtype = job.dtype
        self._data = jax.device_put(job.data)

        def fun(x: jax.Array, data: tuple[jax.Array, ...]) -> jax.Array:
            return job.fun(self.unravel(x), *data)

        self._value_and_grad = jax.jit(jax.value_and_grad(fun)).lower(flat, job.data).compile()
        self._value = jax.jit(fun).lower(flat, job.data).compile() if with_value else None

    def value(self, x: np.ndarray) -> float:
        return float(np.asarray(self._evaluate(self._value, x)))

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.njev += 1
        value, gradient = self._evaluate(self._value_and_grad, x)
        return float(np.asarray(value)), np.array(gradient, float)

    def _evaluate(self, compiled: Any, x: np.ndarray) -> Any:
        if time.perf_counter() > self.deadline:
            raise TimeoutError
        self.nfev += 1
        return compiled(x.astype(self._dtype, copy=False), self._data)


def scipy_lbfgsb(job: Job, seconds: float) -> Solve:
    objective = _FlatObjective(job, with_value=False)
    # Leave the gradient test and the iteration limit as the only reasons to stop.
    options = {"gtol": job.tol, "ftol": 0.0, "maxiter": job.maxiter, "maxfun": 100 * job.maxiter}

    def solve_from(x0: np.ndarray) -> Any:
        return scipy.optimize.minimize(
            objective.value_and_grad, x0, jac=True, method="L-BFGS-B", options=options
        )

    return _with_either_threading(_from_every_start(solve_from, objective, job, seconds))


def cg_descent(job: Job, seconds: float, *, memory: int) -> Solve:
    objective = _FlatObjective(job, with_value=True)
    options = pycgdescent.OptimizeOptions(memory=memory, maxit=job.maxiter, PrintLevel=0)

    def value_and_grad(gradient: np.ndarray, x: np.ndarray) -> float:
        value, gradient[:] = objective.value_and_grad(x)
        return value

    def grad(gradient: np.ndarray, x: np.ndarray) -> None:
        value_and_grad(gradient, x)

    def solve_from(x0: np.ndarray) -> Any:
        return pycgdescent.minimize(
            objective.value, x0, jac=grad, funjac=value_and_grad, tol=job.tol, options=options
        )

    return _from_every_start(solve_from, objective, job, seconds)


def _from_every_start(
    solve_from: Callable[[np.ndarray], Any], objective: _FlatObjective, job: Job, seconds: float
) -> Solve:
    """The solve to be timed, which raises `TimeoutError` after ``seconds``."""
    starts = job.as_rows(job.x0).astype(float)
    unravel = jax.jit(jax.vmap(objective.unravel) if job.many_starts else objective.unravel)

    def solve() -> Outcome:
        objective.nfev = objective.njev = 0
        objective.deadline = time.perf_counter() + seconds
        results = [solve_from(x0.copy()) for x0 in starts]
        ends = np.array([result.x for result in results], job.dtype)
        totals = sum(result.nit for result in results), objective.nfev, objective.njev
        means = (total / len(results) for total in totals)
        return Outcome(unravel(ends if job.many_starts else ends[0]), None, *means)

    return solve


def scikit_learn(job: Job, _seconds: float, *, solver: str) -> Solve:
    """`LogisticRegression`, whose ``tol`` is also on the largest entry of the same gradient."""
    assert job.model is not None
    features, labels = job.data
    has_intercepts = isinstance(job.x0, tuple)
    regression = LogisticRegression(
        C=1 / (2 * job.model.penalty * len(labels)),
        fit_intercept=has_intercepts,
        solver=solver,
        tol=job.tol,
        max_iter=job.maxiter,
    )

    def solve() -> Outcome:
        # The race checks the answer itself.
        with warnings.catch_warnings(action="ignore"):
            fit = regression.fit(features, labels)
        x = (fit.coef_.T, fit.intercept_) if has_intercepts else fit.coef_[0]
        return Outcome(x, None, fit.n_iter_[0], None, None)

    return _with_either_threading(solve)


def _with_either_threading(solve: Solve) -> Solve:
    """Alternate between one thread and the default, so that the best repeat has the better.

    The idle threads of BLAS and OpenMP spin, which can cost far more than they save.
    """
    controller = ThreadpoolController()
    limits = itertools.cycle([1, None])

    def limited() -> Outcome:
        with controller.limit(limits=next(limits)):
            return solve()

    return limited
