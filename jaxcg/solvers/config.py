"""Builds a solver from a `Method`, and chooses the method when the user says `"auto"`."""

from collections.abc import Callable

from jaxcg.convergence.monitor import ConvergenceMonitor, Limits
from jaxcg.convergence.newton_solvers import ALWAYS_DENSE_SIZE, choose_newton_solver
from jaxcg.geometry.base import AbstractGeometry
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.linesearch.zoom import ZoomLineSearch
from jaxcg.preconditioners.base import (
    MAX_PRECONDITIONER_BYTES,
    AbstractPreconditioner,
    Identity,
    UserPreconditioner,
)
from jaxcg.preconditioners.bfgs import BFGS, SelfScaledBroyden
from jaxcg.preconditioners.equilibration import Equilibration
from jaxcg.preconditioners.hessian import HessianPlan, HessianPreconditioner
from jaxcg.preconditioners.lbfgs import LBFGS, ScaledPreconditioner
from jaxcg.preconditioners.quasi_newton import AbstractQuasiNewton, Diagonal
from jaxcg.solvers.dense_lm import DenseLevenbergMarquardt
from jaxcg.solvers.iterative_lm import IterativeLevenbergMarquardt
from jaxcg.solvers.levenberg_marquardt import MAX_QR_COLUMNS, LevenbergMarquardt
from jaxcg.solvers.method import Method, wolfe_constants
from jaxcg.solvers.nonlinear_cg import NonlinearCG
from jaxcg.solvers.user_rules import trace_restart, trace_rule
from jaxcg.vectors import Vector
from jaxcg.vectors.layout import SMALL_PROBLEM_SIZE, Layout, Space

PreconditionerOption = Callable[[Vector, Vector], Vector] | HessianPlan | None
"""The `preconditioner=` of a call: the user's function, a plan for `"hessian"`, or nothing."""

# These were tuned with `python -m benchmarks.cutest` and `benchmarks.race`. They set the shapes of
# saved states, so a change would stop existing checkpoints from loading.
_LARGE_PROBLEM_SIZE = 2**15
_MAX_PAIRS = 30
_USUAL_PAIRS = 8
_MIN_PAIRS = 3
_CHEAP_OPERATIONS = 40  # An objective is cheap if it takes fewer operations per variable.

# For a cheap objective, further pairs cost more than they save. The same benchmarks set this.
_MAX_PAIRS_IF_CHEAP = 10


