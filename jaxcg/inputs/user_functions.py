"""Traces the user's functions, checks what they return, and explains why a trace failed.

A trace gives a `ClosedFunction`: a jaxpr together with the arrays that it closes over. Throughout,
x is the user's pytree. The solver holds it as a `Vector`, which is a list of real arrays called
blocks, and a `layout` converts between the two. A name that ends in `_types` holds
only the shapes and dtypes of arrays.

An objective that works in a plain call may fail in a trace, because NumPy and pandas objects in its
`args` do not accept tracers: `table * x` or `array[i]`. It is then traced again with *stand-ins*,
which are subclasses of those objects, defined at the end of this file. A stand-in keeps NumPy's or
pandas' own arithmetic. It turns into a JAX array, of JAX's precision, only where JAX takes part: in
a call of `jax.numpy`, in arithmetic with a tracer, or in an array's `.at` or traced index.
"""

import contextlib
import functools
import inspect
import itertools
import operator
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import vectors
from jaxcg.geometry.base import AbstractGeometry
from jaxcg.inputs.models import loaded_class
from jaxcg.jax_compat.program import is_host_number
from jaxcg.jax_compat.tracing import ClosedFunction, has_tracers, trace
from jaxcg.objectives.hvp import needs_forward_mode
from jaxcg.result import Result
from jaxcg.vectors import Vector

_TRACER_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)
_SAME_STRUCTURE_REMEDY = "Return one entry for each entry of x, in the same structure."

# The operators of a pandas stand-in that accept a tracer.
_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def trace_with_args(
    function: Callable[..., Any], name: str, x: Any, args: tuple[Any, ...] = ()
) -> tuple[ClosedFunction, Any]:
    """Traces `function(x, *args)` as a function of x.

    `args` are passed as in a plain call, so that Python and NumPy do their own arithmetic, in their
    own precision. The arrays that then reach a JAX operation become inputs of the traced program,
    so that new values need no compilation.

    Only running the function can show that it needs JAX's arrays instead. If its exception suggests
    so, it is given stand-ins for NumPy's and pandas' objects, and then tracers, as under `jit`. Any
    other exception, from any attempt, is the function's own, and is raised at once.

    Args:
        function: The user's function.
        name: What an error calls the function.
        x: A pytree with the shapes and dtypes of the first argument.
        args: The other arguments.

    Returns:
        The traced function, and the shapes and dtypes of its output.
    """
    attempts = [_trace_with_plain_args]
    if args:
        attempts.append(_trace_with_stand_ins)
    if any(map(is_host_number, jax.tree.leaves(args))):
        attempts.append(_trace_with_traced_args)

    errors = []
    with rewrite_errors(name):
        for attempt in attempts:
            try:
                return attempt(function, x, args)
            except Exception as error:
                if not _may_need_jax_types(error, args):
                    raise
                check_alignment(args)
                errors.append(error)
        # Every attempt failed. The first error is about the arguments as the user gave them.
        raise errors[0]


def _may_need_jax_types(error: Exception, args: tuple[Any, ...]) -> bool:
    """Guesses from an error's class whether JAX's arrays in place of `args` might cure it.

    Others, such as `ZeroDivisionError` and `IndexError`, get no further attempt, which could hide
    them: JAX divides by zero where Python refuses, and clamps an index that NumPy refuses.
    """
    # `array[i]` for a traced i.
    if is_tracer_error(error):
        return True
    # The function updates an NNX module in `args`, which Flax allows only if the module was made
    # inside the trace. The later attempts make a copy there.
    if isinstance(error, loaded_class("flax.errors", "TraceContextError")):
        return True
    # `array.at[i]` or `number.astype(int)`.
    if isinstance(error, AttributeError):
        return hasattr(jax.Array, error.name or "")
    # pandas takes a tracer for a list, and cannot align it: `frame * x`.
    if isinstance(error, ValueError):
        return any(map(is_table, jax.tree.leaves(args)))
    # `jnp.dot(frame, x)`, `number[None]` or `assert isinstance(array, jax.Array)`.
    return isinstance(error, TypeError | AssertionError)


def _trace_with_plain_args(
    function: Callable[..., Any], x: Any, args: tuple[Any, ...]
) -> tuple[ClosedFunction, Any]:
    # A number from `args` enters the trace as a constant, just like one written in the function.
    # So `trace` goes by kind. It makes float constants inputs of the program, whose values can
    # change without compiling, and integer constants too if `user_args` holds any integer.
    return trace(lambda x: function(x, *args), x, user_args=args)


