"""Options under which XLA compiles a third sooner, for programs too small to run any slower.

They apply only to an outermost `jit`, so only eager calls on a CPU get them.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxcg.jax_support.workarounds import ENABLED

# Tuned on the race: above this many operations in a value, the quicker code generator runs slower.
_FEW_OPERATIONS = 1e5
_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
}


def pays(operations: float) -> bool:
    return "haste" in ENABLED and operations < _FEW_OPERATIONS and jax.default_backend() == "cpu"


@functools.cache
def options() -> dict[str, Any]:
    """Those that this release of XLA knows. They come and go."""
    trivial = jax.jit(lambda x: x).lower(np.float32(0))

    def is_known(name: str) -> bool:
        try:
            trivial.compile({name: _OPTIONS[name]})
        except (ValueError, jax.errors.JaxRuntimeError):
            return False
        return True

    return {name: value for name, value in _OPTIONS.items() if is_known(name)}
