"""Peers that run inside XLA: optax, jaxopt and Optimistix. The start and the data are arguments."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from benchmarks.solvers.interface import Outcome, Solve, bind, prepare_program
from benchmarks.suites import Data, Problem
from jaxcg import Status

# Optimistix counts trials of its backtracking search, not iterations.
MAX_TRIALS = 50_000

# Neither peer has a default tolerance. These serve where a solver is to stop by its own rule:
# optax's is on the gradient's 2-norm, and Optimistix's is its `rtol` and `atol`.
OPTAX_TOLERANCE = 1e-3
OPTIMISTIX_TOLERANCES = {"float32": 1e-5, "float64": 1e-10}

# A solver that has not moved for this many steps has long since overwritten whatever it
# remembers, and would repeat the same failed search until the iteration limit.
_MAX_IDLE_STEPS = 200

# A value that has not decreased in this many steps is final.
_MAX_LEVEL_STEPS = 50

# Under a time limit, Optimistix looks at the clock once in this many trials.
_TRIALS_PER_CALL = 250


class _Iterate(NamedTuple):
    x: Any
    state: Any
    gradient_norm: Array
    nit: Any = 0
    nfev: Any = 0
    njev: Any = 0


class _Descent(NamedTuple):
    current: _Iterate
    lowest: Array
    num_idle: Array


def optax_lbfgs(problem: Problem, x0: Any, data: Data, *, guarded: bool = True) -> Outcome:
    """`optax.lbfgs` with its defaults, in the loop that its documentation gives."""
    optimiser = optax.lbfgs()
    tol, norm = (OPTAX_TOLERANCE, 2) if problem.gtol is None else (problem.gtol, "inf")

    def solve(x0: Any, data: Data) -> Outcome:
        step = partial(_optax_step, optimiser, problem, data=data, norm=norm)
        first = _unevaluated(problem, x0, optimiser.init(x0))
        limits = problem.maxiter, problem.maxfev or math.inf
        return _outcome(_iterate(step, first, tol, *limits, guarded=guarded), tol)

    return problem.over_starts(solve)(x0, data)


def optax_lbfgs_to_value(problem: Problem, x0: Any, data: Data, target: Array) -> Array:
    """Runs `optax.lbfgs` until its value is at most `target`, or has stopped decreasing.

    Returns:
        The lowest value that it reached.
    """
    optimiser = optax.lbfgs()

    def cond_fun(descent: _Descent) -> Array:
        has_time = descent.current.nit < problem.maxiter
        return (descent.lowest > target) & (descent.num_idle < _MAX_LEVEL_STEPS) & has_time

    def body_fun(descent: _Descent) -> _Descent:
        current = _optax_step(optimiser, problem, descent.current, data)
        value = optax.tree.get(current.state, "value")
        return _Descent(
            current=current,
            lowest=jnp.fmin(descent.lowest, value),
            num_idle=jnp.where(value < descent.lowest, 0, descent.num_idle + 1),
        )

    first = _unevaluated(problem, x0, optimiser.init(x0))
    start = _Descent(current=first, lowest=first.gradient_norm, num_idle=first.nit)
    return jax.lax.while_loop(cond_fun, body_fun, start).lowest


def python_loop(
    problem: Problem, *, build: Callable[[], optax.GradientTransformationExtraArgs]
) -> Solve:
    """An optax optimiser as a jitted step, in a Python loop that reads one flag after each."""
    optimiser = build()

    def start(x0: Any) -> _Iterate:
        return _unevaluated(problem, x0, optimiser.init(x0))

    def step(current: _Iterate, data: Data) -> tuple[_Iterate, Array]:
        new = _optax_step(optimiser, problem, current, data)
        # An optimiser with a status makes no more steps once that has left `RUNNING`.
        running = optax.tree.get(new.state, "status", Status.RUNNING) == Status.RUNNING
        return new, running & (new.gradient_norm > problem.gtol) & (new.nit < problem.maxiter)

    x0, data = jax.device_put((problem.x0, problem.data))
    start, step = jax.jit(start), jax.jit(step)

    def solve() -> Outcome:
        current, unfinished = start(x0), True
        while unfinished:
            current, unfinished = step(current, data)
        return _outcome(current, problem.gtol)

    return solve


def _optax_step(
    optimiser: optax.GradientTransformationExtraArgs,
    problem: Problem,
    current: _Iterate,
    data: Data,
    norm: int | str = "inf",
) -> _Iterate:
    def fun(x: Any) -> Array:
        return problem.fun(x, *data)

    # The last search's value and gradient are reused unless the value is not finite.
    evaluated = ~jnp.isfinite(optax.tree.get(current.state, "value"))
    value, gradient = optax.value_and_grad_from_state(fun)(current.x, state=current.state)
    updates, state = optimiser.update(
        gradient, current.state, current.x, value=value, grad=gradient, value_fn=fun
    )
    count = current.nfev + evaluated + optax.tree.get(state, "num_linesearch_steps")
    size = optax.tree.norm(optax.tree.get(state, "grad"), ord=norm)
    return _Iterate(
        optax.apply_updates(current.x, updates), state, size, current.nit + 1, count, count
    )


def jaxopt_cg(problem: Problem, x0: Any, data: Data) -> Outcome:
    """jaxopt's Polak-Ribiere method, with its cap of 1 on the step length lifted."""
    import jaxopt

    # jaxopt tries the cap itself at first and after any step below `min_stepsize`. With the
    # cap lifted, both would be hopeless trials.
    solver = jaxopt.NonlinearCG(problem.fun, max_stepsize=1e10, min_stepsize=0.0)

    def iterate(x: Any, state: Any) -> _Iterate:
        state = state._replace(stepsize=jnp.where(state.stepsize > 0, state.stepsize, 1.0))
        counts = state.iter_num, state.num_fun_eval, state.num_grad_eval
        return _Iterate(x, state, _largest(state.grad), *counts)

    def solve(x0: Any, data: Data) -> Outcome:
        def step(current: _Iterate) -> _Iterate:
            return iterate(*solver.update(current.x, current.state, *data))

        state = solver.init_state(x0, *data)._replace(stepsize=jnp.ones((), problem.dtype))
        last = _iterate(step, iterate(x0, state), problem.gtol, problem.maxiter)
        return _outcome(last, problem.gtol)

    return problem.over_starts(solve)(x0, data)


