"""From the options of `minimize` to the problem that the core solves."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.inputs import objectives
from jaxcg.inputs.bounds import as_geometry
from jaxcg.inputs.functions import explained
from jaxcg.inputs.parameters import matching
from jaxcg.jax_support.closure_conversion import Traced, has_tracers, is_staging, trace
from jaxcg.jax_support.sharding import is_split, possible_shards
from jaxcg.methods.preconditioners import choice, hessian
from jaxcg.numerics import vectors
from jaxcg.numerics.layout import FEW, Layout
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector
from jaxcg.problem.objectives.plain import Plain
from jaxcg.solve.core import auto
from jaxcg.solve.core.config import configure
from jaxcg.solve.core.method import Method, known_name, named, tolerance
from jaxcg.solve.core.result import Result
from jaxcg.solve.drivers.while_loop import Problem
from jaxcg.solve.saving import saved
from jaxcg.stopping.criteria import UNLIMITED, Limits


@dataclasses.dataclass(frozen=True)
class Options:
    """The options that `minimize` and `multistart` share, as typed."""

    method: str | Method
    jac: objectives.Jac
    has_aux: bool
    tol: Any
    maxiter: Any
    maxfev: Any
    bounds: Any
    preconditioner: Callable[[Any, Any], Any] | str | None
    stop: Callable[[Result], Any] | None
    history: bool | str
    ftol: Any
    has_callback: bool


def as_problem(
    fun: Callable[..., Any],
    x: Any,
    args: Any,
    options: Options,
    resume: Result | None = None,
) -> Problem:
    """Check everything, and trace the user's functions at `x`, which may be only its types."""
    method = named(options.method)
    limits = as_limits(tolerance(method, options.tol), options.maxiter, options.maxfev, resume)
    limits = limits._replace(ftol=as_ftol(options.ftol))
    earlier = None if resume is None else resume.state
    may_be_full = method is None and options.preconditioner is None
    layout = _layout(x, may_be_full, earlier)
    if layout.size > FEW and tolerance(method, options.tol) is not None:
        limits = limits._replace(to_rounding=None, checks_stalls=False)
    args = args if isinstance(args, tuple) else (args,)
    # A path that bends at bounds, or is rounded to 16 bits, is not a line.
    may_split = options.bounds is None and not layout.is_narrow
    prepared = objectives.prepare(fun, x, args, options.jac, options.has_aux, may_split)
    operations, is_auto = prepared.operations, method is None
    if method is None:
        memory = auto.memory_for(layout, may_be_full, operations)
        method = auto.with_memory(memory if earlier is None else saved.memory_of(earlier))
    geometry = as_geometry(options.bounds, x, Space(layout, prepared.value.dtype))
    given: choice.Given
    if isinstance(options.preconditioner, str):
        known_name(options.preconditioner, ("hessian",), "preconditioner")
        given = hessian.blind_plan(geometry.space)
    else:
        given = as_preconditioner(options.preconditioner, x, layout)
    watched = options.has_callback or options.history or options.stop is not None
    may_interpolate = isinstance(prepared.objective, Plain) and not watched
    most_pairs = auto.most_pairs(layout, operations) if is_auto else None
    solver = configure(
        method, geometry, limits, given, may_interpolate, not is_split(x), most_pairs
    )
    return Problem(
        solver=solver,
        objective=prepared.objective,
        stop=_as_predicate(options.stop, x, prepared),
        checks_gradient=options.jac is True or callable(options.jac),
        history_room=_history_room(options),
        keeps_iterates=options.history == "iterates",
        observer=None,
        operations=operations,
        may_escalate=is_auto and given is None and (layout.size <= FEW or not is_split(x)),
    )


def _layout(x: Any, may_be_full: bool, earlier: dict[str, Array] | None) -> Layout:
    """Joining leaves undoes their sharding, which only a small full matrix is worth."""
    joined, apart = Layout.of(x, pack=True), Layout.of(x, pack=False)
    wanted = possible_shards(x) == 1 or (may_be_full and joined.size <= FEW)
    layout, other = (joined, apart) if wanted else (apart, joined)
    if earlier is None:
        return layout
    saved.check_version(earlier)
    return layout if saved.block_count(earlier) == len(layout.groups) else other