def _trace_with_stand_ins(
    function: Callable[..., Any], x: Any, args: tuple[Any, ...]
) -> tuple[ClosedFunction, Any]:
    def with_stand_ins(x: Any) -> Any:
        stand_ins = jax.tree.map(as_traceable, args)
        return function(x, *restore_key_order(args, stand_ins))

    return trace(with_stand_ins, x, user_args=args)


def _trace_with_traced_args(
    function: Callable[..., Any], x: Any, args: tuple[Any, ...]
) -> tuple[ClosedFunction, Any]:
    """Traces with a tracer for each Python or NumPy number or array in `args`, as `jit` does."""
    leaves, structure = jax.tree.flatten(args)
    numbers = {index: leaf for index, leaf in enumerate(leaves) if is_host_number(leaf)}

    def with_tracers(x: Any, *tracers: Any) -> Any:
        tracer_at = dict(zip(numbers, tracers, strict=True))
        new_leaves = [tracer_at.get(index, as_traceable(leaf)) for index, leaf in enumerate(leaves)]
        return function(x, *restore_key_order(args, jax.tree.unflatten(structure, new_leaves)))

    # `trace` passes `traced_args` after x, as tracers, and makes them inputs of the program.
    return trace(with_tracers, x, traced_args=list(numbers.values()))


def is_tracer_error(error: Exception) -> bool:
    """Returns whether an error results from asking a tracer for its value."""
    return isinstance(error, _TRACER_ERRORS) or isinstance(error.__cause__, _TRACER_ERRORS)


@contextlib.contextmanager
def rewrite_errors(name: str) -> Iterator[None]:
    """Raises JAX's errors about the function `name` with a remedy, in a new error or a note."""
    try:
        yield
    except Exception as error:
        if is_tracer_error(error):
            raise TypeError(
                f"JAX cannot trace {name}: it passes x to NumPy, SciPy, math, float() or a Python "
                "`if`. Write it with jax.numpy: jnp.where for `if`, and jax.experimental.sparse "
                "for a sparse matrix. For an objective that must stay in NumPy, use "
                "scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
            ) from error
        if isinstance(error, ValueError) and needs_forward_mode(error):
            error.add_note('jaxcg: pass jac="forward" to differentiate through a while_loop.')
        elif "callbacks do not support JVP" in str(error):
            error.add_note(
                "jaxcg: JAX cannot differentiate a host callback, so pass jac=, or give the "
                "callback a jax.custom_vjp."
            )
        raise


def trace_preconditioner(function: Any, x: Any, geometry: AbstractGeometry) -> ClosedFunction:
    """Traces the user's `preconditioner(g, x)` as a function of the solver's vectors."""
    check_preconditioner(function)
    layout = geometry.space.layout

    def on_blocks(gradient: Vector, x: Vector) -> Vector:
        # The user's function takes and returns tangent vectors in the coordinates of x. The solver
        # holds them *whitened*: in coordinates that make a manifold's metric Euclidean. Without a
        # manifold, both conversions are the identity.
        x_tree = layout.to_tree(x)
        gradient_tree = layout.to_tree(geometry.unwhiten(x, gradient))
        output = cast_like(function(gradient_tree, x_tree), x_tree, "The preconditioner's output")
        return geometry.whiten(x, vectors.upcast(layout.to_blocks(output)))

    x_types = jax.eval_shape(layout.to_blocks, x)
    # `on_blocks` receives the solver's gradient, which is at least float32 even if x is narrower.
    gradient_types = jax.eval_shape(vectors.upcast, x_types)
    with rewrite_errors("the preconditioner"):
        traced, _ = trace(on_blocks, gradient_types, x_types)
    return traced


