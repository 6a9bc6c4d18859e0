"""The data that the plots draw, and their errors."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxcg
from jaxcg import plot
from jaxcg.extras import import_extra


def shifted_rosenbrock(x):
    return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 - 1


@pytest.fixture(scope="module")
def batched():
    starts = jnp.array([[-1.2, 1.0], [0.9, 0.8], [3.0, -2.0]])
    return jax.vmap(lambda x0: jaxcg.minimize(shifted_rosenbrock, x0, tol=1e-6, history=True))(
        starts
    )


@pytest.fixture
def singles(batched):
    return [jax.tree.map(lambda leaf, index=index: leaf[index], batched) for index in range(2)]


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.slow
def test_a_history_runs_from_the_start_to_the_last_iteration(singles, ax):
    assert plot.history(singles[0], ax=ax) is ax
    iterations, norms = ax.lines[0].get_data()
    np.testing.assert_array_equal(iterations, np.arange(singles[0].nit + 1))
    assert norms[0] == pytest.approx(25.52)
    assert norms[-1] <= 1e-6
    assert ax.get_yscale() == "log"
    assert ax.get_legend() is None


def test_negative_values_get_a_linear_axis(singles, ax):
    plot.history(singles[0].history, quantity="fun", ax=ax)
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(-1)
    assert ax.get_yscale() == "linear"


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["step", "beta"])
def test_the_start_has_no_step(singles, ax, quantity):
    plot.history(singles[0], quantity=quantity, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), np.arange(1, singles[0].nit + 1))


def test_labels_come_from_a_dict_or_a_list(singles):
    left, right = Figure().subplots(1, 2)
    plot.history(dict(zip("ab", singles, strict=True)), ax=left)
    plot.history(singles, labels=["c", "d"], ax=right)
    assert (legend(left), legend(right)) == (["a", "b"], ["c", "d"])


def test_vmapped_solves_keep_their_lengths_and_share_a_colour_and_a_label(batched, ax):
    plot.history({"all": batched}, ax=ax)
    assert [len(line.get_xdata()) for line in ax.lines] == list(batched.nit + 1)
    assert len({line.get_color() for line in ax.lines}) == 1
    assert legend(ax) == ["all"]


@pytest.mark.slow
def test_history_names_what_is_wrong(singles, ax):
    with pytest.raises(ValueError, match="history=True"):
        plot.history(jaxcg.minimize(shifted_rosenbrock, jnp.zeros(2)), ax=ax)
    with pytest.raises(ValueError, match="one label for each result"):
        plot.history(singles, labels=["one"], ax=ax)
    with pytest.raises(ValueError, match="grad_norm, fun, step, beta"):
        plot.history(singles, quantity="loss", ax=ax)
    with pytest.raises(ValueError, match="no results"):
        plot.history([], ax=ax)
    with pytest.raises(TypeError, match="Result"):
        plot.history(np.ones(3), ax=ax)


def test_a_profile_gives_the_fraction_solved_within_each_factor(ax):
    plot.profile({"a": [1, 6, np.inf, np.nan], "b": [2, 2, 5, np.inf], "c": [np.nan] * 4}, ax=ax)
    end = ax.get_xlim()[1]
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[1, 0.25], [3, 0.5], [end, 0.5]],
        [[1, 0.5], [2, 0.75], [end, 0.75]],
        [[1, 0], [end, 0]],
    ]
    assert legend(ax) == ["a", "b", "c"]


def test_twelve_profiles_all_look_different(ax):
    plot.profile({f"solver {cost}": [cost] for cost in range(1, 13)}, ax=ax)
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 12


@pytest.mark.parametrize("costs", [{}, {"a": []}, {"a": [1], "b": [1, 2]}, {"a": [[1, 2]]}])
def test_costs_must_make_a_table(costs, ax):
    with pytest.raises(ValueError, match="one cost for each problem"):
        plot.profile(costs, ax=ax)


def test_costs_must_be_positive(ax):
    with pytest.raises(ValueError, match="positive"):
        plot.profile({"a": [0, 1]}, ax=ax)


def test_without_axes_each_plot_gets_its_own_figure():
    pyplot.switch_backend("agg")
    first, second = (plot.profile({"a": [1]}).figure for _ in range(2))
    pyplot.close("all")
    assert first is not second


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"`pip install matplotlib`.*\[plot\]"):
        plot.profile({"a": [1]})


def test_a_broken_extra_keeps_its_own_error(tmp_path, monkeypatch):
    (tmp_path / "broken_extra.py").write_text("import its_missing_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ModuleNotFoundError, match="its_missing_dependency"):
        import_extra("broken_extra", "plot")


@pytest.mark.slow
def test_importing_loads_no_extra():
    code = "import sys, jaxcg.plot; print(sorted({'matplotlib', 'tqdm'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
