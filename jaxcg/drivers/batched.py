"""Solves many starts, a fixed number at a time. Each lane of a `vmap` runs one solve.

There are two schedules. With refilling, a lane whose solve has ended takes the next start. In
batches, no lane takes a new start until all have ended. Batches waste steps, but they let sharded
starts stay on their devices, and let each start have an objective of its own.

A lane is *idle* if it holds no running solve. A running solve is either *iterating* or *paused*. It
pauses itself by making a *request* for rare and costly work: a test of whether it has reached a
minimum, or a rebuild of its preconditioner. Steps leave it as it is until `handle_requests` has
done that work. Under `vmap` all lanes pay for the work, so it waits until many are paused.

`while_any` is `lax.while_loop`, except that if the user's own `vmap` encloses this code, it runs
for all of its elements when any one needs it. It takes first the data that its body closes over, to
tell how they are sharded. `bounded_while_any` adds a limit on the passes.

An argument `lanes` is a dummy array with an entry for each lane. Its length is static under `jit`.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.convergence.monitor import UNLIMITED
from jaxcg.convergence.status import Status
from jaxcg.drivers import eager, traced
from jaxcg.drivers.traced import Problem, Run
from jaxcg.jax_compat.cache import cached_jit, uncached_jit
from jaxcg.jax_compat.control_flow import bounded_while_any, while_any
from jaxcg.jax_compat.tracing import has_tracers, under_jit
from jaxcg.result import Result
from jaxcg.serialization import format1
from jaxcg.solvers.base import SolverState
from jaxcg.vectors.scalars import as_int32, clip, tree_where, where

OnProgress = Callable[[int], None] | None
"""A function that is told how many solves have ended."""

# Tuned on the timing benchmark. A refill costs about one step, so it waits until one lane in this
# many is idle.
_LANES_PER_IDLE = 8
# Handling requests costs several steps, so it waits until one lane in this many is paused.
_LANES_PER_PAUSED = 2
# A CPU is fastest while the lanes fit its cache.
_CPU_CACHE_BYTES = 2**20
_MIN_CPU_LANES = 32
_MAX_CPU_LANES = 256
# These two are guesses.
_MAX_ACCELERATOR_LANES = 16_384
_MAX_STATE_BYTES = 2**30


class Pool(NamedTuple):
    """The state of a solve with refilling.

    Attributes:
        runs: The solve in each lane.
        start_index: The start that each lane holds. An empty lane holds one past the last.
        num_started: How many starts have been handed out.
        results: A row for every start.
    """

    runs: Run
    start_index: Array
    num_started: Array
    results: Result


def choose_num_lanes(
    problem: Problem, num_starts: int, num_shards: int, batch_size: int | None
) -> int:
    """Returns how many solves run at once: at most `batch_size`, or what suits the device.

    `num_shards` must divide `num_starts`. Every shard gets a lane, even if `batch_size` is smaller.
    """
    if num_shards == 1:
        return min(batch_size or _default_num_lanes(problem), num_starts)

    # Every shard's starts must divide into equal batches.
    starts_per_shard = num_starts // num_shards
    max_lanes = max(batch_size // num_shards, 1) if batch_size else _default_num_lanes(problem)
    candidates = range(min(starts_per_shard, max_lanes), 0, -1)
    return num_shards * next(n for n in candidates if starts_per_shard % n == 0)


def solve_with_refilling(problem: Problem, starts: Any, lanes: Array) -> Result:
    """Solves every start in one traced program."""
    pool = _init_pool(problem, starts, lanes)
    return _run_pool(problem, starts, pool, as_int32(UNLIMITED)).results


def solve_with_refilling_eagerly(
    problem: Problem, starts: Any, lanes: np.ndarray, on_progress: OnProgress
) -> Result:
    """Runs `solve_with_refilling` from Python, in chunks that Ctrl-C can come between."""
    if problem.observer is None:
        # The problem's tree structure is the cache's key. Argument 2, the pool, is donated.
        init_pool = cached_jit(_init_pool, problem)
        run_pool = cached_jit(_run_pool, problem, donate=2)
    else:
        # The observer calls the user's `callback` from inside the program. No later solve can share
        # such a program, so it stays out of the cache.
        init_pool = uncached_jit(_init_pool)
        run_pool = _jit_run_pool_for(problem)

    pool = init_pool(problem, starts, lanes)
    for max_steps in eager.chunk_sizes():
        pool = run_pool(problem, starts, pool, max_steps)
        num_ended = int(cached_jit(_count_ended, pool)(pool))
        if on_progress is not None:
            on_progress(num_ended)
        if num_ended == _num_rows(starts):
            break
    return pool.results


def solve_sharded(problem: Problem, starts: Any, lanes: Array) -> Result:
    """Solves sharded starts in batches."""

    def solve_one(x0: Any) -> Result:
        run = traced.run_to_end(problem, traced.init_run(problem, x0))
        return traced.make_result(problem, run)

    return solve_in_batches(solve_one, starts, len(lanes), is_sharded=True)


def solve_in_batches(
    solve_one: Callable[[Any], Result],
    starts: Any,
    num_lanes: int,
    *,
    is_sharded: bool = False,
    on_progress: OnProgress = None,
) -> Result:
    """Maps a solve over the starts, `num_lanes` at a time.

    Args:
        solve_one: The solve of one start.
        starts: A pytree with a row for each start, which may include data of its objective.
        num_lanes: The size of a batch.
        is_sharded: Whether each start must stay on its device. `num_lanes` must then divide the
            number of starts.
        on_progress: A function to call after each batch of the Python loop. It is not called for a
            single batch, for sharded starts, or under `jit`.
    """
    num_starts = _num_rows(starts)

    def solve_lane(start: Any) -> Result:
        return _drop_solver_state(solve_one(start))

    solve_batch = jax.vmap(solve_lane)
    if num_lanes == num_starts:
        return solve_batch(starts)

    if is_sharded:
        # Each lane works through consecutive starts, which lie on one device.
        batches = jax.tree.map(
            lambda leaf: leaf.reshape(num_lanes, -1, *leaf.shape[1:]).swapaxes(0, 1), starts
        )
        return jax.tree.map(
            lambda leaf: leaf.swapaxes(0, 1).reshape(num_starts, *leaf.shape[2:]),
            lax.map(solve_batch, batches),
        )

    if under_jit():
        return lax.map(solve_lane, starts, batch_size=num_lanes)

    parts = []
    for num_done in range(0, num_starts, num_lanes):
        # The last batch overlaps the one before, so that it has the same shape.
        first = min(num_done, num_starts - num_lanes)
        results = solve_batch(take_rows(starts, slice(first, first + num_lanes)))
        new_rows = operator.itemgetter(slice(num_done - first, None))
        parts.append(jax.tree.map(new_rows, results))
        if on_progress is not None:
            on_progress(first + num_lanes)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def take_rows(tree: Any, rows: Any) -> Any:
    """Returns `leaf[rows]` for each leaf, even if the leaf is sharded or the index is traced."""

    def take(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.explicit_axes:
            return leaf.at[rows].get(out_sharding=jax.P())
        return (jnp.asarray(leaf) if has_tracers(rows) else leaf)[rows]

    return jax.tree.map(take, tree)


def _default_num_lanes(problem: Problem) -> int:
    solver = problem.solver
    # A solve holds about eight vectors, besides its preconditioner.
    lane_bytes = 8 * solver.space.layout.nbytes + solver.curvature_bytes()

    max_lanes = _MAX_ACCELERATOR_LANES
    if jax.default_backend() == "cpu":
        max_lanes = int(np.clip(_CPU_CACHE_BYTES // lane_bytes, _MIN_CPU_LANES, _MAX_CPU_LANES))
    return max(min(max_lanes, _MAX_STATE_BYTES // lane_bytes), 1)


def _init_pool(problem: Problem, starts: Any, lanes: Array) -> Pool:
    """Returns a pool in which every lane is empty."""
    num_starts = _num_rows(starts)
    first_start = jax.tree.map(lambda leaf: leaf[0], starts)
    # The problem is closed over. JAX's caches hold on to the tree structure of an argument, so any
    # of the user's data in the problem's static fields would never be freed.
    run_types = jax.eval_shape(lambda x0: traced.init_run(problem, x0), first_start)
    result_types = jax.eval_shape(lambda run: _finish(problem, run), run_types)

    def zero_rows(types: Any, length: int) -> Any:
        return jax.tree.map(lambda like: jnp.zeros((length, *like.shape), like.dtype), types)

    runs = zero_rows(run_types, len(lanes))
    idle_state = dataclasses.replace(
        runs.state, status=jnp.full_like(runs.state.status, Status.STOPPED.value)
    )
    return Pool(
        runs=runs._replace(state=idle_state),
        start_index=jnp.full(len(lanes), num_starts, jnp.int32),
        num_started=as_int32(0),
        results=zero_rows(result_types, num_starts),
    )


def _run_pool(problem: Problem, starts: Any, pool: Pool, max_steps: Array) -> Pool:
    """Takes about `max_steps` steps in every lane, or fewer if every start has ended."""
    num_starts = _num_rows(starts)
    num_lanes = len(pool.start_index)

    def cond_fun(carry: tuple[Pool, Array]) -> Array:
        pool, steps_left = carry
        return (_count_ended(pool) < num_starts) & (steps_left > 0)

    def body_fun(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        pool, steps_left = carry
        pool = _refill_idle_lanes(problem, starts, pool)

        has_more_starts = pool.num_started < num_starts
        max_idle = where(has_more_starts, max(num_lanes // _LANES_PER_IDLE, 1), num_lanes)
        runs, steps_left = _step_lanes(problem, pool.runs, max_idle, steps_left)

        # A request may call the user's callback. Under `vmap`, JAX allows that in a loop of at most
        # one pass, but not in a `cond`.
        runs, _ = bounded_while_any(
            like=problem,
            init=runs,
            max_iterations=as_int32(1),
            cond_fun=lambda runs: _should_handle_requests(runs.state),
            body_fun=functools.partial(traced.handle_requests, problem, vectorize=jax.vmap),
        )
        return _store_results(problem, pool._replace(runs=runs)), steps_left

    pool, _ = while_any(problem, (pool, as_int32(max_steps)), cond_fun, body_fun)
    return pool


def _jit_run_pool_for(problem: Problem) -> Callable[..., Pool]:
    """Jits `_run_pool` for one problem, outside the cache.

    `uncached_jit` would compile again for every chunk. The problem is passed as its leaves, because
    JAX's caches hold on to an argument's tree structure, and would never free the callback in it.
    """
    structure: Any = jax.tree.structure(problem)

    @jax.jit
    def run_on_leaves(leaves: list[Any], *arguments: Any) -> Pool:
        return _run_pool(structure.unflatten(leaves), *arguments)

    return lambda problem, *arguments: run_on_leaves(jax.tree.leaves(problem), *arguments)


def _step_lanes(
    problem: Problem, runs: Run, max_idle: Array, steps_left: Array
) -> tuple[Run, Array]:
    """Steps all lanes until `max_idle` have ended, enough are paused, or no steps are left."""

    def cond_fun(carry: tuple[Run, Array]) -> Array:
        runs, steps_left = carry
        few_are_idle = _count_true(~runs.state.is_running) < max_idle
        return few_are_idle & ~_should_handle_requests(runs.state) & (steps_left > 0)

    def body_fun(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        runs, steps_left = carry
        return jax.vmap(functools.partial(traced.take_step, problem))(runs), steps_left - 1

    return while_any(problem, (runs, steps_left), cond_fun, body_fun)


def _refill_idle_lanes(problem: Problem, starts: Any, pool: Pool) -> Pool:
    num_starts = _num_rows(starts)
    is_idle = ~pool.runs.state.is_running
    next_index = pool.num_started + lax.cumsum(as_int32(is_idle)) - 1
    is_refilled = is_idle & (next_index < num_starts)

    def refill_lane(is_refilled: Array, x0: Any, run: Run) -> Run:
        return tree_where(is_refilled, traced.init_run(problem, x0), run)

    next_starts = jax.tree.map(lambda leaf: leaf[clip(next_index, 0, num_starts - 1)], starts)
    return Pool(
        runs=jax.vmap(refill_lane)(is_refilled, next_starts, pool.runs),
        start_index=where(is_refilled, next_index, where(is_idle, num_starts, pool.start_index)),
        num_started=pool.num_started + _count_true(is_refilled),
        results=pool.results,
    )


def _store_results(problem: Problem, pool: Pool) -> Pool:
    """Writes the result of each lane that has ended."""
    # A running or empty lane gets the row after the last, so that `mode="drop"` skips its write.
    rows = where(pool.runs.state.is_running, len(pool.results.fun), pool.start_index)
    lane_results = jax.vmap(_finish, (None, 0))(problem, pool.runs)
    results = jax.tree.map(
        lambda stored, new: stored.at[rows].set(new, mode="drop"), pool.results, lane_results
    )
    return pool._replace(results=results)


def _finish(problem: Problem, run: Run) -> Result:
    return _drop_solver_state(traced.make_result(problem, run))


def _drop_solver_state(result: Result) -> Result:
    """Reduces a result's state to its flags. Keeping it whole would undo the bound on memory."""
    assert result.state is not None
    return dataclasses.replace(result, state=format1.only_flags(result.state))


def _should_handle_requests(state: SolverState) -> Array:
    """Returns whether enough lanes are paused, or none is left that could take a step."""
    num_paused = _count_true(state.is_running & ~state.is_iterating)
    return (_LANES_PER_PAUSED * num_paused >= len(state.status)) | ~jnp.any(state.is_iterating)


def _count_ended(pool: Pool) -> Array:
    return pool.num_started - _count_true(pool.runs.state.is_running)


def _count_true(flags: Array) -> Array:
    return jnp.sum(as_int32(flags), dtype=jnp.int32)


def _num_rows(tree: Any) -> int:
    return len(jax.tree.leaves(tree)[0])
