"""The limited-memory BFGS matrix H, in the compact form of Byrd, Nocedal and Schnabel (1994).

H is what the BFGS updates with the last m pairs make of an initial matrix H0. A *pair* is a step s
and the change y of the gradient over it. The base class scales each pair to s·y = 1, and sets an
unusable one to zero. Where f looks quadratic, `make_conjugate` then subtracts a multiple of the
previous pair, so that the two steps are conjugate, as after an exact line search. It keeps s·y = 1.

Let the rows of S and Y hold the pairs, and let R be the triangular matrix with R_ij = s_i·y_j if
pair i is no newer than pair j. Then H v, where H approximates the *inverse* Hessian, is

    a = R⁻¹ S v
    r = H0 (v - Yᵀ a)
    H v = r + Sᵀ R⁻ᵀ (a - Y r).

The two-loop recursion takes 4m vector operations, each waiting for the last. This form takes four
products with S or Y, so its numbers of kernels and of reductions do not grow with m.

H0 is itself a quasi-Newton preconditioner: a learnt diagonal, or the `ScaledPreconditioner` below.

A `Vector` is a list of real arrays, called blocks. A *stack*, such as S or Y, is a `Vector` whose
blocks each have a leading axis of rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.jax_compat import pytree, static
from jaxcg.objectives.hvp import HessianOperator
from jaxcg.preconditioners.base import AbstractPreconditioner, CurvaturePair
from jaxcg.preconditioners.quasi_newton import AbstractQuasiNewton, QuasiNewtonState, make_conjugate
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.scalars import as_int32, safe_divide, where
from jaxcg.vectors.stacks import matmul


class LBFGSState(NamedTuple):
    """The stored pairs, in a circular buffer of m rows. A row that was never written is zero.

    Attributes:
        steps: The stack S.
        gradient_changes: The stack Y.
        inverse_triangle: R⁻¹, of shape `(m, m)`, with its rows and columns in the buffer's order.
            Zeros in row i and column i remove pair i from H, if S and Y are finite.
        newest: The row of the newest pair.
        initial: H0, in the representation of the preconditioner `LBFGS.initial`.
    """

    steps: Vector
    gradient_changes: Vector
    inverse_triangle: Array
    newest: Array
    initial: Any


@pytree
class LBFGS(AbstractQuasiNewton):
    """The L-BFGS preconditioner. The `matrix` of its state is an `LBFGSState`.

    Attributes:
        initial: The preconditioner that gives H0. It is updated with every pair too.
        memory: The number m of pairs in use.
        saved_rows: The number of rows in a saved state, which is `jaxcg.Method.memory`. This is
            also m, except that `method="auto"` caps m at a fixed number if the objective is cheap.
            The saved shapes ignore that cap, so that they do not depend on the objective.
    """

    initial: AbstractQuasiNewton
    memory: int = static()
    saved_rows: int = static()

    def init_matrix(self, x: Vector) -> LBFGSState:
        empty_stack = stacks.zeros(x, self.memory)
        return LBFGSState(
            steps=empty_stack,
            gradient_changes=empty_stack,
            inverse_triangle=jnp.zeros((self.memory, self.memory), self.space.dtype),
            newest=as_int32(self.memory - 1),  # So the first pair goes into row 0.
            initial=self.initial.init_matrix(x),
        )

    def update_matrix(self, state: QuasiNewtonState, pair: CurvaturePair, x: Vector) -> LBFGSState:
        """Drops the oldest pair, and adds the new one (made conjugate) if it is usable."""
        pairs = state.matrix
        dtype = self.space.dtype

        last_s = stacks.get_row(pairs.steps, pairs.newest)
        last_y = stacks.get_row(pairs.gradient_changes, pairs.newest)
        s, y = make_conjugate((pair.s, pair.y), (last_s, last_y), state.has_curvature_pair, dtype)

        # XLA updates S and Y in place only if nothing reads their old contents later. So the oldest
        # row is overwritten even by a pair that is not usable, and y is read back from the new Y.
        row = where(pairs.newest == self.memory - 1, 0, pairs.newest + 1)
        steps = stacks.set_row(pairs.steps, s, row)
        gradient_changes = stacks.set_row(pairs.gradient_changes, y, row)
        steps_dot_y = stacks.dot_rows(steps, stacks.get_row(gradient_changes, row), dtype)

        return LBFGSState(
            steps=steps,
            gradient_changes=gradient_changes,
            inverse_triangle=_update_inverse_triangle(
                pairs.inverse_triangle, row, steps_dot_y, pair.is_usable
            ),
            newest=where(pair.is_usable, row, pairs.newest),
            initial=self.initial.update_matrix(_state_of_initial(state), pair, x),
        )

    def reset_matrix(self, matrix: LBFGSState, should_reset: Array) -> LBFGSState:
        return matrix._replace(
            inverse_triangle=where(should_reset, 0, matrix.inverse_triangle),
            initial=self.initial.reset_matrix(matrix.initial, should_reset),
        )

    def apply(self, state: QuasiNewtonState, v: Vector, x: Vector) -> Vector:
        """Returns H v, by the three formulas at the top of this file."""
        pairs = state.matrix
        dtype = self.space.dtype

        a = matmul(pairs.inverse_triangle, stacks.dot_rows(pairs.steps, v, dtype))

        remainder = vectors.subtract(v, stacks.combine_rows(a, pairs.gradient_changes))
        r = self.initial.apply(_state_of_initial(state), remainder, x)

        y_dot_r = stacks.dot_rows(pairs.gradient_changes, r, dtype)
        step_weights = matmul(a - y_dot_r, pairs.inverse_triangle)  # wᵀ R⁻¹ is R⁻ᵀ w.
        return vectors.add(r, stacks.combine_rows(step_weights, pairs.steps))

    def initial_step(
        self,
        state: QuasiNewtonState,
        grad_scale: Array,
        fallback_step: Array,
        step_from_previous: Array,
    ) -> Array:
        """Tries the full quasi-Newton step once H has a pair. Until then, H0 chooses the step.

        The solver divides gradients by `grad_scale`, a power of two near their size. H is learnt
        from those scaled gradients, so it absorbs the divisor, and its full step is α = 1. A fixed
        preconditioner, such as H0 before any pair, does not: its full step is α = `grad_scale`.
        """
        no_previous_step = jnp.zeros_like(step_from_previous)  # Zero stands for "no guess".
        step_without_pairs = self.initial.initial_step(
            _state_of_initial(state), grad_scale, fallback_step, no_previous_step
        )
        return where(state.has_curvature_pair, 1, step_without_pairs)

    @property
    def needs_hessian(self) -> bool:
        return self.initial.needs_hessian

    def wants_refactor(self, state: QuasiNewtonState, nit: Array, hvps_left: Array) -> Array:
        return self.initial.wants_refactor(_state_of_initial(state), nit, hvps_left)

    def refactor(
        self, state: QuasiNewtonState, hessian: HessianOperator, inactive: Vector | None
    ) -> tuple[QuasiNewtonState, Array]:
        """Rebuilds H0 from the Hessian, and drops the pairs, whose curvature is older.

        `inactive` is 1 for each variable whose bounds are inactive, so that it is free to move.
        """
        initial, num_hvps = self.initial.refactor(_state_of_initial(state), hessian, inactive)
        pairs = state.matrix._replace(
            inverse_triangle=jnp.zeros_like(state.matrix.inverse_triangle),
            initial=initial.matrix,
        )
        new_state = QuasiNewtonState(has_curvature_pair=initial.has_curvature_pair, matrix=pairs)
        return new_state, num_hvps

    def to_saved(self, state: QuasiNewtonState) -> QuasiNewtonState:
        """Pads the buffer with empty rows, from `memory` to `saved_rows`."""
        num_spare_rows = self.saved_rows - self.memory
        if num_spare_rows == 0:
            return state

        pairs = state.matrix
        padded = pairs._replace(
            steps=stacks.pad_rows(pairs.steps, num_spare_rows),
            gradient_changes=stacks.pad_rows(pairs.gradient_changes, num_spare_rows),
            inverse_triangle=jnp.pad(pairs.inverse_triangle, (0, num_spare_rows)),
        )
        return state._replace(matrix=padded)

    def from_saved(self, state: QuasiNewtonState) -> QuasiNewtonState:
        """Keeps the newest `memory` pairs of a saved buffer.

        The solve that saved it had a cycle of either `saved_rows` rows or, if capped like this one,
        `memory` rows. An empty last row is taken to mean the short cycle.
        """
        if self.saved_rows == self.memory:
            return state

        saved = state.matrix
        is_last_row_in_use = saved.inverse_triangle[-1, -1] != 0
        cycle_length = where(is_last_row_in_use, self.saved_rows, self.memory)

        # The newest pair goes to row `saved.newest % memory`, and row i gets the pair that is
        # ages[i] steps older. Counting back past row 0 of the saved buffer wraps around. With a
        # cycle of 10, memory 3 and newest 1, the ages are (1, 0, 2) and the source rows (0, 1, 9).
        ages = (saved.newest - jnp.arange(self.memory, dtype=jnp.int32)) % self.memory
        unwrapped_rows = saved.newest - ages
        wraps_around = ages > saved.newest
        source_rows = unwrapped_rows + where(wraps_around, cycle_length, 0)

        pairs = LBFGSState(
            steps=[block[source_rows] for block in saved.steps],
            gradient_changes=[block[source_rows] for block in saved.gradient_changes],
            inverse_triangle=saved.inverse_triangle[source_rows][:, source_rows],
            newest=saved.newest % self.memory,
            initial=saved.initial,
        )
        return state._replace(matrix=pairs)

    def user_function(self) -> Callable[[Vector, Vector], Vector] | None:
        """Returns the user's own preconditioner, if H0 has one, for implicit differentiation."""
        return self.initial.user_function()


