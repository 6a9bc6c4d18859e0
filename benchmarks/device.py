"""Checks answers and runs the race on the device that JAX finds, and prints a report to send us.

It takes a few minutes. Everything is in float32, with the device's default matrix products.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from scipy import special

import jaxcg
from benchmarks import race
from benchmarks.harness import cli, programs, speed
from benchmarks.harness.report import table, write_timed
from benchmarks.solvers import registry
from benchmarks.solvers.interface import compile_program
from benchmarks.suites import LinearModel, Problem
from benchmarks.suites.jobs import JOBS

_RACED_JOBS = ("denoise", "digits", "logistic", "network", "chain")
_RACERS = (race.BASELINE, "auto", "hhsfr")
_COUNTED = ("optax", "auto-jit", "hhsfr", "hhsfr-composite")


def _regression() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Features, labels, and by Newton's method in float64 the fit and its standard errors."""
    generator = np.random.default_rng(0)
    features = generator.normal(size=(2000, 20)).astype(np.float32).astype(float)
    labels = 1.0 * (generator.random(2000) < special.expit(features.sum(1) / 4))
    fit = np.zeros(20)
    for _ in range(20):
        p = special.expit(features @ fit)
        hessian = features.T * (p * (1 - p)) @ features
        fit -= np.linalg.solve(hessian, features.T @ (p - labels))
    return features, labels, fit, np.sqrt(np.diag(np.linalg.inv(hessian)))


def _likelihood(w: Array, features: Array, labels: Array, shift: Array | float = 0.0) -> Array:
    scores = features @ (w - shift)
    return jnp.sum(jax.nn.softplus(scores) - labels * scores)


def checks() -> dict[str, Callable[[], tuple[bool, float, float]]]:
    """Each gives the solver's claim, its error, and the most that the error may be."""
    features, labels, fit, errors = _regression()
    data, x0 = (np.float32(features), np.float32(labels)), np.zeros(20, np.float32)

    def fitted(**options: object) -> tuple[bool, float, float]:
        result = jaxcg.minimize(_likelihood, x0, data, **options)
        return bool(result.success), float(np.max(np.abs(result.x - fit) / errors)), 0.3

    def many() -> tuple[bool, float, float]:
        starts = np.random.default_rng(0).normal(0, 0.3, (64, 20)).astype(np.float32)
        found = jaxcg.multistart(_likelihood, starts, data).results
        return bool(found.success.all()), float(np.max(np.abs(found.x - fit) / errors)), 0.3

    def standard_errors() -> tuple[bool, float, float]:
        found = jaxcg.standard_errors(_likelihood, np.float32(fit), data)
        return True, float(np.max(np.abs(found / errors - 1))), 0.01

    def derivative() -> tuple[bool, float, float]:
        rate = jax.grad(lambda s: jaxcg.minimize(_likelihood, x0, (*data, s)).x[0])(0.0)
        return True, abs(float(rate) - 1), 0.01

    return {
        "the default, in standard errors": fitted,
        "hhsfr, in standard errors": lambda: fitted(method="hhsfr"),
        "hessian, in standard errors": lambda: fitted(method="hhsfr", preconditioner="hessian"),
        "64 starts, in standard errors": many,
        "standard errors, relative": standard_errors,
        "a derivative, relative": derivative,
    }


def answers(names: Sequence[str]) -> str:
    rows = []
    for name, check in checks().items():
        if name.partition(",")[0] in names:
            try:
                claimed, error, most = check()
                rows.append([name, f"{error:.1e}", "yes" if claimed and error <= most else "NO"])
            except Exception as raised:  # An untried back end may refuse in any way.
                rows.append([name, f"{type(raised).__name__}: {raised}".splitlines()[0], "NO"])
    return table(["logistic regression", "error", "right"], rows)


def loop_costs() -> str:
    """The predicates and kernels of each solver's loop, for an objective of a few kernels."""

    def loss(scores: Array, w: Array, _: Array) -> Array:
        return jnp.sum(optax.sigmoid_binary_cross_entropy(scores, 0.7)) + w @ w

    model = LinearModel(lambda w, features: checkpoint_name(features @ w, "objective"), loss, 0)
    data = (np.ones((300, 1000), np.float32),)
    job = Problem("counted", model.objective, np.zeros(1000, np.float32), data=data, model=model)
    rows = []
    for solver in registry.choose(*_COUNTED).values():
        jaxpr = jax.make_jaxpr(lambda x, data, s=solver: s.program(job, x, data))(
            job.x0, data
        ).jaxpr
        counts = [programs.predicates(jaxpr, platform) for platform in ("cuda", "cpu")]
        # optax has a loop of trials inside one of iterations. Ours leave the trials only rarely.
        read = [sum(own) if solver.label == "optax.lbfgs" else own[-1] for own in counts]
        rows.append([solver.label, *read, programs.kernels(compile_program(solver.program, job))])
    header = [
        "solver",
        "predicates on a GPU",
        "on a CPU",
        f"kernels on this {jax.default_backend()}",
    ]
    return (
        f"{table(header, rows)}\n\nFor an iteration whose first trial is accepted, on a logistic "
        "loss in 1,000 variables. Predicates are counted in the traced program. Kernels are those "
        "in the largest loop body, without the loops and branches inside it, so optax's leave out "
        "its recursion over the pairs."
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = cli.speed_parser(__doc__, repeats=3)
    names = [name.partition(",")[0] for name in checks()]
    parser.add_argument("--checks", nargs="*", choices=names, default=names)
    parser.add_argument("--jobs", nargs="*", choices=JOBS, default=_RACED_JOBS)
    options = parser.parse_args(arguments)
    solvers, rows = {name: race.SOLVERS[name] for name in _RACERS}, []
    with jax.enable_x64(False):
        parts = [answers(options.checks)] if options.checks else []
        for name in options.jobs:
            job = JOBS[name]()
            if job.dtype != np.float32:
                job = replace(job, x0=np.float32(job.x0), tol=1e-2)
            runs = speed.compare(job, solvers, options.repeats, time_limit=60)
            rows.append([name, *(race.verdict(runs, solver) for solver in solvers)])
        if rows:
            parts.append(table(["job", "optax.lbfgs", "speed-up of auto", "of hhsfr"], rows))
        parts.append(loop_costs())
    write_timed("device", options, "\n\n".join(parts))


if __name__ == "__main__":
    main()
