"""Format 1 of saved states: a solver's state as a flat dictionary of arrays.

`docs/saved-state.md` describes the format. It is released, so its keys and shapes never change:
a checkpoint is restored into a template from a new solve, which must match it exactly. No other
module knows a key. Keys are arbitrary labels: go by the field that each one is paired with.
They are joined by dashes, because checkpoint libraries give a meaning to dots and slashes.

A solver's state is made of *records*, which are named tuples. A *vector* is a list of real arrays
called *blocks*, each of which holds one leaf of the user's pytree, or several leaves flattened and
joined. `Result.state` has a key for each block (`course-direction-0`, `course-direction-1`, ...),
and the state of an optax transformation has one for each leaf.

A `Status` says why a solve stopped, and a `Reason` adds detail for the message, such as which
stopping test was met. The *stall status* is `RUNNING` until progress stalls, and then the `Status`
with which the solve would give up.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.convergence.status import Reason, Status
from jaxcg.convergence.stopping_tests import REEVALUATE, Progress
from jaxcg.geometry.product_manifold import ProductManifold
from jaxcg.jax_compat.sharding import has_explicit_sharding, replicate
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.linesearch import zoom
from jaxcg.linesearch.interpolation import InterpolationState, Trial, init_interpolation
from jaxcg.preconditioners.base import UserState
from jaxcg.preconditioners.bfgs import BFGSState
from jaxcg.preconditioners.equilibration import EquilibrationState
from jaxcg.preconditioners.hessian import UNBUILT, HessianPreconditionerState
from jaxcg.preconditioners.lbfgs import LBFGSState, ScaledPreconditionerState
from jaxcg.preconditioners.quasi_newton import DiagonalState, QuasiNewtonState
from jaxcg.solvers.base import AbstractSolver, SolverState
from jaxcg.solvers.direction import Direction
from jaxcg.solvers.levenberg_marquardt import LMState
from jaxcg.solvers.nonlinear_cg import RULE_NEVER_USABLE, CGSolverState, NonlinearCG, SuspendedState
from jaxcg.vectors import Vector
from jaxcg.vectors.layout import Layout
from jaxcg.vectors.scalars import as_int32, where

Entries = Mapping[str, Array]

VERSION = 1

EMPTY_STATE: Any = np.int32(VERSION)
"""What an optax state holds in place of the dictionary if there is nothing to optimise.

That happens when `optax.masked` hides every leaf behind a `MaskedNode`. optax maps over such a
node and this part of the state together, which works for a leaf and fails for a dictionary. So it
is the one entry that every saved state has: the version.
"""

Placeholders = tuple[tuple[str, jax.ShapeDtypeStruct], ...]
"""Keys that hold only zeros, with their types. A checkpoint's template must still have them."""

_STALL_KEY = "monitor-stall"  # The stall status, or the `Reason` of a solve that has ended.
_MIN_REASON = Reason.NOISE.value  # Reasons other than `NONE` start here, above every `Status`.
_CHECKSUM_KEY = "fingerprint"
_GRADIENT_KEY = "gradient"  # This is never saved: see `with_gradient`.
_PRECONDITIONER_KEYS = ("course-learned-", "hessian_form")  # Each such key starts with one.

# The entry "phase" of a `Result` is a row of fields of this many bits. The lowest is the phase, and
# those of `Flags` follow in order.
_BITS_PER_FIELD = 4


class Flags(NamedTuple):
    """Small integers for which the format has no key. Files of older releases hold zeros here.

    Attributes:
        has_manifold: Whether x lies on a manifold.
        request: The `Request` that the solve is waiting for.
        interpolation_score: The `score` of the `InterpolationState`.
        is_interpolated: The field of that name in the `InterpolationState`.
        rule_failed: Whether the user's rule has been called, and never gave a usable β.
        is_rescaled: Whether the `EquilibrationState` has rescaled the variables.
    """

    has_manifold: Any
    request: Any
    interpolation_score: Any
    is_interpolated: Any
    rule_failed: Any
    is_rescaled: Any


def _subrecord(prefix: str = "") -> str:
    """Marks a field of `_KEYS` that holds a record, whose arrays get `prefix` before their keys."""
    return prefix


