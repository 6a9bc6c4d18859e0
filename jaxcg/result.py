"""What a solve returns: a `Result`.

After the record come the functions by which a driver (the loop around a solver's steps) fills it
in, and last those that print x.

One call of a solver's `step` evaluates one trial point, so an iteration may take several. The
*optimality check* is the default stopping test: where the solver has stopped making progress, it
tries a Newton step, and passes if that finds no decrease. The module `format1` knows the keys of
`Result.state`.
"""

import dataclasses
import enum
import threading
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.convergence.status import RULE_FAILED_MESSAGE, Reason, Status, format_message
from jaxcg.history import History
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.preconditioners.hessian import BAND, DENSE, HESSIAN_FORMS, LOW_RANK, UNBUILT, HessianPlan
from jaxcg.serialization import format1, pickles
from jaxcg.solvers.base import AbstractSolver, SolverState

_MAX_PRINTED_ENTRIES = 20  # A printed result gives only the size of a larger x.

# For the results of `multistart`. They have no `state` to tell whether it was rounding error or
# noise that limited the optimality check, so this message names both.
_CHECK_PASSED_MESSAGE = (
    "Converged: the optimality check found no decrease left beyond rounding error and any noise in "
    "the objective."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve. It is a pytree of arrays, so `jit` and `vmap` can return it.

    Examples:
        >>> import jaxcg
        >>> result = jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0)
        >>> bool(result.success), round(float(result.x), 3), result.message[:9]
        (True, 3.0, 'Converged')

    Attributes:
        x: The best point, with the structure and dtypes of `x0`.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it. On a manifold it is the Riemannian one.
        aux: The objective's auxiliary output at `x`, with `has_aux=True`.
        success: Whether `status` is `CONVERGED`.
        status: Why the solve stopped: a `Status`, as an integer array.
        nit: The number of iterations.
        nfev: The number of evaluations of the objective.
        njev: The number of evaluations that took a derivative. A Hessian-vector product counts in
            both `nfev` and `njev`.
        history: A `History`, if one was asked for.
        state: What `resume=` needs, as a flat dictionary of arrays.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any
    success: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    history: History | None = None
    state: dict[str, Array] | None = None

    # The remaining fields are not part of the pytree, so `jit` and `jax.tree.map` reset them to
    # `None`. Users save whole results with Orbax, which restores a file only into a tree of the
    # same structure, so a new leaf would make their saved files unreadable.

    # What `method="auto"` switched to when an eager solve was slow, so that `resume=` can keep it:
    #   None     it did not switch;
    #   "full"   a dense quasi-Newton matrix;
    #   a tuple  a factor of the Hessian, given as the fields of a `HessianPlan`.
    # Do not rename this field: pickled results hold its name.
    _learned: Any = dataclasses.field(default=None, compare=False, kw_only=True)

    # The state of an interrupted solve that has switched to "full", with its matrix. `state` has no
    # room for that, since it keeps the shapes of the method that the solve began with.
    _switched_state: Any = dataclasses.field(default=None, compare=False, kw_only=True)

    # For `message` in a result of `multistart`, which has no `state` to say how it converged:
    #   "tol"    only the gradient test can have been met;
    #   "check"  only the optimality check can have been met;
    #   "unverified"  the value stopped decreasing, with `verify=False`;
    #   None     unknown: the result is not from `multistart`, or `ftol` added a second test.
    _success_test: str | None = dataclasses.field(default=None, compare=False, kw_only=True)

    # What `method="auto"` has measured toward a switch, so that a resumed solve makes the same one.
    _review: Any = dataclasses.field(default=None, compare=False, kw_only=True)

    # The blocks of the solver's own gradient, if `resume=` cannot recover it exactly from `jac`:
    #   after a stop on an interpolated step, since `jac` is then evaluated for the user;
    #   on a manifold with its own metric, since converting to `jac` and back would round it.
    _solver_gradient: Any = dataclasses.field(default=None, compare=False, kw_only=True)

    # Whether x lies on a manifold, in a result of `multistart`, which has no `state` to say so.
    _has_manifold: bool | None = dataclasses.field(default=None, compare=False, kw_only=True)

    # In a result of `multistart`, the part of the state that says whether the user's rule failed.
    _flags: Any = dataclasses.field(default=None, compare=False, kw_only=True)

    @property
    def preconditioner(self) -> str | None:
        """What `preconditioner="hessian"` built, or what `method="auto"` switched to.

        It is `"band"`, `"dense"` or `"low-rank"` for a factorisation of the Hessian, and `"full"`
        for a quasi-Newton matrix. It is `None` if there was neither, and for a batch of solves.
        A switch by `method="auto"` is forgotten if the result passes through `jax.tree.map`.
        """
        # A switch by `method="auto"` is recorded in `_learned`.
        if isinstance(self._learned, tuple):
            plan = HessianPlan(*self._learned)
            if plan.block_size:  # Only a band matrix is stored in blocks.
                return HESSIAN_FORMS[BAND]
            return HESSIAN_FORMS[DENSE if plan.dense else LOW_RANK]
        if self._learned:
            return self._learned

        # `preconditioner="hessian"` records its form in the state, as an index into the names.
        form_index = format1.saved_hessian_form(self.state or {})
        is_batch = np.ndim(form_index) > 0
        if is_batch or int(form_index) == UNBUILT:
            return None
        return HESSIAN_FORMS[int(form_index)]

    @property
    def message(self) -> str:
        """Why the solve stopped, and what to do next. A batch has a line for each status in it."""
        if has_tracers(self.status):
            raise ValueError(
                "message is text, so it is not available inside jit or vmap. Use status there, or "
                "return the result and read its message outside."
            )

        num_failed_rules = format1.count_failed_rules(self.state or self._flags or {})
        if np.ndim(self.status) == 0:
            reason = format1.saved_reason(self.state or {})
            if self.status == Status.NON_FINITE and self._has_only_nonfinite_gradient():
                reason = Reason.NONFINITE_GRADIENT
            text = self._explain(Status(int(self.status)), reason, self.preconditioner)
            return f"{text} {RULE_FAILED_MESSAGE}" if num_failed_rules else text

        lines = [
            f"{count} of {self.status.size}: {self._explain(status)}"
            for status, count in self._count_statuses().items()
        ]
        if num_failed_rules:
            lines.append(f"{num_failed_rules} of {self.status.size}: {RULE_FAILED_MESSAGE}")
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return pickles.pack_functions(fields)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(pickles.unpack_functions(fields))

    def __repr__(self) -> str:
        status = self.status
        # JAX also builds results whose leaves are shapes, shardings or other placeholders.
        holds_arrays = isinstance(status, jax.Array | np.ndarray | np.integer)
        if has_tracers(self) or not holds_arrays:
            return f"Result(status={status}, fun={self.fun})"

        if status.ndim > 0:
            counts = self._count_statuses()
            tally = ", ".join(f"{count} {status.name}" for status, count in counts.items())
            return f"Result of {status.size} solves: {tally}"

        headline = (
            f"{Status(int(status)).name}: fun={float(self.fun):.7g} after {self.nit} iterations "
            f"(nfev={self.nfev}, njev={self.njev})"
        )
        return f"{headline}\n{_format_x(self.x)}\n  {self.message}"

    def _explain(
        self, status: Status, reason: Reason = Reason.NONE, form: str | None = None
    ) -> str:
        """Returns the message for one status, given any detail that the state has saved."""
        if status == Status.CONVERGED and self._success_test == "check":
            return _CHECK_PASSED_MESSAGE
        if status == Status.CONVERGED and self._success_test == "tol":
            reason = Reason.TOL
        if status == Status.CONVERGED and self._success_test == "unverified":
            reason = Reason.UNVERIFIED

        # Some messages advise float64, which is of use only to a solve in a lower precision.
        arrays = _inexact_arrays((self.x, self.fun))
        in_float64 = all(jnp.finfo(array.dtype).bits > 32 for array in arrays)
        return format_message(status, in_float64, reason, form)

    def _has_only_nonfinite_gradient(self) -> bool:
        is_gradient_finite = all(jnp.isfinite(leaf).all() for leaf in _inexact_arrays(self.jac))
        return bool(jnp.isfinite(self.fun)) and not is_gradient_finite

    def _count_statuses(self) -> dict[Status, int]:
        """Returns how many solves of a batch ended with each status."""
        counts = Counter(np.ravel(self.status).tolist())
        return {Status(status): counts[status] for status in sorted(counts)}


