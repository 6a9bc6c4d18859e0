"""An accelerator's arithmetic, simulated on any device by rewriting an objective's gradient."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from benchmarks.suites.problem import Problem

Alter = Callable[[JaxprEqn, list[Any]], list[Any]]
"""Changes the inputs of one operation."""


def _products_in(mantissa_bits: int) -> Alter:
    def alter(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        is_product = equation.primitive.name in ("dot_general", "conv_general_dilated")
        if not is_product or equation.params["precision"] is not None:
            return inputs
        return [lax.reduce_precision(a, 8, mantissa_bits) if _is_real(a) else a for a in inputs]

    return alter


def _sums_in_any_order(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    if equation.primitive.name != "reduce_sum" or not _is_real(inputs[0]) or not inputs[0].size:
        return inputs
    (terms,), generator = inputs, np.random.default_rng(0)
    # The callback reads a term, so that the compiler cannot move it out of the solver's loop.
    shift = jax.pure_callback(
        lambda _: generator.integers(2**30, dtype=np.int32),
        jax.ShapeDtypeStruct((), np.int32),
        lax.stop_gradient(terms.ravel()[0]),
        vmap_method="sequential",
    )
    return [jnp.roll(terms, shift, equation.params["axes"])]


def _without_subnormals(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    return [
        jnp.where(jnp.abs(a) < jnp.finfo(a.dtype).tiny, jnp.zeros_like(a), a) if _is_real(a) else a
        for a in inputs
    ]


CONDITIONS: dict[str, Alter] = {
    "tf32": _products_in(10),
    "bfloat16": _products_in(7),
    "reductions": _sums_in_any_order,
    "subnormals": _without_subnormals,
}
"""Default products on a GPU and on a TPU, sums that differ between calls, and flushing to zero."""


def under(condition: str, fun: Callable[..., Array]) -> Callable[..., Array]:
    """`fun(x, *data)`, whose value and gradient in x are computed under this condition."""

    def both(x: Any, data: Sequence[Any]) -> tuple[Array, Any]:
        closed, types = jax.make_jaxpr(jax.value_and_grad(fun), return_shape=True)(x, *data)
        outputs = _run(CONDITIONS[condition], closed, jax.tree.leaves((x, data)))
        return jax.tree.unflatten(jax.tree.structure(types), outputs)

    altered = jax.custom_vjp(lambda x, data: both(x, data)[0])
    altered.defvjp(both, lambda slope, factor: (jax.tree.map(lambda g: factor * g, slope), None))
    return lambda x, *data: altered(x, data)


def simulated(problem: Problem, condition: str) -> Problem:
    return replace(problem, fun=under(condition, problem.fun), model=None, residuals=None)


def _run(alter: Alter, closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr. The bodies of its loops and branches are left as they are."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        inputs, primitive = list(map(read, equation.invars)), equation.primitive
        if primitive.name == "jit":
            outputs = _run(alter, equation.params["jaxpr"], inputs)
        else:
            settings = primitive.get_bind_params(equation.params)
            outputs = primitive.bind(*alter(equation, inputs), **settings)
            outputs = outputs if primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_real(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)