# For each record, the key of each field. For example, `best.step` is saved as "search-best-step".
# A field with `None` is not saved, and a resumed solve starts it anew.
_KEYS: dict[type, dict[str, str | None]] = {
    Direction: {
        "vector": "course-direction",
        "grad_scale": "course-unit",
        "gg": "course-gg",
        "dd": "course-dd",
        "slope": "course-slope",
        "age": "course-age",
        "beta": "course-beta",
    },
    Progress: {
        "start_value": "monitor-start_value",
        "start_x_norm": "monitor-start_x",
        "peak_gradient_norm": "monitor-peak",
        "reference_value": "monitor-marked_value",
        "reference_gradient_norm": "monitor-marked_gradient",
        "num_flat_searches": "monitor-flat",
        "num_idle_searches": "monitor-idle",
        "num_failures": "monitor-failures",
        # The objective's value at the last optimality check, the solver's test for a minimum. It
        # feeds only rules that request a check early. So it is harmless that checkpoints of the old
        # release 24f8a21 hold an unrelated number here: a solve that stalls is checked regardless.
        "checked_value": "monitor-softest",
        "check_threshold": "monitor-audit_below",  # The next check waits for this gradient norm.
        "stall_status": _STALL_KEY,
        "ftol_reference": "monitor-ftol_value",
        "ftol_count": "monitor-ftol_idle",
    },
    zoom.LineSearchState: {
        "best": _subrecord("search-best-"),
        "other": _subrecord("search-other-"),
        "step": "search-step",
        "is_bracketed": "search-bracketed",
        "hit_nonfinite": "search-walled",
        "max_width": "search-allowance",
        "noise": "search-noise",
        "num_trials": "search-trials",
        "num_zooms": "search-zooms",
        "lowest_step": "search-lowest_step",
        "lowest_value": "search-lowest_value",
        "avoids_bounds": None,
    },
    Trial: {"step": "step", "value": "value", "slope": "slope"},
    QuasiNewtonState: {"has_curvature_pair": "course-learned-informed", "matrix": _subrecord()},
    BFGSState: {
        "matrix": "course-learned-full-matrix",
        "last_s": "course-learned-full-s",
        "last_y": "course-learned-full-y",
    },
    LBFGSState: {
        "steps": "course-learned-pairs-s",
        "gradient_changes": "course-learned-pairs-y",
        "inverse_triangle": "course-learned-pairs-inverse",
        "newest": "course-learned-pairs-newest",
        "initial": _subrecord(),
    },
    DiagonalState: {"diagonal": "course-learned-diagonal"},
    ScaledPreconditionerState: {"factor": "course-learned-factor", "inner": _subrecord()},
    # Only the kind of factor (band, dense or low-rank) is saved. A resumed solve builds it again.
    HessianPreconditionerState: {
        field: "hessian_form" if field == "hessian_form" else None
        for field in HessianPreconditionerState._fields
    },
    # The format has no key for this diagonal. A resumed solve that needs it measures it again.
    EquilibrationState: dict.fromkeys(EquilibrationState._fields),
    UserState: {"is_bypassed": None},
    SuspendedState: {
        "direction": _subrecord(),
        "precond_state": _subrecord(),
        "progress": _subrecord(),
        "phase": "phase",
        "nit": "nit",
        "step_length": "step",
        "gradient_change": "change",
        "curvature_ratio": "stiffening",
    },
}


def to_dict(
    solver: AbstractSolver[Any], state: SolverState, placeholders: Placeholders = ()
) -> dict[str, Array]:
    """Returns `Result.state`. The iterate, the status and the counts are fields of the `Result`."""
    entries = {
        "version": as_int32(VERSION),
        "phase": _pack_phase(state.phase, _collect_flags(solver, state)),
        "gradient_size": state.iterate.gradient_norm,
        "x_size": state.iterate.x_norm,
        **write_record(state.progress),
        **{key: jnp.zeros_like(like) for key, like in placeholders},
    }
    # Only a solve that has ended has a `Reason`, and it needs no stall status. So they share a key.
    has_reason = state.reason != Reason.NONE.value
    entries[_STALL_KEY] = where(has_reason, state.reason, state.progress.stall_status)

    if isinstance(state, LMState):
        return entries | _write_levenberg_marquardt(state)

    assert isinstance(solver, NonlinearCG)
    assert isinstance(state, CGSolverState)
    # `to_saved` pads the L-BFGS memory to the number of rows that the format has.
    precond_state = solver.preconditioner.to_saved(state.precond_state)
    for record in (state.direction, state.search, precond_state):
        entries |= write_record(record)
    return entries


