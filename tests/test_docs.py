"""The code in the README, the manual and the docstrings runs."""

import doctest
import inspect
import operator
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxcg
from benchmarks.harness import headlines

pytestmark = pytest.mark.usefixtures("float32")

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: code
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (code := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("name", PAGES)
@pytest.mark.slow
def test_page(name):
    matplotlib.use("agg")
    exec(compile("\n".join(PAGES[name]), name, "exec"), {})
    plt.close("all")


def docstring(name):
    if name == "METHODS":  # Python keeps no docstring for a constant.
        return inspect.getsource(jaxcg.solve.core.method).partition("\nMETHODS:")[2].split('"""')[1]
    return operator.attrgetter(name)(jaxcg).__doc__


@pytest.mark.parametrize(
    "name", sorted({*jaxcg.__all__, "plot.history", "plot.profile"} - {"plot"})
)
@pytest.mark.slow
def test_docstring(name):
    matplotlib.use("agg")
    test = doctest.DocTestParser().get_doctest(docstring(name), {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert attempted > failed == 0


def test_the_readme_has_the_figures_of_the_manual():
    manual = (ROOT / "docs" / "benchmarks.md").read_text(encoding="utf-8")
    assert headlines.summary(manual) in (ROOT / "README.md").read_text(encoding="utf-8")


def test_every_example_has_a_page():
    pages = {page.stem: page for page in (ROOT / "docs" / "examples").glob("*.md")}
    assert set(pages) == {script.stem for script in (ROOT / "examples").glob("*.py")}
    for name, page in pages.items():
        assert f'--8<-- "examples/{name}.py"' in page.read_text(encoding="utf-8")


def test_the_manual_covers_every_name_rule_and_status():
    def page(name):
        return (ROOT / "docs" / name).read_text(encoding="utf-8")

    assert all(f"::: jaxcg.{name}" in page("reference.md") for name in jaxcg.__all__)
    assert all(f"`{status.name}`" in page("troubleshooting.md") for status in jaxcg.Status)
    rules = set(jaxcg.METHODS) - {"auto", "hlscd-m2", "hlscd-m3"}
    assert all(f"`{rule}`" in page("methods.md") for rule in rules)
