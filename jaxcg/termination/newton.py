"""Newton's equation H s = -g, solved by a dense factor where that is affordable, or by linear CG.

Values are divided by a power of two near their size, so that nothing here leaves the dtype's range.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.curvature import dense, factor, linear_cg
from jaxcg.curvature.dense import Matrix
from jaxcg.curvature.products import Curvature
from jaxcg.jax_support.batching import lane_by_lane, loop
from jaxcg.numerics import stacks, vectors
from jaxcg.numerics.scalars import choose, count, root, where
from jaxcg.numerics.space import Space
from jaxcg.numerics.stacks import times
from jaxcg.numerics.vectors import Vector

FAINT = 4
"""A promise of so many noises could fail to show. A value is lower if it falls by half of that."""
# Tuned on the race: up to this many variables, a dense factor costs no more than linear CG.
ALWAYS_DENSE = 32
# A factor of so many rows takes about half a second and 40 MiB in float32.
MOST_DENSE = 1024
# Derived: a pass resolves several more digits of the softest curvature, and a fifth adds none.
_MOST_PASSES = 4
# Tuned on one-hot designs: over the size of x, a slope of rounding falls by up to so many noises.
_FLAT_NOISES = 100
# CG must reduce its random start by this factor, which lets a negative curvature grow out of it.
_KICK = 1e4
# A direction of negative curvature is first tried where it should fall by so many noises.
_VISIBLE = 16


class Equation(NamedTuple):
    """Newton's equation on the `free` variables, with `noise` in `unit`s.

    Attributes:
        sizes: Those of the variables, none of them zero.
        bend: The s·Hs at which a difference of gradients stands clear of the noise.
        patience: The products after which linear CG gives up.
    """

    curvature: Curvature
    preconditioner: Matrix
    free: Vector | None
    sizes: Vector
    unit: Array
    noise: Array
    bend: Array
    patience: Array
    may_be_dense: bool

    @property
    def gradient(self) -> Vector:
        return vectors.masked(self.free, vectors.scale(1 / self.unit, self.curvature.at.gradient))

    @property
    def space(self) -> Space:
        return self.curvature.geometry.space


class Model(NamedTuple):
    """A parabola along each of some conjugate directions, which together hold Newton's step.

    Attributes:
        rows: The directions, as a stack.
        curvatures: All are positive: a negative one counts by its size.
        weakest: A direction of negative or no curvature, or else zero.
        promise: The fall that is left, as far as the model can tell.
        solved: Whether no other direction has a fall to add.
    """

    rows: Vector
    slopes: Array
    curvatures: Array
    weakest: Vector
    promise: Array
    solved: Array
    spent: Array

    def weights(self, damping: Array) -> Array:
        return -self.slopes / (self.curvatures + damping)

    def step(self) -> Vector:
        return stacks.combine(-self.slopes / self.curvatures, self.rows)


def solved(equation: Equation, budget: Array) -> Model:
    size = equation.space.layout.real_size
    if size <= ALWAYS_DENSE:
        return _by_factor(equation, budget)
    if size > MOST_DENSE or not equation.may_be_dense:
        return _by_linear_cg(equation, jnp.minimum(budget, equation.patience))
    quick = _by_linear_cg(equation, jnp.minimum(budget, size))

    def thorough() -> Model:
        full = _by_factor(equation, where(quick.solved, 0, budget - quick.spent))
        return _along(full.step(), full.promise, full._replace(spent=quick.spent + full.spent))

    return lane_by_lane(~quick.solved & (budget > quick.spent + size), thorough, quick)


def _along(step: Vector, fall: Array, rest: Model) -> Model:
    """The model whose one row is Newton's step."""
    curvature = jnp.maximum(2 * fall, jnp.finfo(fall.dtype).tiny)[None]
    return rest._replace(rows=[b[None] for b in step], slopes=-curvature, curvatures=curvature)


class _Pass(NamedTuple):
    """`scales` are the roots of the Hessian's diagonal, in which every row has unit length."""

    rows: Array
    curvatures: Array
    scales: Array
    resolved: Array
    finite: Array
    number: Array
    spent: Array