def from_dict(solver: AbstractSolver[Any], template: SolverState, entries: Entries) -> SolverState:
    """Rebuilds a state from `to_dict`'s entries, with the unsaved fields of `template`.

    If another method or preconditioner made the entries, the state keeps the record of progress
    alone, and its phase is `REEVALUATE`. A saved `Reason` is dropped, and leaves the stall status
    `RUNNING`.
    """
    iterate = template.iterate._replace(
        gradient_norm=_read_array(entries, "gradient_size", template.iterate.gradient_norm),
        x_norm=_read_array(entries, "x_size", template.iterate.x_norm),
    )
    entries = {**entries, "phase": _read_array(entries, "phase", template.phase)}
    phase, *_ = _unpack_phase(entries)
    state = replace(
        template,
        iterate=iterate,
        phase=as_int32(phase),
        progress=_read_progress(entries, template.progress),
    )
    if isinstance(state, LMState):
        return _read_levenberg_marquardt(entries, state)

    assert isinstance(solver, NonlinearCG)
    assert isinstance(state, CGSolverState)
    return _read_nonlinear_cg(entries, solver, state)


def with_gradient(entries: Entries, gradient: Vector) -> dict[str, Array]:
    """Adds the solver's gradient to a state that is about to be resumed.

    The format has no key for it, so a `Result` holds it outside its pytree. As part of the state,
    it reaches the compiled program.
    """
    return {**entries, **_write_vector(_GRADIENT_KEY, gradient)}


def read_gradient(entries: Entries, otherwise: Vector) -> Vector:
    """Returns the gradient that `with_gradient` added, if it has the shapes of `otherwise`."""
    required = _write_vector(_GRADIENT_KEY, otherwise)
    if not _has_entries_like(entries, required):
        return otherwise
    return [_read_array(entries, key, like) for key, like in required.items()]


def saved_dtype(entries: Entries) -> Any:
    """Returns the precision in which a saved solve computed."""
    return jnp.result_type(entries["gradient_size"])


def optax_to_dict(
    records: tuple[Any, ...], layout: Layout, checksum: Any = None
) -> dict[str, Array]:
    """Returns the dictionary that an optax state holds, with each vector split into its leaves.

    Which leaves share a block depends on their devices. An optax `init` may not know the devices,
    so the saved shapes must not depend on them.

    Args:
        records: The records to save.
        layout: Which leaves each block of a vector holds.
        checksum: The checksum of the parameters and the data, if the optimiser keeps one.
    """
    entries = {"version": as_int32(VERSION)}
    for record in records:
        entries |= write_record(record)
    if checksum is not None:
        entries[_CHECKSUM_KEY] = checksum
    return split_blocks(entries, layout)


def optax_from_dict(templates: tuple[Any, ...], layout: Layout, entries: Entries) -> list[Any]:
    """Undoes `optax_to_dict`, given records of the same types."""
    entries = join_blocks(entries, layout)
    records = [read_record(entries, template) for template in templates]
    # A checkpoint from an earlier release may hold a `Reason`, though `optax_to_dict` writes none.
    return [
        record._replace(progress=_without_reason(record.progress))
        if isinstance(record, SuspendedState)
        else record
        for record in records
    ]


def composite_placeholders(image_type: Any) -> Placeholders:
    """Returns the extra keys for a `Composite` objective loss(A x), given the type of A x.

    The format reserves them for caches of A x ("image") and of A d for the direction d
    ("image_rate"). No solver keeps such caches, so they hold zeros.
    """
    leaves = jax.tree.leaves_with_path({"image": image_type, "image_rate": image_type})
    return tuple(
        (jax.tree_util.keystr(path, simple=True, separator="-"), like) for path, like in leaves
    )


def check_version(entries: Entries) -> None:
    """Raises an error if an unbatched state has another format, unless its version is traced."""
    version = entries.get("version")
    if not has_tracers(version) and (version is None or int(version) != VERSION):
        raise ValueError(
            f"This version of jaxcg reads saved states of format {VERSION}, but this state has "
            f"format {version}. Upgrade jaxcg, or start a new solve from the saved x."
        )


