"""Runs the compiled solver on a host objective: Python code that JAX does not trace.

`HostFunctions` calls the user's `fun` and `jac` on NumPy arrays. `solve_on_host` runs a solver
that reaches such functions through `jax.pure_callback`.

JAX may run a callback in a thread of its own, and it wraps any exception from one. So the solver
runs in a second thread, and `_Relay` passes each call back to the caller's thread. There the user's
functions see the caller's thread-local settings and Ctrl-C, and their exceptions arrive unchanged.
"""

import contextlib
import dataclasses
import functools
import itertools
import queue
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxcg.api.observers import as_words, from_words
from jaxcg.drivers import eager
from jaxcg.drivers.eager import ScheduledCallback
from jaxcg.drivers.traced import Problem
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.result import Result
from jaxcg.solvers.base import AbstractSolver

ArrayFunction = Callable[[np.ndarray], np.ndarray]
Bounds = tuple[np.ndarray, np.ndarray]
"""The lower and the upper bound of each variable."""

# The test for random numbers is made at this relative distance from x0, since a random term may
# vanish at x0 itself, as a random matrix times x does at 0.
_PERTURBATION = 1e-3
# A larger relative change of the value is not put down to float32 rounding. This is a guess.
_FLOAT32_RTOL = 1e-2
# Near a minimum of zero, rounding can change the whole value. There the perturbation changes it by
# 1e-6 of the size of its terms or a few times less, and float32 rounding by a few times 1e-7. So
# rounding explains up to this many times the perturbation's change.
_PERTURBATION_MULTIPLE = 10


class _Evaluation(NamedTuple):
    """The last point at which a function was called, and what it returned."""

    x: np.ndarray
    output: Any


