"""When to drop the last direction, and the guard that keeps every direction downhill."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.methods.directions.coefficients import Coefficients
from jaxcg.methods.directions.products import Products
from jaxcg.methods.directions.rules import Rule
from jaxcg.numerics.scalars import choose, where

Restart = str | int | None

_POWELL_LIMIT = 0.2  # Powell (1977).
# Stands in where the real products would make a rule divide by zero.
_HARMLESS = dict.fromkeys(Products._fields, 1.0) | {"gd": 0.0, "g0d": -1.0, "c2": 0.5}


def guarded_beta(
    rule: Rule, restart: Restart, p: Products, age: Array, has_past: Array
) -> tuple[Any, Array]:
    """Beta or its `Coefficients`, and whether this is a restart, in which case beta is zero.

    Args:
        age: Directions taken since the last restart, that one included.
        has_past: Whether there is a last direction to build on.
    """
    usable = has_past & (p.g0g0 > 0) & (p.g0d < 0) & (p.dy > 0) & (p.dd > 0)
    p = Products(**choose(usable, p._asdict(), _HARMLESS))
    beta = jax.tree.map(lambda value: jnp.asarray(value).astype(p.gg.dtype), rule(p))
    if isinstance(beta, Coefficients):
        return _guarded(beta, p, usable & ~_is_due(restart, p, age))
    usable &= jnp.isfinite(beta) & ~_is_due(restart, p, age)
    beta = where(usable, beta, 0)
    # The margin keeps the sign of the new slope, -gg + beta gd, clear of its own rounding.
    usable = usable & (beta * p.gd < (1 - float(jnp.finfo(beta.dtype).eps) ** 0.5) * p.gg)
    return where(usable, beta, 0), ~usable


def _guarded(given: Coefficients, p: Products, usable: Array) -> tuple[Coefficients, Array]:
    steepest = Coefficients(*(jnp.full_like(p.gg, value) for value in Coefficients(0)))
    usable &= jnp.isfinite(jnp.abs(given.beta) + jnp.abs(given.theta) + jnp.abs(given.gamma))
    beta, theta, gamma = map(jnp.asarray, choose(usable, given, steepest))
    terms = -theta * p.gg, beta * p.gd, gamma * p.gy
    usable &= sum(terms) < -(float(jnp.finfo(p.gg.dtype).eps) ** 0.5) * sum(map(jnp.abs, terms))
    # The square of its length must be in range too.
    usable &= jnp.isfinite(theta * terms[0] + beta * (beta * p.dd) + gamma * (gamma * p.yy))
    return choose(usable, given, steepest), ~usable


def _is_due(restart: Restart, p: Products, age: Array) -> Array:
    if restart == "powell":
        # Powell (1977): successive gradients are far from orthogonal. g·g0 = g·g - g·y.
        return jnp.abs(p.gg - p.gy) >= _POWELL_LIMIT * p.gg
    return jnp.asarray(False) if restart is None else age >= int(restart)
