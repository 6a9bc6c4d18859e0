"""Solvers for the Newton system H s = -g of the optimality check.

The check (`check.py`) accepts x as a minimum only if the predicted decrease, g·H⁻¹g / 2, is within
the noise of the objective's values. Most of that decrease can lie along the directions of least
curvature, so these solvers must resolve those as far as the precision allows, and must say if they
stop short. H may be singular or indefinite. Each solver therefore also returns a ray of zero or
negative curvature if it meets one, and the check evaluates the objective along it.

`solve_newton_system` uses linear CG, a dense eigendecomposition, or one and then the other.
It moves only the *free* variables, whose mask is `system.inactive`. With bounds, `active_set.py`
chooses them.

The solvers work on f / `system.value_scale`, whose size is about 1, and `system.noise` is in those
units. `system.hessian` is that of the unscaled f. So is `system.difference_curvature`, the s·Hs
that sets the step s of a finite difference. Costs are counted in gradients, and a Hessian-vector
product by autodiff counts as one.

A `Vector` is a list of real arrays, called blocks. `vectors.mask(keep, v)` zeroes the entries of v
outside `keep`, or none if `keep` is `None`. The last argument of our `while_loop` only tells it how
the state is sharded.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.convergence.collinearity import describe_conditioning
from jaxcg.convergence.newton_system import (
    NEGATIVE_CURVATURE_MULTIPLE,
    NOISE_MULTIPLE,
    NULL_DECREASE_MULTIPLE,
    Conditioning,
    NewtonSolverKind,
    NewtonSystem,
    QuadraticModel,
)
from jaxcg.jax_compat.control_flow import cond_sequential, while_loop
from jaxcg.linalg.cg import LinearCGState, linear_cg
from jaxcg.linalg.eigenbasis import (
    EigenBasis,
    init_basis,
    null_curvature_threshold,
    project_onto_basis,
    refine_basis,
)
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.scalars import as_int32, safe_sqrt, tree_where, where
from jaxcg.vectors.stacks import matmul

# Up to this many variables, the dense solver costs no more than linear CG. It was tuned with
# `python -m benchmarks.race`.
ALWAYS_DENSE_SIZE = 32
# A float32 matrix with this many rows takes 4 MiB, and the dense solver holds a few of them.
MAX_DENSE_SIZE = 1024

# CG stops at negative curvature once the decrease is this many times the noise, which is far more
# than a minimum may have.
_CLEAR_DECREASE_MULTIPLE = 100
# CG starts from a random s with s·Hs = this × rtol × noise, well above its tolerance, rtol × noise.
# The iterations that it takes to remove s again let a direction of negative curvature grow.
_RANDOM_START_FACTOR = 1e4
# "Nearby" means within this fraction, 3%, of each variable's size. A slope that gains 100 times the
# noise over the whole size is taken for rounding error. Nearby it gains 3 times, which is
# negligible even after a decrease as large as the noise.
_NEARBY_FRACTION = (NOISE_MULTIPLE - 1) / NULL_DECREASE_MULTIPLE
# Each pass of the dense solver resolves several more digits of the least curvature. A fifth pass
# would add none.
_MAX_DENSE_PASSES = 4


def choose_newton_solver(size: int, may_form_hessian: bool) -> NewtonSolverKind:
    """Chooses the solver for a problem with `size` real variables.

    Args:
        size: The number of real variables.
        may_form_hessian: Whether a dense Hessian is allowed above `ALWAYS_DENSE_SIZE` variables.
            It is not if x is sharded, for example.
    """
    if size <= ALWAYS_DENSE_SIZE:
        return NewtonSolverKind.DENSE
    if may_form_hessian and size <= MAX_DENSE_SIZE:
        return NewtonSolverKind.CG_THEN_DENSE
    return NewtonSolverKind.CG


def solve_newton_system(system: NewtonSystem, max_evals: Array) -> QuadraticModel:
    """Solves for the free variables by `system.solver_kind`, within `max_evals` gradients."""
    if system.solver_kind is NewtonSolverKind.DENSE:
        return _solve_dense(system, max_evals)
    if system.solver_kind is NewtonSolverKind.CG:
        return _solve_by_cg(system, jnp.minimum(max_evals, system.max_cg_iters))

    # CG gets n products, which is the cost of one dense Hessian. If autodiff gives a product that
    # is not finite, falling back on finite differences is left to the dense solver.
    size = system.space.layout.real_size
    cg_system = system._replace(hessian=system.hessian._replace(use_difference_fallback=False))
    cg_model = _solve_by_cg(cg_system, jnp.minimum(max_evals, size))

    # Outside `jit`, the caller reruns the check with the dense solver if CG fails. That spares most
    # minimisations the time to compile it.
    if system.solver_kind is NewtonSolverKind.CG_DEFERRING_DENSE:
        return cg_model

    # Under `vmap`, the problems take turns, so that only one dense Hessian is in memory. A batch
    # that is sharded over devices runs together instead, and unwanted results are discarded.
    can_afford_dense = max_evals > cg_model.num_evals + size
    return cond_sequential(
        ~cg_model.is_solved & can_afford_dense,
        lambda: _solve_dense_after_cg(system, cg_model, max_evals),
        cg_model._replace(conditioning=Conditioning.unknown(system)),
    )


def _solve_by_cg(system: NewtonSystem, max_evals: Array) -> QuadraticModel:
    """Solves the system by linear CG, preconditioned by the main solver's approximation of H⁻¹.

    CG starts from a small random step. From zero it would explore only the Krylov space of g, and
    at a saddle point that space may hold no negative curvature.

    Rounding error along a null direction can make CG's step, and its decrease, arbitrarily large.
    So CG also bounds the decrease that is possible nearby. A convex model lies above its tangent
    plane at an iterate with residual r. Within dᵢ of that iterate in each variable, this gives

        decrease_bound = (decrease so far) + Σ |rᵢ| dᵢ,    dᵢ = _NEARBY_FRACTION × sizeᵢ

    CG keeps the least such bound over its iterates. If `system.may_stop_early`, it also leaves the
    system unsolved once that bound shows the step to be good enough (see `_has_small_decrease`).
    """
    space = system.space
    noise = system.noise
    free = system.inactive
    hessian = system.hessian.linearize()

    # With H scaled to a unit diagonal, a residual r leaves a decrease of at most |r|² / 2λ, where λ
    # is the least eigenvalue. For that to be noise even at λ = eps, |r|² ≤ 2 eps noise. But CG has
    # only underestimates of the diagonal, which can inflate its |r|² about n times. So the
    # tolerance is loosened, though only by √n, to err on the strict side.
    rtol = 2 * system.eps * space.layout.real_size**0.5

    def scaled_hvp(v: Vector, num_evals: Array) -> tuple[Vector, Array]:
        hvp, cost = hessian.robust_hvp(v, system.difference_curvature, max_evals - num_evals)
        return vectors.mask(free, vectors.scale(1 / system.value_scale, hvp)), cost

    has_converged = functools.partial(_has_cg_converged, rtol, noise, hessian.exact_hvp is not None)

    def cond_fun(state: LinearCGState) -> Array:
        # Negative curvature with a large decrease already shows that x is no minimum.
        is_indefinite = state.min_curvature < 0
        disproves_minimum = is_indefinite & (state.decrease > _CLEAR_DECREASE_MULTIPLE * noise)
        if system.may_stop_early is not None:
            disproves_minimum |= system.may_stop_early & _has_small_decrease(noise, state)
        can_afford_product = state.num_evals + hessian.evals_per_hvp <= max_evals
        return ~has_converged(state) & ~disproves_minimum & can_afford_product

    # Each entry has a random sign, and between half and all of its variable's size. These sizes are
    # at least a tenth of the mean |x|, unlike `system.variable_sizes`, so no variable is left out.
    # The seed is 0. Were it a constant, XLA would hold the vector throughout the whole solve.
    factors = vectors.pseudo_random_like(system.variable_sizes, seed=jnp.minimum(max_evals, 0))
    random_direction = vectors.multiply(hessian.sizes_along(factors), factors)
    final_state = linear_cg(
        space.dtype,
        scaled_hvp,
        lambda v: vectors.mask(free, system.preconditioner(v)),
        b=[-block for block in system.gradient],
        start=vectors.mask(free, random_direction),
        energy=_RANDOM_START_FACTOR * rtol * noise,  # The s·Hs of the first step, s, along `start`.
        bound_radius=_NEARBY_FRACTION,
        cond_fun=cond_fun,
        sizes=hessian.sizes_along,
    )

    is_finite = jnp.isfinite(space.max_norm(final_state.x) + final_state.decrease)
    step = tree_where(is_finite, final_state.x, vectors.full_like(final_state.x, 0))
    step_decrease = where(is_finite, final_state.decrease, 0 * noise)
    return QuadraticModel.from_step(
        step,
        step_decrease,
        min_curvature_ray=_min_curvature_ray_from_cg(system, final_state),
        # The bound ignores any decrease further away, but the check still tries the whole step.
        predicted_decrease=jnp.minimum(step_decrease, final_state.decrease_bound),
        is_solved=has_converged(final_state) & is_finite,
        num_evals=final_state.num_evals,
    )


def _has_cg_converged(rtol: float, noise: Array, has_autodiff: bool, state: LinearCGState) -> Array:
    """Returns whether further iterations of CG could add nothing that matters to the decrease."""
    # Once the decrease exceeds the noise, the remainder need only be small beside that decrease.
    # A looser test would leave negative curvature fewer iterations in which to show itself.
    is_residual_small = state.scaled_residual_sq <= rtol * jnp.maximum(noise, state.decrease)

    # Along redundant parameters, the curvature is rounding error of either sign, and the residual
    # never becomes small. CG may then stop if no decrease is possible nearby (see `_solve_by_cg`).
    # A true saddle point can pass this test too, and the probe along its ray then exposes it.
    may_be_singular = state.min_curvature <= 0
    is_flat_nearby = state.decrease_bound <= NOISE_MULTIPLE * noise
    # Without autodiff, an inaccurate finite difference may be all that made a curvature negative.
    only_rounding_remains = may_be_singular & is_flat_nearby & has_autodiff

    return only_rounding_remains | is_residual_small


def _has_small_decrease(noise: Array, state: LinearCGState) -> Array:
    """Returns whether x just fails to be a minimum, and CG has most of the decrease nearby.

    The verdict is then certain, and the next check must solve a new system whatever CG does here.
    Going on can even spoil the step. If f is constant along a curve, as under rotations of a basis,
    then away from a minimum the model has a slope along the tangent but almost no curvature. CG's
    residual never drops below that slope, and its step grows without limit along the tangent.

    A large decrease is different. The solve is then slow, and gains from an accurate Newton step.
    """
    nearby_decrease = jnp.minimum(state.decrease, state.decrease_bound)
    return (
        (nearby_decrease > NOISE_MULTIPLE * noise)
        & (state.decrease <= _CLEAR_DECREASE_MULTIPLE * noise)
        & (state.decrease_bound <= 2 * state.decrease)
    )


def _min_curvature_ray_from_cg(system: NewtonSystem, state: LinearCGState) -> Vector:
    """Returns the ray to probe after CG, which is zero if every curvature was positive."""
    # CG has normalised this direction p so that |p·Hp| = 1.
    length = safe_sqrt(NEGATIVE_CURVATURE_MULTIPLE * system.noise)
    negative_curvature_ray = vectors.scale(
        where(state.min_curvature < 0, length, 0), state.min_curvature_direction
    )

    # CG records a curvature that is not finite as zero. It stops at a zero, as on a plateau, with
    # no direction to offer. Parameters that diverged onto a plateau did so roughly along x itself.
    outward_ray = vectors.mask(system.inactive, vectors.upcast(system.hessian.point.x))
    return tree_where(state.min_curvature == 0, outward_ray, negative_curvature_ray)


def _solve_dense_after_cg(
    system: NewtonSystem, cg_model: QuadraticModel, max_evals: Array
) -> QuadraticModel:
    """Runs the dense solver, and reduces its model to one direction, to match CG's in shape."""
    # If CG succeeded, only a sharded `vmap` gets here, and it discards the result. Spend nothing.
    evals_left = where(cg_model.is_solved, 0, max_evals - cg_model.num_evals)
    dense_model = _solve_dense(system, evals_left)
    return QuadraticModel.from_step(
        dense_model.newton_step(),
        dense_model.predicted_decrease,
        min_curvature_ray=dense_model.min_curvature_ray,
        predicted_decrease=dense_model.predicted_decrease,
        is_solved=dense_model.is_solved,
        num_evals=cg_model.num_evals + dense_model.num_evals,
        conditioning=dense_model.conditioning,
    )


