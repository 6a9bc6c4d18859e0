"""The summary table of the README and of the benchmarks page.

Its figures are read from that page's own tables, so that the three cannot disagree.
"""

import re
import statistics
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

SOURCES = "race", "plain_call", "denoise", "fits", "cutest"
"""The reports that the summary reads."""

OUTDATED_NOTE = r"\*These figures measure [^\n]*\*\n\n"
"""The pattern of the line that stands before a report of an earlier release."""

Table = dict[str, dict[str, str]]
"""The cells of a table, by the first cell of their row and then by their heading."""

_METHODS = "jaxcg hhsfr", "jaxcg auto"
_NO_TOL = ", no `tol`"
_FITTERS = "SciPy BFGS", "Optimistix BFGS"
_CUTEST_PEERS = "CG_DESCENT", "limited-memory CG_DESCENT", "optax.lbfgs"


class _Headline(NamedTuple):
    """One row of the summary.

    Attributes:
        title: The first cell.
        source: The name of the report that holds the figures.
        read: Turns a solver's row of that report, by heading, into its figure.
        suffix: What follows the name of one of our methods in the label of its row.
        peers: The other solvers to show.
        peer_suffix: What follows the name of a peer in the label of its row.
    """

    title: str
    source: str
    read: Callable[[dict[str, str]], str]
    suffix: str = ""
    peers: tuple[str, ...] = ()
    peer_suffix: str = ""


def read_table(page: str, name: str) -> Table:
    """Returns the first table of solvers in a report, which is empty if there is none.

    If the second column gives the precision, it joins the label of the row.
    """
    report = page.partition(f"<!-- results of {name} -->")[2].partition("<!--")[0]
    tables = [part for part in report.split("\n\n") if part.startswith("| solver |")]
    if not tables:
        return {}

    lines = tables[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    label_width = 2 if header[1] == "precision" else 1
    return {
        ", ".join(row[:label_width]): dict(zip(header[1:], row[1:], strict=True)) for row in rows
    }


def _describe_speed_ups(row: dict[str, str]) -> str:
    """Returns the mean and the least of a row of speed-ups, and counts the jobs that have none."""
    cells = [cell for job, cell in row.items() if cell and job != "geometric mean"]
    speed_ups = [cell for cell in cells if re.fullmatch(r"[\d.]+", cell)]
    if not speed_ups:
        return "missed every job"

    least = min(speed_ups, key=float)
    if len(speed_ups) == len(cells) and row["geometric mean"]:
        return f"{row['geometric mean']} (least {least})"

    mean = statistics.geometric_mean(map(float, speed_ups))
    rounded_mean = f"{mean:.0f}" if mean >= 9.95 else f"{mean:#.2g}"
    return f"{rounded_mean} on the {len(speed_ups)} jobs of {len(cells)} it met (least {least})"


def _describe_range(row: dict[str, str]) -> str:
    """Returns the least and the greatest ratio of a row of first calls, over the problem sizes."""
    ratios = sorted((cell for size, cell in row.items() if size.endswith("variables")), key=float)
    return ratios[0] if ratios[0] == ratios[-1] else f"{ratios[0]} to {ratios[-1]}"


def _read_cell(heading: str, row: dict[str, str]) -> str:
    return row[heading]


_HEADLINES = (
    _Headline(
        "Warm speed-up over `optax.lbfgs` with a `tol` (geometric mean of the timed jobs)",
        "race",
        _describe_speed_ups,
    ),
    _Headline("The same with no `tol`", "race", _describe_speed_ups, suffix=_NO_TOL),
    _Headline(
        "Time of a first jitted call with no `tol`, relative to `optax.lbfgs`",
        "plain_call",
        _describe_range,
        suffix=", jit",
    ),
    _Headline(
        "Image-sized temporaries in denoising, with a `tol`",
        "denoise",
        partial(_read_cell, "temporaries"),
        peers=("optax.lbfgs",),
    ),
    _Headline(
        "The same with no `tol`", "denoise", partial(_read_cell, "temporaries"), suffix=_NO_TOL
    ),
    _Headline(
        "Right answers on 200 unscaled float32 fits",
        "fits",
        partial(_read_cell, "right"),
        suffix=", float32",
        peers=_FITTERS,
        peer_suffix=", float32",
    ),
    _Headline(
        "False successes on those fits",
        "fits",
        partial(_read_cell, "false success"),
        suffix=", float32",
        peers=_FITTERS,
        peer_suffix=", float32",
    ),
    _Headline(
        "CUTEst problems solved, of 184",
        "cutest",
        partial(_read_cell, "solved of 184"),
        peers=_CUTEST_PEERS,
    ),
    _Headline(
        "Evaluation work on those problems, relative to CG_DESCENT",
        "cutest",
        partial(_read_cell, "work"),
        peers=_CUTEST_PEERS[1:],
    ),
)


def _make_row(page: str, headline: _Headline) -> list[str]:
    table = read_table(page, headline.source)

    def read_figure(label: str) -> str:
        # A solver that stopped short keeps its figures, but they are no headline.
        if f"{label} (missed the tolerance)" in table:
            return "missed the tolerance"
        return headline.read(table[label]) if label in table else "not measured"

    is_outdated = re.search(f"{OUTDATED_NOTE}<!-- results of {headline.source} -->", page)
    title = f"{headline.title} †" if is_outdated else headline.title
    ours = [read_figure(method + headline.suffix) for method in _METHODS]
    peers = [f"{peer} {read_figure(peer + headline.peer_suffix)}" for peer in headline.peers]
    return [title, *ours, ", ".join(peers)]


def summary(page: str) -> str:
    """Returns the summary table, given the text of the benchmarks page."""
    header = ["", 'jaxcg `"hhsfr"`', "jaxcg, default", "Peers"]
    rows = [_make_row(page, headline) for headline in _HEADLINES]
    text = "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * 4, *rows])
    if "†" in text:
        text += "\n\n† These figures measure an earlier release."
    return text
