"""Cholesky factors of a Hessian that need not be positive definite, and the dense form."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcg.numerics.scalars import where
from jaxcg.numerics.stacks import times

T = TypeVar("T")

# Tuned on CUTEst: how fast a shift grows, and how much smaller the next one starts.
_GROWTH, _RELIEF = 10, 1e-3


class Dense(NamedTuple):
    """H⁻¹ is approximated by WᵀW, which rounding cannot make indefinite."""

    whitener: Array


def scaling(diagonal: Array) -> Array:
    """The factors that give a matrix a unit diagonal. A flat variable gets a large one."""
    size, eps = jnp.abs(diagonal), jnp.finfo(diagonal.dtype).eps
    most = where(jnp.any(size > 0), jnp.max(size), 1)
    return lax.rsqrt(jnp.maximum(where(size > 0, size, eps * most), jnp.finfo(size.dtype).tiny))


def shifted(factor: Callable[[Array], T], last: Array) -> tuple[T, Array]:
    """`factor(τ)` for a small τ that leaves no NaN: Algorithm 3.3 of Nocedal and Wright."""
    least = jnp.finfo(last.dtype).eps

    def failed(carry: tuple[T, Array, Array]) -> Array:
        # A matrix with a unit diagonal and finite entries needs far less than the limit.
        return carry[2] & (carry[1] < 1 / least)

    def attempt(carry: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        shift = jnp.maximum(_GROWTH * carry[1], least)
        found = factor(shift)
        return found, shift, ~jnp.isfinite(sum(jnp.sum(part) for part in jax.tree.leaves(found)))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(factor, last))
    found, shift, _ = lax.while_loop(
        failed, attempt, (blank, _RELIEF * last / _GROWTH, jnp.asarray(True))
    )
    return found, shift


def inverse(lower: Array) -> Array:
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


def dense(hessian: Array, free: Array, shift: Array) -> tuple[Dense, Array]:
    """Factor the Hessian. A variable that is not `free` keeps only its diagonal entry."""
    scale, eye = scaling(jnp.diag(hessian)), jnp.eye(len(hessian), dtype=bool)
    scaled = where(free[:, None] & free[None], scale[:, None] * hessian * scale[None], 0)
    lower, shift = shifted(lambda shift: jnp.linalg.cholesky(where(eye, 1 + shift, scaled)), shift)
    return Dense(inverse(lower) * scale[None]), shift


def apply(form: Dense, v: Array) -> Array:
    return times(times(form.whitener, v), form.whitener)
