"""Many starts through a fixed number of lanes. A lane that finishes takes the next start."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.core import loop
from jaxcg.core.loop import Problem, Run
from jaxcg.core.result import Result
from jaxcg.core.solver import UNLIMITED
from jaxcg.core.status import Status
from jaxcg.numerics.lanes import repeat
from jaxcg.numerics.scalars import choose, count

# A refill costs about one trip, so it waits until this share of the lanes is idle.
_IDLE_SHARE = 8


class Pool(NamedTuple):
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


def begin(problem: Problem, starts: Any, lanes: Array) -> Pool:
    """An empty pool. Only the length of `lanes` matters."""
    total, one = _length(starts), jax.tree.map(lambda leaf: leaf[0], starts)
    run = jax.eval_shape(loop.begin, problem, one)
    result = jax.eval_shape(_ended, problem, run)

    def rows(types: Any, length: int) -> Any:
        return jax.tree.map(lambda like: jnp.zeros((length, *like.shape), like.dtype), types)

    runs = rows(run, len(lanes))
    idle = runs.state._replace(status=jnp.full_like(runs.state.status, Status.STOPPED.value))
    owners = jnp.full(len(lanes), total, jnp.int32)
    return Pool(runs._replace(state=idle), owners, count(0), rows(result, total))


def advance(problem: Problem, starts: Any, pool: Pool, trips: Array) -> Pool:
    """Take about so many trips, or fewer if every start has ended."""
    total, lanes = _length(starts), len(pool.owners)

    def refill_and_run(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        pool = _refilled(problem, starts, carry[0])
        fewest = jnp.where(pool.taken < total, lanes - max(lanes // _IDLE_SHARE, 1), 0)
        runs, left = repeat(
            problem,
            (pool.runs, carry[1]),
            lambda c: (jnp.sum(count(c[0].state.running)) > fewest) & (c[1] > 0),
            lambda c: (jax.vmap(loop.trip, (None, 0))(problem, c[0]), c[1] - 1),
        )
        return _emptied(problem, pool._replace(runs=runs)), left

    def going(carry: tuple[Pool, Array]) -> Array:
        return (ended(carry[0]) < total) & (carry[1] > 0)

    return repeat(problem, (pool, count(trips)), going, refill_and_run)[0]


def ended(pool: Pool) -> Array:
    return pool.taken - jnp.sum(count(pool.runs.state.running), dtype=jnp.int32)


def solve(problem: Problem, starts: Any, lanes: Array) -> Result:
    return advance(problem, starts, begin(problem, starts, lanes), count(UNLIMITED)).results


def solve_in_batches(problem: Problem, starts: Any, lanes: Array) -> Result:
    """Refill no lane until all have ended, so that sharded starts stay on their devices."""

    @jax.vmap
    def batch(x0: Any) -> Result:
        return _ended(problem, loop.complete(problem, loop.begin(problem, x0)))

    def dealt(leaf: Array) -> Array:
        return leaf.reshape(len(lanes), -1, *leaf.shape[1:]).swapaxes(0, 1)

    def gathered(leaf: Array) -> Array:
        return leaf.swapaxes(0, 1).reshape(_length(starts), *leaf.shape[2:])

    if len(lanes) == _length(starts):
        return batch(starts)
    return jax.tree.map(gathered, lax.map(batch, jax.tree.map(dealt, starts)))


def _refilled(problem: Problem, starts: Any, pool: Pool) -> Pool:
    total, idle = _length(starts), ~pool.runs.state.running
    offered = pool.taken + lax.cumsum(count(idle)) - 1
    takes = idle & (offered < total)
    chosen = jax.tree.map(lambda leaf: leaf[jnp.clip(offered, 0, total - 1)], starts)
    runs = jax.vmap(lambda take, x0, run: choose(take, loop.begin(problem, x0), run))(
        takes, chosen, pool.runs
    )
    owners = jnp.where(takes, offered, jnp.where(idle, total, pool.owners))
    return Pool(runs, owners, pool.taken + jnp.sum(count(takes), dtype=jnp.int32), pool.results)


def _emptied(problem: Problem, pool: Pool) -> Pool:
    rows = jnp.where(pool.runs.state.running, len(pool.results.fun), pool.owners)
    results = jax.tree.map(
        lambda every, new: every.at[rows].set(new, mode="drop"),
        pool.results,
        jax.vmap(_ended, (None, 0))(problem, pool.runs),
    )
    return pool._replace(results=results)


def _ended(problem: Problem, run: Run) -> Result:
    # Keeping every start's solver state would undo the bound on memory.
    return dataclasses.replace(loop.finish(problem, run), state=None)


def _length(starts: Any) -> int:
    return len(jax.tree.leaves(starts)[0])
