"""Holds a call's options, checks those that are numbers, and translates SciPy's.

A front end is a public call, such as `minimize` or `curve_fit`. A *budget* is a limit on iterations
or evaluations. Tolerances and budgets may be traced, and are then not checked. `resolve_method`
turns a name into a `Method`, and `"auto"` into `None`.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcg.convergence.monitor import UNLIMITED, Limits
from jaxcg.inputs.bounds import normalize_bounds
from jaxcg.inputs.objectives import Jac
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.result import Result
from jaxcg.solvers.method import Method, resolve_method, resolve_tol

# SciPy's name for each field of `Options` and of `Method` that it has too.
_SCIPY_TO_OPTIONS = {"gtol": "tol", "ftol": "ftol", "maxiter": "maxiter", "maxfun": "maxfev"}
_SCIPY_TO_METHOD = {"norm": "norm", "c1": "c1", "c2": "c2", "maxcor": "memory"}
# These tune another solver's line search, differences or printing, and mean nothing here.
_SCIPY_IGNORED = ("maxls", "line_search_maxiter", "eps", "finite_diff_rel_step", "disp", "iprint")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The options that the front ends share. `minimize` documents each."""

    method: str | Method = "auto"
    jac: Jac = None
    has_aux: bool = False
    tol: Any = None
    ftol: Any = None
    maxiter: Any = None
    maxfev: Any = None
    bounds: Any = None
    manifold: Any = None
    preconditioner: Callable[[Any, Any], Any] | str | None = None
    stop: Callable[[Result], Any] | None = None
    history: bool | str = False
    verify: bool = True

    @property
    def tolerance(self) -> Any:
        """The call's `tol`, or failing that its method's."""
        return resolve_tol(resolve_method(self.method), self.tol)

    @property
    def is_automatic(self) -> bool:
        """Whether both the method and the preconditioner are left to jaxcg."""
        return resolve_method(self.method) is None and self.preconditioner is None

    def limits(self, resume: Result | None = None) -> Limits:
        """Checks the tolerances and budgets. The budgets count from the end of `resume`."""
        tol = _as_tol(self.tolerance)
        maxiter = _as_budget(self.maxiter, "maxiter", minimum=0)
        maxfev = _as_budget(self.maxfev, "maxfev", minimum=1)
        if resume is not None:
            maxiter = maxiter + resume.nit
            maxfev = maxfev + resume.nfev
        return Limits(
            tol=tol,
            ftol=_as_ftol(self.ftol),
            maxiter=maxiter,
            maxfev=maxfev,
            verify=_as_verify(self.verify),
        )

    def history_capacity(self) -> int | None:
        """Returns how many iterations the history must hold, or `None` if there is no history."""
        if self.history not in (False, True, "iterates", "full"):
            raise ValueError(
                f'history must be True, False, "iterates" or "full", not {self.history!r}.'
            )
        if not self.history:
            return None
        if has_tracers(self.maxiter) or self.maxiter in (None, math.inf):
            raise ValueError(
                "history needs a finite maxiter that is not traced, since that sets its length. "
                "Pass a Python integer, and under jit close over it or make it static."
            )
        return int(self.maxiter)


class Call(NamedTuple):
    """What the user gave, apart from the start.

    Attributes:
        fun: The objective, `fun(x, *args)`.
        args: The further arguments of `fun`. Anything but a tuple is one argument.
        options: The options.
    """

    fun: Callable[..., Any]
    args: Any
    options: Options


def read_options(keywords: Mapping[str, Any]) -> Options:
    """Collects the options from the arguments of `minimize` or `multistart`, given by name."""
    callback = keywords["callback"]
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback must be a function that takes a Result, not {type(callback).__name__}."
        )
    every = keywords["callback_every"]
    is_integer = isinstance(every, int | np.integer) and not isinstance(every, bool)
    if not (is_integer and 0 < every <= UNLIMITED):
        raise ValueError(
            f"callback_every must be a positive integer, not {every!r}. Under jit, close over it "
            "or make it static."
        )

    keywords = {
        **keywords,
        "bounds": normalize_bounds(keywords["bounds"], keywords["method"]),
    }
    return Options(**{field.name: keywords[field.name] for field in dataclasses.fields(Options)})


