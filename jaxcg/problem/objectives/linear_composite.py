"""An objective split into a costly affine map and a cheap loss, which alone a search needs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.jax_support.pytrees import pytree
from jaxcg.jax_support.speculation import when_or_always
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, where
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector
from jaxcg.problem.geometry.euclidean import Point
from jaxcg.problem.objectives.plain import Line, Plain, zeros_from

# Derived: recomputing A x this often, to undo its drift, adds 1% to the products.
_REFRESH_EVERY = 50


@pytree
class LinearComposite:
    """`loss(linear(x), x)`, with the methods of `Plain`. It uses A(x + a d) = A x + a A d."""

    linear: Callable[[Any], Any]
    loss: Callable[[Any, Any], tuple[Array, Any]]

    def value_and_grad(self, x: Any) -> tuple[tuple[Array, Any], Any]:
        return jax.value_and_grad(lambda x: self.loss(self.linear(x), x), has_aux=True)(x)

    def blanks(self, space: Space, x: Vector) -> tuple[Any, Any]:
        def outputs(x: Vector) -> tuple[Any, Any]:
            image = self.linear(space.layout.tree(x))
            return self.loss(image, space.layout.tree(x))[1], image

        return zeros_from(outputs, x)

    def along(self, line: Line) -> Line:
        """Apply the map to a new direction, and afresh to any point outside a search."""
        space, origin, tree = line.space, line.origin, line.space.layout.tree

        def new_rate() -> Any:
            # The derivative drops any offset.
            return jax.jvp(self.linear, (tree(origin.x),), (tree(line.direction),))[1]

        def new_image() -> Any:
            return self.linear(tree(line.point(where(line.searching, 0, line.step))))

        drifted = line.opening & (line.nit % _REFRESH_EVERY == _REFRESH_EVERY - 1)
        start = _renewed(drifted | (line.running & ~line.searching), new_image, line.image)
        rate = _renewed(line.opening, new_rate, line.image_rate)

        def loss(step: Array) -> tuple[Array, Array, Any]:
            def carried(start: Array, rate: Array) -> Array:
                return where(line.searching, start + step.astype(rate.dtype) * rate, start)

            image = jax.tree.map(carried, start, rate)
            differentiated = jax.value_and_grad(self.loss, (0, 1), has_aux=True)
            (value, aux), (by_image, by_x) = differentiated(image, tree(line.point(step)))
            value, by_x = value.astype(space.dtype), space.layout.gradient_blocks(by_x)
            pairs = map(jnp.multiply, *map(jax.tree.leaves, (by_image, rate)))
            slope = vectors.total((jnp.sum(pair.real) for pair in pairs), space.dtype)
            return (
                value,
                slope + space.dot(by_x, line.direction),
                (value, aux, image, by_image, by_x),
            )

        image = choose(line.searching, start, line.image)
        return line._replace(image=image, image_rate=rate, loss=loss)

    def evaluate(self, line: Line, step: Array, by_product: Any) -> Point:
        value, aux, image, by_image, by_x = by_product
        x, layout = line.point(step), line.space.layout
        (through_image,) = jax.vjp(self.linear, layout.tree(x))[1](by_image)
        gradient = vectors.add(layout.gradient_blocks(through_image), by_x)
        return Point(x, value, gradient, aux, image, stale=line.searching)


Objective = Plain | LinearComposite


def _renewed(due: Array, compute: Callable[[], Any], known: Any) -> Any:
    return choose(due, when_or_always(due, compute, known), known)
