"""Turns `fun`, `jac` and `has_aux` into the objective that a solver takes.

Each function is traced into a `ClosedFunction`: a jaxpr (its `program`) together with the arrays
that it closes over. Two of these share compiled code if their programs are equal.

A jaxpr does not show what a `custom_jvp` or `custom_vjp` rule computes until it is differentiated,
so two equal programs could still have different derivatives. For a function with such rules, the
derivative is therefore traced too, and made part of the function's key in the compile cache.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from jaxcg.inputs.user_functions import as_pair, as_value, cast_like, trace_with_args
from jaxcg.jax_compat.jaxprs import as_function, estimate_operations, trace_derivative
from jaxcg.jax_compat.strong_zeros import with_strong_zeros
from jaxcg.jax_compat.tracing import ClosedFunction, with_rules_in_key
from jaxcg.objectives.least_squares import LeastSquares, ResidualObjective, Residuals, as_residuals
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.vectors.layout import Layout

Jac = Callable[..., Any] | bool | str | None


class TracedObjective(NamedTuple):
    """An objective, and what its trace showed.

    Attributes:
        objective: The objective, for the solver.
        value: The shape and dtype of its value.
        aux: The shapes and dtypes of its auxiliary output.
        function: The trace of the user's `fun`.
    """

    objective: ScalarObjective
    value: jax.ShapeDtypeStruct
    aux: Any
    function: ClosedFunction

    @property
    def operations(self) -> float:
        """An estimate of the arithmetic operations in one call of `fun`."""
        return estimate_operations(self.function.program.equations)


def trace_objective(
    fun: Callable[..., Any], x: Any, args: tuple[Any, ...], jac: Jac, has_aux: bool
) -> TracedObjective:
    """Traces the objective for arrays like x, and its gradient if that needs its own trace."""
    _check_functions(fun, jac)

    if jac is True:
        value_and_grad = functools.partial(_value_and_own_gradient, fun, has_aux)
        function, ((value_type, aux), _) = trace_with_args(value_and_grad, "the objective", x, args)
        objective = ScalarObjective(None, _key_by_second_derivative(function, x))
        return TracedObjective(objective=objective, value=value_type, aux=aux, function=function)

    value_and_aux = functools.partial(_value_and_aux, fun, has_aux)
    function, (value_type, aux) = trace_with_args(value_and_aux, "the objective", x, args)

    is_least_squares = isinstance(fun, LeastSquares)
    has_forward_mode = False
    if isinstance(fun, LeastSquares):
        residuals, num_rows, has_forward_mode = _trace_residuals(fun, has_aux, x, args)

    # `gradient` returns the value too. If it stays `None`, JAX differentiates `function` later.
    gradient = None
    if callable(jac):
        gradient = _trace_own_gradient(jac, function, x, args)
    elif jac == "forward" or function.program.has_custom_rules:
        # A custom derivative rule may close over a value that `fun` computes. It can read that
        # value if `fun` itself is differentiated, but not if the stored jaxpr is.
        # Strong zeros go through a jaxpr too, so they need residuals whose rules can run from one.
        gradient = _trace_autodiff_gradient(
            value_and_aux, x, args, forward=jac == "forward", strong_zeros=has_forward_mode
        )

    if is_least_squares:
        objective = ResidualObjective(function, gradient, residuals, num_rows, has_forward_mode)
    else:
        objective = ScalarObjective(function, gradient)
    return TracedObjective(objective=objective, value=value_type, aux=aux, function=function)


def _check_functions(fun: Any, jac: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), not {type(fun).__name__}.")
    if not (jac is None or callable(jac) or isinstance(jac, bool) or jac == "forward"):
        raise ValueError(
            f'jac must be None (autodiff), True, "forward" or a function, not {jac!r}. '
            "Leave jac out: JAX gives exact gradients, so finite differences are not needed."
        )
    if isinstance(fun, LeastSquares) and (jac is True or callable(jac)):
        raise ValueError(
            "LeastSquares takes no jac of your own, since JAX computes the Jacobian. Leave jac "
            "out. To supply the derivative yourself, give the residuals a jax.custom_jvp."
        )


def _split_aux(output: Any, has_aux: bool, name: str) -> tuple[Any, Any]:
    """Returns `(output, aux)`, with `None` for a missing aux. An error calls the output `name`."""
    return as_pair(output, "has_aux=True", f"({name}, aux)") if has_aux else (output, None)


def _value_and_aux(fun: Callable[..., Any], has_aux: bool, x: Any, *args: Any) -> tuple[Array, Any]:
    if isinstance(fun, LeastSquares):
        residuals, aux = _residuals_and_aux(fun, has_aux, x, *args)
        return residuals.cost(), aux
    value, aux = _split_aux(fun(x, *args), has_aux, "value")
    return as_value(value), aux


def _residuals_and_aux(
    fun: LeastSquares, has_aux: bool, x: Any, *args: Any
) -> tuple[Residuals, Any]:
    residuals, aux = _split_aux(fun.residuals(x, *args), has_aux, "residuals")
    return as_residuals(fun, residuals), aux


def _value_and_own_gradient(
    fun: Callable[..., Any], has_aux: bool, x: Any, *args: Any
) -> tuple[tuple[Array, Any], Any]:
    """Calls a `fun` that returns its own gradient, and checks both parts."""
    expected = "((value, aux), gradient)" if has_aux else "(value, gradient)"
    output, gradient = as_pair(fun(x, *args), "jac=True", expected)
    value, aux = _split_aux(output, has_aux, "value")
    return (as_value(value), aux), cast_like(gradient, x, "The gradient that fun returned")


def _trace_own_gradient(
    jac: Callable[..., Any], value_and_aux: ClosedFunction, x: Any, args: tuple[Any, ...]
) -> Callable[[Any], Any]:
    """Returns a function from x to `((value, aux), gradient)`, with the user's gradient."""

    def gradient(x: Any, *args: Any) -> Any:
        return cast_like(jac(x, *args), x, "The gradient from jac")

    traced, _ = trace_with_args(gradient, "jac", x, args)
    return Partial(_call_both, value_and_aux, _key_by_second_derivative(traced, x))