_NON_LEAF_FIELDS = [field.name for field in dataclasses.fields(Result) if field.kw_only]
jax.tree_util.register_dataclass(
    Result,
    data_fields=[
        field.name for field in dataclasses.fields(Result) if field.name not in _NON_LEAF_FIELDS
    ],
    meta_fields=[],
    drop_fields=_NON_LEAF_FIELDS,
)


class _Completion:
    """Computes a complete result at most once. A callback may hand its result to another thread."""

    def __init__(self, compute: Callable[[], Result]) -> None:
        self._compute: Callable[[], Result] | None = compute
        self._result: Result | None = None
        self._lock = threading.Lock()

    def get(self) -> Result | None:
        with self._lock:
            if self._compute is not None:
                self._result = self._compute()
                self._compute = None  # This releases the solver's buffers.
            return self._result


class _DeferredField:
    """Supplies a field that an instance lacks: from its `_Completion`, or else as `None`.

    Python consults this class attribute only if the instance has no attribute of the same name.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, result: Result | None, owner: type) -> Any:
        completion = None if result is None else vars(result).get("_completion")
        return None if completion is None else getattr(completion.get(), self._name)


_DEFERRED_FIELDS = (
    "history",
    "state",
    "_learned",
    "_switched_state",
    "_review",
    "_solver_gradient",
)
for _name in _DEFERRED_FIELDS:
    setattr(Result, _name, _DeferredField(_name))


def defer_state(result: Result, compute_complete: Callable[[], Result]) -> Result:
    """Returns `result` with the state and history of `compute_complete()`, made when first read.

    A solver's state can be many times the size of x, and most calls of a callback never read it.
    """
    deferred = object.__new__(Result)
    fields = {name: value for name, value in vars(result).items() if name not in _DEFERRED_FIELDS}
    vars(deferred).update(fields, _completion=_Completion(compute_complete))
    return deferred


def result_from_state(solver: AbstractSolver[Any], state: SolverState) -> Result:
    """Returns the solve so far in the user's terms, without a history or a saved state."""
    layout = solver.space.layout
    iterate = state.iterate
    # On a manifold the solver's gradient is *whitened*: in coordinates with a Euclidean metric.
    gradient = solver.geometry.unwhiten(iterate.x, iterate.gradient)
    return Result(
        x=layout.to_tree(iterate.x),
        fun=iterate.value.astype(solver.space.value_dtype),
        jac=layout.gradient_to_tree(gradient),
        aux=iterate.aux,
        success=state.status == Status.CONVERGED.value,
        status=state.status,
        nit=state.nit,
        nfev=state.nfev,
        njev=state.njev,
    )


