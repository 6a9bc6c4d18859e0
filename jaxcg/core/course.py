"""The search direction: from a gradient and the last step to the next d.

Gradients are divided by `unit`, a power of two near their size, so that no inner product
overflows or underflows and scaling the objective by a power of two changes no bit of d.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core.box import free_entries
from jaxcg.core.solver import Solver
from jaxcg.directions.products import Products
from jaxcg.directions.restarts import guarded_beta
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, count, power_of_two
from jaxcg.numerics.vectors import Vector
from jaxcg.preconditioners import learned

# After a larger change in the gradient's size, the products of old and new could overflow.
_MAX_RESCALING = 2.0**30


class Course(NamedTuple):
    """The direction, and what the next one needs to know of it.

    Attributes:
        direction: d divided by `unit`.
        unit: The divisor of gradients. A learned preconditioner keeps the one that it began with.
        gg: g·Pg in these units.
        dd: d·P⁻¹d in these units.
        slope: The objective's slope along `direction`, at its start.
        age: Directions since the last restart, this one included. 0 before the first.
        beta: The beta that made it.
    """

    direction: Vector
    unit: Array
    gg: Array
    dd: Array
    slope: Array
    age: Array
    beta: Array
    learned: learned.Learned | None


class Turn(NamedTuple):
    """What the last step showed.

    Attributes:
        due: Whether to turn at all. Otherwise the course stays as it is.
        forget: Whether to go back to plain steepest descent.
        step: The length of the last step along the direction, or 0 if there is none to build on.
        slope: The slope at its end, or `None` to take it from the vectors.
        gradient: The gradient at its end.
        change: y, the change in the gradient over it.
        stiffening: The curvature at its end, over the mean curvature that y shows.
    """

    due: Array
    forget: Array
    step: Array
    slope: Array | None
    gradient: Vector
    change: Vector
    stiffening: Array


def unset(solver: Solver, x: Vector) -> Course:
    like, method = vectors.widened(x), solver.method
    known = None
    if solver.learns:
        known = learned.ignorant(like, method.memory, bool(method.diagonal), solver.dtype)
    zero, one = solver.scalar(0), solver.scalar(1)
    return Course(vectors.filled(like, 0), one, zero, zero, zero, count(0), zero, known)


def turned(solver: Solver, old: Course, turn: Turn, x: Vector, size: Array) -> Course:
    """The next course from x, where the largest free entry of the gradient is `size`."""
    dtype, known = solver.dtype, old.learned
    free = free_entries(solver.box, x, turn.gradient)
    has_past = turn.due & ~turn.forget & (turn.step > 0)
    afresh = turn.due & (turn.forget | (old.age == 0))
    fitting = power_of_two(jnp.clip(size, 4 / solver.huge, solver.huge / 8))
    unit = jnp.where(afresh if solver.learns else turn.due, fitting, old.unit)
    g = vectors.scale(1 / unit, vectors.masked(free, turn.gradient))
    y = vectors.scale(1 / unit, turn.change)

    def fixed(v: Vector) -> Vector:
        if solver.preconditioner is None:
            return v
        pairs = zip(solver.preconditioner(v, x), v, strict=True)
        return [jnp.where(turn.forget | ~jnp.isfinite(new), plain, new) for new, plain in pairs]

    def precondition(v: Vector) -> Vector:
        return vectors.masked(free, fixed(v) if known is None else learned.apply(known, fixed, v))

    if turn.slope is None:
        gd, dy = vectors.dot(g, old.direction, dtype), vectors.dot(y, old.direction, dtype)
    else:
        gd, dy = turn.slope / unit, turn.slope / unit - old.slope / unit
    if known is not None:
        s = vectors.scale(turn.step, old.direction)
        y_end, sy = vectors.scale(turn.stiffening, y), turn.stiffening * turn.step * dy
        known = learned.learn(known, fixed, s, y_end, sy, has_past, turn.due & turn.forget)
    z = precondition(g)
    # Scaling the second factor too would cost a pass over memory.
    gg = vectors.dot(z, turn.gradient, dtype) / unit

    if solver.method.restart == 1:
        beta, weight, restarted = solver.scalar(0), solver.scalar(0), jnp.asarray(True)
        direction, slope, dd = [-block for block in z], -gg, gg
    else:
        ratio = jnp.clip(old.unit / unit, 1 / _MAX_RESCALING, _MAX_RESCALING)
        products = Products(
            gg=gg,
            gy=vectors.dot(z, turn.change, dtype) / unit,
            gd=gd * ratio,
            g0g0=old.gg * ratio**2,
            g0d=(gd - dy) * ratio,
            dy=dy * ratio,
            yy=vectors.dot(precondition(vectors.masked(free, y)), turn.change, dtype) / unit,
            dd=old.dd * ratio**2,
            step=turn.step if solver.learns else jnp.minimum(turn.step / old.unit, solver.huge),
            c2=solver.scalar(solver.c2),
        )
        has_past &= ratio == old.unit / unit
        beta, restarted = guarded_beta(
            solver.rule, solver.method.restart, products, old.age, has_past
        )
        weight = beta * ratio
        direction = vectors.subtract(vectors.scale(weight, old.direction), z)
        bend = jnp.where(restarted, 0, weight * gd)
        slope, dd = bend - gg, gg - 2 * bend + weight * (weight * old.dd)

    if solver.box is not None:
        direction = vectors.masked(free, direction)
        direction = vectors.masked(solver.box.allows(x, direction), direction)
        slope = vectors.dot(g, direction, dtype)
    age = jnp.where(restarted, 1, old.age + 1)
    gg, dd, slope = (jnp.clip(v, -solver.huge, solver.huge) for v in (gg, dd, slope * unit))
    new = Course(direction, unit, gg, dd, slope, age, beta, None)
    return choose(turn.due, new, old._replace(learned=None))._replace(learned=known)
