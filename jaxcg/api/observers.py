"""Runs the user's `callback` and the progress bar from inside a traced solve.

Both are Python code, which a compiled program reaches by a host callback (`io_callback`). JAX may
run that on another thread, where a `jax.enable_x64` context of the caller's does not apply. So the
callback's 64-bit arrays travel as 32-bit words, which no setting narrows. The bar only displays its
value, and takes no such care.

A lane is one solve of a `vmap`. A `Partition` is the user's start, split into the free part that
the solver sees and the fixed part that it does not.
"""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental import io_callback

from jaxcg.drivers import eager, traced
from jaxcg.extras import ProgressBar
from jaxcg.inputs.partition import Partition
from jaxcg.inputs.restriction import expand_result
from jaxcg.jax_compat.control_flow import bounded_while_any, reduce_over_lanes, while_any
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.result import Result, defer_state
from jaxcg.serialization import format1
from jaxcg.solvers.base import SolverState
from jaxcg.vectors.scalars import as_int32


class TracedCallback:
    """Calls the user's callback every so many iterations, with the fixed part put back into x."""

    def __init__(self, callback: eager.Callback, every: int, partition: Partition) -> None:
        self._callback = callback
        self._every = every
        self._partition = partition

    def __call__(self, problem: traced.Problem, state: SolverState, x_changed: Array) -> Array:
        """Returns whether the callback asks to stop.

        Args:
            problem: The problem, whose variables are the free part.
            state: The solve so far.
            x_changed: Whether the solver's last step moved x, which a rejected trial does not.
        """
        is_due = x_changed & (state.nit % self._every == 0)

        # This is a `cond`, written as a loop of at most one pass. Under `vmap`, JAX allows a call
        # to the host in a loop but not in a `cond`.
        should_stop, _ = bounded_while_any(
            like=state,
            init=jnp.zeros_like(is_due),
            max_iterations=as_int32(1),
            cond_fun=lambda _: is_due,
            body_fun=lambda _: self._call_host(problem, state, is_due),
        )
        return should_stop

    def _call_host(self, problem: traced.Problem, state: SolverState, is_due: Array) -> Array:
        """Sends the solve to the host, which calls the callback in each lane that `is_due`."""
        result = eager.result_for_callback(problem, state, is_due)
        saved_state = format1.to_dict(problem.solver, state, problem.placeholders)
        gradient = eager.whitened_gradient(problem, state)

        # A fixed leaf that is traced has no value until the solve runs, so it is sent to the host
        # with the result. The host function closes over the other leaves, and over no tracer.
        # `partition.fixed` has an element for every leaf of x: `None`, if the leaf is free.
        fixed = dict(enumerate(self._partition.fixed))
        traced_fixed = {index: leaf for index, leaf in fixed.items() if has_tracers(leaf)}
        concrete_fixed = [None if index in traced_fixed else leaf for index, leaf in fixed.items()]
        host_partition = dataclasses.replace(self._partition, leaves=concrete_fixed, free=None)

        result_arrays, decode_result = _encode_tree((result, lax.stop_gradient(traced_fixed)))
        state_arrays, decode_state = _encode_tree((saved_state, gradient))
        num_result_arrays = len(result_arrays)
        callback = self._callback

        def on_host(is_due: Any, *arrays: Any) -> np.bool_:
            if not is_due:
                return np.False_
            result, fixed_values = decode_result(arrays[:num_result_arrays])
            leaves = [fixed_values.get(index, leaf) for index, leaf in enumerate(concrete_fixed)]
            result = expand_result(dataclasses.replace(host_partition, leaves=leaves), result)

            def make_complete_result() -> Result:
                # The user may first read the state while `jit` is tracing a later solve.
                with jax.ensure_compile_time_eval():
                    entries, blocks = decode_state(arrays[num_result_arrays:])
                return dataclasses.replace(result, state=entries, _solver_gradient=blocks)

            return np.bool_(eager.run_callback(callback, defer_state(result, make_complete_result)))

        call_host = _make_host_predicate(_keep_x64_setting(on_host), batch_shape=())
        return call_host(is_due, *result_arrays, *state_arrays)


