"""Puts a report into the manual, between the two comments that mark its place."""

import argparse
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"

_END = "<!-- end of results -->"


def save(name: str, text: str, options: argparse.Namespace) -> Path:
    """Print and store a report, and return the path for its chart."""
    print(f"\n{text}\n")
    options.results.mkdir(parents=True, exist_ok=True)
    (options.results / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    print(f"Wrote the report to {options.results / name}.md")
    if not options.publish:
        return options.results / f"{name}.png"
    start = f"<!-- results of {name} -->"
    for page in DOCS.glob("*.md"):
        before, found, rest = page.read_text(encoding="utf-8").partition(start)
        if found:
            after = rest[rest.index(_END) :]
            page.write_text(f"{before}{start}\n\n{text}\n\n{after}", encoding="utf-8")
            return DOCS / "pictures" / f"{name}.png"
    raise SystemExit(f"No page of the manual has the line {start}")
