"""Nonnegative deconvolution by the hybrids, in float32: is every success true?

Each problem fits 40 overlapping Gaussian peaks to 120 noisy samples, from a start of zeros. The
heights are nonnegative, their units span four orders of magnitude, and about 60% are truly zero.
Many iterates lie just off their bounds, which makes this a hard test of the optimality check.

The least value comes from SciPy's `nnls` in float64. The noise has unit variance, so a value within
0.005 of the least puts every height within a tenth of a standard error. jaxcg has its defaults.
"""

import functools
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import nnls
from tqdm import tqdm

import jaxcg
from benchmarks.harness import cli, publishing, report

MAX_EXCESS = 0.005
NUM_PEAKS = 40
NUM_SAMPLES = 120
NUM_SEEDS = 1000
METHODS = ("ccomb", "hhsfr", "hlscd")
MODES = ("eager", "jit")


class Deconvolution(NamedTuple):
    """The problem of minimising |matrix @ heights - signal|² / 2 over nonnegative heights."""

    matrix: np.ndarray
    signal: np.ndarray
    least_value: float

    def excess(self, heights: Array) -> float:
        """Returns how far the value at `heights` is above the least, computed in float64."""
        residuals = self.matrix.astype(float) @ np.asarray(heights, float) - self.signal
        return float(residuals @ residuals / 2 - self.least_value)


def make_problem(seed: int) -> Deconvolution:
    """Draws the units, the width of the peaks, the true heights and the noise."""
    generator = np.random.default_rng(seed)
    units = 10 ** generator.uniform(-2, 2, NUM_PEAKS)
    width = generator.uniform(0.01, 0.04)
    offsets = np.linspace(0, 1, NUM_SAMPLES)[:, None] - np.linspace(0, 1, NUM_PEAKS)
    peaks = 30 * np.exp(-0.5 * (offsets / width) ** 2)
    heights = generator.exponential(size=NUM_PEAKS) * (generator.uniform(size=NUM_PEAKS) < 0.4)

    matrix = (peaks * units).astype(np.float32)
    signal = (peaks @ heights + generator.normal(size=NUM_SAMPLES)).astype(np.float32)
    _, residual_norm = nnls(matrix.astype(float), signal.astype(float), maxiter=5000)
    return Deconvolution(matrix=matrix, signal=signal, least_value=residual_norm**2 / 2)


def sum_of_squares(heights: Array, matrix: Array, signal: Array) -> Array:
    return jnp.sum((matrix @ heights - signal) ** 2) / 2


def solve(matrix: Array, signal: Array, method: str) -> jaxcg.Result:
    start = np.zeros(NUM_PEAKS, np.float32)
    return jaxcg.minimize(sum_of_squares, start, (matrix, signal), bounds=(0, None), method=method)


def tally(problems: Sequence[Deconvolution], method: str, mode: str) -> dict[str, object]:
    """Solves every problem, and returns one row of the report."""
    run: Callable[..., jaxcg.Result] = functools.partial(solve, method=method)
    if mode == "jit":
        run = jax.jit(run)

    excesses = []
    evaluations = []
    for problem in tqdm(problems, desc=f"{method}, {mode}", unit="solve"):
        result = run(problem.matrix, problem.signal)
        evaluations.append(int(result.nfev))
        if result.success:
            excesses.append(problem.excess(result.x))

    return {
        "method": method,
        "call": mode,
        "successes": len(excesses),
        "false successes": sum(excess > MAX_EXCESS for excess in excesses),
        "largest excess of a success": f"{max(excesses, default=np.nan):.1e}",
        "median evaluations": statistics.median_high(evaluations),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = cli.report_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=NUM_SEEDS, help="the number of problems")
    parser.add_argument("--methods", nargs="+", choices=jaxcg.METHODS, default=METHODS)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    options = parser.parse_args(arguments)
    if options.seeds < 1:
        parser.error("--seeds must be positive")

    problems = [make_problem(seed) for seed in range(options.seeds)]
    rows = [tally(problems, method, mode) for method in options.methods for mode in options.modes]

    table = report.table(list(rows[0]), [list(row.values()) for row in rows])
    text = (
        f"{table}\n\nOf {len(problems):,} problems. The excess is the value minus that of SciPy's "
        f"`nnls`. A success is false if its excess is over {MAX_EXCESS:g}, which is a tenth of a "
        "standard error. Evaluations include Hessian-vector products."
    )
    publishing.save("deconvolution", text, options)


if __name__ == "__main__":
    main()