def _solve_dense(system: NewtonSystem, max_evals: Array) -> QuadraticModel:
    """Solves the system in a basis that diagonalises H.

    The basis is a matrix R for which R H Rᵀ is diagonal, with the least curvature first. Its rows
    have unit length in the variables `x * basis.scales`, in which H has a unit diagonal. So the
    curvatures can be compared with a fixed threshold, whatever the units of x.

    Negative eigenvalues are replaced by their magnitudes (Nocedal and Wright, section 3.4).
    """
    dtype = system.space.dtype
    gradient = stacks.ravel(system.gradient).astype(dtype)
    free = None if system.inactive is None else stacks.ravel(system.inactive)[None]

    refinement = _refine_until_resolved(system, gradient, free, max_evals)
    basis = refinement.basis

    null_curvature = null_curvature_threshold(system.eps)
    is_null = jnp.abs(basis.curvatures) <= null_curvature
    scaled_x = stacks.ravel(system.hessian.point.x).astype(dtype) * basis.scales
    radius = 1 + jnp.max(jnp.abs(scaled_x))

    # Along a null direction the Newton step is unbounded. If the slope is only rounding error, as
    # for a redundant parameter, it is dropped. Otherwise the direction gets a curvature that limits
    # the step to `radius`, the size of x.
    measured_slopes = matmul(basis.rows, gradient)
    is_slope_rounding = jnp.abs(measured_slopes) * radius <= NULL_DECREASE_MULTIPLE * system.noise
    slopes = where(is_null & is_slope_rounding, 0, measured_slopes)
    curvatures = where(
        is_null, jnp.abs(slopes) / radius + null_curvature, jnp.abs(basis.curvatures)
    )

    # The ray to probe is the direction of most negative curvature, if there is one.
    has_negative_curvature = basis.curvatures[0] < -null_curvature
    is_first_row = lax.iota(jnp.int32, len(slopes)) == 0
    lengths = safe_sqrt(NEGATIVE_CURVATURE_MULTIPLE * system.noise / curvatures)
    negative_coefficients = where(is_first_row, lengths, 0)

    # Otherwise it is the projection of x onto the null directions: if the parameters are diverging,
    # x points roughly the way they are going. A null direction with no component gets 1 instead.
    # The component along a row is (row * scales)·(x * scales), in the scaled variables.
    x_components = matmul(basis.rows, scaled_x * basis.scales)
    null_coefficients = where(is_null, where(x_components == 0, 1, x_components), 0)
    ray_coefficients = where(has_negative_curvature, negative_coefficients, null_coefficients)

    directions = basis.rows if free is None else where(free, basis.rows, 0)
    ray = matmul(ray_coefficients, directions)
    return QuadraticModel(
        directions=stacks.unravel_rows_like(system.variable_sizes, directions),
        slopes=slopes,
        curvatures=curvatures,
        min_curvature_ray=stacks.unravel_like(system.variable_sizes, ray),
        predicted_decrease=jnp.sum(slopes * (slopes / curvatures)) / 2,
        # The last permitted pass counts as a solution, even with a curvature unresolved. An earlier
        # end for lack of evaluations does not.
        is_solved=refinement.is_finite & ~refinement.needs_another_pass,
        num_evals=refinement.num_evals,
        conditioning=describe_conditioning(system, basis, directions, measured_slopes, radius),
    )


