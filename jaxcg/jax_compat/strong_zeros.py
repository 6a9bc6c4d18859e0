"""Automatic differentiation in which zero times infinity is zero.

The chain rule multiplies the derivatives of a function's steps. In an ordinary model, one factor
can be zero and another infinite, which gives NaN although the function is smooth:

- `(x / c) ** 0.5` at x = 0. The quotient does not move with c, and the root has an infinite slope.
- `1 / (1 + exp(z))` at a large z. The exponential overflows, and the reciprocal is flat there.

A *strong zero* is one whose product with anything is zero (Knuth 1992, "Two notes on notation").
`with_strong_zeros` replaces each elementwise primitive of a function by a *twin*, which has the
same value, and applies the chain rule with such a product. That product is itself a bilinear
primitive, so it serves forward mode, reverse mode and derivatives of every order. A `custom_jvp`
could not, since JAX cannot transpose a rule that tests whether a tangent is zero.

A derivative that is truly infinite, such as that of √c at c = 0, stays infinite. The rule is exact
if the zero factor is zero in a whole neighbourhood, as that of x / c is for the datum x = 0. If it
is zero at one point only, the true derivative is a limit, which the rule takes to be zero. That is
a subgradient for √(c²) at c = 0, but it is wrong for (√c)² there.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jaxcg.jax_compat.jaxprs import rewrite_equations
from jaxcg.jax_compat.program import apply_equation

T = TypeVar("T")

_BINARY_PRIMITIVES = (
    *(lax.mul_p, lax.div_p, lax.pow_p, lax.max_p, lax.min_p, lax.atan2_p),
    *(lax.igamma_p, lax.igammac_p),
)
_UNARY_PRIMITIVES = (
    *(lax.integer_pow_p, lax.square_p, lax.sqrt_p, lax.rsqrt_p, lax.cbrt_p, lax.log_p, lax.log1p_p),
    *(lax.exp_p, lax.exp2_p, lax.expm1_p, lax.sinh_p, lax.cosh_p, lax.tanh_p, lax.logistic_p),
    *(lax.sin_p, lax.cos_p, lax.tan_p, lax.asin_p, lax.acos_p, lax.atan_p),
    *(lax.asinh_p, lax.acosh_p, lax.atanh_p, lax.erf_p, lax.erfc_p, lax.erf_inv_p, lax.lgamma_p),
)

# These elementwise functions of JAX are not primitives, but calls with a `custom_jvp`.
_ELEMENTWISE_FUNCTIONS = (
    *("xlogy", "xlog1py", "_xlogx"),
    *("logaddexp", "logaddexp2", "logit", "log_ndtr"),
)


def with_strong_zeros(function: Callable[..., T]) -> Callable[..., T]:
    """Returns `function` with the same values, and with 0 × ∞ = 0 in its derivatives.

    Wrap first and differentiate afterwards. The arguments and results are pytrees of arrays. A
    user's custom rules, and operations that are not elementwise, keep their own derivatives.
    """
    return functools.partial(rewrite_equations, _use_twin, function)


def _use_twin(equation: JaxprEqn) -> JaxprEqn:
    """Replaces an equation's primitive by its twin, if it has one and keeps its operand's dtype."""
    if _calls_elementwise_function(equation):
        return _wrap_elementwise_call(equation)
    if equation.primitive not in _TWINS:
        return equation

    operand, result = (atoms[0].aval for atoms in (equation.invars, equation.outvars))
    dtype: Any = getattr(result, "dtype", None)
    if getattr(operand, "dtype", None) != dtype or not jnp.issubdtype(dtype, jnp.inexact):
        return equation
    return equation.replace(primitive=_TWINS[equation.primitive])


def _calls_elementwise_function(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "custom_jvp_call":
        return False
    name = equation.params["call_jaxpr"].jaxpr.debug_info.func_name
    is_simple = len(equation.outvars) == 1 and equation.params["num_consts"] == 0
    return is_simple and name in _ELEMENTWISE_FUNCTIONS


def _wrap_elementwise_call(equation: JaxprEqn) -> JaxprEqn:
    """Returns a call with the same value, whose rule multiplies by the slopes with strong zeros."""

    def original(*operands: Array) -> Array:
        return apply_equation(equation, operands)[0]

    @jax.custom_jvp
    def twin(*operands: Array) -> Array:
        return original(*operands)

    def jvp(operands: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        result = twin(*operands)
        terms = [
            _strong_product_p.bind(
                jnp.broadcast_to(tangent, result.shape), _slope(original, operands, index)
            )
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        ]
        return result, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(result)

    twin.defjvp(jvp, symbolic_zeros=True)
    (call,) = jax.make_jaxpr(twin)(*(operand.aval for operand in equation.invars)).eqns
    return equation.replace(params=call.params)


def _define_elementwise(name: str, function: Callable[..., Array], like: Primitive) -> Primitive:
    """Defines a primitive that computes `function`, and has the shapes and dtypes of `like`."""
    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_effectful_abstract_eval(like.abstract_eval)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    if like in _UNARY_PRIMITIVES:
        batching.defvectorized(primitive)
    else:
        batching.defbroadcasting(primitive)
    return primitive


def _define_twin(original: Primitive) -> Primitive:
    def jvp(index: int, tangent: Array, result: Array, *operands: Array, **params: Any) -> Array:
        slope = _partial_derivative(original, params, operands, result, index)
        return _strong_product_p.bind(tangent, slope)

    twin = _define_elementwise(f"{original.name}_with_strong_zeros", original.bind, like=original)
    num_operands = 1 if original in _UNARY_PRIMITIVES else 2
    ad.defjvp2(twin, *(functools.partial(jvp, index) for index in range(num_operands)))
    return twin


def _partial_derivative(
    primitive: Primitive, params: Any, operands: tuple[Array, ...], result: Array, index: int
) -> Array:
    """Returns the derivative of each entry of the result with respect to operand `index`.

    It is computed with twins, so that its own derivatives have strong zeros too.
    """
    # These two are the most common, and are spared the tracing below.
    if primitive is lax.mul_p:
        return operands[1 - index]
    if primitive is lax.exp_p:
        return result

    # JAX's own rule squares the divisor, which overflows or underflows long before the quotient.
    if primitive is lax.div_p:
        divisor = operands[1]
        dividend = jnp.ones_like(divisor) if index == 0 else -result
        return _TWINS[lax.div_p].bind(dividend, divisor)

    return _slope(functools.partial(primitive.bind, **params), operands, index)


def _slope(function: Callable[..., Array], operands: tuple[Array, ...], index: int) -> Array:
    """Applies JAX's own rule for an elementwise function, with strong zeros in its products.

    That matters for bᵖ, whose derivative in p is bᵖ log b, at b = ∞ with a negative p.
    """

    def differentiate(*operands: Array) -> Array:
        def of_one_operand(x: Array) -> Array:
            return function(*operands[:index], x, *operands[index + 1 :])

        return jax.jvp(of_one_operand, (operands[index],), (jnp.ones_like(operands[index]),))[1]

    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        twin = _use_twin(equation)
        is_product = twin.primitive is _TWINS[lax.mul_p]
        return twin.replace(primitive=_strong_product_p, params={}) if is_product else twin

    return rewrite_equations(rewrite, differentiate, *operands)


def _strong_product(a: Array, b: Array) -> Array:
    product = lax.mul(a, b)
    return lax.select((a == 0) | (b == 0), lax.full_like(product, 0), product)


def _transpose_product(cotangent: Array, linear_operand: Any, other_operand: Array) -> Array:
    """Multiplies by the other operand, and sums over the axes along which this one is broadcast."""
    product = _strong_product_p.bind(cotangent, other_operand)
    shape = linear_operand.aval.shape
    if not shape:
        return jnp.sum(product)
    broadcast_axes = tuple(axis for axis, size in enumerate(shape) if size != product.shape[axis])
    return jnp.sum(product, broadcast_axes, keepdims=True) if broadcast_axes else product


_strong_product_p = _define_elementwise("strong_product", _strong_product, like=lax.add_p)
ad.defbilinear(
    _strong_product_p,
    _transpose_product,
    lambda cotangent, a, b: _transpose_product(cotangent, b, a),
)

_TWINS = {original: _define_twin(original) for original in _BINARY_PRIMITIVES + _UNARY_PRIMITIVES}
