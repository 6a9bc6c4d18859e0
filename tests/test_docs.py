"""The code in the README, the manual and the docstrings runs."""

import dataclasses
import doctest
import inspect
import operator
import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize
from sklearn.linear_model import ElasticNet, LogisticRegression

import jaxcg
from benchmarks.harness import headlines

pytestmark = pytest.mark.usefixtures("float32")

ROOT = Path(__file__).parent.parent
# A block of code, and the block of its output if one follows at once.
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs a page, checks the output that it shows, and returns its variables."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)

    def run(name):
        variables = {}
        for code, shown in PAGES[name]:
            exec(compile(code, name, "exec"), variables)
            printed = capsys.readouterr().out
            assert not shown or printed == shown
        return SimpleNamespace(**variables)

    yield run
    plt.close("all")


@pytest.mark.parametrize("name", sorted(PAGES.keys() - {"index.md", "recipes.md"}))
@pytest.mark.slow
def test_page(name, run):
    run(name)


@pytest.mark.slow
def test_the_tutorial_agrees_with_scipy(run):
    page = run("index.md")

    def model(t, height, rate):
        return height * np.exp(-rate * t)

    data = np.float64(page.t), np.float64(page.y)
    x, covariance = optimize.curve_fit(model, *data, sigma=page.noise, absolute_sigma=True)
    for fit in page.result.x, page.params:
        np.testing.assert_allclose([fit["height"], fit["rate"]], x, rtol=1e-4)
    errors = [page.errors["height"], page.errors["rate"]]
    np.testing.assert_allclose(errors, np.diag(covariance) ** 0.5, rtol=0.02)


@pytest.mark.slow
def test_the_recipes_agree_with_other_solvers(run):
    page = run("recipes.md")
    for ratio in 1.0, 0.5:
        peer = ElasticNet(alpha=0.1, l1_ratio=ratio, fit_intercept=False, tol=1e-10)
        expected, found = peer.fit(page.X, page.y).coef_, page.elastic_net(0.1, ratio)
        np.testing.assert_allclose(found, expected, atol=1e-4)
        np.testing.assert_array_equal(found == 0, expected == 0)

    # A row with a large factor constrains the weights to sum to 1.
    rows, side = np.vstack([page.X, np.full(10, 1e5)]), np.append(page.blend, 1e5)
    expected = optimize.nnls(rows, side)[0]
    np.testing.assert_allclose(page.weights, expected, atol=1e-4)
    np.testing.assert_array_equal(page.weights == 0, expected == 0)

    radius = (2 * np.pi) ** (-1 / 3)
    np.testing.assert_allclose(page.can, [radius, 2 * radius], rtol=1e-3)

    peer = LogisticRegression(C=np.inf, fit_intercept=False, tol=1e-10)
    expected = peer.fit(page.features.reshape(-1, 10), page.signs.ravel()).coef_[0]
    np.testing.assert_allclose(page.chunked.x, expected, atol=1e-4)

    # The table is that of a normal prior, so precisions add.
    assert page.error == pytest.approx((0.2**-2 + 0.5**-2) ** -0.5, rel=1e-3)


def docstring(name):
    if name == "METHODS":  # Python keeps no docstring for a constant.
        return inspect.getsource(jaxcg.solvers.method).partition("\nMETHODS:")[2].split('"""')[1]
    return operator.attrgetter(name)(jaxcg).__doc__


PUBLIC = sorted(
    {*jaxcg.__all__} - {"manifolds", "plot"}
    | {f"manifolds.{name}" for name in jaxcg.manifolds.__all__}
    | {f"plot.{name}" for name in jaxcg.plot.__all__}
)


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_docstring(name):
    matplotlib.use("agg")
    test = doctest.DocTestParser().get_doctest(docstring(name), {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert attempted > failed == 0


@pytest.mark.parametrize("page", ["README.md", "docs/benchmarks.md"])
def test_the_summary_has_the_figures_of_the_tables(page):
    tables = (ROOT / "docs" / "benchmarks.md").read_text(encoding="utf-8")
    assert headlines.summary(tables) in (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("record", "page"),
    [
        (jaxcg.Result, "minimising.md"),
        (jaxcg.History, "minimising.md"),
        (jaxcg.Products, "hybrids.md"),
    ],
)
def test_a_guide_names_every_public_field(record, page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    fields = getattr(record, "_fields", None) or [each.name for each in dataclasses.fields(record)]
    assert [name for name in fields if name[0] != "_" and f"`{name}`" not in text] == []


def test_every_example_has_a_page():
    pages = {page.stem: page for page in (ROOT / "docs" / "examples").glob("*.md")}
    assert set(pages) == {script.stem for script in (ROOT / "examples").glob("*.py")}
    for name, page in pages.items():
        assert f'--8<-- "examples/{name}.py"' in page.read_text(encoding="utf-8")


def test_the_manual_covers_every_name_rule_and_status():
    def page(name):
        return (ROOT / "docs" / name).read_text(encoding="utf-8")

    assert all(f"::: jaxcg.{name}" in page("reference.md") for name in PUBLIC)
    assert all(f"`{status.name}`" in page("troubleshooting.md") for status in jaxcg.Status)
    rules = set(jaxcg.METHODS) - {"auto", "hlscd-m2", "hlscd-m3"}
    assert all(f"`{rule}`" in page("methods.md") + page("hybrids.md") for rule in rules)