def saved_memory(entries: Entries) -> int | str | None:
    """Returns the quasi-Newton memory of one saved solve, for `method="auto"` to resume with.

    It is "full" for a dense BFGS matrix, m for L-BFGS with room for m pairs, and 0 for plain CG.
    It is `None` for Levenberg-Marquardt.
    """
    if "damping" in entries:
        return None
    if "course-learned-full-matrix" in entries:
        return "full"
    inverse_triangle = entries.get("course-learned-pairs-inverse", ())  # Of shape (m, m).
    return len(inverse_triangle)


def saved_block_count(entries: Entries) -> int:
    """Returns the number of blocks in a saved vector, so that a resume can pick the same layout."""
    return sum(key.startswith("course-direction-") for key in entries)


def saved_reason(entries: Entries) -> Reason:
    """Returns the `Reason` with which an unbatched solve ended, or `NONE` if none was saved."""
    code = int(entries.get(_STALL_KEY, Reason.NONE))
    return Reason(code) if code >= _MIN_REASON else Reason.NONE


def saved_flags(entries: Entries) -> Flags:
    """Returns the flags of a solve or of a batch, as integer arrays."""
    _, *flags = _unpack_phase(entries)
    return Flags(*flags)


def only_flags(entries: Entries) -> dict[str, Array]:
    """Returns the part of a state that `saved_flags` reads."""
    return {"phase": entries["phase"]}


def count_failed_rules(entries: Entries) -> int:
    """Returns in how many of the saved solves the user's rule never gave a usable β."""
    return int(np.sum(saved_flags(entries).rule_failed)) if entries else 0


def saved_hessian_form(entries: Entries) -> Any:
    """Returns the form of a solve's Hessian preconditioner, for the result to report.

    It is one of the constants `BAND`, `DENSE` and `LOW_RANK` of `preconditioners.hessian`, or
    `UNBUILT` if the solve had no such preconditioner. A batch has an array of them.
    """
    return entries.get("hessian_form", UNBUILT)


def saved_checksum(entries: Entries) -> Array:
    """Returns the checksum by which the optax optimiser notices new parameters or data."""
    return entries[_CHECKSUM_KEY]


def write_record(record: Any, prefix: str = "") -> dict[str, Array]:
    """Returns the entries for a record that `_KEYS` lists, or no entries for `None`."""
    if record is None:
        return {}

    entries: dict[str, Array] = {}
    for field, value in record._asdict().items():
        key = _KEYS[type(record)][field]
        if key is None or value is None:
            continue
        if isinstance(value, tuple):  # A nested record.
            entries |= write_record(value, prefix + key)
        elif isinstance(value, list):  # A vector. No record that has a prefix holds one.
            entries |= _write_vector(key, value)
        else:
            entries[prefix + key] = value
    return entries


def read_record(entries: Entries, template: Any, prefix: str = "") -> Any:
    """Undoes `write_record`, given a record of the same types."""
    if template is None:
        return None

    fields: dict[str, Any] = {}
    for field, like in template._asdict().items():
        key = _KEYS[type(template)][field]
        if key is None or like is None:
            continue
        if isinstance(like, tuple):  # A nested record.
            fields[field] = read_record(entries, like, prefix + key)
        elif isinstance(like, list):  # A vector.
            fields[field] = [
                _read_array(entries, f"{key}-{index}", block) for index, block in enumerate(like)
            ]
        else:
            fields[field] = _read_array(entries, prefix + key, like)
    return template._replace(**fields)


def _write_vector(key: str, vector: Vector) -> dict[str, Array]:
    return {f"{key}-{index}": block for index, block in enumerate(vector)}


def _read_array(entries: Entries, key: str, like: Array) -> Array:
    """Reads an entry that has the shape of `like`, and casts it to that dtype."""
    entry = entries.get(key)
    if entry is None or jnp.shape(entry) != like.shape:
        raise ValueError(
            f"The saved state has no {key!r} of shape {like.shape}. Resume with the method and "
            "the parameters that made the state, or start a new solve from its x."
        )
    entry = jnp.asarray(entry, like.dtype)
    # An explicit sharding is part of an array's type, and the entry must fit where `like` does. So
    # if `like` has none, an entry that is explicitly split across devices is gathered.
    return entry if has_explicit_sharding(like) else replicate(entry)


