"""Solver state as a flat dictionary of arrays. `docs/saved-state.md` gives the format.

The keys are the paths of the fields, so renaming a field of the state needs a new `VERSION` and a
migration here.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core.result import Result
from jaxcg.core.solver import Solver
from jaxcg.core.state import REFRESH, State
from jaxcg.core.status import Status
from jaxcg.numerics.scalars import choose, count
from jaxcg.tracing.traced import has_tracers

T = TypeVar("T")

VERSION = 1
_INTERRUPTIONS = (Status.RUNNING, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED)


def flattened(tree: Any) -> dict[str, Array]:
    entries = {_key(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
    return entries | {"version": count(VERSION)}


def check_version(saved: Mapping[str, Array]) -> None:
    version = saved.get("version")
    if not has_tracers(version) and (version is None or int(version) != VERSION):
        raise ValueError(f"This jaxcg reads saved states of format {VERSION}, not {version}.")


def filled(template: T, saved: Mapping[str, Array]) -> T:
    """The inverse of `flattened`, given a tree of the same types."""

    def entry(path: Any, like: Array) -> Array:
        found = saved.get(_key(path))
        if found is None or jnp.shape(found) != like.shape:
            raise ValueError(
                f"The saved state has no {_key(path)!r} of shape {like.shape}. Continue with the "
                "method and the parameters that made it, or start afresh from its x."
            )
        return jnp.asarray(found, like.dtype)

    return jax.tree.map_with_path(entry, template)


def saved(state: State) -> dict[str, Array]:
    """All of the state that the other fields of a `Result` do not hold."""
    return flattened(_rest(state))


def resumed(solver: Solver, blank: State, result: Result) -> State:
    """The state in which `result` ended, ready to run on. `blank` is a new one at its x."""
    state = blank._replace(nit=count(result.nit), nfev=count(result.nfev), njev=count(result.njev))
    if result.state is None:
        return state
    rest = filled(_rest(blank), result.state)
    image = rest.pop("image")
    state = state._replace(**rest)
    # The objective may have changed, so the saved value is stale until a step confirms it.
    here = blank.here._replace(
        value=solver.scalar(result.fun),
        gradient=solver.layout.gradient_blocks(result.jac),
        aux=blank.here.aux if blank.here.aux is None else result.aux,
        image=image,
    )
    same_point = jnp.asarray(True)
    for old, new in zip(solver.layout.blocks(result.x), blank.x, strict=True):
        same_point &= jnp.all(old == new)
    interrupted = same_point & jnp.isin(result.status, jnp.array(_INTERRUPTIONS, jnp.int32))
    rested = state.monitor._replace(
        **{
            name: getattr(blank.monitor, name)
            for name in ("idle", "failures", "audit_below", "stall")
        }
    )
    return state._replace(
        here=here,
        phase=jnp.where(interrupted, state.phase, REFRESH),
        monitor=choose(interrupted, state.monitor, rested),
    )


def memory_of(entries: Mapping[str, Array]) -> int | str:
    """The `memory` of the method that made a saved state."""
    if "course-learned-full-matrix" in entries:
        return "full"
    return len(entries.get("course-learned-pairs-inverse", ()))


def block_count(entries: Mapping[str, Array]) -> int:
    return sum(key.startswith("course-direction-") for key in entries)


def _rest(state: State) -> dict[str, Any]:
    names = ("gradient_size", "x_size", "course", "search", "monitor", "image_rate", "phase")
    return {name: getattr(state, name) for name in names} | {"image": state.here.image}


def _key(path: Any) -> str:
    # Checkpoint libraries give a meaning to dots and slashes in keys.
    return jax.tree_util.keystr(path, simple=True, separator="-")
