"""Every solver of a `Job`, by the name that the speed benchmarks know it by."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.entrants import compiled, host
from benchmarks.jobs import Job
from benchmarks.solvers import Solve

BASELINE = "optax"


class Entrant(NamedTuple):
    """A solver with its settings.

    Attributes:
        label: Its name in tables and figures.
        prepare: Does all the compiling for a job, and returns the solve to be timed. That may
            raise `TimeoutError` after the given number of seconds.
        enters: Whether it can do a job.
    """

    label: str
    prepare: Callable[[Job, float], Solve]
    enters: Callable[[Job], bool] = lambda job: True


def _one_program(program: compiled.Program, **settings: str) -> Callable[[Job, float], Solve]:
    solver = partial(program, **settings)
    return lambda job, _seconds: compiled.bind(compiled.compile_program(solver, job), job)


def _is_linear(job: Job) -> bool:
    return job.model is not None


def _ours(method: str) -> dict[str, Entrant]:
    return {
        method: Entrant(f"jaxcg {method}", _one_program(compiled.minimize, method=method)),
        f"{method}-composite": Entrant(
            f"jaxcg {method}, Composite",
            _one_program(compiled.minimize_composite, method=method),
            _is_linear,
        ),
        f"{method}-multistart": Entrant(
            f"jaxcg {method}, multistart",
            _one_program(compiled.multistart, method=method),
            lambda job: job.many_starts,
        ),
    }


ENTRANTS = {
    BASELINE: Entrant("optax.lbfgs", _one_program(compiled.optax_lbfgs)),
    **_ours("auto"),
    **_ours("hhsfr"),
    "scipy": Entrant("SciPy L-BFGS-B", host.scipy_lbfgsb),
    "cg-descent": Entrant("CG_DESCENT", partial(host.cg_descent, memory=0)),
    "lm-cg-descent": Entrant("limited-memory CG_DESCENT", partial(host.cg_descent, memory=11)),
    "optimistix-cg": Entrant(
        "Optimistix NonlinearCG", partial(compiled.optimistix_minimiser, method="NonlinearCG")
    ),
    "optimistix-lbfgs": Entrant(
        "Optimistix LBFGS", partial(compiled.optimistix_minimiser, method="LBFGS")
    ),
    **{
        f"sklearn-{solver}": Entrant(
            f"scikit-learn {solver}", partial(host.scikit_learn, solver=solver), _is_linear
        )
        for solver in ("lbfgs", "newton-cg", "newton-cholesky")
    },
}

HEAD_TO_HEAD: dict[str, compiled.Program] = {
    "optax.lbfgs": compiled.optax_lbfgs,
    "jaxcg auto": partial(compiled.minimize, method="auto"),
    "jaxcg hhsfr": partial(compiled.minimize, method="hhsfr"),
}
"""By label, the solvers whose compile time and memory are compared too."""
