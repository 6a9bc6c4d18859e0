"""Time, compile time and memory on the 512 × 512 denoising job, beside optax.lbfgs."""

from collections.abc import Sequence
from functools import partial

from benchmarks.harness import cli, report, timing
from benchmarks.harness.judging import judge_starts
from benchmarks.harness.report import duration, ratio, table
from benchmarks.solvers.interface import bind, compile_program
from benchmarks.solvers.registry import HEAD_TO_HEAD, choose
from benchmarks.suites import jobs

BASELINE = "optax.lbfgs"
PROGRAMS = HEAD_TO_HEAD | {
    solver.label: solver.program for solver in choose("auto-plain", "hhsfr-plain").values()
}

_MOST_COMPILATIONS = 3


def main(arguments: Sequence[str] | None = None) -> None:
    parser = cli.speed_parser(__doc__, repeats=15)
    parser.add_argument("--side", type=int, default=512, help="crop the image to this size")
    options = parser.parse_args(arguments)
    job = jobs.denoising(options.side)
    compilations = min(options.repeats, _MOST_COMPILATIONS)

    with job.precision():
        executables, compile_times = {}, {label: [] for label in PROGRAMS}
        for _ in range(compilations):
            for label, program in PROGRAMS.items():
                build = partial(compile_program, program, job)
                executables[label], seconds = timing.timed_cold(build)
                compile_times[label].append(seconds)
        solves = {label: bind(each, job) for label, each in executables.items()}
        outcomes = {label: solve() for label, solve in solves.items()}
        solved = {
            label: judge_starts(job, outcome.x)[1].all() for label, outcome in outcomes.items()
        }
        times = timing.best_times(solves, options.repeats)

    rows = [
        [
            label if solved[label] else f"{label} (missed the tolerance)",
            outcome.nit,
            outcome.nfev + outcome.nhev,
            duration(times[label]),
            ratio(times[BASELINE] / times[label]),
            duration(min(compile_times[label])),
            ratio(min(compile_times[label]) / min(compile_times[BASELINE])),
            f"{executables[label].memory_analysis().temp_size_in_bytes / job.x0.nbytes:.1f}",
        ]
        for label, outcome in outcomes.items()
    ]
    header = ["solver", "iterations", "evaluations", "time", "speed-up"]
    header += ["compile time", "relative", "temporaries"]
    method = (
        f"Smoothed total-variation denoising of a {options.side} × {options.side} photograph in "
        f"float32, until no gradient entry exceeds {job.tol:g}, or with no `tol` to a verified "
        "minimum. Times are the best of "
        f"{options.repeats} interleaved warm runs. Compile times include tracing, and are the best "
        f"of {compilations}. Temporaries are image-sized arrays, by XLA's memory analysis."
    )
    report.write_timed("denoise", options, f"{table(header, rows)}\n\n{method}")


if __name__ == "__main__":
    main()
