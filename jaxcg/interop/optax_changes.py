"""What an optax loop can change under the solver: the data, and which parameters are frozen."""

from typing import Any

from jax import Array
from jax.tree_util import Partial

from jaxcg.jax_support.batching import when
from jaxcg.jax_support.fingerprint import fingerprint, is_sampled
from jaxcg.numerics.layout import Layout
from jaxcg.numerics.scalars import where
from jaxcg.numerics.vectors import Vector
from jaxcg.problem.objectives.linear_composite import Objective
from jaxcg.problem.objectives.plain import Plain
from jaxcg.stopping.status import Status


class Checksums:
    """The checksum of an objective's data, before an update and after it.

    A running solve evaluates the objective and so sees any change, and a sample only lets it see
    one sooner. A solve that has stopped evaluates nothing, so it reads all the data.
    """

    def __init__(self, objective: Objective, status: Array) -> None:
        self._objective, self._had_stopped = objective, status != Status.RUNNING.value
        self._sample = fingerprint(objective, sampled=True)
        self.before = self._whole_if(self._had_stopped, self._sample)

    def after(self, status: Array) -> Array:
        stopped = status != Status.RUNNING.value
        whole = self._whole_if(stopped & ~self._had_stopped, self.before)
        return where(stopped, whole, self._sample)

    def _whole_if(self, needed: Array, otherwise: Array) -> Array:
        if not is_sampled(self._objective):
            return otherwise
        whole = when(needed, lambda: fingerprint(self._objective, sampled=False), otherwise)
        return where(needed, whole, otherwise)


def holding(layout: Layout, objective: Objective, x: Vector, frozen: Vector) -> Plain:
    """The objective with its `frozen` entries held at `x`. Its aux is the gradient of them all."""

    def held(tree: Any) -> Any:
        return layout.tree(list(map(where, frozen, x, layout.blocks(tree))))

    def value(tree: Any) -> tuple[Array, Any]:
        return objective.value(held(tree))  # type: ignore[union-attr, misc]

    def value_and_grad(tree: Any) -> tuple[tuple[Array, Any], Any]:
        (value, _), gradient = objective.value_and_grad(held(tree))
        whole = layout.gradient_blocks(gradient)
        return (value, whole), layout.gradient_tree(zero_where(frozen, whole))

    return Plain(Partial(value), Partial(value_and_grad))


def zero_where(frozen: Vector, v: Vector) -> Vector:
    return [where(flags, 0, block) for flags, block in zip(frozen, v, strict=True)]
