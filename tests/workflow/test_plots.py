import io
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import KINDS, build, draw

X, y = problem(p=6, effects=(2.0, -1.5))
FRAME = pd.DataFrame(X, columns=["$\\bad{$", *"bcdef"])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def rendered(ax):
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return ax


@pytest.mark.parametrize("prior", KINDS)
def test_plots_show_the_results_own_figures(prior):
    model = build(prior, FRAME, y)
    for result in sz.fit_map(model, n_starts=2, random_seed=0), draw(model, 50):
        table, chosen = sz.summary(result), sz.select(result)
        np.testing.assert_allclose(
            rendered(sz.plots.heatmap(result)).images[0].get_array()[0], table["estimate"].iloc[0]
        )
        if column := next((key for key in ("pip", "frequency") if key in table), None):
            points = rendered(sz.plots.inclusion(result)).collections[-1].get_offsets()
            np.testing.assert_allclose(points[:, 1], table[column][chosen])
        if {"pip", "p_value", "lfsr"} & set(table):
            rates = sz.plots.fdr_curve(result).lines[0].get_ydata()
            assert np.sum(rates <= 0.1) == len(sz.select(result, fdr=0.1))
        if "pip" in table:
            colours = (
                rendered(sz.plots.graph(result, sz.graphs.chain(FRAME.columns))).collections[1].get_array()
            )
            assert colours.max() == table["pip"].max()
        if prior not in ("neg", "ising_spike_slab"):
            assert sz.plots.group_weights(result).get_yticklabels()[0].get_text() == "0"
            assert len(sz.plots.effects(result, by_group=True).get_xticklabels()) == 3
        if isinstance(result, sz.MapFit):
            assert (
                len(rendered(sz.plots.modes(result)).collections[0].get_offsets())
                == result.modes["size"].sum()
            )


def test_names_do_not_collide_among_10000_features():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(100, 10_000))).add_prefix("marker_")
    fit = sz.fit_map(
        sz.models.spike_slab(X, X.iloc[:, 5000:5008].sum(axis=1) + 0.1 * y[0] * rng.normal(size=100))
    )
    ax = sz.plots.inclusion(fit)
    ax.figure.canvas.draw()
    assert 1 <= len(ax.texts) <= 12
    assert not any(
        a.get_window_extent().overlaps(b.get_window_extent()) for a, b in combinations(ax.texts, 2)
    )


def test_prior_shapes():
    for kind in "density", "penalty", "slope", "shrinkage":
        assert all(np.isfinite(line.get_ydata()).all() for line in sz.plots.prior_shapes(kind=kind).lines)
    x, density = sz.plots.prior_shapes("laplace").lines[0].get_data()
    np.testing.assert_allclose(density, np.log(2) / 2 * 2.0 ** -np.abs(x), rtol=1e-3)


def test_a_plot_without_a_meaning_is_refused():
    fit = sz.fit_map(sz.models.neg(X, y))
    for plot, message in (
        (sz.plots.inclusion, "no inclusion"),
        (sz.plots.modes, "several starts"),
        (sz.plots.group_weights, "no groups"),
    ):
        with pytest.raises(ValueError, match=message):
            plot(fit)


def test_notebook_displays_escape_names():
    model = sz.models.spike_slab(FRAME.rename(columns={"b": "<b>"}), y)
    assert "&lt;b&gt;" in sz.fit_map(model)._repr_html_()
    assert "beta" in model.str_repr()
    assert "Ising" in model._repr_latex_()