def apply_scipy_options(
    options: Options, scipy_options: Mapping[str, Any] | None, auto_method: Method | None = None
) -> Options:
    """Overrides options by the entries of SciPy's `options` that have the same meaning.

    Args:
        options: The options that were given as keywords.
        scipy_options: The `options` of `scipy.optimize.minimize` or `jax.scipy.optimize.minimize`.
            An entry of `None` counts as absent.
        auto_method: The method that settings such as `c1` apply to under `method="auto"`. Without
            one, they need a named method.
    """
    if scipy_options is None:
        return options
    if not isinstance(scipy_options, Mapping):
        raise TypeError(f"options must be a dictionary, not {type(scipy_options).__name__}.")

    given = {name: value for name, value in scipy_options.items() if value is not None}
    known = [*_SCIPY_TO_OPTIONS, "maxgrad", *_SCIPY_TO_METHOD, *_SCIPY_IGNORED]
    unknown = [repr(name) for name in given if name not in known]
    if unknown:
        raise ValueError(
            f"Unknown options: {', '.join(unknown)}. The choices are {', '.join(known)}."
        )

    changes = {field: given[name] for name, field in _SCIPY_TO_OPTIONS.items() if name in given}
    if "maxgrad" in given:
        # JAX's limit on gradients. No solve takes more gradients than values, so limit those.
        changes["maxfev"] = min(given["maxgrad"], changes.get("maxfev", given["maxgrad"]))

    settings = {field: given[name] for name, field in _SCIPY_TO_METHOD.items() if name in given}
    if settings:
        method = resolve_method(options.method) or auto_method
        if method is None:
            names = ", ".join(name for name in _SCIPY_TO_METHOD if name in given)
            raise ValueError(
                f'options sets {names}, which method="auto" chooses for itself, so name a method '
                'too, such as "lbfgs".'
            )
        changes["method"] = dataclasses.replace(method, **settings)
    return dataclasses.replace(options, **changes)


def _as_tol(tol: Any) -> Any:
    if tol is None or has_tracers(tol):
        return tol
    if not (_is_real(tol) and tol >= 0):
        raise ValueError(
            f"tol must be zero or more, not {tol!r}. Leave it out to solve as far as possible."
        )
    return float(tol)


def _as_ftol(ftol: Any) -> Any:
    if ftol is None or has_tracers(ftol):
        return ftol
    if not (_is_real(ftol) and not isinstance(ftol, bool) and 0 <= ftol < math.inf):
        raise ValueError(
            f"ftol must be zero or more, not {ftol!r}. It is a fraction of the value, such as 1e-9."
        )
    return float(ftol)


def _as_verify(verify: Any) -> bool:
    if not isinstance(verify, bool | np.bool_):
        raise TypeError(
            f"verify must be True or False, not {verify!r}. It decides what is compiled, so under "
            "jit close over it or make it static."
        )
    return bool(verify)


def _as_budget(value: Any, name: str, minimum: int) -> Any:
    """Returns a budget as an int32, in which `UNLIMITED` stands for `None` or infinity."""
    if has_tracers(value):
        return jnp.minimum(value, UNLIMITED).astype(jnp.int32)
    if value is None or (_is_real(value) and value == math.inf):
        return np.int32(UNLIMITED)
    if not (_is_real(value) and value >= minimum and value == int(value)):
        raise ValueError(
            f"{name} must be a whole number, {minimum} or more, or None; not {value!r}."
        )
    return np.int32(min(int(value), UNLIMITED))


def _is_real(value: Any) -> bool:
    is_real_array = getattr(value, "shape", None) == () and not jnp.iscomplexobj(value)
    return isinstance(value, numbers.Real) or is_real_array
