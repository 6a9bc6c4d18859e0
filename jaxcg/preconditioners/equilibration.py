"""A diagonal preconditioner for large problems, which stays the identity unless it is needed.

Learning a diagonal from every step, as `quasi_newton.Diagonal` does, takes more passes over memory
than a cheap objective does. This one is instead measured at a few iterations of a long solve, by
Hessian-vector products (HVPs) with random vectors. It is the symmetric scaling of Ruiz (2001), with
the norms of the rows estimated as by Bradley and Murray (2011), "Matrix-free approximate
equilibration". For the Hessian H and random vectors z, each round takes

    ρᵢ = Σ |(√D H √D z)ᵢ| / Σ |zᵢ|,    Dᵢ ← Dᵢ / ρᵢ,

where the sums are over the z. If H is diagonal, one round makes D its inverse.

A `Vector` is a list of real arrays, called blocks.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.jax_compat import pytree
from jaxcg.jax_compat.control_flow import while_loop
from jaxcg.objectives.hvp import HessianOperator
from jaxcg.preconditioners.base import AbstractPreconditioner, CurvaturePair
from jaxcg.vectors import Vector
from jaxcg.vectors.scalars import as_int32, clip, safe_divide, tree_where, where

# The Hessian is measured at this iteration, which is a power of two, and at each doubling of it.
# Most solves of `python -m benchmarks.race` and `scaling` end sooner.
_FIRST_MEASUREMENT = 128
# With this many vectors, the estimates of a million equal norms are within a factor of about ten.
_NUM_PROBES = 16
# Rows whose norms are within this factor are left as they are. CG then needs only about its square
# root times as many iterations, and the noise of the estimates would take back much of the gain.
_MAX_SPREAD = 200
# Where variables of unlike scales are coupled, a round only halves the logarithm of the spread.
_MAX_ROUNDS = 4
# The step -D g may move a variable by at most this multiple of the largest |x|.
_MAX_RELATIVE_STEP = 10


class EquilibrationState(NamedTuple):
    """The diagonal, and when to measure it next.

    Attributes:
        diagonal: D, which is all ones until a measurement shows badly scaled variables.
        is_scaled: Whether D has ever been changed.
        has_changed: Whether the last measurement changed D.
        is_bypassed: Whether the identity stands in for D, as it does for one direction after a
            failed line search.
        due_nit: The iteration at which to measure next.
    """

    diagonal: Vector
    is_scaled: Array
    has_changed: Array
    is_bypassed: Array
    due_nit: Array

    def resumed_at(self, nit: Array, was_scaled: Array) -> "EquilibrationState":
        """Returns this new state with the schedule of a solve that has done `nit` iterations.

        A saved state has no room for D. So a solve that had changed D measures it again at once.
        """
        next_power_of_two = 1 << (32 - lax.clz(jnp.maximum(nit, _FIRST_MEASUREMENT) - 1))
        return self._replace(due_nit=where(was_scaled, next_power_of_two // 2, next_power_of_two))


class _RoundState(NamedTuple):
    """The state between two rounds of a measurement.

    Attributes:
        diagonal: D so far.
        num_rounds: The number of rounds so far.
        num_updates: How many of them changed D. The first that does not is the last.
    """

    diagonal: Vector
    num_rounds: Array
    num_updates: Array


@pytree
class Equilibration(AbstractPreconditioner):
    """P = D, a diagonal for which the rows of √D H √D have similar norms."""

    @property
    def needs_hessian(self) -> bool:
        return True

    def init(self, x: Vector) -> EquilibrationState:
        return EquilibrationState(
            diagonal=vectors.full_like(x, 1),
            is_scaled=jnp.asarray(False),
            has_changed=jnp.asarray(False),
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
        return vectors.multiply([where(state.is_bypassed, 1, d) for d in state.diagonal], v)

    def initial_step(
        self,
        state: EquilibrationState,
        grad_scale: Array,
        fallback_step: Array,
        step_from_previous: Array,
    ) -> Array:
        """With no earlier line search to go by, tries the full step -D g if D was measured."""
        is_inverse_hessian = state.is_scaled & ~state.is_bypassed
        fallback_step = where(is_inverse_hessian, self.natural_step(grad_scale), fallback_step)
        return super().initial_step(state, grad_scale, fallback_step, step_from_previous)

    def wants_refactor(self, state: EquilibrationState, nit: Array, hvps_left: Array) -> Array:
        return (nit >= state.due_nit) & (hvps_left > _MAX_ROUNDS * _NUM_PROBES + 1)

    def was_changed_by_refactor(self, state: EquilibrationState) -> Array:
        return state.has_changed

    def refactor(
        self, state: EquilibrationState, hessian: HessianOperator, inactive: Vector | None
    ) -> tuple[EquilibrationState, Array]:
        """Rescales the variables until the rows of the Hessian have similar norms."""
        num_extra_evals = 0
        if hessian.exact_hvp is None:
            # A finite difference needs the gradient at x, and the solver's may be interpolated.
            gradient = hessian.gradient(hessian.point.x)
            hessian = hessian._replace(point=hessian.point._replace(gradient=gradient))
            num_extra_evals = 1

        final_state = while_loop(
            lambda s: (s.num_updates == s.num_rounds) & (s.num_rounds < _MAX_ROUNDS),
            functools.partial(self._run_round, hessian),
            _RoundState(diagonal=state.diagonal, num_rounds=as_int32(0), num_updates=as_int32(0)),
            hessian.point,  # This only tells the loop how its state is sharded.
        )

        has_changed = final_state.num_updates > 0
        new_state = state._replace(
            diagonal=final_state.diagonal,
            is_scaled=state.is_scaled | has_changed,
            has_changed=has_changed,
            due_nit=2 * state.due_nit,
        )
        return new_state, _NUM_PROBES * final_state.num_rounds + num_extra_evals

    def _run_round(self, hessian: HessianOperator, state: _RoundState) -> _RoundState:
        """Divides D by the norms of the rows of √D H √D, unless those are similar already."""
        space = self.space
        point = hessian.point
        norms = _estimate_row_norms(hessian, state.diagonal)

        # Where f is nearly linear in a variable, as in the tail of a robust loss, the inverse of
        # its curvature would give a step that is far too long.
        inverse_radius = safe_divide(1 / _MAX_RELATIVE_STEP, space.max_norm(point.x))
        floors = vectors.scale(inverse_radius, vectors.multiply(state.diagonal, point.gradient))
        norms = [jnp.maximum(n, jnp.abs(floor)) for n, floor in zip(norms, floors, strict=True)]

        # A row that is zero or not finite says nothing of its variable, which gets the least scale.
        norms = [where(jnp.isfinite(block), block, 0) for block in norms]
        largest = space.max_norm(norms)
        inverse_norms = [safe_divide(1, where(block > 0, block, largest)) for block in norms]
        is_badly_scaled = largest * space.max_norm(inverse_norms) > _MAX_SPREAD

        rescaled = list(map(_clip_to_safe_range, vectors.multiply(state.diagonal, inverse_norms)))
        return _RoundState(
            diagonal=tree_where(is_badly_scaled, rescaled, state.diagonal),
            num_rounds=state.num_rounds + 1,
            num_updates=state.num_updates + as_int32(is_badly_scaled),
        )


class _ProbeSums(NamedTuple):
    """The sums of |H √D z| and of |z| over the first `num_probes` random vectors z."""

    products: Vector
    probes: Vector
    num_probes: Array


def _estimate_row_norms(hessian: HessianOperator, diagonal: Vector) -> Vector:
    """Returns ρ, which is about the 2-norm of each row of √D H √D."""

    def add_magnitudes(total: Vector, v: Vector) -> Vector:
        return vectors.add(total, list(map(jnp.abs, v)))

    def add_probe(sums: _ProbeSums) -> _ProbeSums:
        probe = vectors.pseudo_random_like(diagonal, sums.num_probes)
        product = hessian.hvp(vectors.multiply(list(map(jnp.sqrt, diagonal)), probe))
        return _ProbeSums(
            products=add_magnitudes(sums.products, product),
            probes=add_magnitudes(sums.probes, probe),
            num_probes=sums.num_probes + 1,
        )

    zeros = vectors.full_like(diagonal, 0)
    sums = while_loop(
        lambda sums: sums.num_probes < _NUM_PROBES,
        add_probe,
        _ProbeSums(products=zeros, probes=zeros, num_probes=as_int32(0)),
        hessian.point,
    )
    blocks = zip(diagonal, sums.products, sums.probes, strict=True)
    return [jnp.sqrt(d) * products / probes for d, products, probes in blocks]


def _clip_to_safe_range(block: Array) -> Array:
    """Keeps each entry far enough from underflow and overflow to be multiplied and summed."""
    info = jnp.finfo(block.dtype)
    return clip(block, info.tiny / info.eps, info.max * info.eps)
