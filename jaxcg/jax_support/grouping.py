"""Gathers the scalar arithmetic of a function into a few kernels, which compile much sooner.

The equations are sorted into stages that alternate: even ones touch arrays, odd ones only scalars.
The price is a buffer for each gathered equation, which every call of the program sets up: about
0.3 µs each, or half a millisecond for a step.
"""

import collections
import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var

from jaxcg.jax_support.closure_conversion import is_staging
from jaxcg.jax_support.kernel import DTYPES, in_one_kernel, kernel_works
from jaxcg.jax_support.program import applied
from jaxcg.jax_support.sharding import is_on_mesh
from jaxcg.jax_support.workarounds import ENABLED

T = TypeVar("T")

_FEWEST_EQUATIONS = 16  # Tuned on the race: a shorter stage compiles as fast without a kernel.
_ELEMENTARY = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "sqrt", "rsqrt", "square"),
    *("pow", "integer_pow", "and", "or", "not", "eq", "ne", "lt", "le", "gt", "ge", "is_finite"),
    *("select_n", "convert_element_type", "shift_left", "shift_right_arithmetic"),
}


def grouped(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. Sharded arguments and side effects are left to XLA as they are."""
    if "grouping" in ENABLED and is_staging() and not is_on_mesh(arguments) and kernel_works():
        closed, types = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        # Jaxprs are not a stable interface. If they change, the plain function still runs.
        with contextlib.suppress(AttributeError, KeyError, TypeError):
            if not closed.jaxpr.effects:
                return _in_stages(closed, types)
    return function(*arguments)


def _in_stages(closed: Any, types: Any) -> Any:
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    stages = _stages(_needed(jaxpr.eqns, jaxpr.outvars))
    for at, stage in enumerate(stages):
        if at % 2 and len(stage) >= _FEWEST_EQUATIONS:
            later = (atom for rest in stages[at + 1 :] for e in rest for atom in e.invars)
            _run_as_one(stage, values, set(_variables([*later, *jaxpr.outvars])))
        else:
            _run(stage, values)
    outputs = (jnp.asarray(_read(atom, values)) for atom in jaxpr.outvars)
    return jax.tree.unflatten(jax.tree.structure(types), outputs)


def _needed(equations: Sequence[JaxprEqn], outputs: Iterable[Any]) -> list[JaxprEqn]:
    """Drop dead code, since a kernel would keep alive the passes over memory that feed it."""
    live, kept = set(_variables(outputs)), []
    for equation in reversed(equations):
        if live.intersection(equation.outvars):
            live.update(_variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def _stages(equations: Sequence[JaxprEqn]) -> list[list[JaxprEqn]]:
    """Each equation as early as it can be, except that scalar ones wait for the largest stage."""
    made: dict[Var, int] = {}
    places = []
    for equation in equations:
        ready = max((made.get(var, 0) for var in _variables(equation.invars)), default=0)
        places.append(ready + (ready % 2 != _is_scalar(equation)))
        made |= dict.fromkeys(equation.outvars, places[-1])

    sizes = collections.Counter(place for place in places if place % 2)
    largest = max(sizes, key=sizes.__getitem__, default=1)
    deadline: dict[Var, int] = collections.defaultdict(lambda: largest)
    stages: list[list[JaxprEqn]] = [[] for _ in range(max(places, default=0) + 1)]
    for equation, place in zip(reversed(equations), reversed(places), strict=True):
        if place % 2 and min(deadline[var] for var in equation.outvars) >= largest:
            place = max(place, largest)
        for var in _variables(equation.invars):
            deadline[var] = min(deadline[var], place)
        stages[place].insert(0, equation)
    return stages


def _is_scalar(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "jit":
        inner = equation.params["jaxpr"].eqns
        elementary = all(map(_is_scalar, inner))
    else:
        elementary = equation.primitive.name in _ELEMENTARY
    types: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    return elementary and all(like.shape == () and like.dtype.name in DTYPES for like in types)


def _run_as_one(equations: list[JaxprEqn], values: dict[Var, Any], wanted: set[Var]) -> None:
    read = _variables(atom for equation in equations for atom in equation.invars)
    inputs = [var for var in dict.fromkeys(read) if var in values]
    outputs = [var for equation in equations for var in equation.outvars if var in wanted]

    def scalars(*given: Any) -> list[Any]:
        own = dict(zip(inputs, given, strict=True))
        _run(equations, own)
        return [own[var] for var in outputs]

    results = in_one_kernel(scalars, [values[var] for var in inputs])
    values.update(zip(outputs, results, strict=True))


def _run(equations: Iterable[JaxprEqn], values: dict[Var, Any]) -> None:
    for equation in equations:
        results = applied(equation, [_read(atom, values) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))


def _read(atom: Any, values: dict[Var, Any]) -> Any:
    return atom.val if isinstance(atom, Literal) else values[atom]


def _variables(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
