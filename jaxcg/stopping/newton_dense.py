"""Newton's equation by the dense factor, measured again until every curvature is resolved."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.curvature import dense, factor
from jaxcg.jax_support.batching import loop
from jaxcg.numerics.scalars import count, root, where
from jaxcg.numerics.stacks import times
from jaxcg.stopping.equation import FLAT_NOISES, VISIBLE, Equation, Model

# Derived: a pass resolves several more digits of the softest curvature, and a fifth adds none.
_MOST_PASSES = 4


class _Pass(NamedTuple):
    """`scales` are the roots of the Hessian's diagonal, in which every row has unit length."""

    rows: Array
    curvatures: Array
    scales: Array
    resolved: Array
    finite: Array
    number: Array
    spent: Array


def solved(equation: Equation, budget: Array) -> Model:
    like, dtype, flat = equation.sizes, equation.space.dtype, factor.flat_curvature(equation.eps)
    gradient = dense.flat(equation.gradient).astype(dtype)
    free = None if equation.free is None else dense.flat(equation.free)[None]
    last = _factored(equation, gradient, free, budget)

    # Along a flat direction, Newton's step is cut to the size of x, or dropped if it is rounding.
    slopes = times(last.rows, gradient)
    place = dense.flat(equation.curvature.at.x).astype(dtype) * last.scales
    is_flat, reach = jnp.abs(last.curvatures) <= flat, 1 + jnp.max(jnp.abs(place))
    slopes = where(is_flat & (jnp.abs(slopes) * reach <= FLAT_NOISES * equation.noise), 0, slopes)
    curvatures = where(is_flat, jnp.abs(slopes) / reach + flat, jnp.abs(last.curvatures))

    # The weakest direction is the most negative one, or else the flat part of x.
    outward = times(last.rows, place * last.scales)
    concave = lax.iota(jnp.int32, len(slopes)) == 0
    weights = where(
        last.curvatures[0] < -flat,
        where(concave, root(VISIBLE * equation.noise / curvatures), 0),
        where(is_flat, where(outward == 0, 1, outward), 0),
    )
    rows = last.rows if free is None else where(free, last.rows, 0)
    return Model(
        rows=dense.stacked_like(like, rows),
        slopes=slopes,
        curvatures=curvatures,
        weakest=dense.shaped_like(like, times(weights, rows)),
        promise=jnp.sum(slopes * (slopes / curvatures)) / 2,
        solved=last.finite & ~_is_wanted(last),
        spent=last.spent,
    )


def _factored(equation: Equation, gradient: Array, free: Array | None, budget: Array) -> _Pass:
    space, curvature, eps, size = equation.space, equation.curvature, equation.eps, len(gradient)
    # Midway between a variable's size and the largest, products are in range on either scale.
    sizes = jnp.sqrt(dense.flat(equation.sizes).astype(space.dtype))
    sizes = sizes * jnp.max(sizes)

    def measured(old: _Pass) -> _Pass:
        rows = old.rows if free is None else where(free, old.rows, 0)
        products, spent = curvature.resolved_rows(rows, equation.bend, budget - old.spent)
        products = products / equation.unit
        if free is not None:
            # A held variable gets a curvature of its own, which keeps the rows independent.
            products = where(free, products, old.rows / sizes[None] / sizes[None])
        matrix = factor.between(products, old.rows)
        finite = jnp.isfinite(jnp.sum(jnp.abs(matrix)))
        matrix = where(finite, matrix, 0)
        diagonal, first = jnp.abs(factor.diagonal(matrix)), old.number == 0
        # A variable with no curvature is scaled by its slope, or else by its size.
        units = jnp.maximum(jnp.sqrt(diagonal), jnp.abs(gradient * sizes))
        units = where(units > 0, units, 1)
        scales = where(first, units / sizes, old.scales)
        new = factor.refined(old.rows, matrix, scales, eps)
        # A curvature is resolved if half of the products' digits are left in it.
        is_exact = (spent == size) & (curvature.derivative is not None)
        least_share = where(is_exact, space.scalar(eps ** (1 / 2)), eps ** (1 / 8))
        is_flat = ~first & (jnp.abs(new.curvatures) <= factor.flat_curvature(eps))
        return _Pass(
            rows=new.rows,
            curvatures=new.curvatures,
            scales=scales,
            resolved=jnp.all((jnp.abs(new.curvatures) >= least_share * new.uncancelled) | is_flat),
            finite=finite,
            number=old.number + 1,
            spent=old.spent + spent,
        )

    def going(now: _Pass) -> Array:
        return _is_wanted(now) & (now.spent + size <= budget)

    no, rows = jnp.asarray(False), jnp.eye(size, dtype=sizes.dtype) * sizes[None]
    first = _Pass(rows, 0 * sizes, sizes, resolved=no, finite=no, number=count(0), spent=count(0))
    return loop(going, measured, first, curvature.at)


def _is_wanted(now: _Pass) -> Array:
    return ~now.resolved & (now.number < _MOST_PASSES)