class _RefinementState(NamedTuple):
    """The state between two passes of the dense solver.

    Attributes:
        basis: The basis R so far, with its curvatures.
        is_resolved: Whether every curvature is either accurate or too small to tell from zero.
        is_finite: Whether the last pass measured the whole matrix, and found it finite.
        num_evals: The gradients that all the passes have cost.
    """

    basis: EigenBasis
    is_resolved: Array
    is_finite: Array
    num_evals: Array

    @property
    def needs_another_pass(self) -> Array:
        return ~self.is_resolved & (self.basis.num_passes < _MAX_DENSE_PASSES)


def _refine_until_resolved(
    system: NewtonSystem, gradient: Array, free: Array | None, max_evals: Array
) -> _RefinementState:
    """Refines the basis until its curvatures are resolved, or the passes or evaluations run out.

    A Hessian that is formed along the coordinates loses its small eigenvalues to rounding error.
    Products along approximate eigenvectors recover them, so each pass measures H in the basis that
    the last one found. Negative and zero curvatures are results like any other, and a few digits of
    each are enough.

    Args:
        system: The system to solve.
        gradient: `system.gradient` as an array of shape `(n,)`.
        free: `system.inactive` as an array of shape `(1, n)`, or `None` without bounds.
        max_evals: The number of gradients that the passes may cost.
    """
    size = len(gradient)

    # The first basis is the coordinate directions. Each has the geometric mean of its variable's
    # size and the largest size, so that products stay in range whichever is the true scale.
    root_sizes = jnp.sqrt(stacks.ravel(system.variable_sizes).astype(system.space.dtype))
    lengths = root_sizes * jnp.max(root_sizes)

    init_state = _RefinementState(
        basis=init_basis(lengths),
        is_resolved=jnp.asarray(False),
        is_finite=jnp.asarray(False),
        num_evals=as_int32(0),
    )
    return while_loop(
        lambda state: state.needs_another_pass & (state.num_evals + size <= max_evals),
        functools.partial(_run_dense_pass, system, gradient, free, lengths, max_evals),
        init_state,
        system.hessian.point,
    )


