"""The command line, number formats and output that the speed benchmarks share."""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import jax
from matplotlib.figure import Figure

from benchmarks import publishing
from benchmarks.runner import RESULTS


def command_line(description: str | None, repeats: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--repeats", type=int, default=repeats, help="timed turns for each solver")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder for the report")
    parser.add_argument("--publish", action="store_true", help="put the report in the manual")
    return parser


def duration(seconds: float) -> str:
    for unit, length in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s"


def ratio(value: float) -> str:
    return f"{value:.0f}" if value >= 9.95 else f"{value:#.2g}"


def write(name: str, options: argparse.Namespace, text: str, chart: Figure | None = None) -> None:
    """Print ``text`` with the command and the hardware, and save it and the chart."""
    text = (
        f"{text}\n\nFrom `python -m benchmarks.{name}` on {_hardware()}, with Python "
        f"{platform.python_version()}, jax {jax.__version__} and optax {version('optax')}."
    )
    path = publishing.save(name, text, options)
    if chart is not None:
        chart.savefig(path, dpi=110)


def _hardware() -> str:
    device = jax.devices()[0]
    if device.platform != "cpu":
        return f"one {device.device_kind}"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return f"{cores} CPU core{'s' * (cores != 1)} ({model[1] if model else platform.machine()})"