def trace_stop(stop: Any, x: Any, value_dtype: Any, aux: Any) -> ClosedFunction | None:
    """Traces the user's `stop(result)`, given the shapes and dtypes of x, value and aux."""
    if stop is None:
        return None
    if not callable(stop):
        raise TypeError("stop must be a function from a Result to a boolean.")

    def predicate(result: Result) -> Array:
        answer = jnp.asarray(stop(result))
        if answer.size != 1:
            raise ValueError(f"stop must return one boolean, but returned shape {answer.shape}.")
        return answer.reshape(()).astype(bool)

    flag: Any = jax.ShapeDtypeStruct((), bool)
    counter: Any = jax.ShapeDtypeStruct((), jnp.int32)
    value: Any = jax.ShapeDtypeStruct((), value_dtype)
    result_types = Result(
        x=x,
        fun=value,
        jac=x,
        aux=aux,
        success=flag,
        status=counter,
        nit=counter,
        nfev=counter,
        njev=counter,
    )
    try:
        traced, _ = trace(predicate, result_types)
    except _TRACER_ERRORS as error:
        raise TypeError(
            "JAX cannot trace stop, which needs a Python value from the result. Write it with &, | "
            "and jax.numpy in place of `and`, `or` and `if`. Or pass it as callback, which may be "
            "plain Python and stops the solve by returning True."
        ) from error
    return traced


def check_preconditioner(function: Any) -> None:
    """Raises an error unless the preconditioner can be called as `function(g, x)`."""
    if not (callable(function) and _takes_two_arguments(function)):
        raise TypeError(
            "preconditioner must be a function (g, x) that applies an approximate inverse Hessian "
            "to g. For a matrix M, pass lambda g, x: M @ g. minimize and multistart also take "
            '"hessian".'
        )


def _takes_two_arguments(function: Callable[..., Any]) -> bool:
    signature = signature_of(function)
    if signature is None:
        return True  # There is no way to tell.
    try:
        signature.bind(None, None)
    except TypeError:
        return False
    return True


def signature_of(function: Callable[..., Any]) -> inspect.Signature | None:
    """Returns a function's signature, or `None` for a function written in C that has none."""
    options: Mapping[str, Any] = {}
    if sys.version_info >= (3, 14):
        import annotationlib

        # An annotation may name a type that only a type checker imports.
        options = {"annotation_format": annotationlib.Format.FORWARDREF}
    try:
        return inspect.signature(function, **options)
    except ValueError:
        return None


def as_value(output: Any) -> Array:
    """Checks the objective's output, and returns it as a real scalar."""
    if isinstance(output, tuple | list) and len(output) == 2:
        raise ValueError(
            "The objective returned a pair, not one scalar. Pass has_aux=True if the second "
            "is extra output, or jac=True if it is the gradient."
        )
    if not isinstance(output, jax.Array | np.ndarray | np.number | int | float | complex):
        raise TypeError(f"The objective must return a real scalar, not {type(output).__name__}.")

    value = jnp.asarray(output)
    if value.size != 1:
        raise ValueError(
            f"The objective must return a scalar, but returned shape {value.shape}. Reduce it, "
            "for example with jnp.sum(residuals**2)."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"The objective must return a real floating-point scalar, not {value.dtype}. For a "
            "complex value, take jnp.real or jnp.abs; an integer has no gradient."
        )
    return value.reshape(())


def as_pair(output: Any, option: str, expected: str) -> tuple[Any, Any]:
    """Checks that the objective returned the pair that `option` calls for."""
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise ValueError(f"With {option}, the objective must return a pair: {expected}.")
    return output[0], output[1]


def cast_like(tree: Any, x: Any, name: str, remedy: str = _SAME_STRUCTURE_REMEDY) -> Any:
    """Checks that a tree has the structure and shapes of x, and casts it to the dtypes of x.

    A leaf of one entry may have any shape, so that `()` and `(1,)` stand for each other.
    """
    structure: Any
    x_leaves, structure = jax.tree.flatten(x)
    try:
        leaves = [jnp.asarray(leaf) for leaf in structure.flatten_up_to(tree)]
    except (TypeError, ValueError):
        leaves = []  # The structures differ, which the next check reports.

    shapes_match = len(leaves) == len(x_leaves) and all(
        leaf.shape == like.shape or leaf.size == like.size == 1
        for leaf, like in zip(leaves, x_leaves, strict=True)
    )
    if not shapes_match:
        actual = jax.tree.map(jnp.shape, tree)
        expected = jax.tree.map(jnp.shape, x)
        raise ValueError(f"{name} has shape {actual}, but x has shape {expected}. {remedy}")

    pairs = zip(leaves, x_leaves, strict=True)
    return structure.unflatten(leaf.reshape(like.shape).astype(like.dtype) for leaf, like in pairs)