def _run_dense_pass(
    system: NewtonSystem,
    gradient: Array,
    free: Array | None,
    lengths: Array,
    max_evals: Array,
    state: _RefinementState,
) -> _RefinementState:
    """Measures R H Rᵀ with n Hessian-vector products, and rotates R to its eigenvectors.

    `lengths` is the diagonal of the first R. `_refine_until_resolved` describes the rest.
    """
    hessian = system.hessian
    eps = system.eps
    rows = state.basis.rows

    free_rows = rows if free is None else where(free, rows, 0)
    evals_left = max_evals - state.num_evals
    hvps, cost = hessian.robust_hvp_rows(free_rows, system.difference_curvature, evals_left)
    hvps = hvps / system.value_scale
    if free is not None:
        # A fixed variable gets an artificial curvature, 1 / length², to keep the rows independent.
        hvps = where(free, hvps, rows / lengths[None] / lengths[None])

    matrix = project_onto_basis(hvps, rows)
    is_finite = jnp.isfinite(jnp.sum(jnp.abs(matrix)))
    if hessian.exact_hvp is None:
        # A difference that could not be afforded is zero, and would pass for a null direction.
        is_finite &= cost + hessian.evals_per_hvp <= evals_left

    # The first pass sets `basis.scales` to √Hᵢᵢ, but to no less than |gᵢ|, so that a variable with
    # no curvature still gets a scale. The units agree because f is scaled to about 1: gᵢ² is the
    # curvature at which a Newton step in that variable would decrease f by half of its size.
    # `matrix` is in the basis R, so g is converted too. In the first pass, R g = lengths * g.
    slopes_along_rows = jnp.abs(gradient * lengths)
    basis = refine_basis(state.basis, where(is_finite, matrix, 0), eps, min_root=slopes_along_rows)

    # An exact product costs 1, so any further cost is that of a fallback on finite differences.
    had_no_fallback = cost == len(gradient)
    used_autodiff = had_no_fallback & (hessian.exact_hvp is not None)

    # Each curvature is a sum whose terms may cancel, and `uncancelled_curvatures` is the size of
    # those terms. Cancellation may take half of the digits of an exact product. A finite difference
    # has far fewer correct digits, and may lose only an eighth, which is an empirical share.
    min_fraction = where(used_autodiff, system.space.scalar(eps ** (1 / 2)), eps ** (1 / 8))
    magnitudes = jnp.abs(basis.curvatures)
    is_accurate = magnitudes >= min_fraction * basis.uncancelled_curvatures

    # The first pass cannot tell a small curvature from zero.
    is_null = (basis.num_passes > 1) & (magnitudes <= null_curvature_threshold(eps))
    return _RefinementState(
        basis=basis,
        is_resolved=jnp.all(is_accurate | is_null),
        is_finite=is_finite,
        num_evals=state.num_evals + cost,
    )