def _format_x(x: Any) -> str:
    """Returns the lines of a printed result that show x: its values if few, and else its size."""
    entries = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(x) if _is_numeric(leaf)]
    num_entries = sum(np.size(leaf) for _, leaf in entries)
    is_small = 0 < num_entries <= _MAX_PRINTED_ENTRIES
    is_readable = all(_is_local(leaf) for _, leaf in entries)
    if not (is_small and is_readable):
        arrays = _inexact_arrays(x)
        size = sum(array.size for array in arrays)
        noun = "arrays" if len(arrays) > 1 else "array"
        return f"  x: {size:,} entries in {len(arrays)} {noun}"

    is_single_leaf = jax.tree_util.all_leaves([x])
    if is_single_leaf:
        return _align_after("  x: ", str(np.asarray(x)))

    names = [_parameter_name(path) for path, _ in entries]
    width = max(map(len, names))
    lines = ["  x:"]
    for name, (_, leaf) in zip(names, entries, strict=True):
        values = np.asarray(leaf)
        text = f"{values.item():.7g}" if values.ndim == 0 else str(values)
        lines.append(_align_after(f"    {name:<{width}} = ", text))
    return "\n".join(lines)


def _align_after(label: str, text: str) -> str:
    """Puts a label before a text, and indents the text's later lines to match."""
    return label + text.replace("\n", "\n" + " " * len(label))


def _parameter_name(path: Any) -> str:
    """Spells a pytree path as in `layers[0].weight`."""
    name = ""
    for key in path:
        text = jax.tree_util.keystr((key,), simple=True)
        name += f"[{text}]" if isinstance(key, jax.tree_util.SequenceKey) else f".{text}"
    return name.removeprefix(".")


def _is_numeric(leaf: Any) -> bool:
    """Returns whether a leaf holds numbers. A model may also hold keys, flags and functions."""
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.inexact) or jnp.issubdtype(leaf.dtype, jnp.integer)
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool | enum.Enum)


def _is_local(leaf: Any) -> bool:
    """Returns whether this process can read all of a leaf, which may be sharded over several."""
    return not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated


def _inexact_arrays(tree: Any) -> list[Array]:
    """Returns the leaves that are floating-point or complex arrays."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return [array for array in arrays if jnp.issubdtype(array.dtype, jnp.inexact)]
