"""Inclusion probabilities on the graph of the features."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse import csgraph

from shrinkzoo.models.columns.graph import as_graph
from shrinkzoo.models.inputs.scalars import as_count
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.plots import lettering, style
from shrinkzoo.plots.style import Axes
from shrinkzoo.results.view import View, view_of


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
        far_end = wanted.max(axis=1).argmax()
        turn = wanted[far_end].argsort(kind="stable").argsort() * 3 / len(nodes)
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
