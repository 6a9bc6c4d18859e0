"""Puts a report into the manual, between the two comments that mark its place."""

import argparse
from pathlib import Path

from benchmarks.harness import headlines

DOCS = Path(__file__).parents[2] / "docs"

_START, _END = "<!-- results of {} -->", "<!-- end of results -->"


def save(name: str, text: str, options: argparse.Namespace) -> Path:
    """Print and store a report, and return the path for its chart."""
    print(f"\n{text}\n")
    options.results.mkdir(parents=True, exist_ok=True)
    (options.results / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    print(f"Wrote the report to {options.results / name}.md")
    if not options.publish:
        return options.results / f"{name}.png"
    if not any(_replaced(page, name, text) for page in DOCS.glob("*.md")):
        raise SystemExit(f"No page of the manual has the line {_START.format(name)}")
    readme = DOCS.parent / "README.md"
    if name in headlines.SOURCES and readme.exists():
        manual = (DOCS / "benchmarks.md").read_text(encoding="utf-8")
        try:
            _replaced(readme, "all", headlines.summary(manual))
        except (KeyError, ValueError) as error:
            print(f"The README is left as it was, since the manual lacks a figure: {error}")
    return DOCS / "pictures" / f"{name}.png"


def _replaced(page: Path, name: str, text: str) -> bool:
    before, start, rest = page.read_text(encoding="utf-8").partition(_START.format(name))
    if start:
        page.write_text(
            f"{before}{start}\n\n{text}\n\n{rest[rest.index(_END) :]}", encoding="utf-8"
        )
    return bool(start)