class _TraceableArray(np.ndarray):
    """A NumPy array that a tracer can index."""

    def __getitem__(self, index: Any) -> Any:
        return jnp.asarray(self)[index] if has_tracers(index) else super().__getitem__(index)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return jnp.dot(self, other) if has_tracers(other) else super().dot(other)

    @property
    def at(self) -> Any:
        return jnp.asarray(self).at


def is_table(leaf: object) -> bool:
    """Returns whether a leaf is a pandas `Series` or `DataFrame`."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame)


def as_traceable(leaf: Any) -> Any:
    """Returns the stand-in for a leaf, or the leaf itself if it needs none."""
    if is_table(leaf):
        series_class, frame_class = _table_classes()
        return series_class(leaf) if leaf.ndim == 1 else frame_class(leaf)
    return leaf.view(_TraceableArray) if type(leaf) is np.ndarray else leaf


def restore_key_order(original: Any, rebuilt: Any) -> Any:
    """Orders the keys of each plain `dict` as in `original`. JAX sorts them as it rebuilds a tree.

    `rebuilt` is flattened only down to the leaves of `original`, so its stand-ins stay whole.
    """

    def reorder(old: Any, new: Any) -> Any:
        if type(old) is not dict:
            return new
        return {key: restore_key_order(old[key], new[key]) for key in old}

    return jax.tree.map(reorder, original, rebuilt, is_leaf=lambda node: type(node) is dict)


def check_alignment(args: Any) -> None:
    """Refuses two tables with the same row labels in different orders. Columns are not checked."""
    indexes = [leaf.index for leaf in jax.tree.leaves(args) if is_table(leaf)]
    for one, other in itertools.combinations(indexes, 2):
        if len(one) == len(other) and not one.equals(other) and one.isin(other).all():
            raise ValueError(
                "Two pandas objects in args have the same labels in different orders. pandas would "
                "pair their rows by label, and JAX pairs them by position. Give them one order, "
                "as by y.loc[X.index], or pass .to_numpy()."
            )


@functools.cache
def _table_classes() -> tuple[type, type]:
    """Returns the stand-ins for `Series` and `DataFrame`, whose operations return stand-ins too."""
    pandas = sys.modules["pandas"]
    # pandas asks these properties for the class of a result.
    series = property(lambda _: _table_classes()[0])
    frame = property(lambda _: _table_classes()[1])
    return (
        _make_table_class(pandas.Series, _constructor=series, _constructor_expanddim=frame),
        _make_table_class(pandas.DataFrame, _constructor=frame, _constructor_sliced=series),
    )


def _make_table_class(base: Any, **constructors: property) -> type:
    """Subclasses a pandas class, so that its operators use JAX if the other operand is JAX's."""
    members: dict[str, Any] = {
        **constructors,
        "__jax_array__": _as_array,
        "dot": _defer_to_jax(base.dot, operator.matmul),
    }
    for name in (*_ARITHMETIC, *_COMPARISONS):
        operation = getattr(operator, name)
        members[f"__{name}__"] = _defer_to_jax(getattr(base, f"__{name}__"), operation)
        if name in _ARITHMETIC:
            reflected = functools.partial(_apply_reflected, operation)
            members[f"__r{name}__"] = _defer_to_jax(getattr(base, f"__r{name}__"), reflected)

    table_class = type(base.__name__, (base,), members)

    # Most of jax.numpy is jitted, and `jit` flattens its arguments and rebuilds them. So a stand-in
    # is registered as a pytree that is rebuilt as a plain JAX array, and not as a table.
    def flatten(table: Any) -> tuple[list[Array], None]:
        return [_as_array(table)], None

    def unflatten_as_array(_: None, leaves: Any) -> Array:
        return leaves[0]

    jax.tree_util.register_pytree_node(table_class, flatten, unflatten_as_array)
    return table_class


def _apply_reflected(operation: Callable[..., Any], right: Any, left: Any) -> Any:
    return operation(left, right)


def _defer_to_jax(
    pandas_method: Callable[..., Any], operation: Callable[..., Any]
) -> Callable[..., Any]:
    """Returns a method that uses JAX's arithmetic if the other operand is JAX's."""

    def method(table: Any, other: Any) -> Any:
        if isinstance(other, jax.Array):
            return operation(_as_array(table), other)
        return pandas_method(table, other)

    return method


def _as_array(table: Any) -> jax.Array:
    values = table.to_numpy()
    # Columns of several dtypes, or of pandas' own, come out as objects.
    return jnp.asarray(values if values.dtype != object else table.to_numpy(float, na_value=np.nan))
