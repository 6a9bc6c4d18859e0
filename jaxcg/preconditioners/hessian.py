"""A preconditioner that factors the Hessian, which it measures by Hessian-vector products (HVPs).

The factor has one of three forms, whose linear algebra is in `jaxcg.linalg`:

- a *band*, which takes a number of HVPs proportional to its width, and is tried first;
- a *dense* Cholesky factor, which takes one HVP for each of the n variables;
- a *low-rank* Nyström approximation, if a dense factor would not fit in memory.

The last two are the *fallback*, for a Hessian that proves not to be a band. A compiled solve needs
its shapes in advance, so a `HessianPlan` says which forms to reserve memory for.

A `Vector` is a list of real arrays. The factors act on flat arrays in *band order*, an order of the
variables in which the Hessian is most likely to be a narrow band. A *lane* is one solve of a
`vmap`. `cond_if_any(needed, compute, otherwise)` runs `compute` in all lanes if any lane needs it,
so the other lanes must not use the result. H is the Hessian itself, and not its inverse.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.jax_compat import pytree, static
from jaxcg.jax_compat.control_flow import cond_if_any
from jaxcg.linalg.banded import (
    MAX_BORDER,
    BandedMatrix,
    BandFactor,
    apply_band,
    band_order_stride,
    factor_band,
    from_band_order,
    measure_band,
    to_band_order,
)
from jaxcg.linalg.dense_factors import (
    CholeskyFactor,
    NystromFactor,
    apply_dense,
    apply_low_rank,
    factor_dense,
    factor_low_rank,
    make_sketch,
)
from jaxcg.objectives.hvp import HessianOperator
from jaxcg.preconditioners.base import (
    MAX_PRECONDITIONER_BYTES,
    AbstractPreconditioner,
    CurvaturePair,
)
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import as_int32, tree_where, where

HESSIAN_FORMS = (None, "band", "dense", "low-rank")
"""The name that a result gives to each form. The four constants below are indices into this."""
UNBUILT, BAND, DENSE, LOW_RANK = range(4)

# These three were tuned with `python -m benchmarks.stiff`.
MIN_BLOCK_SIZE = 16
"""The smallest block worth using. Smaller ones make the chain of block operations too long."""
_DEFAULT_BLOCK_SIZE = 32
_MAX_RANK = 200  # A higher rank makes every iteration cost more.

# The number of large arrays that are alive at once while each form is built.
_NUM_BAND_ARRAYS = 12  # Of shape (n, block_size).
_NUM_DENSE_ARRAYS = 3  # Of shape (n, n).
_NUM_LOW_RANK_ARRAYS = 5  # Of shape (rank, n).


class HessianPlan(NamedTuple):
    """The forms for which a solve reserves memory: a band, one fallback, or both.

    Attributes:
        block_size: The largest half-bandwidth, or 0 for no band. The band is stored as a block
            tridiagonal matrix, with square blocks of this size.
        dense: Whether the fallback is a dense factor.
        rank: The rank of a low-rank fallback, or 0 for none. It must be 0 if `dense` is set.
    """

    block_size: int = 0
    dense: bool = False
    rank: int = 0

    @property
    def max_hvps(self) -> int:
        """The most HVPs that building the factor takes, apart from the n of a dense factor."""
        # A variable that is coupled beyond the band would corrupt the measurement. So up to
        # `MAX_BORDER` of them get an HVP each. One more HVP tests whether the band is complete.
        num_diagonals = 2 * self.block_size + 1
        hvps_per_attempt = num_diagonals + MAX_BORDER + 1

        # Four columns suggest a width. If that attempt fails its test, the widest band is tried.
        max_band_hvps = 4 + 2 * hvps_per_attempt
        return (max_band_hvps if self.block_size > 0 else 0) + self.rank


class HessianPreconditionerState(NamedTuple):
    """The factors, and the counts that decide when to rebuild them.

    Attributes:
        hessian_form: The form in use: `UNBUILT`, `BAND`, `DENSE` or `LOW_RANK`.
        age: The number of usable steps since the factor was built.
        build_cost: The number of HVPs that building it took, but at least 2. Zero means that there
            is no valid factor.
        shift: The last factorisation added this multiple of its matrix's diagonal, to make the
            matrix positive definite. The next search for a shift starts from a fraction of it.
        is_bypassed: Whether the identity stands in for the factor, for one direction.
        scale: The diagonal of D, in band order. The factors are those of D H D, for the Hessian H.
        band: The banded factor, or `None` if the plan has no band.
        fallback: A `CholeskyFactor`, a `NystromFactor`, or `None` if the plan has neither.
    """

    hessian_form: Array
    age: Array
    build_cost: Array
    shift: Array
    is_bypassed: Array
    scale: Array
    band: BandFactor | None
    fallback: Any


@pytree
class HessianPreconditioner(AbstractPreconditioner):
    """P = D (D H D)⁻¹ D, from a factor of the scaled Hessian D H D at a recent iterate.

    D cancels from an exact factor, and is there to make H easier to measure. Its diagonal is
    `hessian.scales`: all ones for exact HVPs, and the variables' typical magnitudes for finite
    differences, which are most accurate in those units.

    Attributes:
        plan: The forms that the factor may take.
    """

    plan: HessianPlan = static()

    @property
    def needs_hessian(self) -> bool:
        return True

    def init(self, x: Vector) -> HessianPreconditionerState:
        """Reserves the plan's factors, filled with zeros. P is the identity until `refactor`."""
        plan = self.plan
        size = self.space.layout.real_size
        zero = self.space.scalar(0)
        zeros = functools.partial(jnp.zeros, dtype=zero.dtype)

        band = None
        if plan.block_size:
            num_blocks = (size + plan.block_size - 1) // plan.block_size
            blocks = zeros((num_blocks, plan.block_size, plan.block_size))
            band = BandFactor(inverse_diagonal_blocks=blocks, couplings=blocks)

        fallback: Any = None
        if plan.rank:
            fallback = NystromFactor(zeros((plan.rank, size)), zeros(plan.rank), zero)
        elif plan.dense:
            fallback = CholeskyFactor(zeros((size, size)))

        return HessianPreconditionerState(
            hessian_form=as_int32(UNBUILT),
            age=as_int32(0),
            build_cost=as_int32(0),
            shift=zero,
            is_bypassed=jnp.asarray(False),
            scale=zeros(size) + 1,
            band=band,
            fallback=fallback,
        )

    def update(
        self, state: HessianPreconditionerState, pair: CurvaturePair, x: Vector
    ) -> HessianPreconditionerState:
        """Counts a step, if its pair is usable. The factor learns nothing from the pair itself."""
        return state._replace(age=state.age + as_int32(pair.is_usable))

    def reset(
        self, state: HessianPreconditionerState, should_reset: Array
    ) -> HessianPreconditionerState:
        """Responds to a failed line search if `should_reset`, and otherwise ends any bypass.

        A factor from an earlier iterate is marked as invalid, so that it is rebuilt. Rebuilding a
        factor from this iterate would not help, so it is bypassed to try steepest descent.
        """
        is_outdated = should_reset & (state.age > 0)
        return state._replace(
            build_cost=where(is_outdated, 0, state.build_cost),
            is_bypassed=should_reset & (state.age == 0),
        )

    def apply(self, state: HessianPreconditionerState, v: Vector, x: Vector) -> Vector:
        """Returns P v, or v if the factor is invalid, is bypassed or gives no finite result."""
        solution = self._solve(state, state.scale * self._flatten(v))
        product = from_band_order(self.space.layout, state.scale * solution, v)

        is_valid = state.build_cost > 0
        is_usable = is_valid & ~state.is_bypassed & jnp.isfinite(self.space.max_norm(product))
        return tree_where(is_usable, product, v)

    def initial_step(
        self,
        state: HessianPreconditionerState,
        grad_scale: Array,
        fallback_step: Array,
        step_from_previous: Array,
    ) -> Array:
        """With no earlier line search to go by, tries the full step -P g, unless P is bypassed.

        The solver divides gradients by `grad_scale`, a power of two near their size, so its
        direction is -P (g / grad_scale). This P knows nothing of that divisor, so the full step is
        α = `grad_scale`, which `natural_step` returns. For an exact factor it is the Newton step.
        """
        fallback_step = where(state.is_bypassed, fallback_step, self.natural_step(grad_scale))
        return super().initial_step(state, grad_scale, fallback_step, step_from_previous)

    def wants_refactor(
        self, state: HessianPreconditionerState, nit: Array, hvps_left: Array
    ) -> Array:
        """Returns whether to rebuild the factor, with `hvps_left` in the solve's budget.

        A rebuild is due once the iterations since the last have cost as much as it did, counting
        one HVP for each. So these rebuilds take about half of the evaluations at most. That counts
        neither the linear algebra, nor the rebuilds that `reset` forces.
        """
        is_due = state.age >= state.build_cost

        worst_cost = self.plan.max_hvps + (self.space.layout.real_size if self.plan.dense else 0)
        expected_cost = where(state.build_cost > 0, state.build_cost, worst_cost)
        return is_due & (hvps_left > expected_cost)

    def refactor(
        self, state: HessianPreconditionerState, hessian: HessianOperator, inactive: Vector | None
    ) -> tuple[HessianPreconditionerState, Array]:
        """Factors the Hessian as a band if it is one, and otherwise in the fallback form.

        `inactive` marks the variables whose *bounds* are inactive: 1 if free, and 0 if held at a
        bound, in which case its couplings are left out. Returns the new state and the HVP count.
        """
        scale = self._flatten(hessian.scales)
        can_move = self._free_mask(inactive, scale)
        state = state._replace(scale=scale, age=as_int32(0))

        new_state = state
        uses_band = jnp.asarray(False)
        num_hvps = as_int32(0)
        if state.band is not None:
            new_state, uses_band, num_hvps = self._try_band(state, hessian, can_move)

        if state.fallback is not None:
            fallback, fallback_shift = cond_if_any(
                ~uses_band,
                lambda: self._factor_fallback(state, hessian, can_move),
                (state.fallback, state.shift),
            )
            fallback_form = as_int32(DENSE if self.plan.dense else LOW_RANK)
            new_state = new_state._replace(
                fallback=fallback,
                hessian_form=where(uses_band, new_state.hessian_form, fallback_form),
                shift=tree_where(uses_band, new_state.shift, fallback_shift),
            )
            fallback_cost = len(scale) if self.plan.dense else self.plan.rank
            num_hvps = num_hvps + as_int32(~uses_band) * fallback_cost

        # The floor makes even the cheapest factor last for two iterations.
        return new_state._replace(build_cost=jnp.maximum(num_hvps, 2)), num_hvps

    def _try_band(
        self, state: HessianPreconditionerState, hessian: HessianOperator, can_move: Array
    ) -> tuple[HessianPreconditionerState, Array, Array]:
        """Measures the band of the Hessian, and factors it if it is to be used.

        Returns:
            The state with the banded factor, whether to use that, and the number of HVPs taken.
        """
        assert state.band is not None
        hvp = functools.partial(self._scaled_hvp, hessian, state.scale)

        # A Hessian that has once needed the fallback is not measured as a band again.
        may_be_banded = state.hessian_form <= BAND  # That is, `UNBUILT` or `BAND`.
        placeholder = BandedMatrix(
            diagonal=state.band.inverse_diagonal_blocks,  # Only the shapes of these two matter.
            below=state.band.couplings,
            is_complete=jnp.asarray(False),
            num_matvecs=as_int32(0),
        )
        measured = cond_if_any(
            may_be_banded,
            lambda: measure_band(hvp, state.scale, self.plan.block_size, band_rtol(self.space)),
            placeholder,
        )
        matrix = tree_where(may_be_banded, measured, placeholder)

        # With no fallback, even a band that misses some of the Hessian must serve.
        uses_band = matrix.is_complete | (state.fallback is None)
        band, shift = cond_if_any(
            uses_band, lambda: factor_band(matrix, can_move, state.shift), (state.band, state.shift)
        )
        new_state = state._replace(band=band, shift=shift, hessian_form=as_int32(BAND))
        return new_state, uses_band, matrix.num_matvecs

    def _factor_fallback(
        self, state: HessianPreconditionerState, hessian: HessianOperator, can_move: Array
    ) -> tuple[Any, Array]:
        """Returns the dense or the low-rank factor, and the shift of the diagonal to remember."""
        scale = state.scale

        def hvp(v: Vector) -> Vector:
            return [self._scaled_hvp(hessian, scale, v[0])]

        def hvp_of_each_row(rows: Array) -> Array:
            return stacks.matvec_rows(hvp, like=[scale], rows=rows, batch=hessian.batch_size)

        if self.plan.dense:
            matrix = hvp_of_each_row(jnp.eye(len(scale), dtype=scale.dtype))
            return factor_dense(matrix, can_move, state.shift)

        # The Nyström approximation is built from the products with a few random vectors.
        random_rows = where(can_move[None], make_sketch(self.plan.rank, scale), 0)
        products = where(can_move[None], hvp_of_each_row(random_rows), 0)
        return factor_low_rank(random_rows, products), state.shift

    def _scaled_hvp(self, hessian: HessianOperator, scale: Array, v: Array) -> Array:
        """Returns D H D v in band order. A non-finite entry says nothing, and becomes 0."""
        template = hessian.sizes  # Only its shapes and dtypes are used, which are those of x.
        direction = from_band_order(self.space.layout, scale * v, like=template)
        product = scale * self._flatten(hessian.hvp(direction))
        return where(jnp.isfinite(product), product, 0)

    def _solve(self, state: HessianPreconditionerState, v: Array) -> Array:
        """Approximates (D H D)⁻¹ v in band order, by whichever factor is in use."""
        band = state.band
        apply_fallback = apply_dense if self.plan.dense else apply_low_rank
        if band is None:
            return apply_fallback(state.fallback, v)
        if state.fallback is None:
            return apply_band(band, v)

        uses_band = state.hessian_form == BAND
        by_band = cond_if_any(uses_band, lambda: apply_band(band, v), v)
        by_fallback = cond_if_any(~uses_band, lambda: apply_fallback(state.fallback, v), v)
        return where(uses_band, by_band, by_fallback)

    def _free_mask(self, inactive: Vector | None, scale: Array) -> Array:
        """Returns whether each variable is free to move, in band order."""
        if inactive is None:
            return scale != 0  # All true, since the scales are positive.
        return self._flatten(inactive) > 0

    def _flatten(self, v: Vector) -> Array:
        """Returns a vector as one flat array in band order."""
        return to_band_order(self.space.layout, v, self.space.dtype)


