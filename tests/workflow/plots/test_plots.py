import io
import re
from itertools import combinations

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import KINDS, build, draw
from shrinkzoo.plots import lettering

X, y = problem(p=6, effects=(2.0, -1.5))
FRAME = pd.DataFrame(X, columns=["$\\bad{$", *"bcdef"])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def rendered(ax):
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return ax


def legible_labels(ax):
    """The labels as drawn, having checked that they lie in the axes, clear of each other and the legend."""
    ax.figure.canvas.draw()
    labels = [text for text in ax.texts if text.get_visible()]
    boxes = [each.get_window_extent() for each in [*labels, ax.get_legend()] if each is not None]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(ax.bbox.count_contains(box.corners()) == 4 for box in boxes)
    return [label.get_text() for label in labels]


@pytest.mark.heavy_after_first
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
    assert 1 <= len(legible_labels(ax)) <= 12


@pytest.fixture(scope="module")
def linked():
    """Forty features. The effect of the first is shared among three near copies, and the tenth is alone."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 40))
    X[:, 1:3] = X[:, :1] + 0.01 * rng.normal(size=(100, 2))
    y = X[:, 0] - X[:, 9] + 0.5 * rng.normal(size=100)
    return pd.DataFrame(X).add_prefix("m"), y


@pytest.fixture(scope="module")
def posterior(linked):
    return draw(sz.models.spike_slab(*linked))


def shaded(ax):
    """The places that have a stripe behind them."""
    stripes = [each for each in ax.collections if each.get_zorder() == 0.5]
    return sorted(segment[0, 0] for each in stripes for segment in each.get_segments())


@pytest.mark.parametrize("plot", [sz.plots.effects, sz.plots.inclusion])
def test_credible_sets_are_shaded_and_named(plot, posterior):
    ax = plot(posterior)
    assert shaded(ax) == [0, 1, 2, 9]
    shared, alone = sorted(legible_labels(ax))
    assert re.fullmatch(r"m[012] \+2", shared)
    assert alone == "m9"
    assert shaded(plot(posterior, sets=False)) == []


def test_a_set_of_less_than_the_usual_coverage_says_so(posterior):
    sets = pd.DataFrame(
        {"features": [("m0", "m1"), ("m9",)], "lead": ["m0", "m9"], "coverage": [0.949, 0.95]}
    )
    assert legible_labels(sz.plots.effects(posterior, sets=sets))[:2] == ["m0 +1 (94%)", "m9"]


def test_a_group_that_enters_whole_is_named_as_a_group(linked):
    groups = [f"g{j // 4}" for j in range(40)]
    sets = pd.DataFrame({"features": [("m0", "m1", "m2", "m3"), ("m9", "m8")], "lead": ["m0", "m9"]})
    ax = sz.plots.inclusion(draw(sz.models.group_spike_slab(*linked, groups=groups)), sets=sets)
    assert legible_labels(ax)[:2] == ["group g0", "m9 +1"]


@pytest.mark.heavy
@pytest.mark.parametrize("plot", [sz.plots.effects, sz.plots.inclusion])
def test_a_result_that_cannot_give_sets_is_plotted_without(plot, linked):
    model = sz.models.spike_slab(*linked)
    with model:
        plain = pm.sample(60, tune=20, chains=1, random_seed=0, compute_convergence_checks=False)
    for result in sz.fit_map(model), plain:
        ax = plot(result)
        assert shaded(ax) == []
        assert "m9" in legible_labels(ax)
    assert 9 in shaded(plot(plain, sets=sz.credible_sets(plain, X=linked[0])))


@pytest.fixture(scope="module")
def long_named():
    rng = np.random.default_rng(0)
    names = [f"{'WM' * (j % 25)}_marker_{j}" for j in range(300)]
    X = pd.DataFrame(rng.normal(size=(80, 300)), columns=names)
    return sz.fit_map(sz.models.spike_slab(X, X.iloc[:, :3].sum(axis=1) + 0.3 * rng.normal(size=80)))


@pytest.mark.heavy
@settings(max_examples=8)
@given(
    plot=st.sampled_from([sz.plots.effects, sz.plots.inclusion]),
    count=st.sampled_from([5, 20, 70]),
    first=st.sampled_from([0, 75, 160]),
    inches=st.tuples(st.floats(6, 14), st.floats(2.5, 6)),
    dpi=st.sampled_from([50, 72, 140]),
)
def test_labels_of_adjacent_sets_never_overlap(long_named, plot, count, first, inches, dpi):
    names = long_named.beta.get_index("feature")[first : first + 2 * count]
    sets = pd.DataFrame({"features": list(zip(names[::2], names[1::2], strict=True)), "lead": names[::2]})
    ax = plot(long_named, sets=sets)
    assert len(shaded(ax)) == 2 * count
    assert sum(label.endswith(" +1") for label in legible_labels(ax)) >= 5
    ax.figure.set(size_inches=inches, dpi=dpi)
    assert legible_labels(ax)
    pyplot.close(ax.figure)


def test_sets_must_belong_to_the_result(posterior):
    with pytest.raises(ValueError, match="'other', which this result does not have"):
        sz.plots.effects(posterior, sets=pd.DataFrame({"features": [("m0", "other")], "lead": ["m0"]}))
    with pytest.raises(ValueError, match="table from credible_sets"):
        sz.plots.effects(posterior, sets=["m0"])


@pytest.mark.filterwarnings("error:.*(Glyph|font|support)")
def test_names_in_any_script_are_drawn_without_warnings(caplog):
    names = ["ген", "基因", "遺伝子の", "유전자", "जीन", "\U0010fffd"]
    frame = pd.DataFrame(X, columns=names)
    model = sz.models.sparse_group_spike_slab(frame, y, groups=np.repeat(names[:3], 2))
    result = draw(model, 50)
    for plot in sz.plots.inclusion, sz.plots.heatmap, sz.plots.group_weights:
        rendered(plot(result))
    rendered(sz.plots.effects(result, by_group=True))
    rendered(sz.plots.graph(result, sz.graphs.chain(names)))
    rendered(sz.plots.modes(sz.fit_map(model, n_starts=2, random_seed=0)))
    ticks = [label.get_text() for label in rendered(sz.plots.effects(result)).get_xticklabels()]
    assert ticks[0] == "ген"
    assert "の" in ticks[2]  # Matplotlib's default font lacks it, and another that it ships has it.
    assert len(set(ticks)) == len(names)
    assert "findfont" not in caplog.text


@pytest.mark.heavy
@given(st.text())
def test_any_name_becomes_one_short_line(name):
    (line,) = lettering.texts([name])
    assert len(line) <= lettering.LONGEST
    assert line.isprintable()
    assert lettering.texts([line]) == [line]


def test_long_names_keep_both_ends():
    lines = lettering.texts([f"{a}{'x' * 90}{b}" for a in "ab" for b in "12"])
    assert len(set(lines)) == 4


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
    assert "Bernoulli" in model._repr_latex_()


def crowded(result):
    names = sz.summary(result).index
    sets = pd.DataFrame({"features": [(name,) for name in names], "lead": names})
    return sz.plots.inclusion(result, sets=sets)


def test_crowded_labels_are_placed_alike_each_time_and_in_silence(posterior, capsys):
    first, second = crowded(posterior), crowded(posterior)
    assert len(legible_labels(first)) == len(legible_labels(second)) == 40
    assert [text.get_position() for text in first.texts] == [text.get_position() for text in second.texts]
    first.figure.set(layout_engine="none", size_inches=(0.2, 0.2))
    assert not any(text.get_visible() for text in rendered(first).texts)
    assert capsys.readouterr() == ("", "")


def test_labels_follow_a_zoom_and_keep_clear_of_the_legend(posterior):
    ax = crowded(posterior)
    ax.set(xlim=(4.5, 9.5), ylim=(-0.1, 1.02))
    assert legible_labels(ax) == ["m5", "m6", "m7", "m8", "m9"]
    ax.legend(handles=ax.get_legend().legend_handles, loc="upper right", borderpad=4)
    assert legible_labels(ax) == ["m5", "m6", "m7", "m8", "m9"]