def _collect_flags(solver: AbstractSolver[Any], state: SolverState) -> Flags:
    interpolation = init_interpolation()
    rule_record = None
    is_rescaled: Any = False
    if isinstance(state, CGSolverState):
        interpolation = state.interpolation or interpolation
        rule_record = state.rule_record
        if isinstance(state.precond_state, EquilibrationState):
            is_rescaled = state.precond_state.is_scaled

    # A solve that refused to resume without its manifold has left x on it.
    was_refused = state.reason == Reason.MANIFOLD_MISSING.value
    return Flags(
        has_manifold=was_refused | isinstance(solver.geometry, ProductManifold),
        request=state.request,
        interpolation_score=interpolation.score,
        is_interpolated=interpolation.is_interpolated,
        rule_failed=rule_record == RULE_NEVER_USABLE,
        is_rescaled=is_rescaled,
    )


def _pack_phase(phase: Array, flags: Flags) -> Array:
    for position, flag in enumerate(flags, start=1):
        phase = phase | (as_int32(flag) << (position * _BITS_PER_FIELD))
    return phase


def _unpack_phase(entries: Entries) -> list[Any]:
    """Returns the phase, followed by the fields of `Flags`. A concrete entry gives NumPy's."""
    entry = entries["phase"]
    packed = entry if has_tracers(entry) else np.asarray(entry, np.int32)
    shifts = [position * _BITS_PER_FIELD for position in range(1 + len(Flags._fields))]
    return [(packed >> shift) & (2**_BITS_PER_FIELD - 1) for shift in shifts]


def _read_progress(entries: Entries, template: Progress) -> Progress:
    """Reads the record of progress. An `ftol` that is new counts from the last decrease."""
    reference_value = _read_array(entries, "monitor-marked_value", template.reference_value)
    new_ftol = {"monitor-ftol_value": reference_value, "monitor-ftol_idle": as_int32(0)}
    return _without_reason(read_record({**new_ftol, **entries}, template))


def _read_levenberg_marquardt(entries: Entries, state: LMState) -> LMState:
    """Undoes `_write_levenberg_marquardt`. Of another solver's entries, only the age applies."""
    own_entries = _write_levenberg_marquardt(state)
    state = replace(state, has_started=_read_array(entries, "course-age", as_int32(0)) > 0)
    if not _has_entries_like(entries, own_entries):
        return replace(state, phase=as_int32(REEVALUATE))

    scales = [
        _read_array(entries, f"course-direction-{index}", block)
        for index, block in enumerate(state.scales)
    ]
    return replace(state, damping=_read_array(entries, "damping", state.damping), scales=scales)


def _read_nonlinear_cg(
    entries: Entries, solver: NonlinearCG, state: CGSolverState
) -> CGSolverState:
    """Reads the direction, the search and the preconditioner, if they are those of this method."""
    padded_template = solver.preconditioner.to_saved(state.precond_state)
    own_entries = write_record(state.direction) | write_record(padded_template)
    has_other_preconditioner = any(
        key.startswith(_PRECONDITIONER_KEYS) and key not in own_entries for key in entries
    )
    has_other_method = has_other_preconditioner or "damping" in entries

    if has_other_method or not _has_entries_like(entries, own_entries):
        # The direction restarts. Its age tells the stopping tests that the solve is under way.
        age = _read_array(entries, "course-age", state.direction.age)
        direction = state.direction._replace(age=age)
        return replace(state, direction=direction, phase=as_int32(REEVALUATE))

    flags = saved_flags(entries)
    interpolation = InterpolationState(
        score=as_int32(flags.interpolation_score),
        is_interpolated=jnp.asarray(flags.is_interpolated > 0),
    )
    precond_state = solver.preconditioner.from_saved(read_record(entries, padded_template))
    if isinstance(precond_state, EquilibrationState):
        precond_state = precond_state.resumed_at(state.nit, was_scaled=flags.is_rescaled > 0)
    return replace(
        state,
        direction=read_record(entries, state.direction),
        search=read_record(entries, state.search),
        precond_state=precond_state,
        interpolation=None if state.interpolation is None else interpolation,
    )