def make_nonlinear_cg(
    method: Method,
    geometry: AbstractGeometry,
    limits: Limits,
    preconditioner: PreconditionerOption = None,
    *,
    may_interpolate: bool = False,
    may_form_hessian: bool = True,
    max_pairs: int | None = None,
    may_equilibrate: bool = False,
) -> NonlinearCG:
    """Builds the solver that a `Method` describes.

    Args:
        method: The rule, the line search and the memory.
        geometry: The feasible set.
        limits: The tolerances and the budgets.
        preconditioner: The user's choice of a preconditioner.
        may_interpolate: Whether an iterate may be a point at which f was never evaluated. If the
            first trial of a line search overshoots and fits a parabola, the solver then moves to
            that parabola's minimum, and interpolates the value and the gradient there.
        may_form_hessian: Whether the optimality check may form a dense Hessian of more than a few
            variables.
        max_pairs: The most L-BFGS pairs to use, if that is fewer than the method stores.
        may_equilibrate: Whether a method with no preconditioner may rescale its variables, if a
            long solve finds them badly scaled.
    """
    space = geometry.space
    precond = make_preconditioner(
        space, method.memory, method.diagonal, preconditioner, not geometry.is_bounded, max_pairs
    )
    if may_equilibrate and isinstance(precond, Identity):
        precond = Equilibration(space)

    c1, c2 = wolfe_constants(method)
    line_search = ZoomLineSearch(
        c1=space.constant(c1),
        c2=space.constant(c2),
        space=space,
        strong=method.line_search != "weak",
        first_step=method.first_step,
        step_range=method.step_range,
        # A probe is one extra value of f, which places the first trial by a parabola. It would be
        # wasted on a quasi-Newton step of 1, which is usually accepted.
        uses_probe=method.first_step == "auto" and not method.memory,
    )
    # `takes_newton_steps` would say that the solver's own steps converge so fast that one tiny
    # decrease is reason to run the optimality check. `newton_solver` serves only that check.
    monitor = ConvergenceMonitor.create(
        space,
        limits,
        norm=method.norm,
        allows_noise=method.line_search == "approximate",
        takes_newton_steps=False,
    )

    # To measure a step is to take s = x_new - x in place of α d when updating the direction. The
    # two differ if a bound bends the step or half precision rounds it. A quasi-Newton update always
    # needs the s over which the gradient really changed.
    measures_steps = (
        isinstance(precond, AbstractQuasiNewton)
        or geometry.is_bounded
        or space.layout.has_half_precision
    )
    # Interpolation needs a first trial that is somewhat beyond the minimum along the line. With few
    # variables, step lengths vary too much between iterations to aim it there.
    suits_interpolation = (
        not measures_steps
        and not isinstance(preconditioner, HessianPlan)
        and space.layout.size > SMALL_PROBLEM_SIZE
        and _has_default_line_search(method)
    )
    return NonlinearCG(
        geometry=geometry,
        monitor=monitor,
        newton_solver=choose_newton_solver(space.layout.real_size, may_form_hessian),
        preconditioner=precond,
        line_search=line_search,
        rule=trace_rule(method.rule, space),
        restart=None if callable(method.restart) else method.restart,
        restart_test=trace_restart(method.restart, space),
        measures_steps=measures_steps,
        interpolates=may_interpolate and suits_interpolation,
    )


def make_levenberg_marquardt(
    geometry: AbstractGeometry, limits: Limits, num_residuals: int, *, may_form_hessian: bool
) -> LevenbergMarquardt:
    """Builds the solver for a `LeastSquares`.

    It always forms the Jacobian of a few variables. With more, it does so if that fits in memory
    and `may_form_hessian`, which is as for `make_nonlinear_cg`.
    """
    space = geometry.space
    size = space.layout.real_size
    jacobian_fits = (
        size <= MAX_QR_COLUMNS
        and num_residuals * size * space.dtype.itemsize <= MAX_PRECONDITIONER_BYTES
    )
    is_dense = size <= ALWAYS_DENSE_SIZE or (jacobian_fits and may_form_hessian)

    monitor = ConvergenceMonitor.create(
        space, limits, norm=Method().norm, allows_noise=True, takes_newton_steps=True
    )
    newton_solver = choose_newton_solver(size, may_form_hessian)
    if is_dense:
        return DenseLevenbergMarquardt(
            geometry=geometry, monitor=monitor, newton_solver=newton_solver
        )
    return IterativeLevenbergMarquardt(
        geometry=geometry, monitor=monitor, newton_solver=newton_solver, may_sketch=may_form_hessian
    )


