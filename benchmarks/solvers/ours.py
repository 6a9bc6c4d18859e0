"""jaxcg's methods and front ends as benchmark solvers."""

import importlib
import runpy
import sys
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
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


class MethodSource(NamedTuple):
    """Where a user's rule or `Method` is defined.

    The worker process loads it from there, since a lambda or a closure cannot be pickled.

    Attributes:
        place: The path of a Python file, or the name of a module.
        name: The name of the rule or the method in it.
    """

    place: str
    name: str

    def load(self) -> jaxcg.Method:
        namespace = _load_namespace(self.place)
        if self.name not in namespace:
            raise AttributeError(f"{self.place} defines no {self.name!r}.")
        member = namespace[self.name]
        return member if isinstance(member, jaxcg.Method) else jaxcg.Method(member)

    def checksum(self) -> int:
        """Returns a number that changes with the method's settings, formulas and constants.

        It is taken from the traced functions, so it also covers what they import from other files.
        """
        scalar = jax.ShapeDtypeStruct((), np.float64)
        products = jaxcg.Products(**dict.fromkeys(jaxcg.Products._fields, scalar))

        def describe(setting: Any) -> Any:
            if not callable(setting):
                return setting
            # JAX caches traces by function, so a new function ensures that this one is up to date.
            return jax.jit(lambda p: setting(p)).lower(products).as_text()

        with jax.enable_x64():
            method = self.load()
            settings = [describe(setting) for setting in vars(method).values()]
        return zlib.crc32(repr(settings).encode())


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


def from_source(source: MethodSource, checksum: int) -> Solver:
    """A user's method under `jit`. It refuses to run if its source has another checksum."""
    return Solver(source.name, partial(_prepare_from_source, source, checksum))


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


def _prepare_from_source(source: MethodSource, checksum: int, problem: Problem) -> Solve:
    # A long run starts new workers, which read the file again. The harness saves no record after
    # an `ImportError`.
    if source.checksum() != checksum:
        raise ImportError(f"{source.place} was edited during the run. Run the command again.")
    return prepare_program(partial(_minimize, method=source.load()), problem)


def _load_namespace(place: str) -> dict[str, Any]:
    """Returns the variables of a Python file or a module."""
    if not place.endswith(".py"):
        return vars(importlib.import_module(place))

    # As for a script, the file may import the files beside it.
    folder = str(Path(place).resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)
    return runpy.run_path(place)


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
