"""Hashable stand-ins for the parts of a jaxpr, equal only if the parts compute the same."""

import os
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_CONTEXT = ("compute_type", "threefry_partitionable", "cur_abstract_mesh", "xla_metadata")


def _is_closed(value: object) -> bool:
    return hasattr(value, "jaxpr") and hasattr(value, "consts")


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def _source(traced: object) -> str:
    """Where the function behind a jaxpr or a rule was written, as "name at file:line"."""
    return getattr(getattr(traced, "debug_info", None), "func_src_info", None) or ""


def is_from_jax(traced: object) -> bool:
    return _JAX_FOLDER in _source(traced)


def _has_rule_of_jax(equation: JaxprEqn) -> bool:
    """Whether JAX wrote both the function and its rule. A user can give any function a rule."""
    body, rule = equation.params["call_jaxpr"].jaxpr, equation.params.get("jvp_jaxpr_fun")
    if not (is_from_jax(body) and is_from_jax(rule)):
        return False
    if (
        _source(rule)
        .rpartition(":")[0]
        .endswith(_source(body).split(" at ")[-1].rpartition(":")[0])
    ):
        return True
    # `defjvps` hides who wrote the rule. A user's rule for relu has JAX's own relu inside it.
    known = getattr(jax.nn, _source(body).partition(" ")[0], None)
    return isinstance(known, jax.custom_jvp) and not _has_rules(body)


def _has_rules(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name in CUSTOM_RULES
        or any(_has_rules(value) for value in equation.params.values() if is_jaxpr(value))
        for equation in jaxpr.eqns
    )


class _Identity:
    """Compares an unhashable object by identity, and keeps it alive so that its id stays its."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


class Keys:
    """Makes keys, and notes whether it met a derivative rule from outside JAX."""

    def __init__(self) -> None:
        self.met_foreign_rule = False
        self._known: dict[_Identity, Hashable] = {}

    def of_operation(self, equation: JaxprEqn, params: dict[str, Any] | None = None) -> Hashable:
        """`params` stands in for the equation's own."""
        params = equation.params if params is None else params
        if equation.primitive.name in CUSTOM_RULES:
            # The rules are fresh closures on each trace, so go by the function that they belong to.
            body = params["call_jaxpr"]
            own = _has_rule_of_jax(equation)
            self.met_foreign_rule |= not own
            params = {"body": body, "source": _source(body.jaxpr), "own": own}
        return equation.primitive, self.of(params), self._of_context(equation.ctx)

    def _of_context(self, context: Any) -> Hashable:
        """The settings of JAX under which an equation was traced, and will be lowered."""
        identity = _Identity(context)
        if identity not in self._known:
            names = sorted({*_CONTEXT, *getattr(context, "__slots__", ())} - {"__weakref__"})
            self._known[identity] = self.of([getattr(context, name, None) for name in names])
        return self._known[identity]

    def of(self, value: Any) -> Hashable:
        if isinstance(value, Literal):
            return value.aval, self.of(np.asarray(value.val))
        if is_jaxpr(value):
            identity = _Identity(value)
            if identity not in self._known:
                self._known[identity] = self._of_jaxpr(value)
            return self._known[identity]
        if isinstance(value, dict):
            return tuple((name, self.of(entry)) for name, entry in value.items())
        if isinstance(value, tuple | list):
            return tuple(map(self.of, value))
        if isinstance(value, float | complex):
            # Python takes -0.0 for 0.0, and 1.0 for 1.
            return repr(value)
        if isinstance(value, jax.Ref):
            return _Identity(value)
        if hasattr(value, "__array__") and not isinstance(value, jax.Array | type):
            array = np.asarray(value)
            return array.dtype, array.shape, array.tobytes()
        try:
            hash(value)
        except TypeError:
            return _Identity(value)
        return value

    def _of_jaxpr(self, value: Any) -> Hashable:
        jaxpr, consts = (value.jaxpr, value.consts) if _is_closed(value) else (value, ())
        bound = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {var: number for number, var in enumerate(bound)}

        def names(atoms: Any) -> Hashable:
            return tuple(self.of(a) if isinstance(a, Literal) else numbers[a] for a in atoms)

        parts = [self.of(consts), tuple(var.aval for var in bound)]
        for equation in jaxpr.eqns:
            parts.append((self.of_operation(equation), names(equation.invars)))
            for var in equation.outvars:
                numbers[var] = len(numbers)
        return *parts, names(jaxpr.outvars)
