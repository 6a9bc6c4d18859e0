"""The code in the README, the manual and the docstrings runs."""

import doctest
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxcg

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


@pytest.mark.parametrize(
    "name",
    ["covariance", "minimize", "multistart", "nonlinear_cg", "scipy_method", "standard_errors"],
)
def test_docstring(name):
    (test,) = doctest.DocTestFinder().find(getattr(jaxcg, name), globs={})
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted > failed == 0


def test_the_manual_covers_every_name_rule_and_status():
    def page(name):
        return (ROOT / "docs" / name).read_text(encoding="utf-8")

    assert all(f"::: jaxcg.{name}" in page("reference.md") for name in jaxcg.__all__)
    assert all(f"`{status.name}`" in page("troubleshooting.md") for status in jaxcg.Status)
    rules = set(jaxcg.METHODS) - {"auto", "hlscd-m2", "hlscd-m3"}
    assert all(f"`{rule}`" in page("methods.md") for rule in rules)
