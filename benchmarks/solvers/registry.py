"""Every solver by name. A command chooses from this table."""

from collections.abc import Callable
from functools import partial

import optax

from benchmarks.solvers import compiled, host, ours
from benchmarks.solvers.interface import Solver
from benchmarks.suites import Problem
from jaxcg import Method, nonlinear_cg


def _is_linear(problem: Problem) -> bool:
    return problem.model is not None


def _has_many_starts(problem: Problem) -> bool:
    return problem.many_starts


def _multistart(method: str) -> Solver:
    solver = Solver.jitted(f"jaxcg {method}, multistart", partial(ours.multistart, method=method))
    return solver._replace(applies=_has_many_starts)


def _python_loop(label: str, build: Callable[[], optax.GradientTransformationExtraArgs]) -> Solver:
    return Solver(f"{label}, Python loop", partial(compiled.python_loop, build=build))


def _scipy(method: str) -> Solver:
    return Solver(f"SciPy {method}", partial(host.scipy_minimize, method=method), threaded=True)


def _scipy_newton(method: str) -> Solver:
    return Solver(f"SciPy {method}", partial(host.scipy_newton, method=method), threaded=True)


def _optimistix(method: str) -> Solver:
    return Solver(f"Optimistix {method}", partial(compiled.optimistix, method=method))


def _scikit_learn(solver: str) -> Solver:
    prepare = partial(host.scikit_learn, solver=solver)
    return Solver(f"scikit-learn {solver}", prepare, _is_linear, threaded=True)


SOLVERS = {
    "auto": ours.eager("jaxcg auto", "auto"),
    "auto-jit": ours.jitted("jaxcg auto, jit", "auto"),
    "hhsfr": ours.jitted("jaxcg hhsfr", "hhsfr"),
    "auto-plain": ours.plain("jaxcg auto, no `tol`", "auto"),
    "hhsfr-plain": ours.plain("jaxcg hhsfr, no `tol`", "hhsfr"),
    "hhsfr-eager": ours.eager("jaxcg hhsfr", "hhsfr"),
    "ccomb": ours.jitted("jaxcg ccomb", "ccomb"),
    "hlscd": ours.jitted("jaxcg hlscd", "hlscd"),
    "ttprp": ours.jitted("jaxcg ttprp", "ttprp"),
    "spectral": ours.jitted("jaxcg spectral", "spectral"),
    "hhsfr-hessian": ours.jitted("jaxcg hhsfr, hessian", "hhsfr", preconditioner="hessian"),
    "memory-20": ours.jitted("jaxcg memory=20, restart=1", Method(memory=20, restart=1)),
    "memory-full": ours.jitted('jaxcg memory="full"', Method(memory="full", restart=1)),
    "auto-multistart": _multistart("auto"),
    "hhsfr-multistart": _multistart("hhsfr"),
    "cg-descent": Solver("CG_DESCENT", partial(host.cg_descent, memory=0)),
    "lm-cg-descent": Solver("limited-memory CG_DESCENT", partial(host.cg_descent, memory=11)),
    "optax-lbfgs": Solver.jitted("optax.lbfgs", compiled.optax_lbfgs),
    # Where it is timed, optax does not pay for the check that it is stuck.
    "optax": Solver.jitted("optax.lbfgs", partial(compiled.optax_lbfgs, guarded=False)),
    "optax-step": _python_loop("optax.lbfgs", optax.lbfgs),
    "auto-step": _python_loop("jaxcg nonlinear_cg", nonlinear_cg),
    "jaxopt-cg": Solver.jitted("jaxopt NonlinearCG", compiled.jaxopt_cg),
    "optimistix-cg": _optimistix("NonlinearCG"),
    "optimistix-bfgs": _optimistix("BFGS"),
    "optimistix-lbfgs": _optimistix("LBFGS"),
    "scipy-lbfgsb": _scipy("L-BFGS-B"),
    "scipy-bfgs": _scipy("BFGS"),
    "scipy-cg": _scipy("CG"),
    "scipy-trust-krylov": _scipy_newton("trust-krylov"),
    "scipy-newton-cg": _scipy_newton("Newton-CG"),
    "levenberg-marquardt": Solver("Levenberg-Marquardt", host.levenberg_marquardt),
    "sklearn-lbfgs": _scikit_learn("lbfgs"),
    "sklearn-newton-cg": _scikit_learn("newton-cg"),
    "sklearn-newton-cholesky": _scikit_learn("newton-cholesky"),
}


def choose(*names: str) -> dict[str, Solver]:
    return {name: SOLVERS[name] for name in names}


HEAD_TO_HEAD = {
    "optax.lbfgs": SOLVERS["optax"].program,
    "jaxcg auto": SOLVERS["auto-jit"].program,
    "jaxcg hhsfr": SOLVERS["hhsfr"].program,
}
"""By label, the programs whose compile time and memory are compared too."""