def as_limits(tol: Any, maxiter: Any, maxfev: Any, resume: Result | None = None) -> Limits:
    """A resumed solve gets its budgets anew."""
    if not (tol is None or has_tracers(tol) or (_is_real(tol) and tol >= 0)):
        raise ValueError(
            f"tol must be zero or more, not {tol!r}. Leave it out to solve as far as possible."
        )
    to_rounding: Any = np.bool_(tol is None)
    if is_staging() and tol is not None:
        to_rounding = None
    if not has_tracers(tol):
        tol = 0.0 if tol is None else float(tol)
    maxiter, maxfev = _as_budget(maxiter, "maxiter", 0), _as_budget(maxfev, "maxfev", 1)
    if resume is not None:
        maxiter, maxfev = maxiter + resume.nit, maxfev + resume.nfev
    return Limits(tol, to_rounding, maxiter, maxfev)


def as_ftol(ftol: Any) -> Any:
    if ftol is None or has_tracers(ftol):
        return ftol
    if not (_is_real(ftol) and not isinstance(ftol, bool) and 0 <= ftol < math.inf):
        raise ValueError(
            f"ftol must be zero or more, not {ftol!r}. It is a share of the value, such as 1e-9."
        )
    return float(ftol)


def _is_real(value: Any) -> bool:
    is_array = getattr(value, "shape", None) == () and not jnp.iscomplexobj(value)
    return isinstance(value, numbers.Real) or is_array


def _as_budget(value: Any, name: str, least: int) -> Any:
    if has_tracers(value):
        return jnp.minimum(value, UNLIMITED).astype(jnp.int32)
    if value is None or (_is_real(value) and value == math.inf):
        return np.int32(UNLIMITED)
    if not (_is_real(value) and value >= least and value == int(value)):
        raise ValueError(f"{name} must be a whole number, {least} or more, or None; not {value!r}.")
    return np.int32(min(int(value), UNLIMITED))


def _history_room(options: Options) -> int | None:
    if options.history not in (False, True, "iterates"):
        raise ValueError(f'history must be True, False or "iterates", not {options.history!r}.')
    if not options.history:
        return None
    if has_tracers(options.maxiter) or options.maxiter in (None, math.inf):
        raise ValueError("history needs maxiter as a plain number, since that sets its length.")
    return int(options.maxiter)


def as_preconditioner(function: Any, x: Any, layout: Layout) -> Traced | None:
    if function is None:
        return None
    if not callable(function):
        raise TypeError(
            "preconditioner must be a function (g, x) that applies an approximate inverse Hessian "
            "to g. For a matrix M, pass lambda g, x: M @ g. minimize and multistart also take "
            '"hessian".'
        )

    def on_blocks(g: Vector, x: Vector) -> Vector:
        tree = layout.tree(x)
        product = matching(function(layout.tree(g), tree), tree, "The preconditioner's output")
        return vectors.widened(layout.blocks(product))

    blocks = jax.eval_shape(layout.blocks, x)
    with explained("the preconditioner"):
        return trace(on_blocks, jax.eval_shape(vectors.widened, blocks), blocks)[0]


def _as_predicate(stop: Any, x: Any, prepared: objectives.Prepared) -> Traced | None:
    if stop is None:
        return None
    if not callable(stop):
        raise TypeError("stop must be a function from a Result to a boolean.")

    def predicate(result: Result) -> Array:
        answer = jnp.asarray(stop(result))
        if answer.size != 1:
            raise ValueError(f"stop must return one boolean, but returned shape {answer.shape}.")
        return answer.reshape(()).astype(bool)

    flag: Any = jax.ShapeDtypeStruct((), bool)
    counter: Any = jax.ShapeDtypeStruct((), jnp.int32)
    value: Any = jax.ShapeDtypeStruct((), prepared.value.dtype)
    try:
        return trace(predicate, Result(x, value, x, prepared.aux, flag, *[counter] * 4))[0]
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            "JAX cannot trace stop. Write it with &, | and jax.numpy, or pass plain Python as "
            "callback, which stops the solve by returning True."
        ) from error