def _by_factor(equation: Equation, budget: Array) -> Model:
    space, curvature, like = equation.space, equation.curvature, equation.sizes
    x, gradient, sizes = (
        dense.flat(v).astype(space.dtype) for v in (curvature.at.x, equation.gradient, like)
    )
    # Midway between a variable's size and the largest, products are in range on either scale.
    sizes = jnp.sqrt(sizes) * jnp.sqrt(jnp.max(sizes))
    free = None if equation.free is None else dense.flat(equation.free)[None]
    eps = min(space.eps, float(jnp.finfo(jnp.float32).eps))
    flat = factor.flat_curvature(eps)
    # A curvature is resolved if at least half of the products' digits are left in it.
    shares = eps ** (1 / 2 if curvature.derivative is not None else 1 / 8), eps ** (1 / 8)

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
        least_share = where(spent == len(x), space.scalar(shares[0]), shares[1])
        is_flat = ~first & (jnp.abs(new.curvatures) <= flat)
        return _Pass(
            rows=new.rows,
            curvatures=new.curvatures,
            scales=scales,
            resolved=jnp.all((jnp.abs(new.curvatures) >= least_share * new.uncancelled) | is_flat),
            finite=finite,
            number=old.number + 1,
            spent=old.spent + spent,
        )

    def wanted(now: _Pass) -> Array:
        return ~now.resolved & (now.number < _MOST_PASSES)

    no, rows = jnp.asarray(False), jnp.eye(len(x), dtype=x.dtype) * sizes[None]
    first = _Pass(rows, 0 * sizes, sizes, resolved=no, finite=no, number=count(0), spent=count(0))
    last = loop(
        lambda now: wanted(now) & (now.spent + len(x) <= budget), measured, first, curvature.at
    )

    # Along a flat direction, Newton's step is cut to the size of x, or dropped if it is rounding.
    slopes, place = times(last.rows, gradient), x * last.scales
    is_flat, reach = jnp.abs(last.curvatures) <= flat, 1 + jnp.max(jnp.abs(place))
    slopes = where(is_flat & (jnp.abs(slopes) * reach <= _FLAT_NOISES * equation.noise), 0, slopes)
    curvatures = where(is_flat, jnp.abs(slopes) / reach + flat, jnp.abs(last.curvatures))

    # The weakest direction is the most negative one, or else the flat part of x.
    outward = times(last.rows, place * last.scales)
    concave = lax.iota(jnp.int32, len(x)) == 0
    weights = where(
        last.curvatures[0] < -flat,
        where(concave, root(_VISIBLE * equation.noise / curvatures), 0),
        where(is_flat, where(outward == 0, 1, outward), 0),
    )
    rows = last.rows if free is None else where(free, last.rows, 0)
    return Model(
        rows=dense.stacked_like(like, rows),
        slopes=slopes,
        curvatures=curvatures,
        weakest=dense.shaped_like(like, times(weights, rows)),
        promise=jnp.sum(slopes * (slopes / curvatures)) / 2,
        solved=last.finite & ~wanted(last),
        spent=last.spent,
    )


def _by_linear_cg(equation: Equation, budget: Array) -> Model:
    space, curvature, free = equation.space, equation.curvature, equation.free
    # The residual must promise no more than the noise, even along a curvature as low as eps. The
    # solver's estimate of the diagonal is too low by more than the root of n.
    eps = min(space.eps, float(jnp.finfo(jnp.float32).eps))
    share, noise = 2 * eps * space.layout.real_size**0.5, equation.noise

    def product(v: Vector, spent: Array) -> tuple[Vector, Array]:
        found, cost = curvature.resolved(v, equation.bend, budget - spent)
        return vectors.masked(free, vectors.scale(1 / equation.unit, found)), cost

    def is_solved(now: linear_cg.Iterate) -> Array:
        # Along redundant parameters the curvature is rounding of either sign, and CG never ends.
        is_exhausted = (now.softness <= 0) & (now.bound <= FAINT * noise)
        return is_exhausted | (now.left <= share * jnp.maximum(noise, now.fall))

    def going(now: linear_cg.Iterate) -> Array:
        no_minimum = (now.softness < 0) & (now.fall > _FLAT_NOISES * noise)
        return ~is_solved(now) & ~no_minimum & (now.spent < budget)

    last = linear_cg.iterated(
        space.dtype,
        product,
        lambda v: vectors.masked(free, equation.preconditioner(v)),
        b=[-block for block in equation.gradient],
        start=vectors.masked(
            free, vectors.multiply(curvature.sizes, vectors.scatter(curvature.sizes))
        ),
        energy=_KICK * share * noise,
        nearness=FAINT / _FLAT_NOISES,
        going=going,
    )
    concave = vectors.scale(where(last.softness < 0, root(_VISIBLE * noise), 0), last.softest)
    weakest = choose(
        last.softness == 0, vectors.masked(free, vectors.widened(curvature.at.x)), concave
    )
    finite = jnp.isfinite(space.largest(last.x) + last.fall)
    step, fall = choose(finite, (last.x, last.fall), (vectors.filled(last.x, 0), 0 * noise))
    rest = blank(equation)._replace(
        weakest=weakest,
        promise=jnp.minimum(fall, last.bound),
        solved=is_solved(last) & finite,
        spent=last.spent,
    )
    return _along(step, fall, rest)


def blank(equation: Equation) -> Model:
    """A model of the shapes that `solved` gives."""
    size, like = equation.space.layout.real_size, equation.sizes
    ones = jnp.ones(size if size <= ALWAYS_DENSE else 1, equation.space.dtype)
    zeros = stacks.zeros(like, len(ones))
    return Model(zeros, ones, ones, vectors.filled(like, 0), ones[0], jnp.asarray(False), count(0))