def _call_both(value_and_aux: ClosedFunction, gradient: ClosedFunction, x: Any) -> tuple[Any, Any]:
    return value_and_aux(x), gradient(x)


def _trace_autodiff_gradient(
    value_and_aux: Callable[..., Any],
    x: Any,
    args: tuple[Any, ...],
    forward: bool,
    strong_zeros: bool,
) -> Callable[[Any], Any]:
    """Returns a function from x to `((value, aux), gradient)`, with JAX's gradient."""

    def value_and_grad(x: Any, *args: Any) -> Any:
        def of_x(x: Any) -> Any:
            return value_and_aux(x, *args)

        function = with_strong_zeros(of_x) if strong_zeros else of_x
        if forward:
            return _forward_value_and_grad(function, x)
        return jax.value_and_grad(function, has_aux=True)(x)

    traced, _ = trace_with_args(value_and_grad, "the objective's gradient", x, args)
    return _key_by_second_derivative(traced, x)


def _forward_value_and_grad(value_and_aux: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    """Returns what `jax.value_and_grad` would with `has_aux`, by forward mode."""
    # `jacfwd` needs real inputs, so x is passed as blocks: a flat list of real arrays.
    layout = Layout.from_tree(x, pack=False)

    def of_blocks(blocks: list[Array]) -> tuple[Array, Any]:
        value, aux = value_and_aux(layout.to_tree(blocks))
        return value, (value, aux)

    blocks = layout.to_blocks(x)
    gradient, output = jax.jacfwd(of_blocks, has_aux=True)(blocks)
    gradient = [part.astype(block.dtype) for part, block in zip(gradient, blocks, strict=True)]
    return output, layout.gradient_to_tree(gradient)


def _trace_residuals(
    fun: LeastSquares, has_aux: bool, x: Any, args: tuple[Any, ...]
) -> tuple[ClosedFunction, int, bool]:
    """Returns the residuals, their number in real entries, and whether they have forward mode."""
    residuals_and_aux = functools.partial(_residuals_and_aux, fun, has_aux)
    residuals, (types, _) = trace_with_args(residuals_and_aux, "the residuals", x, args)
    # Unlike the blocks of x, the arrays of residuals may be complex.
    num_rows = sum(block.size * (2 if block.dtype.kind == "c" else 1) for block in types.blocks)
    if not residuals.program.has_custom_rules:
        return residuals, num_rows, True

    # Forward mode can fail in two ways. `rules_can_run` is false if a rule closes over a value that
    # the residuals compute, which is a dead tracer once their trace has ended. `jvp` is `None` if
    # JAX has no JVP at all, as for a `custom_vjp`. The first call does not report that case, so
    # the second traces the JVP again.
    keyed, rules_can_run = with_rules_in_key(residuals, _jvp_if_defined, x)
    jvp = trace_derivative(lambda point: jax.jvp(residuals, (point,), (point,))[1], x)
    return keyed, num_rows, rules_can_run and jvp is not None


def _key_by_second_derivative(gradient: ClosedFunction, x: Any) -> Callable[[Any], Any]:
    """Adds the custom rules that differentiate the gradient to its key in the compile cache.

    A rule that closes over a value that the gradient computes cannot run once the trace has ended.
    The gradient then still works, and differentiating it raises an error.
    """
    keyed, is_differentiable = with_rules_in_key(gradient, _jvp_if_defined, x)
    return keyed if is_differentiable else Partial(_call_without_derivative, keyed)


@jax.custom_jvp
def _call_without_derivative(gradient: ClosedFunction, x: Any) -> Any:
    return gradient(x)


@_call_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "The objective has no second derivative here, since a derivative rule in it closes over a "
        "value that the objective computes. Pass that value to the custom function as an argument."
    )


def _jvp_if_defined(function: Callable[..., Any], *x: Any) -> Any:
    """Returns a Jacobian-vector product of the function at x, or `None` if JAX has none.

    Here `x` is the tuple of all the arguments. The product is only traced, for the cache key, so
    its numbers do not matter and `x` also serves as the tangent.
    """
    traced = trace_derivative(lambda v: jax.jvp(function, x, v)[1], x)
    return None if traced is None else as_function(traced)(*jax.tree.leaves(x))