class _ChunkState(NamedTuple):
    """The state of a solve between two updates of its progress bar.

    Attributes:
        run: The solve.
        num_steps: How many steps to take before the next update.
    """

    run: traced.Run
    num_steps: Array


class TracedProgress:
    """Runs a traced solve in chunks of steps, and updates a progress bar after each.

    The host times each chunk and sets the length of the next. So the bar moves at a steady rate
    whatever a step costs, and a cheap step does not pay for a call to Python.
    """

    def __init__(self, bar: ProgressBar) -> None:
        self._bar = bar
        # The generator times the gaps between its calls. It is first called when the first chunk
        # ends, so the time of compiling is not counted.
        self._chunk_sizes = eager.chunk_sizes()
        # Several devices may call back at once, and a generator is not thread-safe. The bar has a
        # lock of its own.
        self._lock = threading.Lock()

    def __call__(self, problem: traced.Problem, x0: Any, resume: Result | None) -> Result:
        """Solves the problem. Under `vmap`, the bar has the highest count and lowest value."""

        def cond_fun(chunk: _ChunkState) -> Array:
            return chunk.run.state.is_running

        def body_fun(chunk: _ChunkState) -> _ChunkState:
            run = traced.advance(problem, chunk.run, chunk.num_steps)
            # These two are the same for all lanes, so one call to the host serves the whole batch.
            nit = reduce_over_lanes(jnp.max, run.state.nit)
            value = reduce_over_lanes(jnp.nanmin, run.state.iterate.value)
            count_type = jax.ShapeDtypeStruct((), jnp.int32)
            num_steps = io_callback(self._update_bar, count_type, nit, value)
            return _ChunkState(run=run, num_steps=num_steps)

        # A separate generator gives the first length, so that the clock does not start here.
        init_state = _ChunkState(
            run=traced.init_run(problem, x0, resume),
            num_steps=jnp.asarray(next(eager.chunk_sizes())),
        )
        # The loop goes on while any lane is running. Inside `shard_map`, JAX rejects a state that
        # starts as a constant and then takes in per-device data. So `like` names those data, and
        # the loop gives the initial state a per-device type.
        run = while_any(like=problem, init=init_state, cond_fun=cond_fun, body_fun=body_fun).run

        jax.debug.callback(self._bar.close, reduce_over_lanes(jnp.max, run.state.nit))
        return traced.make_result(problem, run)

    def _update_bar(self, nit: Array, value: Array) -> np.int32:
        """Shows the progress, and returns the number of steps in the next chunk."""
        self._bar.show(nit, value)
        with self._lock:
            return next(self._chunk_sizes)


