"""From `fun`, `jac` and `has_aux` to the objective that the core takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.inputs.functions import as_pair, as_value, explained, trace_with_args
from jaxcg.inputs.parameters import matching
from jaxcg.jax_support import cost
from jaxcg.jax_support.affinity import is_affine
from jaxcg.jax_support.closure_conversion import Traced, trace, with_rules_in_key
from jaxcg.numerics.layout import Layout
from jaxcg.problem.objectives.composite import Composite
from jaxcg.problem.objectives.linear_composite import LinearComposite, Objective
from jaxcg.problem.objectives.plain import Plain

Jac = Callable[..., Any] | bool | str | None


class Prepared(NamedTuple):
    """An objective, its value's type, its auxiliary output's, and a trace that shows its cost."""

    objective: Objective
    value: jax.ShapeDtypeStruct
    aux: Any
    traced: Traced

    @property
    def operations(self) -> float:
        return cost.operations(self.traced.program.equations)


def prepare(
    fun: Callable[..., Any], x: Any, args: tuple[Any, ...], jac: Jac, has_aux: bool, may_split: bool
) -> Prepared:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}.")
    if not (jac is None or callable(jac) or isinstance(jac, bool) or jac == "forward"):
        raise ValueError(
            f'jac must be None (autodiff), True, "forward" or a function, not {jac!r}. '
            "JAX gives exact gradients, so finite differences are not needed."
        )

    def with_aux(output: Any) -> tuple[Array, Any]:
        value, aux = as_pair(output, "has_aux=True", "(value, aux)") if has_aux else (output, None)
        return as_value(value), aux

    if jac is True:

        def both(x: Any, *args: Any) -> tuple[tuple[Array, Any], Any]:
            expected = "((value, aux), gradient)" if has_aux else "(value, gradient)"
            output, gradient = as_pair(fun(x, *args), "jac=True", expected)
            return with_aux(output), matching(gradient, x, "The gradient that fun returned")

        traced, ((value_type, aux), _) = trace_with_args(both, "the objective", x, args=args)
        return Prepared(Plain(None, traced), value_type, aux, traced)

    value, (value_type, aux) = trace_with_args(
        lambda x, *args: with_aux(fun(x, *args)), "the objective", x, args=args
    )
    objective: Objective
    if callable(jac):
        slope, _ = trace_with_args(
            lambda x, *args: matching(jac(x, *args), x, "The gradient from jac"),
            "jac",
            x,
            args=args,
        )
        objective = Plain(value, jax.tree_util.Partial(_paired, value, slope))
    elif jac == "forward":
        objective = Plain(value, _differentiated(lambda x: _forward(value, x), x))
    elif value.program.has_foreign_rules:
        # Tracing the gradient too puts what those rules do into the key of the compiled solver.
        objective = Plain(value, _differentiated(jax.value_and_grad(value, has_aux=True), x))
    else:
        objective = Plain(value, None)
    if isinstance(fun, Composite):
        split = _split(fun.linear, lambda *given: with_aux(fun.loss(*given)), x, args)
        objective = split if may_split and not jac else objective
    return Prepared(objective, value_type, aux, value)


def _paired(value: Traced, gradient: Traced, x: Any) -> tuple[Any, Any]:
    return value(x), gradient(x)


def _differentiated(value_and_grad: Callable[[Any], Any], x: Any) -> Traced:
    with explained("the objective's gradient"):
        return trace(value_and_grad, x)[0]


def _forward(value: Traced, x: Any) -> tuple[Any, Any]:
    layout = Layout.of(x, pack=False)

    def of_blocks(blocks: list[Array]) -> tuple[Array, Any]:
        output = value(layout.tree(blocks))
        return output[0], output

    gradient, output = jax.jacfwd(of_blocks, has_aux=True)(blocks := layout.blocks(x))
    gradient = [g.astype(block.dtype) for g, block in zip(gradient, blocks, strict=True)]
    return output, layout.gradient_tree(gradient)


def _split(
    linear: Callable[..., Any], loss: Callable[..., Any], x: Any, args: tuple[Any, ...]
) -> LinearComposite:
    image_of, image = trace_with_args(linear, "Composite's linear map", x, args=args)
    inexact = all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(image))
    if not (inexact and is_affine(image_of, x)):
        raise ValueError(
            "Composite's first function is not linear in x. It may add a constant offset, but "
            "everything else belongs in the loss, which sees both the image and x."
        )
    loss_of, _ = trace_with_args(loss, "Composite's loss", image, x, args=args)
    return LinearComposite(with_rules_in_key(image_of, x), with_rules_in_key(loss_of, image, x))