class HostFunctions:
    """Calls the user's `fun` and `jac`, counts the calls, and caches the last result of each.

    The constructor evaluates both at x0, to find out how they should be called. To choose `x64`, it
    may call `fun` up to five times, at x0 and at one point near it.

    Attributes:
        nfev: The number of calls of `fun`.
        njev: The number of calls of `jac`.
        mapper: The `map` with which `values` evaluates several points.
        x64: The setting of `jax.enable_x64` during a call. It is on if the user has it on. For a
            float64 x0 it is on as well, unless the functions then fail or change their meaning.
        returns_jax_array: Whether `fun` does so, which suggests that JAX can trace it.
        dtype: float32 if `fun` returns float16 or float32, and otherwise the dtype of x0, which
            must be float32 or float64.
    """

    _last_value: _Evaluation
    _last_gradient: _Evaluation | None

    def __init__(
        self, fun: Any, jac: Any, args: tuple[Any, ...], x0: np.ndarray, bounds: Bounds
    ) -> None:
        self._fun = fun
        self._jac = jac
        self._args = args
        self.nfev = 0
        self.njev = 0
        self.mapper: Callable[..., Any] = map

        users_x64 = bool(jax.enable_x64.value)
        self.x64 = users_x64 or x0.dtype == np.float64
        if self.x64 == users_x64:
            output = self._evaluate_start(x0)
        else:
            output = self._evaluate_start_trying_x64(x0, bounds)

        self.returns_jax_array = isinstance(output, jax.Array)
        is_low_precision = getattr(output, "dtype", None) in (np.float16, np.float32)
        self.dtype = np.dtype(np.float32) if is_low_precision else x0.dtype

    def value(self, x: np.ndarray) -> float:
        """Returns `fun` at x."""
        if not np.array_equal(x, self._last_value.x):
            self.nfev += 1
            output = _call_user(self._fun, self._args, self.x64, x)
            self._last_value = _Evaluation(x=x, output=_as_scalar(output))
        return self._last_value.output

    def values(self, points: list[np.ndarray]) -> list[float]:
        """Returns `fun` at each point. It bypasses the cache, and may run in parallel."""
        self.nfev += len(points)
        call_fun = functools.partial(_call_user, self._fun, self._args, self.x64)
        return list(map(_as_scalar, self.mapper(call_fun, points)))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Returns `jac` at x, with the shape and the dtype of x."""
        if self._last_gradient is not None and np.array_equal(x, self._last_gradient.x):
            return self._last_gradient.output

        self.njev += 1
        gradient = np.array(_call_user(self._jac, self._args, self.x64, x), x.dtype)
        if gradient.size != x.size:
            raise ValueError(
                f"jac must return shape {x.shape}, but returned shape {gradient.shape}. "
                "Return one partial derivative for each entry of x."
            )
        self._last_gradient = _Evaluation(x=x, output=gradient.reshape(x.shape))
        return self._last_gradient.output

    def _evaluate_start(self, x0: np.ndarray) -> Any:
        """Fills both caches at x0, and returns the output of `fun` unconverted."""
        self.nfev += 1
        output = _call_user(self._fun, self._args, self.x64, x0)
        self._last_value = _Evaluation(x=x0, output=_as_scalar(output))

        self._last_gradient = None
        if self._jac is not None:
            self.gradient(x0)
        return output

    def _evaluate_start_trying_x64(self, x0: np.ndarray, bounds: Bounds) -> Any:
        """Runs `_evaluate_start` with x64 on, and again with it off if that breaks the functions.

        JAX code that was written for float32 may mix dtypes under x64, which is a `TypeError`. It
        also draws other random numbers from the same key, and so becomes another objective. Such
        code is recognised, whatever wraps it, by a value that changes with JAX's algorithm for
        drawing (`jax.threefry_partitionable`).
        """
        nearby = _perturb(x0, bounds)
        with contextlib.suppress(TypeError):
            # With `jac=True` SciPy caches the last value. Evaluating x0 between the two calls at
            # `nearby` keeps the second from being answered by that cache.
            (value,) = self.values([nearby])
            output = self._evaluate_start(x0)
            with jax.threefry_partitionable(not jax.threefry_partitionable.value):
                (redrawn_value,) = self.values([nearby])

            # Unlike `!=`, this is false for NaN.
            draws_random_numbers = abs(redrawn_value - value) > 0
            if not draws_random_numbers and not self._differs_without_x64(x0, output, value):
                return output

        self.x64 = False
        return self._evaluate_start(x0)

    def _differs_without_x64(self, x0: np.ndarray, x64_output: Any, nearby_value: float) -> bool:
        """Returns whether turning x64 off changes a JAX function's value by more than rounding.

        Args:
            x0: The start.
            x64_output: The output of `fun` there, with x64 on.
            nearby_value: The value at the perturbed start, also with x64 on.
        """
        if not isinstance(x64_output, jax.Array):
            return False

        self.nfev += 1
        # If the function fails without x64, then x64 must stay on.
        with contextlib.suppress(Exception):
            float32_value = _as_scalar(_call_user(self._fun, self._args, False, x0))
            x64_value = _as_scalar(x64_output)
            rounding_error = max(
                _FLOAT32_RTOL * abs(x64_value),
                _PERTURBATION_MULTIPLE * abs(nearby_value - x64_value),
            )
            return abs(float32_value - x64_value) > rounding_error
        return False


def solve_on_host(
    solver: AbstractSolver[Any],
    x0: np.ndarray,
    value: ArrayFunction,
    gradient: ArrayFunction,
    callback: ScheduledCallback,
    checks_gradient: bool,
) -> Result:
    """Minimises a host objective. All three functions are called in the caller's thread.

    Args:
        solver: The configured solver.
        x0: The start, as a flat array.
        value: The objective, which returns a scalar array of the dtype of `x0`.
        gradient: The gradient, in the same dtype.
        callback: A function of an iteration's result, which returns true to stop the solve.
        checks_gradient: Whether the gradient may be wrong, and should be tested against the values.
    """
    relay = _Relay()
    solve_id = np.int32(next(_solve_ids) % 2**31)
    objective = ScalarObjective(Partial(_value, solve_id), Partial(_value_and_grad, solve_id))
    problem = Problem(solver=solver, objective=objective, checks_gradient=checks_gradient)

    relayed_function = functools.partial(relay.call, callback.function, if_closed=True)
    relayed_callback = dataclasses.replace(callback, function=relayed_function)

    # An accelerator that waits for a callback could not run any JAX code within that callback.
    cpu = jax.local_devices(backend="cpu")[0]
    # JAX's settings are thread-local, so the solver's thread must be given this one.
    x64 = jax.enable_x64.value

    def solve() -> Result:
        with jax.enable_x64(x64), jax.default_device(cpu):
            # There is no result to resume from, and no progress bar.
            return eager.solve(jax.device_put(problem, cpu), x0, None, relayed_callback, None)

    _running_solves[int(solve_id)] = _RunningSolve(relay=relay, value=value, gradient=gradient)
    try:
        return relay.serve(solve)
    finally:
        del _running_solves[int(solve_id)]


def _call_user(
    function: Callable[..., Any], args: tuple[Any, ...], x64: bool, x: np.ndarray
) -> Any:
    """Calls `fun` or `jac` on a copy of x, since the function may write to its argument."""
    with jax.enable_x64(x64):
        return function(x.copy(), *args)


def _as_scalar(output: Any) -> float:
    """Converts the output of `fun` to a float, or raises the error that SciPy would."""
    array = np.asarray(output)
    if array.size != 1 or array.item() is None:
        raise ValueError(
            f"The user-provided objective function must return a scalar value, not {output!r:.80}."
        )
    return float(array.item())


def _perturb(x0: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Returns a point near x0 and within the bounds."""
    lower, upper = bounds
    # Unequal offsets also change the differences between variables. The period of 7 is arbitrary.
    offset = _PERTURBATION * np.where(x0 == 0, 1, np.abs(x0)) / (1 + np.arange(x0.size) % 7)
    return np.clip(np.where(x0 + offset <= upper, x0 + offset, x0 - offset), lower, upper)


