"""Hashable stand-ins for the parts of a jaxpr, equal only if the parts compute the same."""

import os
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def _is_closed(value: object) -> bool:
    return hasattr(value, "jaxpr") and hasattr(value, "consts")


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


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
        self._of_jaxprs: dict[_Identity, Hashable] = {}

    def of_operation(self, equation: JaxprEqn) -> Hashable:
        params = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            # The rules are fresh closures on each trace, so go by the function that they belong to.
            body = params["call_jaxpr"]
            source = body.jaxpr.debug_info.func_src_info or ""
            self.met_foreign_rule |= _JAX_FOLDER not in source or "_vjp" in equation.primitive.name
            params = {"body": body, "source": source}
        return equation.primitive, self.of(params)

    def of(self, value: Any) -> Hashable:
        if isinstance(value, Literal):
            return value.aval, self.of(np.asarray(value.val))
        if is_jaxpr(value):
            identity = _Identity(value)
            if identity not in self._of_jaxprs:
                self._of_jaxprs[identity] = self._of_jaxpr(value)
            return self._of_jaxprs[identity]
        if isinstance(value, dict):
            return tuple((name, self.of(entry)) for name, entry in value.items())
        if isinstance(value, tuple | list):
            return tuple(map(self.of, value))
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