def _has_entries_like(entries: Entries, required: Entries) -> bool:
    """Returns whether `entries` has every key of `required`, with the same shape."""
    return all(
        key in entries and jnp.shape(entries[key]) == jnp.shape(like)
        for key, like in required.items()
    )


def _without_reason(progress: Progress) -> Progress:
    """Clears a `Reason` that was saved in the place of the stall status."""
    is_reason = progress.stall_status >= _MIN_REASON
    stall_status = where(is_reason, Status.RUNNING.value, progress.stall_status)
    return progress._replace(stall_status=stall_status)


def _write_levenberg_marquardt(state: LMState) -> dict[str, Array]:
    """Returns the entries of Levenberg-Marquardt. Its Jacobian is not saved.

    The format gives every solve a direction and a line search, which this solver lacks. So the
    direction's `vector` carries the column scales, its `age` carries `has_started`, and the rest
    are constants. Older releases saved zeros for the scales, which is how a new solve starts.
    """
    zero = jnp.zeros_like(state.damping)
    direction = Direction(
        vector=state.scales,
        grad_scale=zero + 1,
        gg=zero,
        dd=zero,
        slope=zero,
        age=as_int32(state.has_started),
        beta=zero,
    )
    search = zoom.init(zero, zero, zero, zero)
    return {"damping": state.damping} | write_record(direction) | write_record(search)


def split_blocks(entries: Entries, layout: Layout) -> dict[str, Array]:
    """Splits each block of `layout` into one entry for each leaf.

    A block may have leading axes, such as the rows of the L-BFGS memory. Each entry keeps them.
    """
    result, vector_names = _separate_vectors(entries)
    for name in vector_names:
        for block_index, leaf_indices in enumerate(layout.leaves_by_block):
            block = entries[f"{name}-{block_index}"]
            if len(leaf_indices) == 1:
                result[f"{name}-{leaf_indices[0]}"] = block
                continue

            shapes = [layout.shapes[index] for index in leaf_indices]
            parts = lax.split(block, [math.prod(shape) for shape in shapes], axis=block.ndim - 1)
            for index, part, shape in zip(leaf_indices, parts, shapes, strict=True):
                result[f"{name}-{index}"] = part.reshape(*block.shape[:-1], *shape)
    return result


def join_blocks(entries: Entries, layout: Layout) -> dict[str, Array]:
    """Undoes `split_blocks`.

    If leaves to be joined are missing or have the wrong trailing shapes, their block is left out,
    and `_read_array` raises the error.
    """
    result, vector_names = _separate_vectors(entries)
    for name in vector_names:
        for block_index, leaf_indices in enumerate(layout.leaves_by_block):
            parts: list[Any] = [entries.get(f"{name}-{index}") for index in leaf_indices]
            shapes = [layout.shapes[index] for index in leaf_indices]
            if len(parts) == 1 and parts[0] is not None:
                result[f"{name}-{block_index}"] = parts[0]
            elif all(map(_has_trailing_shape, parts, shapes)):
                flat_parts = list(map(_flatten_trailing_axes, parts, shapes))
                result[f"{name}-{block_index}"] = jnp.concatenate(flat_parts, axis=-1)
    return result


def _separate_vectors(entries: Entries) -> tuple[dict[str, Array], list[str]]:
    """Returns the entries that are not blocks of vectors, and the names of the vectors."""
    # No key in `_KEYS` ends in a digit, so a final digit is the index of a block or a leaf.
    others = {key: entry for key, entry in entries.items() if not key[-1].isdigit()}
    vector_names = [key.removesuffix("-0") for key in entries if key.endswith("-0")]
    return others, vector_names


def _has_trailing_shape(entry: Array | None, shape: tuple[int, ...]) -> bool:
    return entry is not None and jnp.shape(entry)[jnp.ndim(entry) - len(shape) :] == shape


def _flatten_trailing_axes(entry: Array, shape: tuple[int, ...]) -> Array:
    leading_shape = jnp.shape(entry)[: jnp.ndim(entry) - len(shape)]
    return jnp.reshape(entry, (*leading_shape, math.prod(shape)))
