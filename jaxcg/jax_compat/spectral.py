"""Finds the decompositions whose derivatives JAX cannot take at a repeated eigenvalue."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

_SPECTRAL_PRIMITIVES = ("svd", "eigh")


def differentiates_spectrum(function: Callable[..., Any], *arguments: Any) -> bool:
    """Returns whether differentiating a function would differentiate an `svd` or an `eigh`."""
    # JAX caches traces by function, and the data that this one reads may have changed.
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    return _has_spectral_equation(traced.eqns)


def _has_spectral_equation(equations: Iterable[JaxprEqn]) -> bool:
    for equation in equations:
        name = equation.primitive.name
        if name in _SPECTRAL_PRIMITIVES:
            return True

        has_own_derivative = name.startswith(("custom_jvp", "custom_vjp"))
        inner_jaxprs = () if has_own_derivative else jaxprs_in_params(equation.params)
        if any(_has_spectral_equation(inner.eqns) for inner in inner_jaxprs):
            return True
    return False
