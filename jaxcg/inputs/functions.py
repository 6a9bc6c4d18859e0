"""Traces the user's functions, and explains what went wrong if that fails."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.inputs.arguments import check_alignment, in_order_of, yielding
from jaxcg.jax_support.closure_conversion import Traced, trace
from jaxcg.jax_support.lifting import is_host_number

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def trace_with_args(
    function: Callable[..., Any], name: str, *arguments: Any, args: tuple[Any, ...] = ()
) -> tuple[Traced, Any]:
    """Trace `function(*arguments, *args)`, with `args` as a plain call would pass them.

    So Python and NumPy do their own arithmetic, in their own precision. What they hand on to JAX
    becomes data of the trace, and new values of that need no compilation.
    """
    with explained(name):
        try:
            return trace(lambda *given: function(*given, *args), *arguments, handed=args)
        except Exception as error:
            # JAX would clamp an index that NumPy refuses.
            if type(error) is IndexError and not is_untraceable(error):
                raise
            check_alignment(args)
            for attempt in (_with_stand_ins, _with_traced_numbers):
                with contextlib.suppress(Exception):
                    return attempt(function, arguments, args)
            raise


def _with_stand_ins(
    function: Callable[..., Any], arguments: tuple[Any, ...], args: tuple[Any, ...]
) -> tuple[Traced, Any]:
    """For a function that indexes NumPy's arrays by a tracer, or multiplies pandas' by one."""

    def with_stand_ins(*given: Any) -> Any:
        return function(*given, *in_order_of(args, jax.tree.map(yielding, args)))

    return trace(with_stand_ins, *arguments, handed=args)


def _with_traced_numbers(
    function: Callable[..., Any], arguments: tuple[Any, ...], args: tuple[Any, ...]
) -> tuple[Traced, Any]:
    """For a function that needs JAX's arrays, as it would get them under `jit`."""
    leaves, structure = jax.tree.flatten(args)
    numeric = [at for at, leaf in enumerate(leaves) if is_host_number(leaf)]
    if not numeric:
        raise TypeError("args hold no number to trace.")

    def with_numbers(*given: Any) -> Any:
        replaced = dict(zip(numeric, given[len(arguments) :], strict=True))
        rebuilt = jax.tree.unflatten(
            structure, (replaced.get(at, yielding(leaf)) for at, leaf in enumerate(leaves))
        )
        return function(*given[: len(arguments)], *in_order_of(args, rebuilt))

    return trace(with_numbers, *arguments, bound=[leaves[at] for at in numeric])


def is_untraceable(error: Exception) -> bool:
    return isinstance(error, _NOT_TRACEABLE) or isinstance(error.__cause__, _NOT_TRACEABLE)


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_untraceable(error):
            raise TypeError(
                f"JAX cannot trace {name}: it hands x to NumPy, SciPy, math, float() or a Python "
                "`if`. Write it with jax.numpy: jnp.where for `if`, and jax.experimental.sparse "
                "for a sparse matrix. For an objective that must stay in NumPy, use "
                "scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
            ) from error
        if "Reverse-mode differentiation does not work" in str(error):
            error.add_note('jaxcg: pass jac="forward" to differentiate through a while_loop.')
        elif "callbacks do not support JVP" in str(error):
            error.add_note("jaxcg: pass jac=, or give the callback a jax.custom_vjp.")
        raise


def as_value(output: Any) -> jax.Array:
    """The objective's output as a real scalar."""
    if isinstance(output, tuple | list) and len(output) == 2:
        raise ValueError(
            "The objective returned two things, not one scalar. Pass has_aux=True if the second "
            "is extra output, or jac=True if it is the gradient."
        )
    if not isinstance(output, jax.Array | np.ndarray | np.number | int | float | complex):
        raise TypeError(f"The objective must return a real scalar, not {type(output).__name__}.")
    value = jnp.asarray(output)
    if value.size != 1:
        raise ValueError(
            f"The objective must return a scalar, but returned shape {value.shape}. Reduce it, "
            "for example with jnp.sum(residuals**2)."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"The objective must return a real floating-point scalar, not {value.dtype}. For a "
            "complex value, take jnp.real or jnp.abs; an integer has no gradient."
        )
    return value.reshape(())


def as_pair(output: Any, option: str, expected: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise ValueError(f"With {option}, the objective must return a pair: {expected}.")
    return output[0], output[1]
