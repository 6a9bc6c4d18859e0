"""What optax hands to `init` and `update`."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.checkpoint import saved
from jaxcg.frontends.inputs.problems import as_preconditioner
from jaxcg.geometry.euclidean import Euclidean
from jaxcg.numerics.layout import Layout
from jaxcg.numerics.space import Space
from jaxcg.solver import auto
from jaxcg.solver.config import Solver, configure
from jaxcg.solver.method import Method
from jaxcg.termination.criteria import Limits

Preconditioner = Callable[[Any, Any], Any] | None


def checked_params(params: Any, who: str) -> Any:
    if params is None:
        raise ValueError(f"{who} needs the parameters: call update(grads, state, params, ...).")
    for path, leaf in jax.tree.leaves_with_path(params):
        is_number = isinstance(leaf, jax.Array | np.ndarray | np.number | float | complex)
        if not (is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)):
            raise TypeError(
                f"{who} takes floating-point parameters, but params{jax.tree_util.keystr(path)} is "
                f"{leaf!r:.60}. Split the model first: eqx.partition(model, eqx.is_inexact_array) "
                "or nnx.split(model, nnx.Param, ...)."
            )
    if not jax.tree.leaves(params):
        raise ValueError(f"{who} was given no parameters.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)


def solver_for(
    method: Method | None,
    params: Any,
    preconditioner: Preconditioner,
    earlier: dict[str, Any] | None = None,
    value_dtype: Any = None,
) -> Solver:
    """The solver, which must not depend on the objective or the devices: `init` sees neither."""
    layout = Layout.of(params, pack=False)
    if earlier is not None:
        saved.check_version(earlier)
        # A saved state keeps the meaning that "auto" had when it was made.
        method = method or auto.with_memory(saved.memory_of(earlier))
    method = method or auto.with_memory(auto.memory_for(layout, preconditioner is None))
    geometry = Euclidean(Space(layout, value_dtype or layout.scalar_dtype()))
    limits = Limits() if method.tol is None else Limits(method.tol, to_rounding=None)
    return configure(method, geometry, limits, as_preconditioner(preconditioner, params, layout))


def keywords_for(value_fn: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    """The extra arguments that `value_fn` takes. The rest belong to other links of a chain."""
    try:
        _, *parameters = inspect.signature(value_fn).parameters.values()
    except ValueError:
        return {}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return extra_args
    return {p.name: extra_args[p.name] for p in parameters if p.name in extra_args}
