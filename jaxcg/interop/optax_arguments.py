"""Checks and adapts the arguments of `init` and `update`, for `nonlinear_cg` and `scale_by_cg`.

`optax.masked` and `optax.partition` give a transformation only its own part of the parameters, with
an `optax.MaskedNode` in place of each other leaf. They leave `grad` and `value_fn` as they are.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcg.inputs.build import make_solver
from jaxcg.inputs.options import Options
from jaxcg.inputs.user_functions import signature_of
from jaxcg.jax_compat.sharding import max_shard_count
from jaxcg.serialization import format1
from jaxcg.solvers.method import Method
from jaxcg.solvers.nonlinear_cg import NonlinearCG
from jaxcg.vectors.layout import Layout, Space

Preconditioner = Callable[[Any, Any], Any] | None
"""The user's function `(gradient, x)`, which applies an approximate inverse Hessian, or `None`."""


def check_params(params: Any, caller: str) -> Any:
    """Returns the parameters as floating-point JAX arrays, or raises an error naming `caller`."""
    if params is None:
        raise ValueError(f"{caller} needs the parameters: call update(grads, state, params, ...).")

    # A tree with no leaves may be the placeholder of `optax.tree.map_params`, which must come back
    # as the same object.
    if not jax.tree.leaves(params):
        return params
    return jax.tree.map_with_path(lambda path, leaf: _as_array(leaf, path, caller), params)


def make_optax_solver(
    method: Method | None,
    params: Any,
    preconditioner: Preconditioner,
    saved_state: dict[str, Any] | None = None,
    value_dtype: Any = None,
    *,
    verify: bool = True,
) -> NonlinearCG:
    """Configures the solver. An optax state holds only arrays, so every call does this again.

    `init` knows neither the objective nor the devices, so the shapes of a state must not depend on
    them. The solver may join small leaves into one array, but they are always saved apart.

    Args:
        method: The method, or `None` to choose one by the number of parameters.
        params: The checked parameters.
        preconditioner: The user's preconditioner.
        saved_state: The `solver` field of the state, in an update. It fixes the choice of method.
        value_dtype: The dtype of the objective's value, if that is known.
        verify: Whether the solver has the optimality check.
    """
    is_on_one_device = max_shard_count(params) == 1
    layout = Layout.from_tree(params, pack=is_on_one_device)
    if saved_state is not None:
        format1.check_version(saved_state)

    space = Space(layout, value_dtype or layout.scalar_dtype())
    options = Options(method=method or "auto", preconditioner=preconditioner, verify=verify)
    # Only the test for a minimum at the end of a solve could use a dense Hessian, but every update
    # would allocate the memory for it.
    solver = make_solver(params, space, options, saved_state=saved_state, may_form_hessian=False)
    assert isinstance(solver, NonlinearCG)
    return solver


def select_keywords(value_fn: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    """Returns the extra arguments that `value_fn` takes.

    `optax.chain` gives every keyword to every transformation, so the others are not errors.
    """
    signature = signature_of(value_fn)
    if signature is None:
        return {}

    # The first argument of `value_fn` is the parameters.
    arguments = list(signature.parameters.values())[1:]
    takes_any_keyword = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    if takes_any_keyword:
        return extra_args

    names = [argument.name for argument in arguments]
    return {name: extra_args[name] for name in names if name in extra_args}


def mask_like(grad: Any, params: Any) -> Any:
    """Returns `grad` with a `MaskedNode` wherever `params` has one."""
    if not _has_masked_nodes(params):
        return grad
    return jax.tree.map(lambda p, g: p if _is_masked(p) else g, params, grad, is_leaf=_is_masked)


@contextlib.contextmanager
def rewrite_masking_errors(params: Any) -> Iterator[None]:
    """Explains an error from `value_fn`, if its likely cause is that `params` is masked."""
    try:
        yield
    except Exception as error:
        if not _has_masked_nodes(params):
            raise
        raise TypeError(
            "value_fn failed on masked parameters: inside optax.partition or optax.masked, "
            "nonlinear_cg is given only its own part of them. To keep the other parts fixed, use "
            "optax.chain(optax.freeze(mask), jaxcg.nonlinear_cg()). Otherwise pass a value_fn "
            "that fills in the other parts itself."
        ) from error


def _as_array(leaf: Any, path: Any, caller: str) -> jax.Array:
    """Converts one leaf of the parameters. An abstract one, from `jax.eval_shape`, becomes zero."""
    if isinstance(leaf, jax.ShapeDtypeStruct):
        leaf = jnp.zeros(leaf.shape, leaf.dtype, device=leaf.sharding)

    is_numeric = isinstance(leaf, jax.Array | np.ndarray | np.number | float | complex)
    if not (is_numeric and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)):
        raise TypeError(
            f"{caller} takes floating-point parameters, but params{jax.tree_util.keystr(path)} is "
            f"{leaf!r:.60}. Split the model first: eqx.partition(model, eqx.is_inexact_array) "
            "or nnx.split(model, nnx.Param, ...)."
        )
    # Naming the dtype drops any weak type, which would differ between `init` and `update`.
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


def _has_masked_nodes(params: Any) -> bool:
    return any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked)))
