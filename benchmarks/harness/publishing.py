"""Puts a report into the manual, between the two comments that mark its place."""

import argparse
import re
from pathlib import Path

from benchmarks.harness import headlines

DOCS = Path(__file__).parents[2] / "docs"

DETAILS = "## Details"
"""What follows this heading in a report is saved, and left out of the manual."""

_START, _END = "<!-- results of {} -->", "<!-- end of results -->"
_NOTES = re.compile("<!-- shared notes -->(.*?)<!-- end of notes -->", re.DOTALL)


def save(name: str, text: str, options: argparse.Namespace) -> Path:
    """Print and store a report, and return the path for its chart."""
    print(f"\n{text}\n")
    options.results.mkdir(parents=True, exist_ok=True)
    (options.results / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    print(f"Wrote the report to {options.results / name}.md")
    if not options.publish:
        return options.results / f"{name}.png"
    text = _without_shared_notes(text.partition(DETAILS)[0])
    if not any(_replace_report(page, name, text) for page in DOCS.glob("*.md")):
        raise SystemExit(f"No page of the manual has the line {_START.format(name)}")
    if name in headlines.SOURCES:
        update_summaries()
    return DOCS / "pictures" / f"{name}.png"


def update_summaries() -> None:
    """Rewrite the summary table of the benchmarks page, and its copy in the README."""
    benchmarks, readme = DOCS / "benchmarks.md", DOCS.parent / "README.md"
    if not benchmarks.exists():
        return
    try:
        summary = headlines.summary(benchmarks.read_text(encoding="utf-8"))
    except KeyError as error:
        # The heading of a suite's count names its size, so a run on a subset has another one.
        print(f"The summary is left as it was, since a table lacks the column {error}")
        return
    for page in filter(Path.exists, (benchmarks, readme)):
        _replace_report(page, "all", summary)


def _without_shared_notes(text: str) -> str:
    """Drop the sentences that the manual says once for all its tables. Any that differ stay."""
    pages = (page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    notes = " ".join(
        word for page in pages for part in _NOTES.findall(page) for word in part.split()
    )
    for sentence in re.split(r"(?<=\.) (?=[A-Z])", notes) if notes else []:
        text = text.replace(f" {sentence}", "").replace(f"{sentence} ", "").replace(sentence, "")
    return re.sub(r"\n{3,}", "\n\n", text).strip()


def _replace_report(page: Path, name: str, text: str) -> bool:
    """Put `text` in the place of a report, and return whether the page has that place.

    A note that the old figures measure an earlier release is removed with them.
    """
    before, start, rest = page.read_text(encoding="utf-8").partition(_START.format(name))
    if not start:
        return False
    before = re.sub(headlines.OUTDATED_NOTE + r"\Z", "", before)
    after = rest[rest.index(_END) :]
    page.write_text(f"{before}{start}\n\n{text}\n\n{after}", encoding="utf-8")
    return True