class _Relay:
    """Carries calls from the solver's thread to the caller's thread, and their results back.

    If a call raises an exception, the relay closes. Every later call then returns at once, with a
    substitute that makes the solver stop.
    """

    def __init__(self) -> None:
        # `None` in place of a call says that the solve has ended.
        self._calls: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._is_closed = False

    def call(self, function: Callable[..., Any], argument: Any, if_closed: Any) -> Any:
        """Has the caller's thread compute `function(argument)`, and waits for the result."""
        if self._is_closed:
            return if_closed
        self._calls.put(functools.partial(function, argument))
        reply = self._replies.get()
        return if_closed if self._is_closed else reply

    def serve(self, solve: Callable[[], Result]) -> Result:
        """Runs `solve` in a new thread, and makes its calls in this one until it ends."""
        results: list[Result] = []
        errors: list[BaseException] = []

        def run_solve() -> None:
            try:
                results.append(solve())
            except BaseException as error:
                errors.append(error)
            self._calls.put(None)

        thread = threading.Thread(target=run_solve, daemon=True)
        thread.start()
        try:
            while (call := self._calls.get()) is not None:
                self._replies.put(call())
        finally:
            self._is_closed = True
            # After an exception, the solver's thread is still waiting for a reply.
            self._replies.put(None)
            thread.join()

        if errors:
            raise errors[0]
        return results[0]


class _RunningSolve(NamedTuple):
    """What a callback needs to evaluate the objective of one call of `solve_on_host`."""

    relay: _Relay
    value: ArrayFunction
    gradient: ArrayFunction


# The compiled solver takes a key of this dictionary as an array, and not the functions themselves.
# So it is compiled once for all the objectives of one size.
_running_solves: dict[int, _RunningSolve] = {}
_solve_ids = itertools.count()


def _value(solve_id: Array, x: Array) -> tuple[Array, None]:
    """Returns the value, and `None` for the auxiliary output that the solver expects."""
    return _call_host(solve_id, x, with_gradient=False)[0], None


def _value_and_grad(solve_id: Array, x: Array) -> tuple[tuple[Array, None], Array]:
    """Returns what `jax.value_and_grad` would with `has_aux=True`."""
    outputs = _call_host(solve_id, x, with_gradient=True)
    return (outputs[0], None), outputs[1:]


def _call_host(solve_id: Array, x: Array, with_gradient: bool) -> Array:
    """Returns one flat array of the value and then any gradient, from within compiled code.

    The numbers travel as their bits, in uint32 words. JAX would round float64 to float32 if the
    thread in which it runs the callback had x64 off.
    """
    num_outputs = 1 + x.size if with_gradient else 1
    words_per_number = x.dtype.itemsize // 4
    output_type = jax.ShapeDtypeStruct((num_outputs, words_per_number), np.uint32)

    callback = functools.partial(_answer_callback, dtype=x.dtype, num_outputs=num_outputs)
    words = jax.pure_callback(callback, output_type, solve_id, as_words(x))
    return lax.bitcast_convert_type(words, x.dtype).reshape(num_outputs)


def _answer_callback(
    solve_id: Array, x_words: Array, dtype: np.dtype, num_outputs: int
) -> np.ndarray:
    """Answers the callback of `_call_host`, by relaying the evaluation to the caller's thread."""
    solve = _running_solves[int(solve_id)]

    def evaluate(x: np.ndarray) -> np.ndarray:
        value = solve.value(x.copy())
        gradient: Any = solve.gradient(x.copy()) if num_outputs > 1 else []
        return np.append(value, gradient).astype(dtype)

    # An objective that is NaN everywhere soon ends the solve.
    all_nan = np.full(num_outputs, np.nan, dtype)
    outputs = solve.relay.call(evaluate, from_words(x_words, dtype), if_closed=all_nan)
    return outputs.view(np.uint32).reshape(num_outputs, -1)
