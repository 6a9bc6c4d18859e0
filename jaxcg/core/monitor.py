"""Watches progress, and judges a solve that makes no more. `docs/stopping.md` states the rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core.solver import Solver
from jaxcg.core.status import Status
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import count, divide, first_match
from jaxcg.numerics.vectors import Vector

_ROUNDINGS = 4
_FLAT_SEARCHES = 4
GRADIENT_GAIN = 0.7
PATIENCE = 20
_FAILURE_WEIGHT = 4
_HIDDEN_SHARE = 1e-3


class Sizes(NamedTuple):
    """A point in three numbers: the value, and the largest entries of the free gradient and x."""

    value: Array
    gradient: Array
    x: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient) & jnp.isfinite(self.x)


class Monitor(NamedTuple):
    """The record of progress.

    Attributes:
        start_value: The value at the start.
        start_x: The largest entry of the start.
        peak: The largest gradient met at an iterate, or beyond a minimum along a line.
        marked_value: The value when it last fell by more than its rounding.
        marked_gradient: The gradient then, or when it last fell well below that.
        flat: Searches since the value last fell.
        idle: Searches since either fell. A failed one counts as several.
        failures: Searches in a row that failed.
        softest: The least curvature along any step.
        audit_below: The gradient below which another audit could pass.
        stall: The status to give up with, or `RUNNING`.
    """

    start_value: Array
    start_x: Array
    peak: Array
    marked_value: Array
    marked_gradient: Array
    flat: Array
    idle: Array
    failures: Array
    softest: Array
    audit_below: Array
    stall: Array


def begin(solver: Solver, at: Sizes) -> Monitor:
    zero, huge, running = count(0), solver.scalar(solver.huge), count(Status.RUNNING)
    return Monitor(
        at.value, at.x, at.gradient, at.value, at.gradient, zero, zero, zero, huge, huge, running
    )


def noise(solver: Solver, value: Array) -> Array:
    """The rounding noise to assume in a value, until a search finds more."""
    approximate = float(solver.method.line_search == "approximate")
    return solver.value_eps ** (2 / 3) * jnp.abs(value) * approximate


def noise_limit(solver: Solver, monitor: Monitor, value: Array) -> Array:
    """The most that could be noise. Terms as large as the first value may cancel in a later one."""
    eps, approximate = solver.value_eps, float(solver.method.line_search == "approximate")
    cancelled = min(100 * eps, eps**0.5) * jnp.abs(monitor.start_value)
    return (eps**0.5 * jnp.abs(value) + cancelled) * approximate


def after_search(
    solver: Solver, monitor: Monitor, at: Sizes, nit: Array, failed: Array, walled: Array
) -> Monitor:
    """Record where a search ended, and whether the solve should give up."""
    fell = at.value < monitor.marked_value - _ROUNDINGS * solver.value_eps * jnp.abs(at.value)
    progress = fell | (at.gradient < GRADIENT_GAIN * monitor.marked_gradient)
    idle = jnp.where(progress, 0, monitor.idle + count(jnp.where(failed, _FAILURE_WEIGHT, 1)))
    failures = jnp.where(failed, monitor.failures + 1, 0)
    stall = first_match(
        ((failures < 2) & (3 * (idle - PATIENCE) < nit), Status.RUNNING.value),
        (failed & walled, Status.NON_FINITE.value),
        (~_is_small(solver, monitor, at), Status.LINE_SEARCH_FAILED.value),
        (_ran_away(solver, monitor, at), Status.UNBOUNDED.value),
        otherwise=Status.PRECISION_LIMIT.value,
    )
    overflowing = (at.value < -(solver.huge**0.9)) & (at.value < 2 * monitor.start_value)
    return monitor._replace(
        marked_value=jnp.where(fell, at.value, monitor.marked_value),
        marked_gradient=jnp.where(progress, at.gradient, monitor.marked_gradient),
        flat=jnp.where(fell, 0, monitor.flat + 1),
        idle=idle,
        failures=failures,
        stall=count(jnp.where(overflowing, Status.UNBOUNDED.value, stall)),
    )


def wants_audit(solver: Solver, monitor: Monitor, at: Sizes, decrease: Array) -> Array:
    """Whether, after a search, the gradient may be no more than rounding."""
    negligible = decrease <= solver.eps**2 * (monitor.start_value - at.value)
    quiet = (monitor.flat >= _FLAT_SEARCHES) | negligible
    hopeful = quiet & (at.gradient <= monitor.audit_below) & _is_small(solver, monitor, at)
    return hopeful | (monitor.stall == Status.PRECISION_LIMIT.value)


def may_have_begun_solved(solver: Solver, monitor: Monitor, at: Sizes) -> Array:
    """Whether the very first trial met a gradient that dwarfs the one at the start."""
    return _is_small(solver, monitor, at)


def has_vanished(solver: Solver, monitor: Monitor, at: Sizes) -> Array:
    """Whether x has gone to zero, where rounding would set no limit before underflow."""
    stalled = monitor.stall == Status.PRECISION_LIMIT.value
    shrinkage = jnp.where(stalled, solver.eps**0.5, solver.eps**1.5)
    return (at.x < shrinkage * monitor.start_x) & (at.gradient <= shrinkage * monitor.peak)


def nudged(x: Vector) -> Vector:
    """A point a few units in the last place from x, for an audit."""
    wide = vectors.widened(x)
    sizes = (min(_ROUNDINGS * float(jnp.finfo(block.dtype).eps), 0.01) for block in x)
    return [
        b + size * way * b for b, way, size in zip(wide, vectors.scatter(wide), sizes, strict=True)
    ]


def audit(
    solver: Solver, monitor: Monitor, at: Sizes, x: Vector, g: Vector, change: Vector, nit: Array
) -> tuple[Array, Array]:
    """Whether the gradient is rounding, and the next `audit_below`.

    Args:
        change: How the gradient changed from x to `nudged(x)`.
    """

    def weighted(v: Vector) -> Array:
        # Weighting by x makes the comparison blind to the units of each variable.
        products = vectors.multiply(v, vectors.widened(x))
        return vectors.total((jnp.sum(jnp.abs(block)) for block in products), solver.dtype)

    stalled = monitor.stall == Status.PRECISION_LIMIT.value
    margin = first_match(
        (stalled | (nit == 0), 4.0), (monitor.flat >= _FLAT_SEARCHES, 1.0), otherwise=0.01
    )
    floor, leverage = solver.layout.largest(change, solver.dtype), weighted(g)
    jitter = weighted(change)
    is_rounding = (at.gradient <= margin * floor) & (leverage <= margin * jitter)
    # Rounding in sums of data does not follow x, and near x = 0 the nudge does not show it.
    is_slight = (leverage <= solver.eps**0.5 * jnp.abs(at.value)) & (
        at.gradient <= solver.eps**0.5 * monitor.peak
    )
    passed = (is_rounding | (stalled & is_slight)) & ~_ran_away(solver, monitor, at)
    passed &= ~_may_hide_descent(solver, monitor, at, jitter)
    return passed, jnp.where(nit == 0, monitor.audit_below, jnp.minimum(floor, at.gradient / 2))


def _may_hide_descent(solver: Solver, monitor: Monitor, at: Sizes, jitter: Array) -> Array:
    """Whether a slope below the rounding could matter along the flattest way seen."""
    slope = divide(jitter / float(_ROUNDINGS * solver.layout.size), at.x)
    hidden = slope * divide(slope, 2 * monitor.softest)
    return (
        (hidden > _HIDDEN_SHARE * jnp.abs(at.value))
        & (hidden > solver.eps**0.5 * jitter)
        & (hidden > solver.eps**1.5 * (monitor.start_value - at.value))
    )


def _is_small(solver: Solver, monitor: Monitor, at: Sizes) -> Array:
    """Whether the gradient has shrunk as at a smooth minimum, and not at a kink or if wrong."""
    return at.gradient <= solver.eps**0.25 * monitor.peak


def _ran_away(solver: Solver, monitor: Monitor, at: Sizes) -> Array:
    """Whether x has grown greatly, down a slope that is still there."""
    fall = monitor.start_value - at.value + solver.eps * jnp.abs(at.value)
    return (at.x > 100 * monitor.start_x) & (at.gradient * at.x > fall / 10)
