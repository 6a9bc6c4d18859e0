"""jaxcg's methods and front ends as benchmark solvers."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
from jax import Array

import jaxcg
from benchmarks.solvers.interface import (
    CompiledSolve,
    Outcome,
    Solve,
    Solver,
    prepare_program,
)
from benchmarks.suites import Data, Problem


def jitted(label: str, method: str | jaxcg.Method, **options: Any) -> Solver:
    """`jaxcg.minimize` under `jit`, and under `vmap` if there are many starts."""
    return Solver.jitted(label, partial(_minimize, method=method, **options))


def plain(label: str, method: str) -> Solver:
    """The same as `jitted`, but with no `tol`, so that it ends with the optimality check."""
    return Solver.jitted(label, partial(_minimize_without_tol, method=method))


def eager(label: str, method: str | jaxcg.Method) -> Solver:
    """`jaxcg.minimize` called from Python, where it may change its method as it goes."""
    return Solver(label, partial(_prepare_eager, method=method))


def published(label: str, paper: str, rule: str | None = None) -> Solver:
    """A paper's own method, or a rival ``rule`` under that paper's settings."""
    return Solver(label, partial(_prepare_published, _Published(paper, rule)))


def multistart(problem: Problem, x0: Any, data: Data, *, method: str) -> Outcome:
    found = jaxcg.multistart(problem.fun, x0, data, method=method, **_settings(problem))
    return _outcome(found.results)


def _minimize(problem: Problem, x0: Any, data: Data, **options: Any) -> Outcome:
    def solve(x0: Any, data: Data) -> Outcome:
        return _outcome(jaxcg.minimize(problem.fun, x0, data, **_settings(problem), **options))

    return problem.over_starts(solve)(x0, data)


def _minimize_without_tol(problem: Problem, x0: Any, data: Data, **options: Any) -> Outcome:
    return _minimize(replace(problem, tol=None), x0, data, **options)


def _prepare_eager(problem: Problem, **options: Any) -> Solve:
    x0, data = jax.device_put((problem.x0, problem.data))
    return lambda: jax.block_until_ready(_minimize(problem, x0, data, **options))


def _settings(problem: Problem) -> dict[str, Any]:
    limits = {"maxiter": problem.maxiter, "maxfev": problem.maxfev}
    return {"tol": problem.gtol, "bounds": problem.bounds, **limits}


def _outcome(result: jaxcg.Result) -> Outcome:
    counts = result.nit, result.nfev, result.njev
    return Outcome(result.x, result.success, *counts, result.status)


class _Published(NamedTuple):
    """Names a method, and so is still equal to itself after a trip to the worker process."""

    paper: str
    rule: str | None

    def method(self) -> jaxcg.Method:
        changes = {} if self.rule is None else {"rule": self.rule}
        return jaxcg.Method.published(self.paper, **changes)


def _prepare_published(published: _Published, problem: Problem) -> Solve:
    if problem.bundle is None:
        return prepare_program(partial(_minimize, method=published.method()), problem)
    arguments = jax.device_put((problem.x0, problem.bundle.position))
    like = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arguments)
    shared = problem.bundle.value_and_grad
    executable = _compile_bundle(shared, published, problem.gtol, problem.maxiter, like)
    return CompiledSolve(executable, arguments)


@lru_cache(maxsize=1)
def _compile_bundle(
    value_and_grad: Callable[..., Any],
    published: _Published,
    tol: float | None,
    maxiter: int,
    like: tuple[jax.ShapeDtypeStruct, ...],
) -> jax.stages.Compiled:
    def solve(x0: Array, position: Array) -> Outcome:
        # `jac=True` would add the evaluations that check a gradient of one's own.
        fun = jax.custom_vjp(lambda x, position: value_and_grad(x, position)[0])
        fun.defvjp(value_and_grad, lambda gradient, factor: (factor * gradient, None))
        options = {"method": published.method(), "tol": tol, "maxiter": maxiter}
        return _outcome(jaxcg.minimize(fun, x0, (position,), **options))

    return jax.jit(solve).lower(*like).compile()
