"""Groups, responses and the graph. Each plot shows the strongest few, however many there are."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse import csgraph

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.graph import as_graph
from shrinkzoo.models.data.inputs import as_count
from shrinkzoo.plots import lettering, style
from shrinkzoo.plots.style import PLAIN, SELECTED, Axes
from shrinkzoo.results.selection import chosen_features
from shrinkzoo.results.summaries import summary_groups
from shrinkzoo.results.view import View, view_of


def group_weights(result: Any, *, top: int = 20, name: str | None = None, ax: Axes | None = None) -> Axes:
    """The ``top`` groups by inclusion probability or by weight, the least shrunk first.

    A mode that has neither shows how many features of each group it selects.
    """
    table = summary_groups(result, name=name)
    column = next(key for key in ("pip", "weight", "n_selected") if key in table)
    small_first = column == "weight" and view_of(result, name).record.large_weights_shrink
    ranked = table.sort_values([column, "n_selected"], ascending=[small_first, False])
    shown = ranked.head(as_count(top, "top"))
    ax = style.axes(ax, 6.5, 1.2 + 0.24 * len(shown))
    rows = np.arange(len(shown))
    colours = np.where(shown["selected"], SELECTED, PLAIN)
    if column == "weight":
        if "lower" in shown:
            ax.hlines(rows, shown["lower"], shown["upper"], color=colours, linewidth=1)
        ax.scatter(shown[column].clip(1e-12, 1e12), rows, color=colours, s=22, zorder=3)
        ax.set(xscale="log", xlabel=f"Group weight ({'smaller' if small_first else 'larger'} shrinks less)")
    else:
        ax.barh(rows, shown[column], color=colours, height=0.65)
        if column == "pip":
            ax.set(xlabel="Inclusion probability", xlim=(0, 1))
        else:
            ax.set(xlabel="Features selected")
    style.name_ticks(ax.yaxis, rows, shown.index)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.set_ylabel(f"{len(shown)} of {len(table)} groups" if len(table) > top else "")
    return ax


def heatmap(result: Any, *, top: int = 25, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Effects by feature and response, in original units, for the ``top`` features in column order."""
    view = view_of(result, name)
    mean = view.beta.mean().reshape(view.beta.p, -1)
    chosen = chosen_features(view)
    evidence = chosen + (0.0 if view.pip is None else view.pip)
    order = np.lexsort([-np.abs(mean).max(axis=1), -evidence])
    nonzero = max(mean.any(axis=1).sum(), 1)
    rows = np.sort(order[: min(as_count(top, "top"), nonzero)])
    ax = style.axes(ax, 3.5 + 0.6 * min(mean.shape[1], 12), 1.3 + 0.24 * len(rows))
    reach = np.abs(mean[rows]).max() or 1
    image = ax.imshow(
        mean[rows], cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="Effect")
    style.name_ticks(ax.yaxis, range(len(rows)), view.features[rows])
    responses = ["y"] if view.responses is None else view.responses
    style.name_ticks(ax.xaxis, range(len(responses)), responses, **style.SLANTED)
    for label, selected in zip(ax.get_yticklabels(), chosen[rows], strict=True):
        label.set_fontweight("bold" if selected else "normal")
    return ax


def graph(result: Any, graph: Any, *, top: int = 40, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Inclusion on the graph: up to ``top`` likely features, and as many of their neighbours."""
    from matplotlib.collections import LineCollection

    from shrinkzoo.plots.labels import MOST_POINTS, Labels

    view = view_of(result, name, as_fitted=True)
    links = abs(_among_features(graph, view))
    pip = style.need_pip(view)
    core = style.strongest_first(pip, pip >= min(0.1, pip.max()))[: as_count(top, "top")]
    beside = links[core].sum(axis=0) > 0
    beside[core] = False
    nodes = np.r_[core, style.strongest_first(pip, beside)[:top]]
    links = links[nodes][:, nodes]
    ax = style.axes(ax, 8, 6)
    place = _lay_out(links)
    ax.add_collection(
        LineCollection(place[np.transpose(links.nonzero())], colors="0.75", linewidths=0.7, zorder=1)
    )
    x, y = place.T
    size = 25 + 55 * pip[nodes]
    points = ax.scatter(
        x, y, s=size, c=pip[nodes], cmap="Reds", vmin=0, vmax=1, edgecolors="0.4", linewidths=0.5, zorder=2
    )
    ax.figure.colorbar(points, ax=ax, label="Inclusion probability", shrink=0.7)
    ax.margins(0.1)
    labels = Labels(ax, avoid=place)
    for text, point in zip(lettering.texts(view.features[core[:MOST_POINTS]]), place, strict=False):
        labels.add(text, point)
    ax.set_axis_off()
    return ax


def _among_features(graph: Any, view: View) -> Any:
    """The graph is on the columns of X, some of which the model or the result may have left out."""
    width = view.width
    if width == len(view.features):
        return as_graph(graph, view.features)
    position = view.by_feature.get("position", view.places).astype(int)
    if scipy.sparse.issparse(graph) or (isinstance(graph, np.ndarray) and graph.shape == (width, width)):
        return as_graph(graph, pd.RangeIndex(width))[position][:, position]
    if isinstance(graph, pd.DataFrame):
        graph = graph.itertuples(index=False)
    edges = list(graph.edges(data="weight", default=1.0) if hasattr(graph, "edges") else graph)
    # As in a factory, a whole number is a position unless the features are named by whole numbers.
    labels = {} if view.features.dtype.kind in "iu" else dict(zip(position, view.features, strict=True))
    labels |= {label: label for label in view.features}
    kept = [(labels[a], labels[b], *weight) for a, b, *weight in edges if a in labels and b in labels]
    return as_graph(kept, view.features)


def _lay_out(links: Any) -> Floats:
    """Each component by stress majorisation of its path lengths, and the components in rows."""
    count, component = csgraph.connected_components(links, directed=False)
    place = np.zeros((len(component), 2))
    shapes = []
    for k in range(count):
        nodes = np.flatnonzero(component == k)
        wanted = csgraph.shortest_path(links[nodes][:, nodes], unweighted=True)
        # Start on a spiral in breadth-first order, which leaves a chain untangled.
        turn = np.argsort(np.argsort(wanted[wanted.max(axis=1).argmax()], kind="stable")) * 3 / len(nodes)
        points = np.column_stack([np.sin(turn - 1.5), np.cos(turn - 1.5)]) * wanted.max()
        for _ in range(200):
            gaps = points[:, None] - points
            ratio = wanted**0.85 / np.maximum(np.linalg.norm(gaps, axis=2), 1e-9)
            points = (ratio[..., None] * gaps).mean(axis=1)
        place[nodes] = points - points.min(axis=0)
        shapes.append(np.ptp(points, axis=0) + 1.2)
    corner = np.zeros(2)
    row_height = 0.0
    width = 1.2 * np.sqrt(np.prod(shapes, axis=1).sum())
    for k, shape in enumerate(shapes):
        if corner[0] and corner[0] + shape[0] > width:
            corner = np.array([0, corner[1] + row_height])
            row_height = 0.0
        place[component == k] += corner
        corner[0] = corner[0] + shape[0]
        row_height = max(row_height, shape[1])
    return place * [1, -1]