def make_preconditioner(
    space: Space,
    memory: int | str,
    diagonal: bool | None,
    option: PreconditionerOption,
    paths_are_lines: bool,
    max_pairs: int | None = None,
) -> AbstractPreconditioner:
    """Builds the preconditioner for a method's settings.

    Args:
        space: The size and the precision of the solve.
        memory: The number of L-BFGS pairs, or `"full"` for a whole matrix. That is updated by BFGS
            in a small problem, and otherwise by the self-scaled Broyden formula.
        diagonal: Whether to learn a diagonal. `None` means yes if there are pairs. A whole matrix
            ignores this.
        option: The user's choice of a preconditioner, which replaces the diagonal.
        paths_are_lines: Whether no bound can bend a step. The values along a step then show its
            curvature, which improves a quasi-Newton update (Biggs's correction).
        max_pairs: The most pairs to use, if that is fewer than `memory`.
    """
    if isinstance(memory, str):
        if option is not None:
            raise ValueError('memory="full" takes no preconditioner. Give memory a number.')
        if space.layout.size > SMALL_PROBLEM_SIZE:
            return SelfScaledBroyden(space, uses_biggs=False)
        return BFGS(space, uses_biggs=paths_are_lines)

    base: AbstractPreconditioner
    if isinstance(option, HessianPlan):
        base = HessianPreconditioner(space, option)
    elif option is not None:
        base = UserPreconditioner(space, option)
    else:
        base = Identity(space)

    wants_diagonal = memory > 0 if diagonal is None else diagonal
    uses_diagonal = wants_diagonal and option is None
    if memory == 0:
        return Diagonal(space, uses_biggs=False) if uses_diagonal else base

    initial = (
        Diagonal(space, uses_biggs=False)
        if uses_diagonal
        else ScaledPreconditioner(space, uses_biggs=False, inner=base)
    )
    # `LBFGS.memory` is the number of pairs in use, and a saved state has room for `saved_rows`.
    return LBFGS(
        space,
        uses_biggs=paths_are_lines,
        initial=initial,
        memory=min(memory, max_pairs or memory),
        saved_rows=memory,
    )


def auto_memory(layout: Layout, may_be_full: bool, operations: float | None = None) -> int | str:
    """Returns the `memory` of the method that `"auto"` stands for.

    Args:
        layout: The variables.
        may_be_full: Whether a whole BFGS matrix is allowed.
        operations: The estimated cost of evaluating the objective once, if that is known.
    """
    if may_be_full and layout.size <= SMALL_PROBLEM_SIZE:
        return "full"

    if layout.size <= _LARGE_PROBLEM_SIZE:
        # Take 2¹⁶ / n pairs, whose s and y hold 2¹⁷ numbers in all, but at least the usual number.
        # More than about 2n pairs are no use.
        num_pairs = max(2 * _LARGE_PROBLEM_SIZE // layout.size, _USUAL_PAIRS)
        return min(num_pairs, _MAX_PAIRS, 2 * layout.size + 2)

    # On a large, cheap problem, reading the pairs would cost more than the evaluations they save.
    if _is_cheap(layout, operations):
        return 0
    num_pairs = min(MAX_PRECONDITIONER_BYTES // (2 * layout.nbytes), _USUAL_PAIRS)
    return num_pairs if num_pairs >= _MIN_PAIRS else 0


def auto_max_pairs(layout: Layout, operations: float | None) -> int | None:
    """Returns how many of its stored pairs `"auto"` uses, or `None` for all of them."""
    return _MAX_PAIRS_IF_CHEAP if _is_cheap(layout, operations) else None


def auto_equilibrates(layout: Layout, operations: float | None) -> bool:
    """Returns whether `"auto"` measures a diagonal, in place of the one that L-BFGS would learn."""
    return layout.size > _LARGE_PROBLEM_SIZE and _is_cheap(layout, operations)


def method_with_memory(memory: int | str) -> Method:
    """Returns BFGS or L-BFGS with this memory, or the default hybrid CG method if it is zero."""
    # A restart at every iteration makes β zero, which leaves the quasi-Newton direction.
    return Method(memory=memory, restart=1) if memory else Method()


def _is_cheap(layout: Layout, operations: float | None) -> bool:
    return operations is not None and operations < _CHEAP_OPERATIONS * layout.size


def _has_default_line_search(method: Method) -> bool:
    """Returns false if the user set up the line search, and so should get exactly that search."""
    if method.c2 is not None or has_tracers(method.c1):
        return False
    default = Method()
    settings = ("c1", "line_search", "first_step", "step_range")
    return all(getattr(method, name) == getattr(default, name) for name in settings)
