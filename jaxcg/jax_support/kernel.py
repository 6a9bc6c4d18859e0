"""A function of many scalars, compiled as one kernel.

XLA's CPU backend gives a kernel one output, and spends tens of milliseconds compiling each. The
exception is a reduction of several arrays at once, whose operator may be any scalar code.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

Function = Callable[..., list[Array]]

DTYPES = ("bool", "int32", "int64", "float32", "float64")
"""The scalars that a kernel takes and returns."""

_TESTED_RELEASES = {(0, 10)}


class _Call(NamedTuple):
    """An element of the reduction. The identity is not `real`."""

    real: Array
    inputs: Sequence[Array]
    outputs: Sequence[Array]


def in_one_kernel(function: Function, inputs: Sequence[Array]) -> list[Array]:
    """`function(*inputs)`. Other devices, derivatives and `vmap` get the plain function."""
    plain = jax.jit(function)

    @jax.jit
    def fused(*inputs: Array) -> list[Array]:
        return lax.platform_dependent(
            *inputs, cpu=lambda *given: _with_one_precision(plain, given), default=plain
        )

    differentiable = jax.custom_jvp(_unless_batched(fused, plain))
    differentiable.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return differentiable(*inputs)


@functools.cache
def kernel_works() -> bool:
    """Whether this JAX computes a kernel rightly. An untested release is tried first."""
    if jax.__version_info__[:2] in _TESTED_RELEASES:
        return True

    def sample(a: Array, n: Array) -> list[Array]:
        return [jnp.where(n > 2, lax.sqrt(a), a), n + 1, a > 3]

    program = jax.jit(lambda *given: in_one_kernel(sample, given))
    try:
        # Another thread is outside whatever is being traced in this one.
        with ThreadPoolExecutor(1) as thread:
            found = thread.submit(program, np.float32(9), np.int32(4)).result()
    except Exception:  # A changed compiler can refuse in any way.
        return False
    return [np.asarray(value).item() for value in found] == [3, 5, True]


def _unless_batched(fused: Function, plain: Function) -> Function:
    """A reduction would take the lanes of a `vmap` one by one."""
    chosen = custom_vmap(fused)

    @chosen.def_vmap
    def _(size: int, batched: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        axes = tuple(0 if flag else None for flag in batched)
        outputs = jax.vmap(plain, axes, axis_size=size)(*inputs)
        return outputs, [True] * len(outputs)

    return chosen


def _with_one_precision(function: Function, inputs: Sequence[Array]) -> list[Array]:
    """XLA refuses a reduction of mixed precisions, so floats of the rarer one pass as integers."""
    outputs = jax.eval_shape(function, *inputs)
    # The jaxpr keeps the reduction's operator, which therefore must not close over a tracer.
    types = list(map(jax.typeof, inputs))
    dtypes = [like.dtype for like in (*inputs, *outputs)]
    rare = np.dtype(min(np.float32, np.float64, key=dtypes.count))

    def hidden(values: Sequence[Array]) -> list[Array]:
        bits = f"int{8 * rare.itemsize}"
        return [lax.bitcast_convert_type(v, bits) if v.dtype == rare else v for v in values]

    def shown(values: Sequence[Array], types: Sequence[Any]) -> list[Array]:
        pairs = zip(values, types, strict=True)
        return [lax.bitcast_convert_type(v, rare) if t.dtype == rare else v for v, t in pairs]

    results = _reduced(lambda *given: hidden(function(*shown(given, types))), hidden(inputs))
    return shown(results, outputs)


def _reduced(function: Function, inputs: Sequence[Array]) -> list[Array]:
    """Reduce two copies of the call. Any order and grouping ends with `function` on its inputs."""

    def either(a: _Call, b: _Call) -> _Call:
        given = [lax.select(a.real, x, y) for x, y in zip(a.inputs, b.inputs, strict=True)]
        return _Call(a.real | b.real, given, function(*given))

    blanks: Any = [np.zeros((), like.dtype) for like in jax.eval_shape(function, *inputs)]
    call = _Call(jnp.asarray(True), list(inputs), blanks)
    identity = jax.tree.map(lambda leaf: np.zeros((), leaf.dtype), call)
    copies = jax.tree.map(lambda leaf: lax.broadcast(leaf, (2,)), call)
    # Without the barrier, the compiler's removal of unused results can leave an invalid reduction.
    return lax.optimization_barrier(lax.reduce(copies, identity, either, (0,))).outputs
