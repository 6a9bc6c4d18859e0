"""`curve_fit` and `LeastSquares` beside SciPy and Optimistix: their answers, and their speed."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy import optimize, sparse

import jaxcg
from benchmarks.fits import PRECISIONS, RIGHT, WRONG
from benchmarks.harness import cli, timing
from benchmarks.harness.report import duration, ratio, table, write_timed
from benchmarks.suites import curves, fits, nist

CHECKED = 200
AS_GOOD = 1.001
# Optimistix has no default. It gets the quickest of these at which 99% of its fits are as good.
TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5
CONDITIONS = 1e2, 1e5, 1e8


def digits(found: Any, certified: np.ndarray) -> float:
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return -np.log10(max(error, 1e-11)) if error < 1 else 0.0


def certified(folder: Path) -> str:
    rows, datasets = [], nist.datasets(folder)
    for label, fit in ("jaxcg", jaxcg.curve_fit), ("SciPy", optimize.curve_fit):
        estimates, errors = [], []
        for dataset in datasets:
            for start in dataset.starts:
                with jax.enable_x64(), warnings.catch_warnings(), contextlib.suppress(RuntimeError):
                    warnings.simplefilter("ignore")
                    x, covariance = fit(*nist.curve(dataset), start)
                    estimates.append(digits(x, dataset.certified) >= 4)
                    errors.append(digits(np.diag(covariance) ** 0.5, dataset.deviations) >= 3)
        rows.append([label, sum(estimates), sum(errors)])
    heading = f"**NIST's regressions** through `curve_fit` at its defaults, of {2 * len(datasets)}."
    return f"{heading}\n\n{table(['', 'estimates to 4 digits', 'errors to 3 digits'], rows)}"


def ordinary(seed: int) -> str:
    rows = []
    for precision in PRECISIONS:
        ends = []
        for case in fits.cases(precision, seed):
            if misses := fits.RESIDUALS.get(case.group or ""):
                problem = case.load()
                objective = jaxcg.LeastSquares(lambda b, used, *data, f=misses: used * f(b, *data))
                with problem.precision():
                    result = jaxcg.minimize(objective, problem.x0, problem.data)
                ends.append((bool(result.success), fits.error(problem, result.x)))
        success, error = map(np.array, zip(*ends, strict=True))
        right, false = error <= RIGHT, success & (error > WRONG)
        rows.append([precision, len(ends), right.sum(), false.sum(), (right & ~success).sum()])
    header = ["precision", "fits", "right", "false success", "false failure"]
    return f"**The ordinary fits** that are least squares.\n\n{table(header, rows)}"


def _ours(job: curves.Curves, y: Any) -> Any:
    return jaxcg.curve_fit(job.in_jax, job.t, y, job.start, bounds=job.bounds)


def _optimistix(job: curves.Curves, tolerance: float, y: Any) -> Any:
    solver, start = optimistix.LevenbergMarquardt(tolerance, tolerance), jnp.asarray(job.start)
    found = optimistix.least_squares(
        lambda p, y: job.in_jax(job.t, *p) - y, solver, start, y, throw=False
    )
    return found.value, None


def _scipys(job: curves.Curves) -> np.ndarray:
    fit = partial(optimize.curve_fit, job.in_numpy, job.t, p0=job.start, bounds=job.bounds)
    return np.array([fit(y)[0] for y in job.rows[:CHECKED]])


def _many_row(name: str, count: int, repeats: int, seed: int) -> list[str]:
    job = curves.curves(name, count, seed)
    reference, scipy_seconds = timing.timed(partial(_scipys, job))
    rows, least = jnp.asarray(job.rows), job.squares(reference)
    fitters: dict[Any, Callable[..., Any]] = {"ours": partial(_ours, job)}
    fitters |= {tolerance: partial(_optimistix, job, tolerance) for tolerance in TOLERANCES}
    calls = {key: partial(jax.jit(jax.vmap(fit)), rows) for key, fit in fitters.items()}
    first, good = {}, {}
    for key, call in calls.items():
        (found, _), first[key] = timing.timed_cold(call)
        good[key] = np.mean(job.squares(found[: len(least)]) <= AS_GOOD * least)
    for call in calls.values():
        call()
    warm = timing.best_times(calls, repeats)
    peer = min(TOLERANCES, key=lambda tolerance: (-min(good[tolerance], 0.99), warm[tolerance]))
    eager = [timing.timed_cold(partial(fitters[key], rows[0]))[1] for key in ("ours", peer)]
    return [
        f"{name}, {len(job.start)} × {len(job.t)}",
        duration(warm["ours"]),
        f"{ratio(warm[peer] / warm['ours'])} (at {peer:g})",
        ratio(scipy_seconds * count / len(least) / warm["ours"]),
        f"{good['ours']:.1%}, {good[peer]:.1%}",
        ratio(first["ours"] / first[peer]),
        ratio(eager[0] / eager[1]),
    ]


def many(count: int, repeats: int, seed: int) -> str:
    header = ["job", "time", "speed-up over Optimistix", "over SciPy"]
    header += ["as good: jaxcg, Optimistix", "first call over Optimistix's", "for one eager fit"]
    return (
        f"**{count:,} bounded fits under `vmap`**, in float32.\n\n"
        f"{table(header, [_many_row(name, count, repeats, seed) for name in curves.NAMES])}\n\n"
        "jaxcg gives covariances too. Optimistix's Levenberg-Marquardt has no bounds and no "
        "covariance, and gets the quickest tolerance at which 99% of its fits are as good. That is "
        f"a sum of squares within {AS_GOOD - 1:.1%} of SciPy's, on the first {CHECKED} fits, from "
        "which SciPy's time is scaled up."
    )


def empty_pixels(count: int, repeats: int, seed: int) -> str:
    generator, t = np.random.default_rng(seed), np.linspace(-10, 10, 64)
    peak = curves.curves("peak", count=1).model
    fit_all = jax.jit(jax.vmap(lambda y, start: jaxcg.curve_fit(partial(peak, jnp), t, y, start)))

    def by_scipy(ys: np.ndarray, starts: np.ndarray) -> None:
        for y, start in zip(ys, starts, strict=True):
            with warnings.catch_warnings(), contextlib.suppress(RuntimeError):
                warnings.simplefilter("ignore")
                optimize.curve_fit(partial(peak, np), t, y, start)

    rows = []
    for fraction in (0, 0.1):
        truth = generator.uniform([20, -3, 1, 0], [100, 3, 3, 10], (count, 4))
        truth[generator.permutation(count)[: int(fraction * count)], 0] = 0
        y = peak(np, t, *truth.T[..., None]) + 2 * generator.normal(size=(count, len(t)))
        starts = np.c_[np.ptp(y, axis=1), t[y.argmax(axis=1)], np.full(count, 2), y.min(axis=1)]

        calls = {"jaxcg": partial(fit_all, y, starts), "SciPy": partial(by_scipy, y, starts)}
        jax.block_until_ready(calls["jaxcg"]())
        warm = timing.best_times(calls, repeats, seconds_each=2)
        speed_up = ratio(warm["SciPy"] / warm["jaxcg"])
        rows.append([f"{fraction:.0%}", duration(warm["jaxcg"]), duration(warm["SciPy"]), speed_up])

    heading = f"**{count:,} peak fits under `vmap`**, warm, of which some have no peak to fit."
    return f"{heading}\n\n{table(['pure noise', 'jaxcg', 'a loop of SciPy', 'speed-up'], rows)}"


def conditioning(seed: int) -> str:
    objective = jaxcg.LeastSquares(lambda x, matrix, y: matrix @ x - y)
    generator, rows = np.random.default_rng(seed), []
    for size in (128, 129, 400):
        left, _, right = np.linalg.svd(generator.normal(size=(2 * size, size)), full_matrices=False)
        y = generator.normal(size=2 * size)
        row: list[Any] = [size]
        for condition in CONDITIONS:
            matrix = left * np.geomspace(1, 1 / condition, size) @ right
            with jax.enable_x64():
                result = jaxcg.minimize(objective, np.zeros(size), (matrix, y))
            least = np.linalg.lstsq(matrix, y)[1][0] / 2
            is_right = result.success and float(result.fun) <= (1 + 1e-6) * least
            row.append(f"{int(result.nfev):,}" if is_right else "failed")
        rows.append(row)

    header = ["parameters", *(f"condition {condition:.0e}" for condition in CONDITIONS)]
    return (
        f"**Evaluations for a linear fit**, in float64.\n\n{table(header, rows)}\n\n"
        "Up to 128 parameters, the whole Jacobian counts as one evaluation. With more, each "
        "product with it counts as one."
    )


def _by_scipy(job: curves.Bundle) -> Callable[[], float]:
    """Runs SciPy's sparse solver. Each colour of J takes one compiled Jacobian-vector product."""
    cameras, points = job.start["cameras"], job.start["points"]
    own = 6 * job.cameras[:, None] + np.arange(6), 3 * job.points[:, None] + np.arange(3)
    columns = np.repeat(np.hstack([own[0], cameras.size + own[1]]), 2, axis=0)
    colours = np.append(np.tile(np.arange(6), len(cameras)), np.tile(np.arange(6, 9), len(points)))

    @jax.jit
    def residuals(x: Any) -> Any:
        parts = x[: cameras.size].reshape(-1, 6), x[cameras.size :].reshape(-1, 3)
        return curves.reprojection(dict(zip(job.start, parts, strict=True)), *job[1:]).ravel()

    entries = jax.jit(lambda x: jax.jacfwd(lambda c: residuals(x + c[colours]))(jnp.zeros(9)))

    def jacobian(x: np.ndarray) -> Any:
        starts = 9 * np.arange(len(columns) + 1)
        return sparse.csr_array((np.array(entries(x)).ravel(), columns.ravel(), starts))

    start = np.append(cameras, points)
    solve = partial(optimize.least_squares, x_scale="jac", ftol=1e-12, max_nfev=100)
    return lambda: solve(lambda x: np.array(residuals(x)), start, jacobian).cost


