"""The timing benchmark: warm wall time to the same gradient, as a speed-up over optax.lbfgs."""

import statistics
from collections.abc import Callable, Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.harness import cli, speed
from benchmarks.harness.judging import ROUNDING_ALLOWANCE
from benchmarks.harness.report import duration, ratio, table, write_timed
from benchmarks.harness.speed import Run, Runs
from benchmarks.solvers import registry
from benchmarks.suites.jobs import JOBS

BASELINE = "optax"

# These run as a jitted step in a Python loop, and are compared only with each other.
STEP_BASELINE = "optax-step"
_STEPPED = (STEP_BASELINE, "auto-step")
_STEPPED_JOBS = ("digits", "network")

SOLVERS = {
    **registry.choose(BASELINE),
    # It is one compiled program, as the baseline is.
    "auto": registry.SOLVERS["auto-jit"]._replace(label="jaxcg auto"),
    **registry.choose("auto-plain", "auto-multistart"),
    **registry.choose("hhsfr", "hhsfr-plain", "hhsfr-multistart"),
    "scipy": registry.SOLVERS["scipy-lbfgsb"],
    **registry.choose("scipy-trust-krylov", "scipy-newton-cg"),
    **registry.choose("cg-descent", "lm-cg-descent", "optimistix-cg", "optimistix-lbfgs"),
    **registry.choose("sklearn-lbfgs", "sklearn-newton-cg", "sklearn-newton-cholesky"),
    **{
        name: solver._replace(applies=lambda job: job.name in _STEPPED_JOBS)
        for name, solver in registry.choose(*_STEPPED).items()
    },
}

Timings = Mapping[str, Runs]

_CHART_RANGE = (1 / 50, 100)


def _baseline_of(name: str) -> str:
    return STEP_BASELINE if name in _STEPPED else BASELINE


def speed_up(runs: Runs, name: str) -> float | None:
    """How many times as fast as its baseline a solver was, if it met the tolerance."""
    run, baseline = runs.get(name), runs.get(_baseline_of(name))
    if run is None or baseline is None or run.misses:
        return None
    return baseline.seconds / run.seconds


def mean_speed_up(timings: Timings, name: str) -> float | None:
    """The geometric mean, for a solver that met the tolerance in every job."""
    counted = [speed_up(runs, name) for runs in timings.values()]
    return statistics.geometric_mean(counted) if counted and None not in counted else None


def _rows(timings: Timings, names: Sequence[str], cell: Callable[[Run], str]) -> list[list[str]]:
    return [
        [SOLVERS[name].label]
        + [cell(run) if (run := runs.get(name)) else "" for runs in timings.values()]
        for name in names
    ]


def report(timings: Timings, names: Sequence[str], repeats: int, time_limit: float) -> str:
    speed_ups = [
        [
            SOLVERS[name].label,
            *(verdict(runs, name) for runs in timings.values()),
            ratio(mean) if (mean := mean_speed_up(timings, name)) else "",
        ]
        for name in names
        if name not in _STEPPED
    ]
    header = ["solver", *timings]
    paragraphs = [
        "**Speed-up over `optax.lbfgs`**, whose own row gives its time. Below 1 is a loss.",
        table([*header, "geometric mean"], speed_ups),
        "Every solver runs until no gradient entry exceeds the job's tolerance. With no `tol`, "
        "jaxcg goes further, to the limit of rounding, and verifies the minimum. The gradient at "
        f"each answer is then recomputed, with {ROUNDING_ALLOWANCE:.0%} allowed for rounding. "
        f'"Missed" means that it stopped short, and "slow" that it was not done in '
        f"{time_limit:g} s. A blank is a job that the solver does not apply to. A mean covers "
        f"every job in the table. Times are the best of {repeats} "
        f"interleaved turns, or of those that fit in {speed.SECONDS_OF_REPEATS:g} s. JAX solvers "
        "get the data as arguments and vmap over many starts. SciPy and CG_DESCENT call the jitted "
        "objective, one start after another. SciPy and scikit-learn get the better of one thread "
        "and their default.",
        *_stepped_section(timings, names),
        "**The first call**: tracing, compiling and one solve.",
        table(header, _first_call_rows(timings, names)),
    ]
    return "\n\n".join(paragraphs)


def _first_call(run: Run) -> str:
    return duration(run.first_call)


def _first_call_rows(timings: Timings, names: Sequence[str]) -> list[list[str]]:
    """The other peers share one row, and have their own in the details."""
    peers = [
        name
        for name in names
        if name not in (BASELINE, *_STEPPED) and not SOLVERS[name].label.startswith("jaxcg")
    ]

    def quickest(runs: Runs) -> str:
        ended = [run for name in peers if (run := runs.get(name)) and not run.misses]
        return _first_call(min(ended, key=lambda run: run.first_call)) if ended else ""

    ours = ("auto", "auto-plain", "hhsfr", "hhsfr-plain")
    shown = [name for name in names if name in (BASELINE, *ours, *_STEPPED)]
    others = [["the quickest other peer", *map(quickest, timings.values())]] if peers else []
    return _rows(timings, shown, _first_call) + others


