"""Hints from a traced function: its cost and its shapes. They steer choices, never answers."""

import math
from collections.abc import Iterable

from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxcg.jax_support.keys import is_jaxpr

# Rough guesses: a multiply-add in a matrix product, and the trips of a loop of unknown length.
_PRODUCT_WEIGHT = 0.25
_ASSUMED_TRIPS = 10


def operations(equations: Iterable[JaxprEqn]) -> float:
    """The cost, in elementwise operations on one number."""
    return sum(map(_cost, equations))


def row_lengths(equations: Iterable[JaxprEqn], size: int) -> set[int]:
    """The entries in a row of each grid into which a vector of this size is reshaped."""
    found = set()
    for equation in equations:
        if equation.primitive.name == "reshape" and equation.invars[0].aval.shape == (size,):  # type: ignore[attr-defined]
            found.add(math.prod(equation.params["new_sizes"][1:]))
        for inner in jaxprs_in_params(equation.params):
            found |= row_lengths(inner.eqns, size)
    return found


def _cost(equation: JaxprEqn) -> float:
    name, params = equation.primitive.name, equation.params
    shapes = [getattr(var.aval, "shape", ()) for var in (*equation.invars, *equation.outvars)]
    sizes = [math.prod(shape) for shape in shapes] or [0]
    inner = [
        operations(value.eqns)
        for param in params.values()
        for value in (param if isinstance(param, tuple) else (param,))
        if is_jaxpr(value)
    ]
    if name == "scan":
        return params["length"] * sum(inner)
    if name == "while":
        return _ASSUMED_TRIPS * sum(inner)
    if name == "dot_general":
        (contracted, _), _ = params["dimension_numbers"]
        products = sizes[-1] * math.prod(shapes[0][axis] for axis in contracted)
        return max(_PRODUCT_WEIGHT * products, *sizes)
    if name == "conv_general_dilated":
        features = shapes[1][params["dimension_numbers"].rhs_spec[0]]
        return sizes[-1] * sizes[1] / features
    if name == "fft":
        return max(sizes) * math.log2(max(sizes) + 1)
    if name in ("slice", "reshape", "squeeze", "broadcast_in_dim", "convert_element_type"):
        return 0
    return max([*inner, *sizes])