def plan_from_shapes(space: Space, row_lengths: Iterable[int] = ()) -> HessianPlan:
    """Returns a plan with a band and a fallback, chosen from the shapes of the variables alone.

    Args:
        space: The shapes and the precision of the variables.
        row_lengths: The row length of each grid into which the objective reshapes a flat array.
    """
    max_block_size = largest_block_size(space)

    # A grid's row length is the distance, in band order, between neighbours in adjacent rows.
    # `band_order_stride` gives it for the variables' own shapes. A reshaped grid is ignored
    # unless its rows are shorter than the largest block.
    usable_row_lengths = [length for length in row_lengths if length < max_block_size]
    row_length = max([band_order_stride(space.layout), *usable_row_lengths])

    # On a grid, a stencil may couple variables that are two rows and two columns apart.
    stencil_half_width = 2 * row_length + 2
    block_size = min(max(_DEFAULT_BLOCK_SIZE, stencil_half_width), max_block_size)

    # A problem of only a few blocks is as cheap to factor densely.
    is_band_worthwhile = space.layout.real_size > 4 * MIN_BLOCK_SIZE
    return plan_without_band(space)._replace(block_size=block_size if is_band_worthwhile else 0)


def plan_without_band(space: Space) -> HessianPlan:
    """Returns a plan with only a fallback: dense if that fits in memory, and otherwise low-rank."""
    size = space.layout.real_size
    max_entries = MAX_PRECONDITIONER_BYTES // space.dtype.itemsize
    if _NUM_DENSE_ARRAYS * size**2 <= max_entries:
        return HessianPlan(dense=True)

    rank_that_fits = max_entries // (_NUM_LOW_RANK_ARRAYS * size)
    rank = min(rank_that_fits, _MAX_RANK, size // 2)
    return HessianPlan(rank=max(rank, 1))


def largest_block_size(space: Space) -> int:
    """Returns the largest half-bandwidth to plan for.

    The band must fit in memory. It must also be narrow, at most n / 8 on each side of the diagonal,
    since a wider one saves little over a dense factor.
    """
    size = space.layout.real_size
    bytes_per_diagonal = _NUM_BAND_ARRAYS * size * space.dtype.itemsize
    return min(MAX_PRECONDITIONER_BYTES // bytes_per_diagonal, size // 8)


def band_rtol(space: Space) -> float:
    """Returns the fraction of a column's largest entry below which a band may leave an entry out.

    If a dense factor fits in memory, only rounding error may be left out. Otherwise the fallback
    is only of low rank, so a rough band is preferred to it, and the tolerance is empirical.
    """
    return 100 * space.eps if plan_without_band(space).dense else 1e-4
