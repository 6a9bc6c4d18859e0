"""Diagonalises and inverts a small, ill-conditioned Hessian H, from Hessian-vector products.

If H is formed by products with the coordinate vectors, each entry has a relative error of eps, the
precision of the products. The inverse is then wrong by eps times the condition number. Products
with approximate eigenvectors do better. Take a linear fit with H = XᵀX, and a direction d along
which d·Hd is tiny. Summed from the entries of H, d·Hd has a relative error of eps cond(H). Autodiff
instead evaluates H d as Xᵀ(X d), where the cancellation happens in X d. That leaves an error of
only eps cond(X) = eps √cond(H).

So the basis is refined in *passes*. Its directions are the rows of a square matrix R, which starts
as a diagonal one (`init_basis`). A pass measures R H Rᵀ with new products (`project_onto_basis`),
and rotates R to the eigenvectors of that matrix (`refine_basis`). The *curvature* of a direction d
is d·Hd. Its *scaled length* is √(Σ |Hᵢᵢ| dᵢ²), which does not depend on the units of the variables.

`refine_inverse_factor` runs such passes for an H that should be positive definite. It scales each
direction to unit curvature, which gives a matrix W with W H Wᵀ ≈ I, and so H⁻¹ ≈ WᵀW. Once W has
converged, what still separates a newly measured W H Wᵀ from I is rounding error. That shows
whether the inverse can be trusted, as a covariance matrix or to differentiate a solution.

A function that calls `backend_of` takes NumPy's arrays as well as JAX's, and returns the same kind.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg.linalg.backend import backend_of
from jaxcg.linalg.backend import matrix_diagonal as matrix_diagonal

# Before an eigendecomposition, each direction is multiplied by this empirical power of its
# curvature c, which turns c into c^0.2. With a power of 0, the rounding errors of the large
# curvatures would swamp the small ones. With -1/2, every curvature would be 1, and the eigenvectors
# would mix low directions with high ones, so that they no longer approximated eigenvectors of H.
_WEIGHT_EXPONENT = -0.4
# Rounding leaves a null direction of unit scaled length a curvature of a few eps². A curvature of
# up to (this × eps)² therefore cannot be told from zero.
_NULL_CURVATURE_ULPS = 16

# An inverse is accepted after this many consecutive passes within the tolerance. It was tuned on
# singular matrices in float32, which are within it by chance in about one pass of five.
_REQUIRED_AGREEING_PASSES = 6
# One pass finds curvatures over a range of less than 1/eps, roughly 1e5 in float32, and leaves the
# smaller ones to the next. An H is rejected before its condition number reaches 1/eps², so three
# passes find every curvature. A fourth then refines W.
_REFINING_PASSES = 4
# A pass that misses the tolerance by chance can spoil W for the next one too.
_SPARE_PASSES = 2
_MAX_PASSES = _REFINING_PASSES + _SPARE_PASSES + _REQUIRED_AGREEING_PASSES
# The error of an eigenvalue is a few eps times the terms that cancelled in it.
_EIGENVALUE_ERROR_ULPS = 16
# A sum of N = 1e6 terms errs by about √N eps. So a curvature is surely negative if it is below
# -√N eps times the largest. An H with a milder negative curvature fails too, but as `SINGULAR`.
_NEGATIVE_CURVATURE_ULPS = 1000


class EigenBasis(NamedTuple):
    """Directions R for which R H Rᵀ is nearly diagonal.

    Attributes:
        rows: R. `refine_basis` returns rows of unit scaled length, roughly in order of increasing
            curvature. They may be rescaled before the next pass.
        curvatures: The curvature of each direction, when it has unit scaled length.
        uncancelled_curvatures: The size of the terms from which each curvature was summed, to which
            its rounding error is proportional. For a direction Σ aⱼ dⱼ that the last pass combined
            from the previous directions dⱼ, it is Σ aⱼ² |dⱼ·Hdⱼ|.
        scales: The scale √|Hᵢᵢ| of each variable, or a positive stand-in where that is too small.
            Before the first pass has measured it, the field holds the diagonal of R instead.
        num_passes: The number of times that the basis has been refined.
    """

    rows: Array
    curvatures: Array
    uncancelled_curvatures: Array
    scales: Array
    num_passes: Array


class InverseStatus(enum.IntEnum):
    """Whether the computed inverse of H can be trusted, and if not, why.

    Attributes:
        UNDECIDED: More passes are needed.
        SOUND: The inverse passed the tests of its accuracy.
        NON_FINITE: A product with H was not finite.
        INDEFINITE: H has a negative eigenvalue that rounding cannot explain.
        SINGULAR: H is singular, or too ill-conditioned for the precision.
        UNSTEADY: The curvatures change greatly if the point moves by a rounding error or a Newton
            step. Only `sensitivity.inverse_hessian` tests this.
        UNSOLVED: H is too large for this module, and linear conjugate gradients failed on it. This
            too comes only from `sensitivity.inverse_hessian`.
    """

    UNDECIDED = -1
    SOUND = 0
    NON_FINITE = 1
    INDEFINITE = 2
    SINGULAR = 3
    UNSTEADY = 4
    UNSOLVED = 5


class RefinementState(NamedTuple):
    """The state of `refine_inverse_factor` after a pass.

    Attributes:
        basis: The basis, with its rows rescaled to unit curvature so that they form W.
        has_zero_diagonal: A mask of the free variables whose diagonal entry of H is zero. The first
            pass finds them, and is then the last.
        num_agreeing: The number of consecutive passes in which W H Wᵀ was within tolerance of I.
        status: An `InverseStatus`, as an integer.
    """

    basis: EigenBasis
    has_zero_diagonal: Array
    num_agreeing: Array
    status: Array

    @property
    def directions(self) -> Array:
        """The matrix W."""
        return self.basis.rows


def init_basis(sizes: Array) -> EigenBasis:
    """Returns the coordinate directions, with the lengths `sizes` and no curvature measured.

    Any positive lengths will do for which the first products neither overflow nor underflow.
    """
    xp = backend_of(sizes).xp
    zeros = xp.zeros_like(sizes)
    return EigenBasis(
        rows=xp.eye(len(sizes), dtype=sizes.dtype) * sizes[None],
        curvatures=zeros,
        uncancelled_curvatures=zeros,
        scales=sizes,
        num_passes=xp.asarray(0, np.int32),
    )


def project_onto_basis(products: Array, rows: Array) -> Array:
    """Returns the symmetric matrix R H Rᵀ, given `products` = R H and `rows` = R.

    Entry (i, j) is both (H rᵢ)·rⱼ and (H rⱼ)·rᵢ. This takes the first form, with i < j, since
    after a pass the earlier row tends to have the lower curvature for its scaled length. H rⱼ is
    then the larger vector, and nearly all of it would have to cancel in (H rⱼ)·rᵢ. That would
    magnify the rounding error of H rⱼ, which is considerable if H is a sum over many data.
    """
    backend = backend_of(products)
    projection = backend.matmul(products, rows.T)
    in_lower_triangle = backend.xp.tri(len(rows), dtype=bool)
    return backend.where(in_lower_triangle, projection.T, projection)


def refine_basis(
    basis: EigenBasis, matrix: Array, eps: float, min_root: ArrayLike = 0
) -> EigenBasis:
    """Rotates the directions R to the eigenvectors of a measured R H Rᵀ.

    With diagonal weights G and the eigendecomposition G R H Rᵀ G = V Λ Vᵀ, the new directions are
    the rows of Vᵀ G R, and their curvatures are Λ. They are then normalised.

    Args:
        basis: The basis so far.
        matrix: R H Rᵀ for its rows, with finite entries.
        eps: The precision of the Hessian-vector products.
        min_root: For each variable, a floor on Rᵢᵢ √|Hᵢᵢ| when the first pass sets the scales. It
            gives a scale to a variable with little or no curvature. For an objective scaled to
            about 1, the slope Rᵢᵢ |gᵢ| along the direction is a suitable floor. Zero is no floor.
    """
    backend = backend_of(matrix)
    xp = backend.xp
    measured_curvatures = xp.abs(backend.diagonal(matrix))

    # In the first pass R is diagonal, so the measured curvatures are Rᵢᵢ² |Hᵢᵢ|.
    initial_lengths = basis.scales
    roots = xp.maximum(xp.sqrt(measured_curvatures), min_root)
    first_scales = backend.where(roots > 0, roots, 1) / initial_lengths
    scales = backend.where(basis.num_passes == 0, first_scales, basis.scales)

    # G normalises each direction, and then multiplies it by a power of its curvature. The threshold
    # keeps the weight of a null direction finite.
    lengths = _scaled_lengths(basis.rows, scales)
    normalised_curvatures = measured_curvatures / lengths / lengths + null_curvature_threshold(eps)
    weights = normalised_curvatures**_WEIGHT_EXPONENT / lengths
    weighted_matrix = weights[:, None] * matrix * weights[None]
    eigenvalues, eigenvectors = backend.eigh(weighted_matrix, symmetrize_input=False)

    rows = backend.matmul(eigenvectors.T, weights[:, None] * basis.rows)
    new_lengths = _scaled_lengths(rows, scales)

    # An eigenvalue of the weighted matrix A is Σ vᵢ Aᵢⱼ vⱼ. The diagonal terms alone, Σ vᵢ² |Aᵢᵢ|,
    # show its size before the other terms cancel them.
    uncancelled = backend.matmul(
        weights * measured_curvatures * weights, eigenvectors * eigenvectors
    )
    return EigenBasis(
        rows=rows / new_lengths[:, None],
        curvatures=eigenvalues / new_lengths / new_lengths,
        uncancelled_curvatures=uncancelled / new_lengths / new_lengths,
        scales=scales,
        num_passes=basis.num_passes + 1,
    )


def refine_inverse_factor(
    project: Callable[[Array], Array], free: Array, sizes: Array, eps: float, tolerance: float
) -> RefinementState:
    """Finds a matrix W with H⁻¹ ≈ WᵀW, and decides whether that inverse can be trusted.

    Args:
        project: Maps W to W H Wᵀ, where H is zero in the rows and columns of fixed variables.
        free: False for each variable that is held fixed. Ignore such a variable's column of W.
            Inside `shard_map`, it must be typed as varying across devices wherever H does.
        sizes: The diagonal of the first W.
        eps: The precision of the Hessian-vector products.
        tolerance: The relative error in the inverse beyond which H counts as singular. It
            should exceed √eps of the dtype, which is the accuracy at which one pass is accepted.

    Returns:
        The state after the last pass, whose status is not `UNDECIDED`.
    """
    backend = backend_of(sizes)
    xp = backend.xp
    init_state = RefinementState(
        basis=init_basis(backend.where(free, sizes, 1)),
        has_zero_diagonal=~free,  # Only the shape matters: the first pass overwrites it.
        num_agreeing=xp.asarray(0, np.int32),
        status=xp.asarray(InverseStatus.UNDECIDED, np.int32),
    )

    def is_undecided(state: RefinementState) -> Array:
        return state.status == InverseStatus.UNDECIDED

    identity = xp.eye(len(free), dtype=sizes.dtype)
    run_pass = functools.partial(_run_pass, project, free, identity, eps, tolerance)
    # Inside `shard_map`, the initial state must already be typed as varying across devices.
    return backend.while_loop(is_undecided, run_pass, init_state, like=free)


def null_curvature_threshold(eps: float) -> float:
    """Returns the largest curvature that products of precision `eps` cannot tell from zero.

    It applies to a direction of unit scaled length. An `eps` above float32's is lowered to that.
    For bfloat16 the threshold would otherwise be 1/64, and ordinary curvatures would count as zero.
    """
    return (_NULL_CURVATURE_ULPS * min(eps, float(np.finfo(np.float32).eps))) ** 2


def fixed_variable_term(directions: Array, free: Array) -> Array:
    """Returns what W H Wᵀ gains if each fixed variable is given a unit curvature.

    H is zero for those variables. With this term it is invertible, so W can stay square.
    """
    backend = backend_of(directions)
    fixed_columns = backend.where(free[None], 0, directions)
    return backend.matmul(fixed_columns, fixed_columns.T)


def distance_from_identity(matrix: Array) -> Array:
    """Returns the spectral norm of A - I for a symmetric A: the largest |v·Av / v·v - 1|."""
    backend = backend_of(matrix)
    xp = backend.xp
    eigenvalues, _ = backend.eigh(matrix)
    return xp.max(xp.abs(eigenvalues - 1))


def _run_pass(
    project: Callable[[Array], Array],
    free: Array,
    identity: Array,
    eps: float,
    tolerance: float,
    state: RefinementState,
) -> RefinementState:
    """Measures W H Wᵀ, refines W and updates the status, for `refine_inverse_factor`."""
    backend = backend_of(identity)
    xp = backend.xp
    dtype = identity.dtype
    dtype_eps = float(np.finfo(dtype).eps)  # This is below `eps` if the products are coarser.
    is_first_pass = state.basis.num_passes == 0

    matrix = project(state.directions) + fixed_variable_term(state.directions, free)
    is_finite = xp.all(xp.isfinite(matrix))
    matrix = backend.where(is_finite, matrix, identity)
    has_no_curvature = backend.diagonal(matrix) == 0

    # A pass *agrees* if its matrix is within the tolerance of I. Consecutive such passes are
    # averaged, which shrinks their rounding error. The last pass chose W to turn the mean so far
    # into I, so the running mean of k passes is I + (matrix - I) / k. For k = 1 the
    # matrix itself is used, as subtracting I would round away its tiny curvatures.
    error = distance_from_identity(matrix)
    num_agreeing = backend.where(error <= tolerance, state.num_agreeing + 1, 0)
    mean = identity + (matrix - identity) / xp.maximum(num_agreeing, 1).astype(dtype)
    basis = refine_basis(state.basis, backend.where(num_agreeing > 1, mean, matrix), eps)
    directions = _scale_to_unit_curvature(basis, dtype_eps)

    # Accept at once if the measured W matches I to half of the dtype's digits, and no rounding
    # could matter. At worst each entry of H is off by eps √(Hᵢᵢ Hⱼⱼ), which changes w·Hw by about
    # eps times the square of w's scaled length. Nothing cancels along the first pass's coordinates.
    cancellation = backend.where(
        is_first_pass, 1, _cancellation_factor(state.directions, basis.scales)
    )
    is_clearly_accurate = (eps * cancellation**2 <= tolerance) & (error <= dtype_eps**0.5)
    has_converged = is_clearly_accurate | (num_agreeing >= _REQUIRED_AGREEING_PASSES)

    # Reject if unavoidable rounding matters. At best H = XᵀX and each entry of X is off by a
    # relative eps / 2, which changes |X w| = 1 by eps / 2 times the scaled length of the new w.
    # That error is the same in every pass, so passes that agree do not rule it out.
    data_rounding_error = eps / 2 * _cancellation_factor(directions, basis.scales)
    is_singular = (data_rounding_error > tolerance) | xp.any(has_no_curvature)

    max_curvature = xp.max(xp.abs(basis.curvatures))
    is_indefinite = xp.min(basis.curvatures) < -_NEGATIVE_CURVATURE_ULPS * eps * max_curvature

    # The first condition that holds gives the status.
    status = backend.select(
        (~is_finite, InverseStatus.NON_FINITE),
        (is_indefinite, InverseStatus.INDEFINITE),
        (is_singular, InverseStatus.SINGULAR),
        (has_converged, InverseStatus.SOUND),
        (basis.num_passes == _MAX_PASSES, InverseStatus.SINGULAR),
        otherwise=InverseStatus.UNDECIDED,
    )
    return RefinementState(
        basis=basis._replace(rows=directions),
        has_zero_diagonal=has_no_curvature & is_first_pass,
        num_agreeing=num_agreeing,
        status=xp.asarray(status, np.int32),
    )


def _scale_to_unit_curvature(basis: EigenBasis, dtype_eps: float) -> Array:
    """Returns W: each direction, divided by the square root of the magnitude of its curvature.

    A curvature below its own rounding error is raised to that error, until the next pass. If
    all of its terms were zero, their size is taken as 1, so that W stays finite.
    """
    backend = backend_of(basis.rows)
    xp = backend.xp
    uncancelled = backend.where(basis.uncancelled_curvatures > 0, basis.uncancelled_curvatures, 1)
    rounding_error = _EIGENVALUE_ERROR_ULPS * dtype_eps * uncancelled
    curvatures = xp.maximum(xp.abs(basis.curvatures), rounding_error)
    return basis.rows * backend.rsqrt(curvatures)[:, None]


def _scaled_lengths(rows: Array, scales: Array) -> Array:
    """Returns the scaled length of each row."""
    xp = backend_of(rows).xp
    return xp.sqrt(xp.sum(xp.square(rows * scales[None]), axis=1))


def _cancellation_factor(directions: Array, scales: Array) -> Array:
    """Returns the largest scaled length of the rows of W, which have unit curvature.

    It is 1 for coordinate directions, and larger the more the terms of a curvature d·Hd cancel. It
    is roughly the square root of the condition number of H, once H is scaled to a unit diagonal.
    """
    xp = backend_of(directions).xp
    return xp.max(xp.linalg.norm(scales[None] * directions, axis=1))
