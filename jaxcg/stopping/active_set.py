"""Newton's equation within bounds: which variables to hold, and which to walk off their bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.jax_support.batching import loop
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, count, where
from jaxcg.numerics.vectors import Vector
from jaxcg.problem.geometry.box import Box
from jaxcg.problem.geometry.euclidean import Point
from jaxcg.stopping import newton
from jaxcg.stopping.equation import FAINT, Equation, Model

_MOST_SOLVES = (
    8  # A guess. Each holds every variable that is in the way, so two or three are usual.
)


class _Solve(NamedTuple):
    model: Model
    first_step: Vector
    free: Vector
    number: Array
    spent: Array


def free(box: Box, at: Point, errors: Vector) -> Vector:
    """A variable on a bound is held only if its slope points outward by more than its error."""
    entries = zip(box.free(at.x, at.gradient), at.gradient, errors, box.inward(at.x), strict=True)
    return [off | ((jnp.abs(g) <= 2 * error) & (way != 0)) for off, g, error, way in entries]


def solved(box: Box, equation: Equation, budget: Array) -> tuple[Model, Vector]:
    """Hold each variable that meets a bound before the value can fall, and solve again.

    The weakest direction, and the step that is returned too, are those from before any was held.
    """
    at, faint = equation.curvature.at, FAINT * equation.noise

    def solved_again(old: _Solve) -> _Solve:
        narrowed = equation._replace(free=old.free)
        model = newton.solved(narrowed, budget - old.spent)
        step, is_first = model.step(), old.number == 0
        stopped = box.stopped(at.x, vectors.scale(faint / jnp.maximum(model.fall, faint), step))
        is_blocked = vectors.any_set(stopped) & model.solved & (model.fall > faint)
        return _Solve(
            model=model._replace(
                solved=model.solved & ~is_blocked,
                weakest=choose(is_first, model.weakest, old.model.weakest),
            ),
            first_step=choose(is_first, step, old.first_step),
            free=[loose & ~stop for loose, stop in zip(old.free, stopped, strict=True)],
            number=where(is_blocked, old.number + 1, _MOST_SOLVES),
            spent=old.spent + model.spent,
        )

    assert equation.free is not None
    blank = newton.blank(equation)
    first = _Solve(blank, blank.weakest, equation.free, number=count(0), spent=count(0))
    last = loop(lambda now: now.number < _MOST_SOLVES, solved_again, first, at)
    return last.model._replace(spent=last.spent), last.first_step


def inward_ray(box: Box, equation: Equation) -> Vector:
    """On a bound a slope may vanish by symmetry, or drown in rounding. Those in doubt go first."""
    inward = vectors.multiply(box.inward(equation.curvature.at.x), equation.sizes)
    in_doubt = vectors.masked(equation.free, inward)
    return choose(box.space.largest(in_doubt) > 0, in_doubt, inward)