class ScaledPreconditionerState(NamedTuple):
    """The matrix γ P of a `ScaledPreconditioner`.

    Attributes:
        factor: γ.
        inner: The state of P.
    """

    factor: Array
    inner: Any


@pytree
class ScaledPreconditioner(AbstractQuasiNewton):
    """The initial matrix H0 = γ P, where γ = s·y / (y·Py) matches the curvature of the last pair.

    With P = I, this is the usual choice (Nocedal and Wright, section 7.2).

    Attributes:
        inner: P, which is the identity, the user's preconditioner, or a `HessianPreconditioner`.
    """

    inner: AbstractPreconditioner

    def init_matrix(self, x: Vector) -> ScaledPreconditionerState:
        return ScaledPreconditionerState(factor=self.space.scalar(1), inner=self.inner.init(x))

    def update_matrix(
        self, state: QuasiNewtonState, pair: CurvaturePair, x: Vector
    ) -> ScaledPreconditionerState:
        previous = state.matrix
        inner = self.inner.update(previous.inner, pair, x)
        # After a failed line search, P is bypassed: the identity stands in for it. `reset` with a
        # false flag ends the bypass and changes nothing else, so that γ is measured for P itself.
        inner = self.inner.reset(inner, jnp.asarray(False))

        # `safe_divide` gives 0 for a pair of zeros, and the old γ then stays.
        ypy = self.space.dot(pair.y, self.inner.apply(inner, pair.y, x))
        factor = safe_divide(1, ypy)
        return ScaledPreconditionerState(
            factor=where(factor > 0, factor, previous.factor), inner=inner
        )

    def reset_matrix(
        self, matrix: ScaledPreconditionerState, should_reset: Array
    ) -> ScaledPreconditionerState:
        return ScaledPreconditionerState(
            factor=where(should_reset, 1, matrix.factor),
            inner=self.inner.reset(matrix.inner, should_reset),
        )

    def apply(self, state: QuasiNewtonState, v: Vector, x: Vector) -> Vector:
        return vectors.scale(state.matrix.factor, self.inner.apply(state.matrix.inner, v, x))

    def initial_step(
        self,
        state: QuasiNewtonState,
        grad_scale: Array,
        fallback_step: Array,
        step_from_previous: Array,
    ) -> Array:
        inner = state.matrix.inner
        return self.inner.initial_step(inner, grad_scale, fallback_step, step_from_previous)

    @property
    def needs_hessian(self) -> bool:
        return self.inner.needs_hessian

    def wants_refactor(self, state: QuasiNewtonState, nit: Array, hvps_left: Array) -> Array:
        return self.inner.wants_refactor(state.matrix.inner, nit, hvps_left)

    def refactor(
        self, state: QuasiNewtonState, hessian: HessianOperator, inactive: Vector | None
    ) -> tuple[QuasiNewtonState, Array]:
        """Rebuilds P from the Hessian, and forgets γ, which was measured for the old P."""
        inner, num_hvps = self.inner.refactor(state.matrix.inner, hessian, inactive)
        matrix = ScaledPreconditionerState(factor=self.space.scalar(1), inner=inner)
        return QuasiNewtonState(has_curvature_pair=jnp.asarray(False), matrix=matrix), num_hvps

    def user_function(self) -> Callable[[Vector, Vector], Vector] | None:
        return self.inner.user_function()


