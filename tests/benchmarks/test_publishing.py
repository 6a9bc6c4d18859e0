"""Reports, as they go into the manual."""

from argparse import Namespace

from benchmarks import cutest
from benchmarks.harness import headlines, publishing

PAGE = """<!-- shared notes -->
Work counts
evaluations. The limit is 120 s.
<!-- end of notes -->

<!-- results of toy -->
old
<!-- end of results -->
"""


def test_details_and_notes_that_the_manual_has_are_kept_only_in_the_saved_report(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(publishing, "DOCS", tmp_path)
    (page := tmp_path / "page.md").write_text(PAGE)
    report = "| a table |\n\nWork counts evaluations. The limit is 5 s.\n\n## Details\n\nMore."
    publishing.save("toy", report, Namespace(results=tmp_path / "results", publish=True))
    assert page.read_text() == PAGE.replace("old", "\n| a table |\n\nThe limit is 5 s.\n")
    assert (tmp_path / "results" / "toy.md").read_text() == report + "\n"


def block(name, text=""):
    return f"<!-- results of {name} -->\n\n{text}\n\n<!-- end of results -->\n\n"


def summary_rows(text):
    """The cells of the summary after the titles, row by row."""
    rows = [line.split("|")[2:-1] for line in text.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in row] for row in rows[2:]]


RACE = """| solver | a | b | c | geometric mean |
| --- | ---: | ---: | ---: | ---: |
| jaxcg auto | 10 | 2.0 | 3.2 | 4.0 |
| jaxcg auto, no `tol` | 8.0 | missed 3 | 0.50 |  |
| jaxcg hhsfr | 1.0 | 1.0 | 8.0 | 2.0 |
| jaxcg hhsfr, no `tol` | missed | slow | missed |  |"""

FIRST_CALLS = """| call | without bounds |
| --- | ---: |
| the plain call | 9.0 |

| solver | 3 variables | 100 variables | six small models in turn |
| --- | ---: | ---: | ---: |
| jaxcg auto, jit | 10 | 2.5 |  |
| jaxcg hhsfr, jit | 3.0 | 3.0 |  |"""

DENOISE = """| solver | temporaries |
| --- | ---: |
| optax.lbfgs | 30.0 |
| jaxcg auto | 7.0 |
| jaxcg hhsfr | 6.0 |
| jaxcg auto, no `tol` (missed the tolerance) | 12.0 |
| jaxcg hhsfr, no `tol` | 11.0 |"""


def test_the_summary_shows_the_plain_call_and_hides_no_miss():
    page = block("race", RACE) + block("plain_call", FIRST_CALLS) + block("denoise", DENOISE)
    rows = summary_rows(headlines.summary(page))
    assert rows[:5] == [
        ["2.0 (least 1.0)", "4.0 (least 2.0)", ""],
        ["missed every job", "2.0 on the 2 jobs of 3 it met (least 0.50)", ""],
        ["3.0", "2.5 to 10", ""],
        ["6.0", "7.0", "optax.lbfgs 30.0"],
        ["11.0", "missed the tolerance", ""],
    ]
    assert rows[5][:2] == ["not measured", "not measured"]


def test_publishing_updates_both_summaries_and_removes_only_its_own_note(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "DOCS", docs := tmp_path / "docs")
    docs.mkdir()
    note = "*These figures measure the previous release.*\n\n"
    old = block("all") + note + block("denoise", DENOISE) + note + block("race")
    (page := docs / "benchmarks.md").write_text(old)
    (readme := tmp_path / "README.md").write_text(block("all"))

    publishing.save("race", RACE, Namespace(results=tmp_path / "results", publish=True))

    summary = readme.read_text()
    assert page.read_text() == summary + note + block("denoise", DENOISE) + block("race", RACE)
    marked = [line for line in summary.splitlines() if "† |" in line]
    assert [line.split("|")[2].strip() for line in marked] == ["6.0", "11.0"]
    assert "4.0 (least 2.0)" in summary


def test_the_peers_are_counted_together_and_without_our_other_methods():
    solved = {"auto": "AB", "hhsfr": "ABE", "scipy-cg": "BC", "cg-descent": "CD"}
    records = {s: {p: {"solved": p in own} for p in "ABCDE"} for s, own in solved.items()}
    sentences = cutest.against_all_peers(records).split(". ")
    assert "solve 3 between" in sentences[0]
    assert [sentence.split(": ")[1] for sentence in sentences[1:]] == ["A", "C, D."]
