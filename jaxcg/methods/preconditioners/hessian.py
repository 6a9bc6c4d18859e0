"""A preconditioner built from Hessian-vector products, and rebuilt when that pays."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.curvature import band, cholesky, dense, low_rank, ordering
from jaxcg.curvature.products import Curvature
from jaxcg.jax_support.batching import when
from jaxcg.jax_support.pytrees import pytree, static
from jaxcg.methods.preconditioners.identity import BUDGET, Identity, Secant
from jaxcg.numerics.scalars import choose, count, where
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector

FORMS = (None, "band", "dense", "low-rank")
UNBUILT, BAND, DENSE, LOW_RANK = range(4)

# Derived from what a build holds at once: square matrices, arrays of the band's width, sketches.
_MATRICES, _BANDS, _SKETCHES = 3, 12, 5
# Tuned on the stiff jobs. Narrower blocks make too long a chain, and more rank costs every step.
LEAST_BLOCK, _USUAL_BLOCK, _MOST_RANK = 16, 32, 200


class Plan(NamedTuple):
    """The forms that a solve has room for: the band's widest half-width, and any other."""

    block: int = 0
    dense: bool = False
    rank: int = 0

    @property
    def products(self) -> int:
        """The most that a build takes, but for a dense form's."""
        return (self.block > 0) * (4 * self.block + 2 * band.MOST_BORDER + 8) + self.rank


class Factors(NamedTuple):
    """The state.

    Attributes:
        hessian_form: Which of the factors is in use, as an index into `FORMS`.
        age, cost: Iterations since the build, and the products that it took.
        shift: What it had to add to the unit diagonal.
        bypassed: Whether a search has failed with a fresh factor.
        scale: The variables' sizes, if the factors are those of the Hessian scaled by them.
    """

    hessian_form: Array
    age: Array
    cost: Array
    shift: Array
    bypassed: Array
    scale: Array
    band: band.Band | None
    general: Any


