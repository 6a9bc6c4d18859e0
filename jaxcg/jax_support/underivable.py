"""Results whose derivative is not known, and must not pass for zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxcg.jax_support.batching import vary_like
from jaxcg.jax_support.closure_conversion import has_tracers


def without_derivative(outputs: Any, inputs: Any) -> Any:
    """`outputs`, whose derivative with respect to any of `inputs` is NaN.

    An error would also stop a program that discards the derivative, as by `stop_gradient`.
    """
    traced = [leaf for leaf in jax.tree.leaves(inputs) if has_tracers(leaf) and _is_float(leaf)]
    return _spoiled(outputs, traced) if traced else outputs


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


@jax.custom_jvp
def _spoiled(outputs: Any, inputs: list[Any]) -> Any:
    return outputs


def _spoiled_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    rates = [rate for rate in tangents[1] if not isinstance(rate, SymbolicZero)]
    unknown = jnp.nan * sum(jnp.sum(rate).real for rate in rates)

    def tangent(leaf: Any) -> Any:
        if not _is_float(leaf):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return vary_like(jnp.ones_like(leaf) * jnp.asarray(unknown, leaf.dtype), leaf)

    return _spoiled(*primals), jax.tree.map(tangent, primals[0])


_spoiled.defjvp(_spoiled_jvp, symbolic_zeros=True)
