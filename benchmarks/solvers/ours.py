"""jaxcg's methods as benchmark solvers."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax

from benchmarks.solvers.interface import (
    MAX_ITERATIONS,
    TOLERANCE,
    Outcome,
    Solve,
    Solver,
    compile_solve,
)
from benchmarks.suites import Problem


def named(name: str, *, tol: float | None = TOLERANCE, label: str | None = None) -> Solver:
    """``jaxcg.minimize(method=name)``."""
    return Solver(label or f"jaxcg {name}", partial(_prepare, (_named, name), tol))


def published(label: str, paper: str, rule: str | None = None) -> Solver:
    """A paper's own method, or a rival ``rule`` under that paper's settings."""
    return Solver(label, partial(_prepare, (_published, paper, rule), TOLERANCE))


# A function that builds a method, and its arguments. Only the worker process imports jaxcg.
_Recipe = tuple[Any, ...]


def _named(name: str) -> str:
    return name


def _published(paper: str, rule: str | None) -> Any:
    import jaxcg

    return jaxcg.Method.published(paper, **({} if rule is None else {"rule": rule}))


def _prepare(recipe: _Recipe, tol: float | None, problem: Problem) -> Solve:
    tol = None if tol is None else tol * problem.scale
    if problem.bundle is None:
        solve = partial(_minimize, problem.fun, recipe=recipe, tol=tol, bounds=problem.bounds)
        return compile_solve(solve, problem)
    x0, position = jax.device_put((problem.x0, problem.bundle.position))
    like = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in (x0, position))
    compiled = _compile_bundle(problem.bundle.value_and_grad, recipe, tol, like)
    return lambda: jax.block_until_ready(compiled(x0, position))


@lru_cache(maxsize=1)
def _compile_bundle(
    value_and_grad: Callable[..., Any],
    recipe: _Recipe,
    tol: float | None,
    like: tuple[jax.ShapeDtypeStruct, ...],
) -> Callable[..., Outcome]:
    def solve(x0: jax.Array, position: jax.Array) -> Outcome:
        # `jac=True` would add the evaluations that check a gradient of one's own.
        fun = jax.custom_vjp(lambda x, position: value_and_grad(x, position)[0])
        fun.defvjp(value_and_grad, lambda gradient, factor: (factor * gradient, None))
        return _minimize(fun, x0, recipe=recipe, tol=tol, args=(position,))

    return jax.jit(solve).lower(*like).compile()


def _minimize(
    fun: Callable[..., Any], x0: jax.Array, *, recipe: _Recipe, **options: Any
) -> Outcome:
    import jaxcg

    build, *arguments = recipe
    result = jaxcg.minimize(fun, x0, method=build(*arguments), maxiter=MAX_ITERATIONS, **options)
    return Outcome(result.x, result.success, result.nit, result.nfev, result.njev, result.status)
