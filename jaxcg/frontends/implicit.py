"""Derivatives of a solution, by the implicit function theorem.

At a minimum the gradient vanishes on the free variables, whatever the data. Differentiating that
gives H dx = -(the change of the gradient with the data), which is solved without forming H.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg.drivers.while_loop import Problem
from jaxcg.geometry.box import Box
from jaxcg.geometry.euclidean import Euclidean
from jaxcg.jax_support.closure_conversion import has_tracers
from jaxcg.numerics import linear_solve, vectors
from jaxcg.numerics.layout import Layout
from jaxcg.numerics.vectors import Vector
from jaxcg.objectives.linear_composite import Objective
from jaxcg.solver.result import Result

_Data = tuple[Objective, Euclidean]


class _Answer(NamedTuple):
    x: Any
    fun: Array
    jac: Any
    aux: Any


def differentiable(problem: Problem, result: Result) -> Result:
    """The same result, with the derivatives of `x`, `fun`, `jac` and `aux` attached."""
    data = problem.objective, problem.solver.geometry
    if not has_tracers(data):
        return result
    found = _Answer(result.x, result.fun, result.jac, result.aux)
    answer = _answer(problem.solver.space.layout, data, found, result.success)
    return dataclasses.replace(result, **answer._asdict())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _answer(layout: Layout, data: _Data, found: _Answer, success: Array) -> _Answer:
    return found


def _answer_jvp(layout: Layout, primals: Any, tangents: Any) -> tuple[_Answer, _Answer]:
    data, found, success = primals
    # Going through `_answer` again is what makes higher derivatives right.
    answer = _answer(layout, data, found, success)
    x, gradient = layout.blocks(answer.x), layout.gradient_blocks(found.jac)
    free = data[1].free(x, gradient)
    varied, rates, rebuild = _varied_leaves(data, tangents[0])

    def evaluate(x: Vector, objective: Objective) -> _Answer:
        tree = layout.tree(x)
        (value, aux), slope = objective.value_and_grad(tree)
        return _Answer(tree, value, layout.gradient_blocks(slope), aux)

    def at(x: Vector, leaves: list[Array]) -> _Answer:
        objective, box = rebuild(leaves)
        if isinstance(box, Box) and free is not None:
            pressed = map(jnp.where, [block > 0 for block in gradient], box.lower, box.upper)
            x = list(map(jnp.where, free, x, pressed))
        return evaluate(x, objective)

    # With the free variables held still, the change of the value is already the whole of it.
    _, direct = jax.jvp(lambda leaves: at(x, leaves), (varied,), (rates,))
    _, hessian = jax.vjp(lambda x: evaluate(x, data[0]).jac, x)

    def on_free(v: Vector) -> Vector:
        return vectors.masked(free, vectors.widened(hessian(vectors.masked(free, v))[0]))

    push = vectors.masked(free, [-block for block in direct.jac])
    dx = _solved(layout, on_free, push, free, success)
    dx = [block.astype(like.dtype) for block, like in zip(dx, x, strict=True)]
    _, whole = jax.jvp(at, (x, varied), (dx, rates))
    return answer, whole._replace(
        fun=_spoiled_unless(success, direct.fun), jac=layout.gradient_tree(whole.jac)
    )


_answer.defjvp(_answer_jvp, symbolic_zeros=True)


def _varied_leaves(
    data: _Data, tangents: Any
) -> tuple[list[Array], list[Array], Callable[[list[Array]], _Data]]:
    """The leaves that have a tangent, those tangents, and how to put such leaves back."""
    leaves, structure = jax.tree.flatten(data)
    rates = {
        at: rate
        for at, rate in enumerate(jax.tree.leaves(tangents))
        if not isinstance(rate, SymbolicZero)
    }

    def rebuild(varied: list[Array]) -> _Data:
        new = dict(zip(rates, varied, strict=True))
        return jax.tree.unflatten(structure, (new.get(at, leaf) for at, leaf in enumerate(leaves)))

    return [leaves[at] for at in rates], list(rates.values()), rebuild


def _solved(
    layout: Layout,
    hessian: Callable[[Vector], Vector],
    b: Vector,
    free: Vector | None,
    success: Array,
) -> Vector:
    """H⁻¹b, or NaN unless the solve converged and H is positive definite."""
    dtype, eps = layout.scalar_dtype(), min(layout.eps, float(jnp.finfo(jnp.float32).eps))

    def solve(matrix: Callable[[Vector], Vector], b: Vector) -> Vector:
        # b itself may miss the null space of a singular matrix. A random vector does not.
        sides = [
            jnp.stack(p) for p in zip(b, vectors.masked(free, vectors.scatter(b)), strict=True)
        ]
        both, trusted = jax.vmap(lambda side: linear_solve.solve(matrix, side, eps, dtype))(sides)
        # A zero stays zero, so that a lane whose derivative nobody uses spoils no other.
        sound = (success & jnp.all(trusted)) | (vectors.largest(b, dtype) == 0)
        return [jnp.where(sound, block[0], jnp.nan) for block in both]

    return lax.custom_linear_solve(hessian, b, solve, symmetric=True)


def _spoiled_unless(sound: Array, rate: Array) -> Array:
    """NaN for any rate but zero, in forward and in reverse mode."""
    return lax.custom_linear_solve(
        lambda v: v, rate, lambda _, v: jnp.where(sound | (v == 0), v, jnp.nan), symmetric=True
    )
