"""Runs a posed problem: from Python if it can, and otherwise as one traced program."""

import dataclasses

from jax import lax

from jaxcg.api import watching
from jaxcg.display.progress import Bar, closed_on_exit
from jaxcg.inputs import whole
from jaxcg.inputs.assembler import Posed
from jaxcg.inputs.functions import explained
from jaxcg.jax_support.cache import compiled
from jaxcg.jax_support.closure_conversion import has_tracers, is_staging
from jaxcg.sensitivity import implicit
from jaxcg.solve.core.result import Result
from jaxcg.solve.drivers import eager, host_loop, while_loop


def solved(posed: Posed, callback: host_loop.Callback | None, bar: Bar | None) -> Result:
    """The result, in terms of the free part."""
    problem, parts, resume = posed
    with explained("the objective's gradient"):
        if is_staging() or has_tracers((problem, parts.free, parts.held, resume)):
            return _traced(posed, callback, bar)
        watch = None if callback is None else lambda now: callback(whole.restored(parts, now))
        with closed_on_exit(bar):
            return eager.solve(host_loop.on_device(problem), parts.free, resume, watch, bar)


def _traced(posed: Posed, callback: host_loop.Callback | None, bar: Bar | None) -> Result:
    problem, parts, resume = posed
    if callback is not None:
        problem = dataclasses.replace(problem, observer=watching.Observer(callback, parts))
    solve = while_loop.solve if bar is None else watching.Reporter(bar)
    result = compiled(solve, problem)(*lax.stop_gradient((problem, parts.free, resume)))
    return implicit.differentiable(problem, result)
