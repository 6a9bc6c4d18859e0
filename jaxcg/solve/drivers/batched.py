"""Many starts through a fixed number of lanes. A lane that finishes takes the next start."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.jax_support.batching import repeat, when
from jaxcg.numerics.scalars import choose, clip, count, where
from jaxcg.solve.core.result import Result
from jaxcg.solve.core.state import State
from jaxcg.solve.drivers import while_loop
from jaxcg.solve.drivers.while_loop import Problem, Run
from jaxcg.stopping.criteria import UNLIMITED
from jaxcg.stopping.status import Status

# Tuned on the race: a refill costs about one step, so it waits until one lane in this many is idle.
_IDLE_SHARE = 8
# A check costs several, so it waits for one lane in this many.
_PAUSED_SHARE = 2


class Batch(NamedTuple):
    """The solves under way, and those that have ended.

    Attributes:
        owners: The start that each lane holds. An empty lane holds one past the last.
        taken: How many starts have been handed out.
        results: A row for every start.
    """

    runs: Run
    owners: Array
    taken: Array
    results: Result


def begin(problem: Problem, starts: Any, lanes: Array) -> Batch:
    """An empty batch. Only the length of `lanes` matters."""
    total, one = _length(starts), jax.tree.map(lambda leaf: leaf[0], starts)
    # JAX would keep the structure of an argument for good, and with it the user's data.
    run = jax.eval_shape(lambda x0: while_loop.begin(problem, x0), one)
    result = jax.eval_shape(lambda run: _ended(problem, run), run)

    def rows(types: Any, length: int) -> Any:
        return jax.tree.map(lambda like: jnp.zeros((length, *like.shape), like.dtype), types)

    runs = rows(run, len(lanes))
    idle = runs.state._replace(status=jnp.full_like(runs.state.status, Status.STOPPED.value))
    owners = jnp.full(len(lanes), total, jnp.int32)
    return Batch(runs._replace(state=idle), owners, count(0), rows(result, total))


def advance(problem: Problem, starts: Any, batch: Batch, steps: Array) -> Batch:
    """Take about so many steps, or fewer if every start has ended."""
    total, lanes = _length(starts), len(batch.owners)

    def refill_and_run(carry: tuple[Batch, Array]) -> tuple[Batch, Array]:
        batch = _refilled(problem, starts, carry[0])
        most_idle = where(batch.taken < total, max(lanes // _IDLE_SHARE, 1), lanes)

        def descends(now: tuple[Run, Array]) -> Array:
            state = now[0].state
            return (_number(~state.unfinished) < most_idle) & ~_must_attend(state) & (now[1] > 0)

        runs, left = repeat(problem, (batch.runs, carry[1]), descends, stepped)
        attended = functools.partial(while_loop.attend, problem, runs, jax.vmap)
        runs = when(_must_attend(runs.state), attended, runs)
        return _emptied(problem, batch._replace(runs=runs)), left

    def stepped(now: tuple[Run, Array]) -> tuple[Run, Array]:
        return jax.vmap(functools.partial(while_loop.watched_step, problem))(now[0]), now[1] - 1

    def going(carry: tuple[Batch, Array]) -> Array:
        return (ended(carry[0]) < total) & (carry[1] > 0)

    return repeat(problem, (batch, count(steps)), going, refill_and_run)[0]


def ended(batch: Batch) -> Array:
    return batch.taken - _number(batch.runs.state.unfinished)


def solve(problem: Problem, starts: Any, lanes: Array) -> Result:
    return advance(problem, starts, begin(problem, starts, lanes), count(UNLIMITED)).results


def solve_in_batches(problem: Problem, starts: Any, lanes: Array) -> Result:
    """Refill no lane until all have ended, so that sharded starts stay on their devices."""

    @jax.vmap
    def solved(x0: Any) -> Result:
        return _ended(problem, while_loop.complete(problem, while_loop.begin(problem, x0)))

    def dealt(leaf: Array) -> Array:
        return leaf.reshape(len(lanes), -1, *leaf.shape[1:]).swapaxes(0, 1)

    def gathered(leaf: Array) -> Array:
        return leaf.swapaxes(0, 1).reshape(_length(starts), *leaf.shape[2:])

    if len(lanes) == _length(starts):
        return solved(starts)
    return jax.tree.map(gathered, lax.map(solved, jax.tree.map(dealt, starts)))


def _refilled(problem: Problem, starts: Any, batch: Batch) -> Batch:
    total, idle = _length(starts), ~batch.runs.state.unfinished
    offered = batch.taken + lax.cumsum(count(idle)) - 1
    takes = idle & (offered < total)
    chosen = jax.tree.map(lambda leaf: leaf[clip(offered, 0, total - 1)], starts)
    runs = jax.vmap(lambda take, x0, run: choose(take, while_loop.begin(problem, x0), run))(
        takes, chosen, batch.runs
    )
    owners = where(takes, offered, where(idle, total, batch.owners))
    return Batch(runs, owners, batch.taken + _number(takes), batch.results)


def _emptied(problem: Problem, batch: Batch) -> Batch:
    rows = where(batch.runs.state.unfinished, len(batch.results.fun), batch.owners)
    results = jax.tree.map(
        lambda every, new: every.at[rows].set(new, mode="drop"),
        batch.results,
        jax.vmap(_ended, (None, 0))(problem, batch.runs),
    )
    return batch._replace(results=results)


def _ended(problem: Problem, run: Run) -> Result:
    # Keeping every start's solver state would undo the bound on memory.
    return dataclasses.replace(while_loop.finish(problem, run), state=None)


def _must_attend(state: State) -> Array:
    paused = _number(state.unfinished & ~state.running)
    return (_PAUSED_SHARE * paused >= len(state.status)) | ~jnp.any(state.running)


def _number(flags: Array) -> Array:
    return jnp.sum(count(flags), dtype=jnp.int32)


def _length(starts: Any) -> int:
    return len(jax.tree.leaves(starts)[0])