def optimistix(problem: Problem, *, method: str) -> Solve:
    """One of Optimistix's minimisers, stepped by hand so as to stop on the gradient.

    A time limit replaces the limits on its steps, and it then counts nothing. With no tolerance
    it runs as `optimistix.minimise`.
    """
    if problem.gtol is None:
        lowered = _optimistix_minimise.lower(problem.fun, method, problem.x0, problem.data)
        return bind(lowered.compile(), problem)
    start, trial = _optimistix_steps(problem, method)
    if math.isfinite(problem.time_limit):
        return _against_the_clock(problem, start, trial)

    def solve(x0: Any, data: Data) -> Outcome:
        def counted(current: _Iterate) -> _Iterate:
            # A trial takes the gradient only if it is accepted.
            new = trial(current, data)
            moved = _moved(new, current)
            return new._replace(
                nit=current.nit + moved, njev=current.njev + (moved | (current.nfev == 0))
            )

        last = _iterate(counted, start(x0, data), problem.gtol, problem.maxiter, MAX_TRIALS)
        return _outcome(last, problem.gtol)

    return prepare_program(lambda _, x0, data: problem.over_starts(solve)(x0, data), problem)


_Start = Callable[[Any, Data], _Iterate]
_Trial = Callable[[_Iterate, Data], _Iterate]