def bundles(repeats: int, seed: int) -> str:
    objective, rows = jaxcg.LeastSquares(curves.reprojection), []
    for name in ("object", "street"):
        job = curves.bundle(name, seed=seed)

        def by_us(fun: Any, job: curves.Bundle = job) -> float:
            return float(jaxcg.minimize(fun, job.start, job[1:]).fun)

        calls = {
            "`LeastSquares`": partial(by_us, objective),
            "`minimize` on the plain sum": partial(by_us, objective.__call__),
            "SciPy's sparse `least_squares`": _by_scipy(job),
        }
        with jax.enable_x64():
            costs = {label: call() for label, call in calls.items()}
            warm = timing.best_times(calls, repeats, seconds_each=2)
        rows += [[name, label, duration(warm[label]), f"{costs[label]:.6f}"] for label in calls]
    heading = "**Bundle adjustment** in 1,296 variables, warm, in float64, with no `tol`."
    return f"{heading}\n\n{table(['scene', 'solver', 'time', 'cost'], rows)}"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = cli.speed_parser(__doc__, repeats=3)
    parser.add_argument("--nist", type=Path, metavar="FOLDER", help="the folder of NIST's files")
    parser.add_argument("--seed", type=int, default=0, help="draw other data")
    parts = "ordinary", "many", "empty", "conditioning", "bundles"
    parser.add_argument("--parts", nargs="*", choices=parts, default=parts)
    options = parser.parse_args(arguments)
    sections = {
        "ordinary": partial(ordinary, options.seed),
        "many": partial(many, 4000, options.repeats, options.seed),
        "empty": partial(empty_pixels, 5000, options.repeats, options.seed),
        "conditioning": partial(conditioning, options.seed),
        "bundles": partial(bundles, options.repeats, options.seed),
    }
    try:
        texts = [] if options.nist is None else [certified(options.nist)]
    except ValueError as error:
        raise SystemExit(str(error)) from error
    write_timed(
        "least_squares", options, "\n\n".join(texts + [sections[p]() for p in options.parts])
    )


if __name__ == "__main__":
    main()
