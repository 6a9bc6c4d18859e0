"""Solves H x = b for a symmetric H that is known by its products, and tests the solution.

A solution is *trusted* if H appears positive semidefinite and the error appears small. Neither test
depends on the units of the variables. `solve_symmetric` first tries one of two methods, which need
H to be positive definite:

- A small H is inverted as WᵀW, by `eigenbasis.refine_inverse_factor`.
- A large H is scaled to D H D by `equilibrate`, and solved by linear conjugate gradients (CG) with
  iterative refinement. That stores only a few vectors.

If that fails, H may be singular. The equations then have solutions only if b has no part in the
null space, and `_solve_semidefinite` looks for one of those.

A `Vector` is a list of real arrays, called blocks. A variable is *free* unless it is held fixed,
and `vectors.mask` sets the fixed entries of a vector to zero. `vary_like` and `while_loop` give a
loop's state the type that `shard_map` requires, which is that of their last argument, and change
no value. `power_of_two` rounds to a nearby power of two, by which scaling is exact.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.jax_compat.control_flow import vary_like, while_loop
from jaxcg.jax_compat.hashing import mix
from jaxcg.jax_compat.jaxprs import max_batch_size
from jaxcg.linalg.backend import backend_of
from jaxcg.linalg.cg import LinearCGState, linear_cg
from jaxcg.linalg.eigenbasis import (
    InverseStatus,
    project_onto_basis,
    refine_inverse_factor,
)
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.scalars import as_int32, power_of_two, safe_divide, tree_where, where
from jaxcg.vectors.stacks import Matvec, matmul

MAX_DENSE_SOLVE_SIZE = 512
"""The most variables for which H is inverted as a dense matrix, which takes 1 MiB in float32."""

# The largest relative error of a trusted solution. It was tuned on singular and nearly singular
# design matrices in float32. Rounding changes the computed inverse of a singular matrix by about
# its own size, and this stays well clear of that.
_TOLERANCE = 0.1
# This is twice the default evaluation budget of the minimisation whose solution is differentiated.
_MAX_CG_MATVECS = 20_000
# One run of CG finds the solution, and two more are chances for a correction to prove small.
_MAX_CG_RUNS = 3

# The next five are for `_solve_semidefinite`. Its curvatures are those of H scaled to entries of
# about 1. Each run of CG divides the norm of the residual by this factor.
_REDUCTION_PER_RUN = 30
# Without rounding, CG ends within one iteration for each variable. After this many it only wanders.
_MAX_ITERATIONS_PER_VARIABLE = 10
# A curvature below this many eps may be the rounding error of a null direction, as in a softmax.
_MIN_CURVATURE_ULPS = 100
# A part of b in the null space counts as rounding error up to this many eps times the norm of b.
_NULL_COMPONENT_ULPS = 100
# A curvature below -eps to this power shows a saddle point. Next to a curved valley of minima, the
# remaining gradient gives the valley's direction a curvature of up to about ±√eps.
_SADDLE_CURVATURE_EXPONENT = 0.4

# An entry of H z is roughly normal for a random z, so this many give a row's norm to about 20%.
_PROBES_PER_SWEEP = 16
# A sweep of `equilibrate` at least halves the logarithm of the imbalance between the rows. So this
# many reduce a factor of 1e38, the range of float32, to a factor of 2.
_MAX_SWEEPS = 7
# Row norms within this factor of 1 count as balanced. Among a million rows, chance alone makes the
# estimates differ from 1 by less than this.
_MAX_IMBALANCE = 8


class SymmetricSystem(NamedTuple):
    """A symmetric matrix H that acts on the free variables.

    Attributes:
        matvec: The product with H. Its result is zero for the fixed variables.
        like: The point at which H is the Hessian. It gives the shapes and dtypes that `matvec`
            takes, and a hint of each variable's size.
        free: A mask of the free variables, or `None` if all are free.
        eps: The relative precision of the products.
        dtype: The precision of scalars and of dense matrices.
    """

    matvec: Matvec
    like: Vector
    free: Vector | None
    eps: float
    dtype: jnp.dtype

    @property
    def flat_free(self) -> Array:
        """The mask of the free variables, as one flat array with the `shard_map` type of `like`."""
        ones_where_free = vectors.mask(self.free, vectors.full_like(self.like, 1))
        return vary_like(stacks.ravel(ones_where_free) > 0, self.like)

    def project_onto(self, rows: Array) -> Array:
        """Returns R H Rᵀ for R = `rows`, with the products in batches that fit in memory."""
        batch_size = max_batch_size(jax.make_jaxpr(self.matvec)(self.like))
        products = stacks.matvec_rows(self.matvec, self.like, rows, batch_size)
        return project_onto_basis(products, rows)


def choose_initial_lengths(x: Array) -> Array:
    """Returns the diagonal of the first W in `refine_inverse_factor`, for a Hessian at a flat x."""
    backend = backend_of(x)

    # An entry that is zero or close to underflow shows no size. The exponent is empirical.
    magnitudes = abs(x)
    shows_size = magnitudes > jnp.finfo(x.dtype).tiny ** 0.75

    # A variable's natural scale may be its magnitude, or may be 1. W starts as a diagonal matrix
    # of the geometric means of the two, so the products stay in range either way.
    return backend.power_of_two(backend.xp.sqrt(backend.where(shows_size, magnitudes, 1)))


def solve_symmetric(
    system: SymmetricSystem, b: Vector, preconditioner: Matvec | None
) -> tuple[Vector, Array]:
    """Solves H x = b for the free variables.

    Args:
        system: The matrix H.
        b: The right-hand side. Its entries for the fixed variables are ignored.
        preconditioner: An approximate product with H⁻¹, or `None`. Only a large system uses it.

    Returns:
        The solution, which is zero for the fixed variables, and whether it is trusted. If H is
        singular, it is the solution of least norm in variables that are scaled to balance H.
    """
    b = vectors.mask(system.free, b)
    if sum(block.size for block in b) > MAX_DENSE_SOLVE_SIZE:
        scale = equilibrate(system.matvec, system.like, system.dtype)
        solution, is_definite = _solve_large_system(system, scale, b, preconditioner)
    else:
        solution, is_definite, scale = _solve_small_system(system, b)

    fallback, is_consistent = _solve_semidefinite(system, scale, b, is_needed=~is_definite)
    return tree_where(is_definite, solution, fallback), is_definite | is_consistent


def _solve_small_system(system: SymmetricSystem, b: Vector) -> tuple[Vector, Array, Vector]:
    """Returns WᵀW b, whether it is trusted, and a diagonal D that gives D H D a unit diagonal."""
    lengths = choose_initial_lengths(stacks.ravel(system.like).astype(system.dtype))
    inverse = refine_inverse_factor(
        system.project_onto, system.flat_free, lengths, system.eps, _TOLERANCE
    )
    w = inverse.directions
    flat_solution = matmul(matmul(w, stacks.ravel(b).astype(system.dtype)), w)
    solution = vectors.mask(system.free, stacks.unravel_like(b, flat_solution))
    scale = stacks.unravel_like(system.like, 1 / inverse.basis.scales)
    return solution, inverse.status == InverseStatus.SOUND, scale


def equilibrate(matvec: Matvec, like: Vector, dtype: jnp.dtype) -> Vector:
    """Returns the diagonal of a matrix D for which the rows of D H D have norms near 1.

    This is the iteration of Ruiz (2001): each *sweep* divides every row and column by the square
    root of the row's norm. Here the norms are estimated from products with random vectors. A row of
    zeros keeps a scale of 1.

    Args:
        matvec: The product with H.
        like: A vector with the shapes and dtypes that `matvec` takes.
        dtype: The precision of scalars.
    """
    zeros = vary_like(vectors.full_like(like, 0), like)

    def should_continue(state: _EquilibrationState) -> Array:
        return state.is_unbalanced & (state.num_sweeps < _MAX_SWEEPS)

    def run_sweep(state: _EquilibrationState) -> _EquilibrationState:
        scaled_matvec = _scale_symmetrically(matvec, state.scale)
        norms = _estimate_row_norms(scaled_matvec, like, zeros, state.num_sweeps)
        imbalance = vectors.max_norm((jnp.maximum(norm, 1 / norm) for norm in norms), dtype)
        return _EquilibrationState(
            scale=vectors.multiply(state.scale, [lax.rsqrt(norm) for norm in norms]),
            is_unbalanced=imbalance > _MAX_IMBALANCE,
            num_sweeps=state.num_sweeps + 1,
        )

    init_state = _EquilibrationState(
        scale=vectors.full_like(like, 1), is_unbalanced=jnp.asarray(True), num_sweeps=as_int32(0)
    )
    return lax.while_loop(should_continue, run_sweep, vary_like(init_state, like)).scale


def random_probe(like: Vector, seed: Array) -> Vector:
    """Returns a pseudo-random vector shaped as `like`, with entries between 1/2 and 1 in magnitude.

    The magnitudes are the same for every seed, and the signs differ from seed to seed.
    """

    def randomise_signs(block: Array) -> Array:
        # Each sign is the top bit of a hash of the entry and the seed, mixed in three rounds.
        bits = lax.bitcast_convert_type(block.astype(jnp.float32), jnp.uint32)
        for salt in (seed, 1, 2):
            bits = mix(bits, salt)
        return where(bits >> 31 == 0, block, -block)

    return [randomise_signs(block) for block in vectors.pseudo_random_like(like)]


def _solve_large_system(
    system: SymmetricSystem, scale: Vector, b: Vector, preconditioner: Matvec | None
) -> tuple[Vector, Array]:
    """Solves (D H D) y = D b by CG, for D = `scale`. Returns x = D y, and whether it is trusted."""
    dtype = system.dtype
    # The eps of half precision would make the tests of the residual too loose to mean anything.
    eps = min(system.eps, float(jnp.finfo(jnp.float32).eps))
    scaled_matvec = _scale_symmetrically(system.matvec, scale)
    rhs, rhs_scale = _normalise(vectors.multiply(scale, b), dtype)

    # CG can meet its tolerance without noticing a small curvature along which b has little part. A
    # random vector has such a part, so it is solved for as well, only to see whether that succeeds.
    random_vector = vectors.mask(system.free, vectors.pseudo_random_like(b))
    both_rhs = [jnp.stack(blocks) for blocks in zip(rhs, random_vector, strict=True)]

    def solve_with(scaled_preconditioner: Matvec) -> tuple[Vector, Array]:
        solve_one = functools.partial(
            _solve_with_refinement, scaled_matvec, scaled_preconditioner, random_vector, eps, dtype
        )
        both_solutions, is_trusted = jax.vmap(solve_one)(both_rhs)
        y = vectors.scale(rhs_scale, [block[0] for block in both_solutions])
        return vectors.multiply(scale, y), jnp.all(is_trusted)

    if preconditioner is None:
        return solve_with(_identity)

    def scaled_preconditioner(v: Vector) -> Vector:
        """Applies D⁻¹ P D⁻¹, which approximates (D H D)⁻¹ if P approximates H⁻¹."""
        preconditioned = preconditioner(list(map(jnp.divide, v, scale)))
        return list(map(jnp.divide, vectors.mask(system.free, preconditioned), scale))

    return _solve_with_fallback(solve_with, scaled_preconditioner, like=b)


class _FallbackState(NamedTuple):
    """The result of the latest attempt of `_solve_with_fallback`, and the number of attempts."""

    solution: Vector
    is_trusted: Array
    num_attempts: Array


def _solve_with_fallback(
    solve_with: Callable[[Matvec], tuple[Vector, Array]], preconditioner: Matvec, like: Vector
) -> tuple[Vector, Array]:
    """Calls `solve_with(preconditioner)`, and tries again without one if the result is not trusted.

    The preconditioner is the user's. A minimisation gets by with one that is indefinite or not
    finite, but linear CG does not. The two attempts are iterations of a loop, so that the products
    with H are compiled once. The solution has the shapes and dtypes of `like`.
    """

    def should_continue(state: _FallbackState) -> Array:
        return ~state.is_trusted & (state.num_attempts < 2)

    def run_attempt(state: _FallbackState) -> _FallbackState:
        solution, is_trusted = solve_with(
            lambda v: lax.cond(state.num_attempts == 0, preconditioner, _identity, v)
        )
        return _FallbackState(
            solution=solution, is_trusted=is_trusted, num_attempts=state.num_attempts + 1
        )

    init_state = _FallbackState(
        solution=like, is_trusted=jnp.asarray(False), num_attempts=as_int32(0)
    )
    final_state = lax.while_loop(should_continue, run_attempt, vary_like(init_state, like))
    return final_state.solution, final_state.is_trusted


class _IterativeRefinementState(NamedTuple):
    """The state of `_solve_with_refinement` after a run of CG.

    Attributes:
        x: The solution so far.
        residual: b - H x, computed with a new product and not by the recurrence of CG.
        cg_succeeded: Whether the run converged, and met only clearly positive curvature.
        is_accurate: Whether the error of x is known to be small.
        num_runs: The number of runs of CG so far.
    """

    x: Vector
    residual: Vector
    cg_succeeded: Array
    is_accurate: Array
    num_runs: Array


def _solve_with_refinement(
    matvec: Matvec,
    preconditioner: Matvec,
    random_vector: Vector,
    eps: float,
    dtype: jnp.dtype,
    b: Vector,
) -> tuple[Vector, Array]:
    """Solves H x = b by CG with iterative refinement, and returns x and whether it is trusted.

    A small residual shows that x is accurate. But if H is ill-conditioned, even the exact solution
    has a large residual once it is rounded. The error e is then measured by solving H e = b - H x,
    and x is accurate if e is a small fraction of it in the norm √(v·Hv).
    """
    dot = functools.partial(vectors.dot, dtype=dtype)

    def should_continue(state: _IterativeRefinementState) -> Array:
        return state.cg_succeeded & ~state.is_accurate & (state.num_runs < _MAX_CG_RUNS)

    def add_correction(state: _IterativeRefinementState) -> _IterativeRefinementState:
        correction, cg_succeeded = _run_cg(
            matvec, preconditioner, state.residual, random_vector, eps, dtype
        )
        x = vectors.add(state.x, correction.x)
        residual = vectors.subtract(b, matvec(x))

        residual_norm_sq = dot(residual, preconditioner(residual))
        has_small_residual = residual_norm_sq <= eps * dot(b, preconditioner(b))
        # CG decreases its quadratic by e·He / 2, and x·b is x·Hx.
        has_small_correction = 2 * correction.decrease <= _TOLERANCE**2 * dot(x, b)
        return _IterativeRefinementState(
            x=x,
            residual=residual,
            cg_succeeded=cg_succeeded,
            is_accurate=has_small_residual | has_small_correction,
            num_runs=state.num_runs + 1,
        )

    init_state = _IterativeRefinementState(
        x=vectors.full_like(b, 0),
        residual=b,
        cg_succeeded=jnp.asarray(True),
        is_accurate=jnp.asarray(False),
        num_runs=as_int32(0),
    )
    final_state = while_loop(should_continue, add_correction, init_state, b)
    return final_state.x, final_state.cg_succeeded & final_state.is_accurate


def _run_cg(
    matvec: Matvec,
    preconditioner: Matvec,
    b: Vector,
    random_vector: Vector,
    eps: float,
    dtype: jnp.dtype,
) -> tuple[LinearCGState, Array]:
    """Runs CG on H x = b from x = 0, and returns its final state and whether it succeeded.

    Beside the textbook's iteration, `linear_cg` estimates each diagonal entry Hᵢᵢ from below, by
    hᵢ = max (Hp)ᵢ² / p·Hp over its directions p. That frees these tests of the variables' units:

    - `min_curvature` is the least p·Hp / Σ hᵢ pᵢ² so far. It must be clearly positive.
    - `scaled_residual_sq` is Σ rᵢ² / hᵢ, for r = b - H x. It is compared with `decrease`, which is
      b·x - x·Hx / 2. CG aims for a ratio of (4 eps)², and a ratio of eps counts as a success.
    """

    def is_positive_definite(state: LinearCGState) -> Array:
        # Rounding leaves a null direction a curvature of between eps² and eps. The threshold is
        # their geometric mean, so this test catches some singular matrices, and not all.
        return state.min_curvature > eps**1.5

    def should_continue(state: LinearCGState) -> Array:
        can_improve = state.scaled_residual_sq > (4 * eps) ** 2 * state.decrease
        return can_improve & is_positive_definite(state) & (state.num_evals < _MAX_CG_MATVECS)

    final_state = _iterate_cg(matvec, preconditioner, b, random_vector, dtype, should_continue)
    has_converged = final_state.scaled_residual_sq <= eps * final_state.decrease
    return final_state, is_positive_definite(final_state) & has_converged


class _SemidefiniteState(NamedTuple):
    """The state of `_solve_in_stages` after a run of CG.

    Attributes:
        x: The sum of the corrections from the runs that were resolved.
        is_resolved: Whether the run reached its target, along clearly positive curvatures.
        is_accurate: Whether the run's correction was a small fraction of x, in the norm √(v·Av).
        num_runs: The number of runs of CG so far.
    """

    x: Vector
    is_resolved: Array
    is_accurate: Array
    num_runs: Array


def _solve_semidefinite(
    system: SymmetricSystem, scale: Vector, b: Vector, is_needed: Array
) -> tuple[Vector, Array]:
    """Solves H x = b for a singular H, and says whether b is in its range and H is semidefinite.

    The work is on A = D H D, where D is `scale`. From x = 0, CG stays in the range of A until the
    residual is down to the part of b in the null space. A tiny shift of A gives that part a finite
    solution, whose size shows whether the part is only rounding error.

    Unless `is_needed`, no product is taken and the results mean nothing.
    """
    dtype = system.dtype
    eps = min(system.eps, float(jnp.finfo(jnp.float32).eps))
    rhs, rhs_scale = _normalise(vectors.multiply(scale, b), dtype)
    random_vector = vectors.mask(system.free, vectors.pseudo_random_like(b))

    # A part β of the right-hand side in the null space adds β² / shift to x·Ax. With this shift,
    # that is within the tolerance if β is within `_NULL_COMPONENT_ULPS`.
    null_shift = (_NULL_COMPONENT_ULPS * eps / _TOLERANCE) ** 2
    # The larger shift makes A definite unless it has a clearly negative eigenvalue. That is tested
    # with the random vector, since b may have no part along the eigenvector.
    saddle_shift = eps**_SADDLE_CURVATURE_EXPONENT

    shifts = jnp.array([null_shift, saddle_shift], dtype)
    both_rhs = [jnp.stack(blocks) for blocks in zip(rhs, random_vector, strict=True)]
    scaled_system = system._replace(matvec=_scale_symmetrically(system.matvec, scale))
    solve_one = functools.partial(_solve_in_stages, scaled_system, random_vector, is_needed)
    both = jax.vmap(solve_one)(shifts, both_rhs)

    y = vectors.scale(rhs_scale, [block[0] for block in both.x])
    return vectors.multiply(scale, y), both.is_accurate[0] & both.is_resolved[1]


def _solve_in_stages(
    system: SymmetricSystem, random_vector: Vector, is_needed: Array, shift: Array, b: Vector
) -> _SemidefiniteState:
    """Solves (A + shift I) x = b by short runs of CG, until one of them meets a null direction.

    Left to run, CG would go on to divide the rounding error in b by a curvature that is rounding
    error too. So the correction from that last run is not added. It only measures the error of x,
    which is large if b has a real part along the direction, whether that is null or just too flat
    for the precision.
    """
    dtype = system.dtype
    dot = functools.partial(vectors.dot, dtype=dtype)
    # This many runs bring the residual down to rounding error.
    max_runs = math.ceil(math.log(1 / system.eps, _REDUCTION_PER_RUN))
    max_iterations = min(_MAX_ITERATIONS_PER_VARIABLE * sum(map(jnp.size, b)), _MAX_CG_MATVECS)

    def matvec(v: Vector) -> Vector:
        return vectors.add(system.matvec(v), vectors.scale(shift, v))

    def should_continue(state: _SemidefiniteState) -> Array:
        return state.is_resolved & (state.num_runs < max_runs)

    def add_correction(state: _SemidefiniteState) -> _SemidefiniteState:
        residual = vectors.subtract(b, matvec(state.x))
        target = dot(residual, residual) / _REDUCTION_PER_RUN**2

        # CG decreases its quadratic by e·Ae / 2 for the correction e, and x·b is x·Ax.
        max_decrease = _TOLERANCE**2 * dot(state.x, b) / 2

        def is_curved(run: LinearCGState) -> Array:
            rounding_error = _MIN_CURVATURE_ULPS * system.eps * dot(run.x, run.x)
            return (2 * run.decrease >= rounding_error) & (run.min_curvature > 0)

        def should_iterate(run: LinearCGState) -> Array:
            is_above_target = dot(run.residual, run.residual) > target
            may_succeed = is_curved(run) | (run.decrease <= max_decrease)
            can_continue = (run.min_curvature > 0) & (run.num_evals < max_iterations)
            return is_above_target & may_succeed & can_continue

        run = _iterate_cg(matvec, _identity, residual, random_vector, dtype, should_iterate)

        remaining = dot(run.residual, run.residual)
        is_resolved = (remaining <= target) & is_curved(run)
        has_finished = jnp.isfinite(remaining) & (run.num_evals < _MAX_CG_MATVECS)
        return _SemidefiniteState(
            x=tree_where(is_resolved, vectors.add(state.x, run.x), state.x),
            is_resolved=is_resolved,
            is_accurate=has_finished & (run.decrease <= max_decrease),
            num_runs=state.num_runs + 1,
        )

    init_state = _SemidefiniteState(
        x=vectors.full_like(b, 0),
        is_resolved=is_needed,
        is_accurate=jnp.asarray(False),
        num_runs=as_int32(0),
    )
    return while_loop(should_continue, add_correction, init_state, (b, is_needed))


def _iterate_cg(
    matvec: Matvec,
    preconditioner: Matvec,
    b: Vector,
    random_vector: Vector,
    dtype: jnp.dtype,
    cond_fun: Callable[[LinearCGState], Array],
) -> LinearCGState:
    """Runs CG on H x = b from x = 0, for as long as `cond_fun` holds."""
    # Before CG proper, `linear_cg` steps along `start` until x·Hx = `energy`. Here that step is
    # zero, and its product with H serves only to begin the estimates of scales and curvature.
    return linear_cg(
        dtype,
        lambda v, _num_evals: (matvec(v), as_int32(1)),
        preconditioner,
        b=b,
        start=random_vector,
        energy=jnp.zeros((), dtype),
        bound_radius=0,  # This affects only the output `decrease_bound`, which is not read here.
        cond_fun=cond_fun,
    )


def _normalise(b: Vector, dtype: jnp.dtype) -> tuple[Vector, Array]:
    """Returns b / s and s, for a power of two s that keeps the inner products of CG in range."""
    size = power_of_two(vectors.max_norm(b, dtype))
    return vectors.scale(1 / size, b), size


class _EquilibrationState(NamedTuple):
    """The state of `equilibrate` after a sweep.

    Attributes:
        scale: The diagonal of D.
        is_unbalanced: Whether the sweep found a row norm far from 1, before it updated D.
        num_sweeps: The number of sweeps so far.
    """

    scale: Vector
    is_unbalanced: Array
    num_sweeps: Array


def _estimate_row_norms(matvec: Matvec, like: Vector, zeros: Vector, sweep: Array) -> Vector:
    """Estimates the norm of row i of a matrix A as Σ |(A z)ᵢ| / Σ |zᵢ|, over random vectors z.

    That is exact for a diagonal matrix. The sums are of absolute values, since squares would
    overflow where the entries do not. An estimate that is not positive is replaced by 1.

    Args:
        matvec: The product with A.
        like: A vector with the shapes and dtypes that `matvec` takes.
        zeros: A vector of zeros, from which the sums start.
        sweep: The number of the sweep, so that each sweep has random vectors of its own.
    """

    def add_probe(index: Array, sums: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        product_sum, probe_sum = sums
        probe = random_probe(like, sweep * _PROBES_PER_SWEEP + index)
        product_sum = vectors.add(product_sum, [jnp.abs(block) for block in matvec(probe)])
        probe_sum = vectors.add(probe_sum, [jnp.abs(block) for block in probe])
        return product_sum, probe_sum

    product_sum, probe_sum = lax.fori_loop(
        as_int32(0), as_int32(_PROBES_PER_SWEEP), add_probe, (zeros, zeros)
    )
    estimates = map(safe_divide, product_sum, probe_sum)
    return [where(estimate > 0, estimate, 1) for estimate in estimates]


def _scale_symmetrically(matvec: Matvec, scale: Vector) -> Matvec:
    """Returns the product with D H D, given the product with H and the diagonal of D."""
    return lambda v: vectors.multiply(scale, matvec(vectors.multiply(scale, v)))


def _identity(v: Vector) -> Vector:
    return v