def _optimistix_steps(problem: Problem, method: str) -> tuple[_Start, _Trial]:
    import equinox
    import optimistix

    solver = getattr(optimistix, method)(rtol=0.0, atol=0.0)

    def fn(x: Any, data: Data) -> tuple[Array, None]:
        return problem.fun(x, *data), None

    def init(x0: Any, data: Data) -> Any:
        value = jax.ShapeDtypeStruct((), problem.dtype)
        return solver.init(fn, x0, data, {}, value, None, frozenset())

    # The state holds jaxprs, which no loop can carry.
    shapes = equinox.filter_eval_shape(init, problem.first_start, problem.data)
    static = equinox.filter(shapes, lambda leaf: not isinstance(leaf, jax.ShapeDtypeStruct))

    def start(x0: Any, data: Data) -> _Iterate:
        return _unevaluated(problem, x0, equinox.filter(init(x0, data), equinox.is_array))

    def trial(current: _Iterate, data: Data) -> _Iterate:
        state = equinox.combine(current.state, static)
        x, state, _ = solver.step(fn, current.x, data, {}, state, frozenset())
        arrays, size = equinox.filter(state, equinox.is_array), _largest(state.f_info.grad)
        return current._replace(x=x, state=arrays, gradient_norm=size, nfev=current.nfev + 1)

    return start, trial


def _against_the_clock(problem: Problem, start: _Start, trial: _Trial) -> Solve:
    """Returns a solve that runs in short chunks, and raises `TimeoutError` at the time limit."""

    def advance(current: _Iterate, data: Data) -> _Iterate:
        step, until = partial(trial, data=data), current.nfev + _TRIALS_PER_CALL
        return _iterate(step, current, problem.gtol, maxfev=until, guarded=False)

    x0, data = jax.device_put((problem.x0, problem.data))
    first = jax.jit(problem.over_starts(start))(x0, data)
    executable = jax.jit(problem.over_starts(advance)).lower(first, data).compile()

    def solve() -> Outcome:
        deadline = time.perf_counter() + problem.time_limit
        current = first
        while (jax.device_get(current.gradient_norm) > problem.gtol).any():
            if time.perf_counter() > deadline:
                raise TimeoutError
            current = executable(current, data)
        return Outcome(current.x, None, None, None, None)

    return solve


@partial(jax.jit, static_argnums=(0, 1))
def _optimistix_minimise(fun: Callable[..., Array], method: str, x0: Array, data: Data) -> Outcome:
    """Every count is its number of trials. Problems with one ``fun`` share the compiled code."""
    import optimistix

    tol = OPTIMISTIX_TOLERANCES[x0.dtype.name]
    solver = getattr(optimistix, method)(rtol=tol, atol=tol)
    solution = optimistix.minimise(
        lambda x, data: fun(x, *data), solver, x0, data, max_steps=MAX_TRIALS, throw=False
    )
    success = solution.result == optimistix.RESULTS.successful
    trials = solution.stats["num_steps"]
    return Outcome(solution.value, success, trials, trials, trials)


def _iterate(
    step: Callable[[_Iterate], _Iterate],
    first: _Iterate,
    tol: float,
    maxiter: float = math.inf,
    maxfev: float = math.inf,
    *,
    guarded: bool = True,
) -> _Iterate:
    """Step until the gradient is small or NaN, or the budget is spent.

    If ``guarded``, also stop a solver that is stuck. That costs a pass over x at each step.
    """

    def unfinished(carry: tuple[_Iterate, Array]) -> Array:
        current, idle = carry
        in_budget = (current.nit < maxiter) & (current.nfev < maxfev)
        return (current.gradient_norm > tol) & in_budget & (idle < _MAX_IDLE_STEPS)

    def advance(carry: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        current, idle = carry
        new = step(current)
        return new, jnp.where(_moved(new, current), 0, idle + 1) if guarded else idle

    return jax.lax.while_loop(unfinished, advance, (first, jnp.asarray(0)))[0]


def _unevaluated(problem: Problem, x0: Any, state: Any) -> _Iterate:
    zero = jnp.zeros((), int)
    return _Iterate(x0, state, jnp.full((), jnp.inf, problem.dtype), zero, zero, zero)


def _outcome(last: _Iterate, tol: float) -> Outcome:
    return Outcome(last.x, last.gradient_norm <= tol, last.nit, last.nfev, last.njev)


def _moved(new: _Iterate, old: _Iterate) -> Array:
    changes = jax.tree.map(lambda a, b: jnp.any(a != b), new.x, old.x)
    return jax.tree.reduce(jnp.logical_or, changes)


def _largest(gradient: Any) -> Array:
    return optax.tree.norm(gradient, ord="inf")