def _update_inverse_triangle(
    inverse: Array, row: Array, steps_dot_y: Array, is_usable: Array
) -> Array:
    """Returns R⁻¹ with the oldest pair removed, and with the new pair added if it is usable.

    R is triangular in the order of age. So removing the oldest pair only deletes its row and column
    from R⁻¹. The new pair adds a column (u, 1) to R, where u_i = s_i·y, and so adds (-R⁻¹u, 1) to
    R⁻¹.

    Args:
        inverse: R⁻¹ before the update.
        row: The row of the buffer that held the oldest pair, and holds the new one.
        steps_dot_y: The inner product of each row of S with the new y.
        is_usable: Whether to add the new pair.
    """
    is_new = jnp.arange(len(inverse), dtype=row.dtype) == row
    without_oldest = where(is_new[:, None] | is_new[None, :], 0, inverse)

    # The oldest pair drops out of the product: u is zero at `row`, and the result there is 1.
    u = where(is_new, 0, steps_dot_y)
    new_column = where(is_new, 1, -matmul(inverse, u))
    return where(is_new[None, :] & is_usable, new_column[:, None], without_oldest)


def _state_of_initial(state: QuasiNewtonState) -> QuasiNewtonState:
    """Returns the state of `LBFGS.initial`, which shares `has_curvature_pair` with `LBFGS`."""
    return state._replace(matrix=state.matrix.initial)
