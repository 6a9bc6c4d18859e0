"""A loop that keeps a few slow lanes of a `vmap` from costing as much as the whole batch.

A *lane* is one element of the batch of an enclosing `vmap`, which in jaxcg is one solve.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr

from jaxcg.jax_compat.control_flow import MAX_INT32, bind_consts, to_in_axes, while_any
from jaxcg.jax_compat.sharding import is_on_mesh

T = TypeVar("T")

# `run_in_groups` splits a batch into this many groups, unless they would then be too small to fill
# a CPU's vector units. It gives a group this many steps at a time. They were tuned on the fits
# of `python -m benchmarks.least_squares --parts many empty`.
_NUM_GROUPS = 64
_MIN_GROUP_LANES = 64
_STEPS_PER_TURN = 16
# Grouping takes longer to compile, which a smaller batch than this would not repay.
_MIN_GROUPED_LANES = 512


def run_in_groups(advance: Callable[[T, Array], T], is_running: Callable[[T], Array], init: T) -> T:
    """Advances every lane to its end. On a CPU, a large batch advances a group of lanes at a time.

    A loop under `vmap` costs the whole batch for as long as its slowest lane runs. Here each turn
    gathers a group of the lanes that are still running, and advances them by a few steps. The last
    lanes then cost only a group.

    The lanes of nested `vmap`s form one batch. It stays whole on an accelerator, which a group
    might not fill, or if it is on a mesh of devices, or if `advance` has side effects. The loop
    must not be differentiated.

    Args:
        advance: Takes the state and a limit on its steps, and returns the state after them. It must
            keep the state's types, and leave a lane that has finished unchanged.
        is_running: Says whether a lane has yet to finish. It must close over no array.
        init: The initial state.
    """
    no_limit = jnp.asarray(MAX_INT32, jnp.int32)
    if jax.default_backend() != "cpu":
        return advance(init, no_limit)

    structure: Any
    leaves, structure = jax.tree.flatten(init)
    leaves = [jnp.asarray(leaf) for leaf in leaves]

    # As in `packed_while_loop`, tracing exposes the arrays that `advance` closes over.
    traced = jax.make_jaxpr(jax.jit(advance))(structure.unflatten(leaves), no_limit)
    loop = _GroupedLoop(
        jaxpr=traced.jaxpr,
        is_running=lambda leaves: is_running(structure.unflatten(leaves)),
        batch_shape=(),
        const_levels=[()] * len(traced.consts),
    )
    can_group = not traced.effects and not is_on_mesh((traced.consts, leaves))
    run_loop = loop.run if can_group else loop.run_together
    return structure.unflatten(run_loop(traced.consts, leaves))


class _GroupedLoop(NamedTuple):
    """The implementation of `run_in_groups`. Its methods map `consts` and leaves to final leaves.

    Every leaf has the leading axes `batch_shape`. A const has only those on which it depends, so
    that data which the lanes share are never copied.

    Attributes:
        jaxpr: `advance` for one lane, as a function of the leaves and the limit on the steps.
        is_running: `is_running` for one lane, as a function of a list of the leaves.
        batch_shape: The number of lanes of each `vmap` so far, outermost first.
        const_levels: For each const, whether it has an axis for each of those `vmap`s.
    """

    jaxpr: Jaxpr
    is_running: Callable[[list[Array]], Array]
    batch_shape: tuple[int, ...]
    const_levels: list[tuple[bool, ...]]

    def run(self, consts: list[Any], init: list[Array]) -> list[Array]:
        """Runs the batch so far, in a way that a further `vmap` adds its lanes to."""
        is_large = math.prod(self.batch_shape) >= _MIN_GROUPED_LANES
        loop = custom_vmap(
            lambda *args: (self._take_turns if is_large else self.run_together)(*args)
        )
        loop.def_vmap(self._vmap_rule)
        return loop(consts, init)

    def run_together(self, consts: list[Any], init: list[Array]) -> list[Array]:
        """Advances the whole batch to its end at once."""
        advance: Any = functools.partial(self._advance, max_steps=MAX_INT32)
        for level in reversed(range(len(self.batch_shape))):
            const_axes = [0 if levels[level] else None for levels in self.const_levels]
            advance = jax.vmap(advance, (const_axes, 0))
        return advance(consts, init)

    def _advance(self, consts: list[Any], leaves: list[Array], max_steps: int) -> list[Array]:
        return bind_consts(self.jaxpr, consts)(*leaves, jnp.asarray(max_steps, jnp.int32))

    def _vmap_rule(
        self, num_lanes: int, is_batched: Any, consts: list[Any], init: list[Array]
    ) -> tuple[list[Array], list[bool]]:
        """Returns the final leaves of all lanes, and flags that mark every leaf as batched."""
        const_axes, leaf_axes = to_in_axes(is_batched)
        if is_on_mesh((consts, init)):
            run = jax.vmap(self.run_together, (const_axes, leaf_axes), axis_size=num_lanes)
            return run(consts, init), [True] * len(init)

        is_const_batched, _ = is_batched
        levels = zip(is_const_batched, self.const_levels, strict=True)
        loop = self._replace(
            batch_shape=(num_lanes, *self.batch_shape),
            const_levels=[(outer, *inner) for outer, inner in levels],
        )
        # `vmap` broadcasts what it returns, which gives every leaf the new axis.
        init = jax.vmap(list, (leaf_axes,), axis_size=num_lanes)(init)
        return loop.run(consts, init), [True] * len(init)

    def _take_turns(self, consts: list[Any], init: list[Array]) -> list[Array]:
        """Advances one group after another, until no lane is running."""
        num_lanes = math.prod(self.batch_shape)
        rows = [leaf.reshape(num_lanes, *leaf.shape[len(self.batch_shape) :]) for leaf in init]
        final_state = while_any(
            consts,
            _Turns(rows=rows, num_turns=jnp.zeros(num_lanes, jnp.float32)),
            lambda state: jax.vmap(self.is_running)(state.rows),
            functools.partial(self._advance_group, consts),
        )
        return [rows.reshape(leaf.shape) for rows, leaf in zip(final_state.rows, init, strict=True)]

    def _advance_group(self, consts: list[Any], state: "_Turns") -> "_Turns":
        """Gives a turn to the running lanes that have had fewest. Finished ones fill any places."""
        group_size = max(_MIN_GROUP_LANES, -(-len(state.num_turns) // _NUM_GROUPS))
        is_running = jax.vmap(self.is_running)(state.rows)
        last_place = jnp.full_like(state.num_turns, -jnp.inf)
        _, lanes = lax.top_k(lax.select(is_running, -state.num_turns, last_place), group_size)

        indices = jnp.unravel_index(lanes, self.batch_shape)
        group_consts = [
            const[tuple(itertools.compress(indices, levels))] if any(levels) else const
            for const, levels in zip(consts, self.const_levels, strict=True)
        ]
        const_axes = [0 if any(levels) else None for levels in self.const_levels]
        advance = functools.partial(self._advance, max_steps=_STEPS_PER_TURN)
        group = jax.vmap(advance, (const_axes, 0))(
            group_consts, [rows[lanes] for rows in state.rows]
        )

        return _Turns(
            rows=[rows.at[lanes].set(new) for rows, new in zip(state.rows, group, strict=True)],
            num_turns=state.num_turns.at[lanes].add(1),
        )


class _Turns(NamedTuple):
    """The state of the loop over groups in `run_in_groups`.

    Attributes:
        rows: The leaves of the state, with one row for each lane.
        num_turns: How often each lane has been in a group, as a float, on which `top_k` is fastest.
    """

    rows: list[Array]
    num_turns: Array
