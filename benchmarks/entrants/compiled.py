"""Solvers of a `Job` that run inside XLA. All take the start and the data as arguments."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox
import jax
import jax.numpy as jnp
import optax
import optimistix
from jax import Array

import jaxcg
from benchmarks.jobs import Job
from benchmarks.solvers import Outcome, Solve

Data = tuple[Array, ...]
Program = Callable[[Job, Any, Data], Outcome]
"""Solves a job from a start, or from all its starts, given its data."""

# Optimistix looks at the clock once in this many trials.
_TRIALS_PER_CALL = 250


def compile_program(program: Program, job: Job) -> jax.stages.Compiled:
    return jax.jit(partial(program, job)).lower(job.x0, job.data).compile()


def bind(compiled: jax.stages.Compiled, job: Job) -> Solve:
    """The solve to be timed, with its arguments already on the device."""
    arguments = jax.device_put((job.x0, job.data))
    return lambda: jax.block_until_ready(compiled(*arguments))


def minimize(job: Job, x0: Any, data: Data, *, method: str) -> Outcome:
    return job.over_starts(partial(_call, jaxcg.minimize, job.fun, job, method))(x0, data)


def minimize_composite(job: Job, x0: Any, data: Data, *, method: str) -> Outcome:
    """Counts one evaluation an iteration: the only products with the data are there."""
    assert job.model is not None
    objective = jaxcg.Composite(job.model.linear, job.model.loss)
    outcome = _call(jaxcg.minimize, objective, job, method, x0, data)
    return outcome._replace(nfev=outcome.nit + 1, njev=outcome.nit + 1)


def multistart(job: Job, x0: Any, data: Data, *, method: str) -> Outcome:
    def every_result(*arguments: Any, **options: Any) -> Any:
        return jaxcg.multistart(*arguments, **options).results

    return _call(every_result, job.fun, job, method, x0, data)


def _call(
    front_end: Callable[..., Any], fun: Any, job: Job, method: str, x0: Any, data: Data
) -> Outcome:
    result = front_end(fun, x0, data, method=method, tol=job.tol, maxiter=job.maxiter)
    return Outcome(result.x, result.success, result.nit, result.nfev, result.njev)


def optax_lbfgs(job: Job, x0: Any, data: Data) -> Outcome:
    """`optax.lbfgs` with its defaults, in the loop that its documentation gives."""
    optimiser = optax.lbfgs()

    def solve(x0: Any, data: Data) -> Outcome:
        def fun(x: Any) -> Array:
            return job.fun(x, *data)

        def unfinished(carry: tuple[Any, Any, Array]) -> Array:
            count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | ((count < job.maxiter) & (_largest(gradient) > job.tol))

        def step(carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
            x, state, nfev = carry
            value, gradient = optax.value_and_grad_from_state(fun)(x, state=state)
            updates, state = optimiser.update(
                gradient, state, x, value=value, grad=gradient, value_fn=fun
            )
            trials = optax.tree.get(state, "num_linesearch_steps")
            return optax.apply_updates(x, updates), state, nfev + trials

        first = x0, optimiser.init(x0), jnp.asarray(1)
        x, state, nfev = jax.lax.while_loop(unfinished, step, first)
        success = _largest(optax.tree.get(state, "grad")) <= job.tol
        return Outcome(x, success, optax.tree.get(state, "count"), nfev, nfev)

    return job.over_starts(solve)(x0, data)


class _Trial(NamedTuple):
    x: Any
    state: Any
    gradient_norm: Array
    count: Array


def optimistix_minimiser(job: Job, seconds: float, *, method: str) -> Solve:
    """One of Optimistix's minimisers, stepped by hand so as to stop on the gradient.

    It does not count its evaluations. It raises `TimeoutError` after ``seconds``.
    """
    solver = getattr(optimistix, method)(rtol=0.0, atol=0.0)

    def fn(x: Any, data: Data) -> tuple[Array, None]:
        return job.fun(x, *data), None

    def init(x0: Any, data: Data) -> Any:
        return solver.init(fn, x0, data, {}, jax.ShapeDtypeStruct((), job.dtype), None, frozenset())

    # The state holds jaxprs, which no loop can carry.
    shapes = equinox.filter_eval_shape(init, job.first_start, job.data)
    static = equinox.filter(shapes, lambda leaf: not isinstance(leaf, jax.ShapeDtypeStruct))

    def start(x0: Any, data: Data) -> _Trial:
        arrays = equinox.filter(init(x0, data), equinox.is_array)
        return _Trial(x0, arrays, jnp.full((), jnp.inf, job.dtype), jnp.zeros((), int))

    def advance(first: _Trial, data: Data) -> _Trial:
        def unfinished(now: _Trial) -> Array:
            return (now.gradient_norm > job.tol) & (now.count < first.count + _TRIALS_PER_CALL)

        def step(now: _Trial) -> _Trial:
            state = equinox.combine(now.state, static)
            x, state, _ = solver.step(fn, now.x, data, {}, state, frozenset())
            arrays = equinox.filter(state, equinox.is_array)
            return _Trial(x, arrays, _largest(state.f_info.grad), now.count + 1)

        return jax.lax.while_loop(unfinished, step, first)

    x0, data = jax.device_put((job.x0, job.data))
    first = jax.jit(job.over_starts(start))(x0, data)
    compiled = jax.jit(job.over_starts(advance)).lower(first, data).compile()

    def solve() -> Outcome:
        deadline = time.perf_counter() + seconds
        now = first
        while (jax.device_get(now.gradient_norm) > job.tol).any():
            if time.perf_counter() > deadline:
                raise TimeoutError
            now = compiled(now, data)
        return Outcome(now.x, None, None, None, None)

    return solve


def _largest(gradient: Any) -> Array:
    return optax.tree.norm(gradient, ord="inf")