def widest_block(space: Space) -> int:
    size = space.layout.real_size
    return min(BUDGET // (_BANDS * size * space.dtype.itemsize), size // 8)


def general_plan(space: Space) -> Plan:
    """Room for a Hessian that is not a band."""
    size, room = space.layout.real_size, BUDGET // space.dtype.itemsize
    if _MATRICES * size**2 <= room:
        return Plan(dense=True)
    return Plan(rank=max(min(room // (_SKETCHES * size), _MOST_RANK, size // 2), 1))


def blind_plan(space: Space, row_lengths: Iterable[int] = ()) -> Plan:
    """Room for any form, from the shapes alone. A stencil on a grid spans two rows of it.

    Args:
        row_lengths: Those of the grids that the objective makes of a flat vector.
    """
    rows = [length for length in row_lengths if length < widest_block(space)]
    stride = max([ordering.stride(space.layout), *rows])
    block = min(max(_USUAL_BLOCK, 2 * stride + 2), widest_block(space))
    worthwhile = space.layout.real_size > 4 * LEAST_BLOCK
    return general_plan(space)._replace(block=block * worthwhile)


def negligible(space: Space) -> float:
    """The share of a column's largest entry below which a band may leave an entry out.

    Where there is no room for a dense factor, a rough band is the best that there is.
    """
    return 100 * space.eps if general_plan(space).dense else 1e-4


@pytree
class Hessian(Identity):
    plan: Plan = static()

    @property
    def takes_products(self) -> bool:
        return True

    def init(self, x: Vector) -> Factors:
        block, is_dense, rank = self.plan
        size, zero = self.space.layout.real_size, self.space.scalar(0)

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, zero.dtype)

        banded = band.Band(*[zeros(-(-size // block), block, block)] * 2) if block else None
        general: Any = cholesky.Dense(zeros(size, size)) if is_dense else None
        general = low_rank.LowRank(zeros(rank, size), zeros(rank), zero) if rank else general
        counts = count(UNBUILT), count(0), count(0)
        return Factors(*counts, zero, jnp.asarray(False), zeros(size) + 1, banded, general)

    def update(self, state: Factors, secant: Secant, x: Vector) -> Factors:
        return state._replace(age=state.age + count(secant.usable))

    def reset(self, state: Factors, wanted: Array) -> Factors:
        """A factor that has aged is rebuilt. Only a fresh one gives way to steepest descent."""
        cost = where(wanted & (state.age > 0), 0, state.cost)
        return state._replace(cost=cost, bypassed=wanted & (state.age == 0))

    def wants_products(self, state: Factors, affordable: Array) -> Array:
        """Rebuilding once the steps have cost as much wastes at most half of the work."""
        most = self.plan.products + self.plan.dense * self.space.layout.real_size
        return (state.age >= state.cost) & (affordable > where(state.cost > 0, state.cost, most))

    def rebuilt(
        self, state: Factors, curvature: Curvature, free: Vector | None
    ) -> tuple[Factors, Array]:
        space, plan, like = self.space, self.plan, curvature.sizes
        scale = self._flat(curvature.scales)
        movable = scale != 0 if free is None else self._flat(free) > 0

        def product(v: Array) -> Array:
            # A Hessian that is not finite shows nothing.
            found = scale * self._flat(
                curvature.product(ordering.blocks(space.layout, scale * v, like))
            )
            return where(jnp.isfinite(found), found, 0)

        def each(rows: Array) -> Array:
            return dense.each(lambda v: [product(*v)], [scale], rows, curvature.batch)

        def general() -> tuple[Any, Array]:
            if plan.dense:
                hessian = each(jnp.eye(len(scale), dtype=scale.dtype))
                return cholesky.dense(hessian, movable, state.shift)
            sketch = where(movable[None], low_rank.sketch(plan.rank, scale), 0)
            products = where(movable[None], each(sketch), 0)
            return low_rank.factored(sketch, products), state.shift

        new, banded, cost = state._replace(scale=scale, age=count(0)), jnp.asarray(False), count(0)
        if state.band is not None:
            blank = band.Measured(*state.band, banded, cost)
            hopeful, measure = (
                state.hessian_form <= BAND,
                lambda: band.measure(product, scale, plan.block, negligible(space)),
            )
            found = choose(hopeful, when(hopeful, measure, blank), blank)
            banded, cost = found.fits | (state.general is None), found.products
            factors, shift = when(
                banded,
                lambda: band.factored(found, movable, state.shift),
                (state.band, state.shift),
            )
            new = new._replace(band=factors, shift=shift, hessian_form=count(BAND))
        if state.general is not None:
            other, shift = when(~banded, general, (state.general, state.shift))
            form, shift = choose(
                banded,
                (new.hessian_form, new.shift),
                (count(DENSE if plan.dense else LOW_RANK), shift),
            )
            new, cost = (
                new._replace(general=other, hessian_form=form, shift=shift),
                cost + count(~banded) * (plan.rank or len(scale)),
            )
        return new._replace(cost=jnp.maximum(cost, 2)), cost

    def apply(self, state: Factors, v: Vector, x: Vector) -> Vector:
        u = state.scale * self._flat(v)
        general = cholesky.apply if self.plan.dense else low_rank.apply
        if state.band is None or state.general is None:
            solved = general(state.general, u) if state.band is None else band.apply(state.band, u)
        else:
            banded, factors = state.hessian_form == BAND, state.band
            by_band = when(banded, lambda: band.apply(factors, u), u)
            solved = where(banded, by_band, when(~banded, lambda: general(state.general, u), u))
        new = ordering.blocks(self.space.layout, state.scale * solved, v)
        usable = (state.cost > 0) & ~state.bypassed & jnp.isfinite(self.space.largest(new))
        return choose(usable, new, v)

    def initial_step(self, state: Factors, unit: Array, blind: Array, onward: Array) -> Array:
        return super().initial_step(state, unit, where(state.bypassed, blind, unit), onward)

    def _flat(self, v: Vector) -> Array:
        return ordering.flat(self.space.layout, v, self.space.dtype)
