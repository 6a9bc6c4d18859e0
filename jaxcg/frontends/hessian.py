"""Second derivatives of the objective, in whichever mode of differentiation it allows."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcg.numerics import vectors
from jaxcg.numerics.dense import Matrix
from jaxcg.numerics.layout import Layout
from jaxcg.numerics.vectors import Vector
from jaxcg.objectives.linear_composite import Objective

T = TypeVar("T")


def at(objective: Objective, layout: Layout, x: Vector, free: Vector | None) -> Matrix:
    """The product with the Hessian at x, on the `free` variables."""

    def gradient(x: Vector) -> Vector:
        return layout.gradient_blocks(objective.value_and_grad(layout.tree(x))[1])

    def forward(v: Vector) -> tuple[Vector]:
        narrowed = [block.astype(like.dtype) for block, like in zip(v, x, strict=True)]
        return (jax.jvp(gradient, (x,), (narrowed,))[1],)

    product: Callable[[Vector], tuple[Vector, ...]]
    try:
        # Reverse mode alone passes through a `custom_vjp`, and forward mode a `while_loop`.
        slope, product = jax.vjp(gradient, x)
        jax.eval_shape(lambda: product(slope))
    except ValueError as error:
        if not needs_forward_mode(error):
            raise
        product = forward
    return lambda v: vectors.masked(free, vectors.widened(product(vectors.masked(free, v))[0]))


def needs_forward_mode(error: ValueError) -> bool:
    return "Reverse-mode differentiation does not work" in str(error)


def nonzero(tangents: Any) -> dict[int, Array]:
    """The tangents that are not known to be zero, by the position of their leaf."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {position: rate for position, rate in leaves if not isinstance(rate, SymbolicZero)}


def varied(
    tree: T, rates: dict[int, Array]
) -> tuple[dict[int, Array], Callable[[dict[int, Array]], T]]:
    """The leaves that have a tangent, and how to put such leaves back."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(new: dict[int, Array]) -> T:
        return jax.tree.unflatten(structure, (new.get(i, leaf) for i, leaf in enumerate(leaves)))

    return {position: leaves[position] for position in rates}, rebuild


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not any(
            sign in str(error) for sign in ("do not support JVP", "cannot be differentiated")
        ):
            raise
        raise ValueError(
            "Derivatives of a solution and standard errors need the objective's second "
            "derivatives, but its value or gradient comes from a callback that JAX cannot "
            "differentiate. Write it with jax.numpy, or give the callbacks of both the value and "
            "the gradient a jax.custom_jvp."
        ) from error
