"""A diagonal preconditioner for large problems, which stays the identity unless it is needed.

Learning a diagonal from every step, as `quasi_newton.Diagonal` does, takes more passes over memory
than a cheap objective does. This one is instead measured at a few iterations of a long solve. It is
the symmetric scaling of Ruiz (2001), with the norms of the rows estimated from random vectors z as
by Bradley and Murray (2011), "Matrix-free approximate equilibration". For the Hessian H and the
diagonal matrix S of the variables' scales, each round takes

    ρᵢ = mean |(S H S z)ᵢ| / mean |zᵢ|,    Sᵢᵢ ← Sᵢᵢ / √ρᵢ,

where the means are over the z. If H is diagonal, one round makes S² nearly its inverse.

A rough scale is enough, and the problems are large, so two choices save memory. S and the sums are
stored in bfloat16. The products with H are finite differences, which need no more memory than a
trial of the line search, whereas autodiff would need twice as much.

A `Vector` is a list of real arrays, called blocks.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.jax_compat import pytree
from jaxcg.jax_compat.control_flow import while_loop
from jaxcg.objectives.hvp import HessianOperator
from jaxcg.preconditioners.base import AbstractPreconditioner, CurvaturePair
from jaxcg.vectors import Vector
from jaxcg.vectors.scalars import as_int32, clip, safe_divide, tree_where, where

T = TypeVar("T")

# The Hessian is measured at this iteration, which is a power of two, and at each doubling of it.
# Most solves of `python -m benchmarks.race` and `scaling` end sooner.
_FIRST_MEASUREMENT = 128
# With this many vectors, the estimates of a million equal norms are within a factor of about ten.
_NUM_PROBES = 16
_MEAN_PROBE_MAGNITUDE = 0.75  # That of the entries of `vectors.pseudo_random_like`.
# A probe moves no variable by more than this fraction of its typical size. So long a step averages
# out the curvature at a smoothed kink, as in total variation, which does not last.
_RELATIVE_PROBE_LENGTH = 0.3
# Rows whose norms are within this factor are left as they are. CG then needs only about its square
# root times as many iterations, and the noise of the estimates would take back much of the gain.
_MAX_SPREAD = 200
# Where variables of unlike scales are coupled, a round only halves the logarithm of the spread.
_MAX_ROUNDS = 4
# The step -S² g may move a variable by at most this multiple of the largest |x|.
_MAX_RELATIVE_STEP = 10
# The square of a scale, and of its inverse, must be safe to multiply and to sum in float32.
_MAX_SCALE = 2.0**50


class EquilibrationState(NamedTuple):
    """The scales, and when to measure them next.

    Attributes:
        scales: The diagonal of S, in bfloat16. It is all ones until a round changes it.
        is_scaled: Whether any round has changed S.
        has_changed: Whether the last round changed S.
        num_rounds: The number of rounds so far in the measurement that is due.
        is_bypassed: Whether the identity stands in for S, as it does for one direction after a
            failed line search.
        due_nit: The iteration at which to measure next.
    """

    scales: Vector
    is_scaled: Array
    has_changed: Array
    num_rounds: Array
    is_bypassed: Array
    due_nit: Array

    def resumed_at(self, nit: Array, was_scaled: Array) -> "EquilibrationState":
        """Returns this new state with the schedule of a solve that has done `nit` iterations.

        A saved state has no room for S. So a solve that had changed S measures it again at once.
        """
        next_power_of_two = 1 << (32 - lax.clz(jnp.maximum(nit, _FIRST_MEASUREMENT) - 1))
        return self._replace(due_nit=where(was_scaled, next_power_of_two // 2, next_power_of_two))


@pytree
class Equilibration(AbstractPreconditioner):
    """P = S², where S is a diagonal for which the rows of S H S have similar norms."""

    @property
    def needs_hessian(self) -> bool:
        return True

    def init(self, x: Vector) -> EquilibrationState:
        return EquilibrationState(
            scales=_compress(vectors.full_like(x, 1)),
            is_scaled=jnp.asarray(False),
            has_changed=jnp.asarray(False),
            num_rounds=as_int32(0),
            is_bypassed=jnp.asarray(False),
            due_nit=as_int32(_FIRST_MEASUREMENT),
        )

    def update(
        self, state: EquilibrationState, pair: CurvaturePair, x: Vector
    ) -> EquilibrationState:
        return state

    def reset(self, state: EquilibrationState, should_reset: Array) -> EquilibrationState:
        return state._replace(is_bypassed=should_reset)

    def apply(self, state: EquilibrationState, v: Vector, x: Vector) -> Vector:
        scales = _expand(_keep_in_loop(state.scales, state.is_bypassed), like=v)
        scales = [where(state.is_bypassed, 1, block) for block in scales]
        return vectors.multiply(scales, vectors.multiply(scales, v))

    def initial_step(
        self,
        state: EquilibrationState,
        grad_scale: Array,
        fallback_step: Array,
        step_from_previous: Array,
    ) -> Array:
        """With no earlier line search to go by, tries the full step -S² g if S was measured."""
        is_inverse_hessian = state.is_scaled & ~state.is_bypassed
        fallback_step = where(is_inverse_hessian, self.natural_step(grad_scale), fallback_step)
        return super().initial_step(state, grad_scale, fallback_step, step_from_previous)

    def wants_refactor(self, state: EquilibrationState, nit: Array, hvps_left: Array) -> Array:
        return (nit >= state.due_nit) & (hvps_left > _NUM_PROBES)

    def was_changed_by_refactor(self, state: EquilibrationState) -> Array:
        return state.has_changed

    def refactor(
        self, state: EquilibrationState, hessian: HessianOperator, inactive: Vector | None
    ) -> tuple[EquilibrationState, Array]:
        """Runs one round. If that changes S, the measurement stays due, so another follows."""
        space = self.space
        point = hessian.point
        norms = _estimate_row_norms(hessian, state.scales)
        scales = _expand(state.scales, like=norms)

        # Where f is nearly linear in a variable, as in the tail of a robust loss, the inverse of
        # its curvature would give a step that is far too long.
        inverse_radius = safe_divide(1 / _MAX_RELATIVE_STEP, space.max_norm(point.x))
        free_gradient = vectors.mask(inactive, point.gradient)
        step = vectors.multiply(scales, vectors.multiply(scales, free_gradient))
        floors = vectors.scale(inverse_radius, step)
        norms = [jnp.maximum(n, jnp.abs(floor)) for n, floor in zip(norms, floors, strict=True)]

        # A row that is zero or not finite says nothing of its variable, which gets the least scale.
        norms = [where(jnp.isfinite(block), block, 0) for block in norms]
        largest = space.max_norm(norms)
        inverse_norms = [safe_divide(1, where(block > 0, block, largest)) for block in norms]
        is_badly_scaled = largest * space.max_norm(inverse_norms) > _MAX_SPREAD

        rescaled = vectors.multiply(scales, list(map(jnp.sqrt, inverse_norms)))
        rescaled = [clip(block, 1 / _MAX_SCALE, _MAX_SCALE) for block in rescaled]
        is_last_round = ~is_badly_scaled | (state.num_rounds + 1 == _MAX_ROUNDS)
        new_state = state._replace(
            scales=_compress(tree_where(is_badly_scaled, rescaled, scales)),
            is_scaled=state.is_scaled | is_badly_scaled,
            has_changed=is_badly_scaled,
            num_rounds=where(is_last_round, 0, state.num_rounds + 1),
            due_nit=where(is_last_round, 2 * state.due_nit, state.due_nit),
        )
        # Each probe takes one gradient, and the caller counts in products of `hessian`.
        return new_state, as_int32(_NUM_PROBES // hessian.evals_per_hvp)


class _ProbeSums(NamedTuple):
    """The sums of |S H S z| over the first `num_probes` random vectors z, in bfloat16."""

    sums: Vector
    num_probes: Array


def _estimate_row_norms(hessian: HessianOperator, compressed_scales: Vector) -> Vector:
    """Returns ρ, which is about the 2-norm of each row of S H S."""
    geometry = hessian.geometry
    x = hessian.point.x
    gradient = hessian.point.gradient

    relative_scales = map(jnp.divide, _expand(compressed_scales, like=gradient), hessian.sizes)
    max_relative_scale = geometry.space.max_norm(list(relative_scales))
    step = _RELATIVE_PROBE_LENGTH / max_relative_scale

    # The step along S z might move a stiff variable by less than its rounding error. Its entry of
    # S z is then lengthened, and that of the product is shortened by the same factor.
    min_relative_scale = geometry.space.eps**0.5 * max_relative_scale

    def add_probe(state: _ProbeSums) -> _ProbeSums:
        stored, floor = _keep_in_loop((compressed_scales, min_relative_scale), state.num_probes)
        scales = _expand(stored, like=gradient)
        lengths = list(map(jnp.maximum, scales, vectors.scale(floor, hessian.sizes)))
        probe = vectors.multiply(lengths, vectors.pseudo_random_like(gradient, state.num_probes))

        # A bound may cut the step short, which halves the estimate for a variable that lies on it.
        change = vectors.subtract(hessian.gradient(geometry.retract(x, step, probe)), gradient)
        blocks = zip(vectors.scale(1 / step, change), scales, lengths, strict=True)
        magnitudes = [jnp.abs(scale * hvp) * (scale / length) for hvp, scale, length in blocks]
        sums = vectors.add(_expand(state.sums, like=gradient), magnitudes)
        return _ProbeSums(sums=_compress(sums), num_probes=state.num_probes + 1)

    final_state = while_loop(
        lambda state: state.num_probes < _NUM_PROBES,
        add_probe,
        _ProbeSums(sums=vectors.full_like(compressed_scales, 0), num_probes=as_int32(0)),
        like=hessian.point,
    )
    sums = _expand(final_state.sums, like=gradient)
    return [block / (_NUM_PROBES * _MEAN_PROBE_MAGNITUDE) for block in sums]


def _compress(v: Vector) -> Vector:
    return [block.astype(jnp.bfloat16) for block in v]


def _expand(v: Vector, like: Vector) -> Vector:
    return [block.astype(other.dtype) for block, other in zip(v, like, strict=True)]


def _keep_in_loop(constants: T, loop_variable: Array) -> T:
    """Returns a loop's constants, which now seem to depend on one of its variables.

    XLA would otherwise compute whole vectors from them before the loop, and hold those throughout.
    """
    return lax.optimization_barrier((constants, loop_variable))[0]