def details(timings: Timings, names: Sequence[str]) -> str:
    shares = [row for row in _rows(timings, names, _objective_share) if any(row[1:])]
    paragraphs = [
        "**Evaluations** for one start, and the share of the solve that they account for.",
        table(["solver", *timings], shares),
        "The share is the time of that many evaluations in a bare compiled loop, over the time of "
        "the solve. It is an estimate, and can pass 100%. Under `vmap`, waiting for the slowest "
        "start counts as outside the objective. A Hessian-vector product is counted as a "
        "gradient.",
        "**The first call** of every solver.",
        table(["solver", *timings], _rows(timings, names, _first_call)),
    ]
    if "lennard-jones" in timings:
        energies = [
            [SOLVERS[name].label, f"{run.lowest:.6f}"]
            for name, run in timings["lennard-jones"].items()
            if run
        ]
        paragraphs += [
            "**The lowest Lennard-Jones energy** found. The lowest known is -44.326801.",
            table(["solver", "energy"], energies),
        ]
    return "\n\n".join(paragraphs)


def _stepped_section(timings: Timings, names: Sequence[str]) -> list[str]:
    jobs = [job for job, runs in timings.items() if STEP_BASELINE in runs]
    rows = [
        [SOLVERS[name].label, *(verdict(timings[job], name) for job in jobs)]
        for name in names
        if name in _STEPPED
    ]
    heading = (
        "**A jitted step in a Python loop**: the speed-up over `optax.lbfgs` in the same loop."
    )
    return [heading, table(["solver", *jobs], rows)] if jobs else []


def verdict(runs: Runs, name: str) -> str:
    if name not in runs:
        return ""
    run = runs[name]
    if run is None:
        return "slow"
    missed = "missed" if run.misses == 1 else f"missed {run.misses}"
    if name == _baseline_of(name):
        return duration(run.seconds) + (f", {missed}" if run.misses else "")
    return ratio(times) if (times := speed_up(runs, name)) else missed


def _objective_share(run: Run) -> str:
    if run.objective_seconds is None:
        return ""
    return f"{run.evaluations:.0f} ({run.objective_seconds / run.seconds:.0%})"


def chart(timings: Timings, names: Sequence[str]) -> Figure:
    """A panel for each job, with bars that go right for a win and left for a loss."""
    rivals = [name for name in names if name not in (BASELINE, *_STEPPED)]
    figure = Figure(
        figsize=(2.4 + 1.4 * len(timings), 1.2 + 0.27 * len(rivals)), layout="constrained"
    )
    panels = figure.subplots(1, len(timings), sharey=True, squeeze=False)[0]
    for axes, (job, runs) in zip(panels, timings.items(), strict=True):
        _draw_job(axes, runs, rivals)
        axes.set_title(job, fontsize="medium")
    panels[0].set_yticks(
        range(len(rivals)), [SOLVERS[name].label.replace("`", "") for name in rivals]
    )
    panels[0].set_ylim(max(len(rivals), 1) - 0.5, -0.5)
    figure.supxlabel("speed-up over optax.lbfgs, to the same gradient", fontsize="medium")
    return figure


def _draw_job(axes: Axes, runs: Runs, rivals: Sequence[str]) -> None:
    for row, name in enumerate(rivals):
        times = speed_up(runs, name)
        if times:
            colour = "tab:blue" if SOLVERS[name].label.startswith("jaxcg") else "tab:gray"
            axes.barh(row, times - 1, left=1, color=colour)
        # The figure goes on the empty side of the line.
        side = -1 if times and times > 1 else 1
        axes.annotate(
            verdict(runs, name),
            (1, row),
            (3 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
            color="black" if times else "tab:gray",
        )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=_CHART_RANGE)
    axes.set_xticks([0.1, 1, 10], ["0.1", "1", "10"])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.tick_params(left=False)
    axes.spines[["left", "right", "top"]].set_visible(False)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = cli.speed_parser(__doc__, repeats=3)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, help="run only these")
    parser.add_argument(
        "--solvers",
        nargs="+",
        type=lambda name: name.removesuffix("-composite"),  # An alias of the plain solver.
        choices=SOLVERS,
        default=list(SOLVERS),
    )
    parser.add_argument("--time-limit", type=float, default=4.0, help="seconds for a slow peer")
    options = parser.parse_args(arguments)
    asked = {BASELINE, *options.solvers, *map(_baseline_of, options.solvers)}
    names = [name for name in SOLVERS if name in asked]
    solvers = {name: SOLVERS[name] for name in names}
    timings = {}
    for job in options.jobs or JOBS:
        print(job, flush=True)
        timings[job] = speed.compare(JOBS[job](), solvers, options.repeats, options.time_limit)
    names = [name for name in names if any(name in runs for runs in timings.values())]
    text = report(timings, names, options.repeats, options.time_limit)
    write_timed("race", options, text, chart(timings, names), details(timings, names))


if __name__ == "__main__":
    main()
