"""`Method`, the user's description of an algorithm, and the names that stand for one.

A method is a rule (a formula for β in the direction -g + β d, from `rules.py`) together with a line
search, a restart and a preconditioner. BFGS and L-BFGS are methods too: they have a quasi-Newton
preconditioner and restart at every iteration, so their β is always zero.

This module only checks and normalises the settings. `config.py` builds a solver from them.
"""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.rules import RULES, Rule
from jaxcg.solvers.direction import Restart

METHODS: tuple[str, ...] = ("auto", *RULES)
"""The names that `method=` takes, in any letter case. SciPy's `"CG"` stands for `"prp+"`.

`method=` also takes `"bfgs"` and `"lbfgs"`, which are not listed as they are not rules for beta.

Examples:
    >>> import jaxcg
    >>> {"auto", "ccomb", "hhsfr", "hlscd"} <= set(jaxcg.METHODS)
    True
"""

# The spellings of SciPy and of `jax.scipy.optimize`, in lower case.
_ALIASES = {
    "cg": "prp+",
    "l-bfgs": "lbfgs",
    "l-bfgs-b": "lbfgs",
    "l_bfgs": "lbfgs",
    "l_bfgs_b": "lbfgs",
    "lbfgsb": "lbfgs",
    "l-bfgs-experimental-do-not-rely-on-this": "lbfgs",
}

# The `memory` of each quasi-Newton method. Ten pairs is the default of SciPy and of optax.
_QUASI_NEWTON_MEMORY: dict[str, int | str] = {"bfgs": "full", "lbfgs": 10}

_LINE_SEARCHES = ("approximate", "strong", "weak")
_FIRST_STEPS = ("auto", "unit", "length")

# The settings of the three hybrid methods' papers, which `docs/hybrids.md` tabulates.
_PUBLISHED_DEFAULTS: dict[str, Any] = {"line_search": "strong", "first_step": "unit", "tol": 1e-6}
_PUBLISHED_SETTINGS: dict[str, dict[str, Any]] = {
    "ccomb": {"rule": "ccomb-printed", "c2": 0.9, "line_search": "weak", "first_step": "length"},
    "hhsfr": {"rule": "hhsfr", "c2": 0.4, "norm": 2},
    "hlscd": {"rule": "hlscd-m4", "c2": 0.9, "norm": 2, "restart": None, "step_range": (1e-8, 1e8)},
}


@dataclasses.dataclass(frozen=True)
class Method:
    """A conjugate gradient method. The defaults are those of a method given by name.

    Examples:
        >>> import jaxcg
        >>> method = jaxcg.Method("ccomb", c2=0.1, restart=10)
        >>> round(float(jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, method=method).x), 3)
        3.0

    Attributes:
        rule: The formula for beta: a name from `METHODS` other than `"auto"`, or a function from
            `Products` to beta or to `Coefficients`.
        c1: The sufficient decrease constant of the Wolfe conditions.
        c2: The curvature constant of the Wolfe conditions. `None` is 0.2, or 0.9 with `memory`.
        restart: When to set beta to zero: `"powell"` (when successive gradients are far from
            orthogonal), after a number of iterations, where a function of `Products` is true, or
            `None`. A direction that is not downhill always causes a restart.
        memory: The number of curvature pairs in a limited-memory BFGS preconditioner. Each takes
            two vectors. `"full"` stores the whole BFGS matrix. With `restart=1` the method is
            L-BFGS or BFGS.
        diagonal: Whether to precondition by a diagonal quasi-Newton matrix, which takes one vector.
            `None` turns it on with `memory`. A `preconditioner` of your own takes its place.
        line_search: `"strong"` or `"weak"` Wolfe conditions, or `"approximate"`: the strong ones,
            judged by slopes alone where differences of the value are rounding error.
        first_step: The first step length that a line search tries. `"auto"` fits a parabola to one
            extra value, or with `memory` takes the full quasi-Newton step. `"unit"` is 1.
            `"length"` moves x as far as the last step did, and by a distance of 1 at first.
        step_range: The minimum and the maximum of that first step length, or `None`. The maximum
            applies to all other steps too.
        norm: The norm of the gradient that `tol` bounds: `math.inf` or 2.
        tol: The tolerance for a call that gives none.
    """

    rule: str | Rule = "hhsfr"
    _: dataclasses.KW_ONLY
    c1: float = 1e-4
    c2: float | None = None
    restart: Restart = "powell"
    memory: int | str = 0
    diagonal: bool | None = None
    line_search: str = "approximate"
    first_step: str = "auto"
    step_range: tuple[float, float] | None = None
    norm: float = math.inf
    tol: float | None = None

    @classmethod
    def published(cls, name: str, *, rule: str | Rule | None = None) -> "Method":
        """Returns a hybrid method with the settings of its paper.

        Args:
            name: `"ccomb"`, `"hhsfr"` or `"hlscd"`.
            rule: Another rule to run with that paper's settings, for a comparison.
        """
        name = validate_choice(name, _PUBLISHED_SETTINGS, "published method")
        settings = _PUBLISHED_DEFAULTS | _PUBLISHED_SETTINGS[name]
        if rule is not None:
            settings["rule"] = rule
        return cls(**settings)

    def __post_init__(self) -> None:
        self._normalize_names()
        self._check_numbers()
        self._normalize_step_range()
        self._check_wolfe_constants()

    def _normalize_names(self) -> None:
        """Checks each field that holds a name, and replaces the name by its standard spelling."""
        choices: dict[str, Collection[str]] = {}
        if not callable(self.rule):
            choices["rule"] = RULES
        choices["line_search"] = _LINE_SEARCHES
        choices["first_step"] = _FIRST_STEPS
        if isinstance(self.restart, str):
            choices["restart"] = ("powell",)

        for field, names in choices.items():
            # A frozen dataclass refuses plain assignment.
            object.__setattr__(self, field, validate_choice(getattr(self, field), names, field))

    def _check_numbers(self) -> None:
        is_test = callable(self.restart) or self.restart in ("powell", None)
        if not is_test and not _is_integer(self.restart, minimum=1):
            raise ValueError(
                'restart must be "powell", a positive integer, a function of Products or None, '
                f"not {self.restart!r}."
            )
        if self.memory != "full" and not _is_integer(self.memory, minimum=0):
            raise ValueError(f'memory must be a number of pairs or "full", not {self.memory!r}.')
        if self.norm not in (2, math.inf):
            raise ValueError(f"norm must be 2 or math.inf, not {self.norm!r}.")
        if self.tol is not None and not self.tol >= 0:
            raise ValueError(f"tol must be zero or more, or None, not {self.tol!r}.")

    def _normalize_step_range(self) -> None:
        """Checks `step_range`, and makes it a tuple of floats so that the method is hashable."""
        if self.step_range is None:
            return

        step_range = tuple(map(float, self.step_range))
        if len(step_range) != 2 or not 0 <= step_range[0] < step_range[1]:
            raise ValueError(
                f"step_range must be a pair (min, max) with 0 <= min < max, not {step_range}."
            )
        object.__setattr__(self, "step_range", step_range)

    def _check_wolfe_constants(self) -> None:
        # `optax.inject_hyperparams` passes tracers, whose values cannot be checked.
        c1, c2 = wolfe_constants(self)
        if not has_tracers((c1, c2)) and not 0 < c1 < c2 < 1:
            raise ValueError(
                f"The Wolfe constants need 0 < c1 < c2 < 1, but c1={c1} and c2={c2}. "
                "Usual values are c1=1e-4 and c2=0.2."
            )


