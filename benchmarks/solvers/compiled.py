"""Peers written in JAX, each compiled into one program: optax, jaxopt and Optimistix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.solvers.interface import (
    MAX_ITERATIONS,
    TOLERANCE,
    Outcome,
    Solve,
    Solver,
    compile_solve,
)
from benchmarks.suites import Problem

# Optimistix counts trials of its backtracking search, not iterations.
MAX_TRIALS = 50_000

# A solver that has not moved for this many steps has long since overwritten whatever it
# remembers, and would repeat the same failed search until the iteration limit.
_PATIENCE = 200


class _Iterate(NamedTuple):
    x: jax.Array
    gradient: jax.Array
    state: Any
    nit: Any
    nfev: Any
    njev: Any


def optax_lbfgs(problem: Problem, *, tol: float = TOLERANCE, norm: float = jnp.inf) -> Solve:
    """`optax.lbfgs` with its defaults, in the loop that its documentation gives."""
    import optax

    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(problem.fun)

    def step(now: _Iterate) -> _Iterate:
        # The last search's value and gradient are reused unless the value is not finite.
        evaluated = ~jnp.isfinite(optax.tree.get(now.state, "value"))
        value, gradient = value_and_grad(now.x, state=now.state)
        updates, state = optimiser.update(
            gradient, now.state, now.x, value=value, grad=gradient, value_fn=problem.fun
        )
        count = now.nfev + evaluated + optax.tree.get(state, "info").num_linesearch_steps
        x = optax.apply_updates(now.x, updates)
        return _Iterate(x, optax.tree.get(state, "grad"), state, now.nit + 1, count, count)

    def solve(x0: jax.Array) -> Outcome:
        first = _Iterate(x0, jnp.full_like(x0, jnp.inf), optimiser.init(x0), 0, 0, 0)
        return _iterate(step, first, tol * problem.scale, norm)

    return compile_solve(solve, problem)


def jaxopt_cg(problem: Problem) -> Solve:
    """jaxopt's Polak-Ribiere method, with its cap of 1 on the step length lifted."""
    import jaxopt

    # jaxopt tries the cap itself at first and after any step below `min_stepsize`. With the
    # cap lifted, both would be hopeless trials.
    solver = jaxopt.NonlinearCG(problem.fun, max_stepsize=1e10, min_stepsize=0.0)

    def iterate(x: jax.Array, state: Any) -> _Iterate:
        state = state._replace(stepsize=jnp.where(state.stepsize > 0, state.stepsize, 1.0))
        counts = state.iter_num, state.num_fun_eval, state.num_grad_eval
        return _Iterate(x, state.grad, state, *counts)

    def solve(x0: jax.Array) -> Outcome:
        first = iterate(x0, solver.init_state(x0)._replace(stepsize=jnp.ones((), x0.dtype)))
        return _iterate(
            lambda now: iterate(*solver.update(now.x, now.state)), first, TOLERANCE * problem.scale
        )

    return compile_solve(solve, problem)


def optimistix_cg(problem: Problem) -> Solve:
    """Optimistix's Polak-Ribiere method, stepped by hand so as to stop on the gradient.

    Each step is one trial, which takes the gradient only if it is accepted.
    """
    import optimistix

    solver = optimistix.NonlinearCG(rtol=0.0, atol=0.0)

    def fn(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        return problem.fun(x), None

    def step(now: _Iterate) -> _Iterate:
        x, state, _ = solver.step(fn, now.x, None, {}, now.state, frozenset())
        moved = jnp.any(x != now.x)
        njev = now.njev + (moved | (now.nfev == 0))
        return _Iterate(x, state.f_info.grad, state, now.nit + moved, now.nfev + 1, njev)

    def solve(x0: jax.Array) -> Outcome:
        value = jax.ShapeDtypeStruct((), x0.dtype)
        state = solver.init(fn, x0, None, {}, value, None, frozenset())
        first = _Iterate(x0, jnp.full_like(x0, jnp.inf), state, 0, 0, 0)
        return _iterate(step, first, TOLERANCE * problem.scale, max_evaluations=MAX_TRIALS)

    return compile_solve(solve, problem)


def optimistix_minimise(problem: Problem, *, method: str, tol: float) -> Solve:
    """`optimistix.minimise` with its own stopping test. Every count is its number of trials."""
    import optimistix

    solver = getattr(optimistix, method)(rtol=tol, atol=tol)

    def solve(x0: jax.Array) -> Outcome:
        solution = optimistix.minimise(
            lambda x, _: problem.fun(x), solver, x0, max_steps=MAX_TRIALS, throw=False
        )
        success = solution.result == optimistix.RESULTS.successful
        trials = solution.stats["num_steps"]
        return Outcome(solution.value, success, trials, trials, trials)

    return compile_solve(solve, problem)


def _iterate(
    step: Callable[[_Iterate], _Iterate],
    first: _Iterate,
    tol: float,
    norm: float = jnp.inf,
    max_evaluations: float = jnp.inf,
) -> Outcome:
    """Step until the gradient is small or NaN, the budget is spent, or the solver is stuck."""

    def unfinished(carry: tuple[_Iterate, jax.Array]) -> jax.Array:
        now, idle = carry
        in_budget = (now.nit < MAX_ITERATIONS) & (now.nfev < max_evaluations)
        return (jnp.linalg.norm(now.gradient, norm) > tol) & in_budget & (idle < _PATIENCE)

    def advance(carry: tuple[_Iterate, jax.Array]) -> tuple[_Iterate, jax.Array]:
        now, idle = carry
        new = step(now)
        return new, jnp.where(jnp.all(new.x == now.x), idle + 1, 0)

    last, _ = jax.lax.while_loop(unfinished, advance, (first, jnp.asarray(0)))
    success = jnp.linalg.norm(last.gradient, norm) <= tol
    return Outcome(last.x, success, last.nit, last.nfev, last.njev)


OPTAX_LBFGS = Solver("optax.lbfgs", optax_lbfgs)
JAXOPT_CG = Solver("jaxopt NonlinearCG", jaxopt_cg)
OPTIMISTIX_CG = Solver("Optimistix NonlinearCG", optimistix_cg)
