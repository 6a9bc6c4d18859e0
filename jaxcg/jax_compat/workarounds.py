"""Two work-arounds that shorten XLA's compile time. Neither changes a result beyond rounding.

- "split" cuts a flat vector into many parts, such as the leaves of a pytree, in such a way that
  parts of equal size share one compiled kernel. It uses only documented operations, so a new
  compiler can make it useless but not wrong.
- "fast_compile" gives XLA options under which it compiles in a half or a third of the time, for
  programs so small that their slower code costs less than that saves. The options are for the CPU,
  and JAX accepts them only on an outermost `jit`. So they serve only eager calls, which are those
  made outside any `jit`.

`python -m benchmarks.workarounds` measures what each saves.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

_enabled_workarounds = {"fast_compile", "split"}

# Tuned on pytrees of 8 to 500 leaves. With fewer parts than this, plain slices compile as fast.
_MIN_PARTS_TO_HIDE_OFFSETS = 16

# Each set of options serves programs of up to this many elementwise operations in a step. They were
# tuned with `python -m benchmarks.plain_call`. Unoptimised code runs up to five times slower, which
# matters little while a step is mostly fixed costs. XLA's older code generator, which has no
# fusion emitters, gave code that took up to 1.4 times as long.
_FAST_COMPILE_OPTIONS: dict[float, dict[str, Any]] = {
    1e4: {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
    1e5: {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1},
    2e7: {"xla_cpu_use_fusion_emitters": False},
}

CompilerOptions = tuple[tuple[str, Any], ...]
"""The names and values of options for XLA, in a form that can be part of a cache key."""


def split(vector: Array, sizes: tuple[int, ...]) -> list[Array]:
    """Returns the same parts as `lax.split`, but compiles sooner if many have the same size."""
    if "split" in _enabled_workarounds and len(sizes) >= _MIN_PARTS_TO_HIDE_OFFSETS:
        return _split_at_hidden_offsets(vector, sizes)
    return list(lax.split(vector, sizes))


def fast_compile_options(operations: float, may_round_more: bool) -> CompilerOptions:
    """Returns the options that shorten the compilation of a cheap program, or none.

    Args:
        operations: The number of elementwise operations in one step of the program.
        may_round_more: Whether to allow unoptimised code. It fuses no multiplication with an
            addition, and so has more rounding error than the code of an ordinary `jit`.
    """
    if "fast_compile" not in _enabled_workarounds or jax.default_backend() != "cpu":
        return ()

    for max_operations, options in _FAST_COMPILE_OPTIONS.items():
        is_unoptimised = options.get("xla_backend_optimization_level") == 0
        if operations < max_operations and (may_round_more or not is_unoptimised):
            return tuple(option for option in options.items() if _is_known_option(*option))
    return ()


@functools.cache
def _is_known_option(name: str, value: Any) -> bool:
    """Tries an option on a trivial program, since XLA adds and removes options between releases."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except (ValueError, jax.errors.JaxRuntimeError):
        return False
    return True


@contextlib.contextmanager
def disable_workarounds(*names: str) -> Iterator[None]:
    """Turns off the named work-arounds within a `with` block, for a test or a measurement."""
    _enabled_workarounds.difference_update(names)
    try:
        yield
    finally:
        _enabled_workarounds.update(names)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _split_at_hidden_offsets(vector: Array, sizes: tuple[int, ...]) -> list[Array]:
    """Splits a vector at offsets that XLA cannot treat as constants.

    XLA fuses each slice into the kernel that reads it. A constant offset becomes part of that
    kernel, which is then compiled again for every offset. An offset that is read from an array
    behind an optimisation barrier stays an argument, so one kernel serves all parts of a size.
    """
    boundaries = np.cumsum([0, *sizes])
    spans = [np.array(start_and_end, np.int32) for start_and_end in itertools.pairwise(boundaries)]
    hidden_spans = lax.optimization_barrier(spans)

    parts = []
    for span, size in zip(hidden_spans, sizes, strict=True):
        start = span[0]
        parts.append(lax.dynamic_slice(vector, [start], [size], allow_negative_indices=False))
    return parts


@_split_at_hidden_offsets.defjvp
def _split_jvp(
    sizes: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[list[Array], list[Array]]:
    """Splits the tangent with `lax.split`, for the sake of reverse mode.

    The transpose of `lax.split` is one concatenation. That of the dynamic slices would fill a
    vector of the full length for each part.
    """
    (vector,) = primals
    (tangent,) = tangents
    return _split_at_hidden_offsets(vector, sizes), list(lax.split(tangent, sizes))