def as_words(array: Array) -> Array:
    """Splits each 32-bit or wider entry into `uint32` words, along a new last axis."""
    parts = [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
    words = [
        lax.bitcast_convert_type(part, np.uint32).reshape(*array.shape, part.dtype.itemsize // 4)
        for part in parts
    ]
    return jnp.concatenate(words, axis=-1)


def from_words(words: Array | np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Inverts `as_words` on the host."""
    return np.ascontiguousarray(words).view(dtype)[..., 0]


def _keep_x64_setting(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a function that runs under the present `jax.enable_x64` setting, on any thread."""
    is_x64_enabled = jax.enable_x64.value

    def with_setting(*arguments: Any) -> Any:
        with jax.enable_x64(is_x64_enabled):
            return function(*arguments)

    return with_setting


def _make_host_predicate(
    on_host: Callable[..., Any], batch_shape: tuple[int, ...]
) -> Callable[..., Array]:
    """Wraps a Python function as a host callback that takes all the lanes of a `vmap` at once.

    JAX's own batching rule makes a round trip for each lane, and refuses lanes that are sharded.

    Args:
        on_host: A function of arrays, which returns booleans.
        batch_shape: The shape of those booleans: one axis for each `vmap` applied so far.
    """

    @custom_vmap
    def call_host(*arrays: Array) -> Array:
        return io_callback(on_host, jax.ShapeDtypeStruct(batch_shape, bool), *arrays)

    @call_host.def_vmap
    def batching_rule(num_lanes: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        on_all_lanes = _map_over_lanes(on_host, num_lanes, is_batched)
        # Recursing gives the new call this batching rule too, for any outer `vmap`.
        call_host_once = _make_host_predicate(on_all_lanes, (num_lanes, *batch_shape))
        answers = call_host_once(*arrays)

        batched_argument = arrays[is_batched.index(True)]
        is_output_batched = True
        return _shard_like_lanes(answers, batched_argument), is_output_batched

    return call_host


def _shard_like_lanes(answers: Array, batched: Array) -> Array:
    """Returns the same booleans, with their first axis sharded as that of `batched` is."""
    # An OR with `False` changes no entry, but passes on the sharding of the array of `False`.
    all_false = jnp.any(jnp.zeros_like(batched, bool), axis=range(1, batched.ndim))
    return answers | jnp.expand_dims(all_false, range(1, answers.ndim))


def _map_over_lanes(
    on_host: Callable[..., Any], num_lanes: int, is_batched: list[bool]
) -> Callable[..., np.ndarray]:
    """Returns a Python loop of `on_host` over the first axis of the batched arguments."""

    def on_all_lanes(*arrays: Any) -> np.ndarray:
        pairs = list(zip(map(np.asarray, arrays), is_batched, strict=True))
        answers = []
        for lane in range(num_lanes):
            arguments = [array[lane] if has_lanes else array for array, has_lanes in pairs]
            answers.append(on_host(*arguments))
        return np.array(answers, bool)

    return on_all_lanes


def _encode_tree(tree: Any) -> tuple[list[Array], Callable[..., Any]]:
    """Returns arrays to send to the host, and a function that rebuilds the tree from them there.

    Every array adds a fixed cost to the trip, so the scalars of each dtype travel as one array.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    leaves = [jnp.asarray(leaf) for leaf in leaves]

    # A group lists the indices of the leaves that travel together.
    groups: dict[Any, list[int]] = {}
    for index, leaf in enumerate(leaves):
        is_number = leaf.ndim == 0 and not _is_key(leaf)
        groups.setdefault(leaf.dtype.name if is_number else index, []).append(index)

    arrays = [
        _stack_scalars([leaves[index] for index in group]) if len(group) > 1 else leaves[group[0]]
        for group in groups.values()
    ]
    dtypes = [array.dtype for array in arrays]
    key_impls = [jax.random.key_impl(array) if _is_key(array) else None for array in arrays]

    def decode_tree(encoded: list[Any]) -> Any:
        decoded = map(_decode, encoded, dtypes, key_impls)
        by_index: dict[int, Any] = {}
        for group, array in zip(groups.values(), decoded, strict=True):
            parts = jax.device_put(list(np.asarray(array))) if len(group) > 1 else [array]
            by_index.update(zip(group, parts, strict=True))
        return structure.unflatten(by_index[index] for index in sorted(by_index))

    return [_encode(array) for array in arrays], _keep_x64_setting(decode_tree)


def _stack_scalars(scalars: list[Array]) -> Array:
    """Acts as `jnp.stack`, which under `vmap` refuses a mix of sharded and shared scalars."""
    positions = np.arange(len(scalars))
    stacked = jnp.zeros(len(scalars), scalars[0].dtype)
    for position, scalar in enumerate(scalars):
        stacked = jnp.where(positions == position, scalar, stacked)
    return stacked


def _encode(leaf: Array) -> Array:
    """Converts a random key or a 64-bit array to 32-bit words, for the trip to the host."""
    if _is_key(leaf):
        return jax.random.key_data(leaf)
    return as_words(leaf) if _is_64_bit(leaf.dtype) else leaf


def _decode(array: Any, dtype: Any, key_impl: Any) -> Any:
    """Inverts `_encode`, given the original dtype and, for a random key, its implementation."""
    if key_impl is not None:
        return jax.random.wrap_key_data(array, impl=key_impl)
    return jnp.asarray(from_words(array, dtype)) if _is_64_bit(dtype) else array


def _is_64_bit(dtype: Any) -> bool:
    return dtype.name in ("float64", "complex128", "int64", "uint64")


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