def wolfe_constants(method: Method) -> tuple[float, float]:
    """Returns c1 and c2, with the default filled in for c2.

    Conjugacy depends on a fairly exact line search, so plain CG needs a small c2. A quasi-Newton
    step is usually good as it is, so a loose search saves evaluations.
    """
    default_c2 = 0.9 if method.memory else 0.2
    return method.c1, default_c2 if method.c2 is None else method.c2


def resolve_tol(method: Method | None, tol: Any) -> Any:
    """Returns the `tol` of a call, or that of its method if the call gives none."""
    return method.tol if tol is None and method is not None else tol


def resolve_method(method: str | Method | None) -> Method | None:
    """Returns the `Method` that a `method=` argument stands for, or `None` for `"auto"`."""
    if method is None or isinstance(method, Method):
        return method
    if callable(method):
        raise TypeError(
            "method must be a name or a Method, not a function. For a rule of your own, pass "
            "Method(rule=function)."
        )

    name = validate_choice(method, (*METHODS, *_QUASI_NEWTON_MEMORY), "method")
    if name == "auto":
        return None
    if name in _QUASI_NEWTON_MEMORY:
        return Method(memory=_QUASI_NEWTON_MEMORY[name], restart=1)
    return Method(name)


def validate_choice(choice: object, names: Collection[str], argument: str) -> str:
    """Returns the entry of `names` that `choice` spells, in any letter case or by an alias.

    Otherwise it raises an error that names `argument` and suggests the nearest entries.
    """
    listing = ", ".join(names)
    if not isinstance(choice, str):
        raise TypeError(f"{argument} must be a name, not {choice!r}. The choices are {listing}.")

    name = _ALIASES.get(choice.lower(), choice.lower())
    if name in names:
        return name

    hint = ""
    if argument == "rule" and name in _QUASI_NEWTON_MEMORY:
        memory = _QUASI_NEWTON_MEMORY[name]
        hint = f" That is not a rule for beta: use Method(memory={memory!r}, restart=1)."
    elif similar_names := difflib.get_close_matches(name, names, cutoff=0.5):
        hint = f" Did you mean {' or '.join(map(repr, similar_names))}?"
    raise ValueError(f"Unknown {argument} {choice!r}.{hint} The choices are {listing}.")


def _is_integer(value: Any, minimum: int) -> bool:
    """Returns whether `value` is an integer of at least `minimum`, and not a bool."""
    is_integral = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return is_integral and value >= minimum
