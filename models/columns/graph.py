"""A weighted, undirected graph on the features, from any of the forms users hold one in."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from shrinkzoo.models.columns.groups import locate, naming
from shrinkzoo.models.columns.kept import Kept
from shrinkzoo.models.inputs.limits import MOST_EDGES, refuse_above, refuse_beyond_memory
from shrinkzoo.models.inputs.tables import listed, whole_as_int
from shrinkzoo.models.numerics.arrays import Floats, Ints

FORMS = "an edge list, an adjacency matrix or a NetworkX graph"
EDGE_BYTES = 200
"""At the peak, while an edge is read and checked."""
CHAIN = "shrinkzoo_chain"
"""In an edge list's ``attrs``, it says that the edges join each feature to the next on a map."""


def kept_graph(graph: Any, kept: Kept) -> scipy.sparse.csr_array:
    """The graph on the kept features. The others take their edges with them, but a chain closes up."""
    whole = as_graph(graph, kept.given)
    if kept.is_whole:
        return whole
    inner = whole[kept.positions][:, kept.positions]
    if isinstance(graph, pd.DataFrame) and graph.attrs.get(CHAIN):
        inner = inner + _bridges(whole, kept.positions)
    return scipy.sparse.csr_array(inner).sorted_indices()


def _bridges(whole: scipy.sparse.csr_array, kept: Ints) -> scipy.sparse.csr_array:
    """An edge across each run of lost features that lies between two kept ones, as weak as its weaker end."""
    lost = np.setdiff1d(np.arange(whole.shape[0]), kept)
    _, run_of = connected_components(whole[lost][:, lost], directed=False)
    outward = whole[lost][:, kept].tocoo()
    runs = run_of[outward.row]
    order = np.argsort(runs, kind="stable")
    pairs = order[np.bincount(runs)[runs[order]] == 2].reshape(-1, 2)
    ends = outward.col[pairs]
    proper = ends[:, 0] != ends[:, 1]
    weight = outward.data[pairs[proper]].min(axis=1)
    one_way = scipy.sparse.csr_array((weight, tuple(ends[proper].T)), shape=(len(kept), len(kept)))
    return one_way + one_way.T


def as_graph(graph: Any, features: pd.Index) -> scipy.sparse.csr_array:
    """The symmetric matrix of edge weights.

    An edge counts once however often, and in whichever direction, it is listed. Self-loops are dropped.
    """
    p = len(features)
    if _is_labelled_matrix(graph):
        matrix = graph.to_numpy()
        refuse_dense_graph(int(np.count_nonzero(matrix)) // 2)
        source, target = matrix.nonzero()
        weight = matrix[source, target].astype(float)
        ends = np.array([_located(graph.index, source, features), _located(graph.columns, target, features)])
    elif scipy.sparse.issparse(graph) or (isinstance(graph, np.ndarray) and graph.shape == (p, p) and p > 3):
        if graph.shape != (p, p):
            raise ValueError(f"graph has shape {graph.shape} but there are {p} features.")
        refuse_dense_graph(int(np.count_nonzero(graph) if isinstance(graph, np.ndarray) else graph.nnz) // 2)
        entries = scipy.sparse.coo_array(scipy.sparse.csr_array(graph), copy=True)
        entries.eliminate_zeros()
        ends = np.array([entries.row, entries.col], dtype=np.int64)
        weight = entries.data.astype(float)
    else:
        ends, weight = _edge_list(graph, features)
    if not np.isfinite(weight).all():
        raise ValueError("graph has an edge weight that is missing or infinite.")

    proper = ends[0] != ends[1]
    ends = np.sort(ends[:, proper], axis=0)
    weight = weight[proper]
    _, first, which = np.unique(ends[0] * p + ends[1], return_index=True, return_inverse=True)
    if (clash := ~np.isclose(weight, weight[first][which], rtol=1e-6, atol=0)).any():
        raise ValueError(
            f"graph gives the edge between {listed(features[ends[:, clash.argmax()]])} two weights."
        )
    upper = scipy.sparse.csr_array((weight[first], tuple(ends[:, first])), shape=(p, p))
    return scipy.sparse.csr_array(upper + upper.T)


def refuse_dense_graph(edges: int) -> None:
    remedy = "Keep only the strongest links, or leave out the largest groups."
    refuse_above(MOST_EDGES, edges, "The graph has at least {} edges", remedy)
    refuse_beyond_memory(EDGE_BYTES * edges, f"A graph of {edges:,} edges", remedy)


def _located(labels: pd.Index, at: Ints, features: pd.Index) -> Ints:
    """The features that ``labels[at]`` name."""
    used = np.flatnonzero(np.bincount(at))
    return _positions(labels[used], features)[np.searchsorted(used, at)]


def _positions(nodes: Iterable[Any], features: pd.Index) -> Ints:
    # An array that holds weights holds its positions as floats too.
    names = [whole_as_int(node) for node in nodes]
    found = locate(names, features)
    if (found < 0).any():
        unknown = dict.fromkeys(names[i] for i in np.flatnonzero(found < 0))
        raise ValueError(f"graph names {listed(unknown)}, but there is no such feature. {naming(features)}")
    return found.astype(np.int64)


def _is_labelled_matrix(graph: Any) -> bool:
    """Whether it is a DataFrame with the features along both sides. Two or three edges can look like one."""
    if not isinstance(graph, pd.DataFrame) or len(graph) != graph.shape[1]:
        return False
    unlabelled = isinstance(graph.index, pd.RangeIndex) and isinstance(graph.columns, pd.RangeIndex)
    return set(graph.index) == set(graph.columns) and (len(graph) > 3 or not unlabelled)


def _edge_list(graph: Any, features: pd.Index) -> tuple[Ints, Floats]:
    if isinstance(graph, pd.DataFrame | np.ndarray) and graph.ndim == 2:
        if graph.shape[1] > 3:
            raise ValueError(
                f"graph must be {FORMS}. Its shape is {graph.shape}, but an edge is two features and perhaps "
                f"a weight, and a matrix has all {len(features)} features on both axes."
            )
        refuse_dense_graph(len(graph))
    if isinstance(graph, pd.DataFrame):
        if set(graph.columns) == {"source", "target", "weight"}:
            graph = graph[["source", "target", "weight"]]
        graph = graph.itertuples(index=False)
    elif hasattr(graph, "edges"):
        graph = graph.edges(data="weight", default=1.0)
    if isinstance(graph, str | dict) or not np.iterable(graph):
        raise TypeError(f"graph must be {FORMS}, not {type(graph).__name__}.")
    edges = [tuple(edge) if np.iterable(edge) and not isinstance(edge, str) else (edge,) for edge in graph]
    if wrong := [edge for edge in edges if len(edge) not in (2, 3)]:
        raise ValueError(
            f"graph must be {FORMS}. An edge is two features and perhaps a weight, not {wrong[0]}."
        )
    ends = _positions((end for edge in edges for end in edge[:2]), features)
    try:
        weight = np.array([edge[2] if len(edge) == 3 else 1.0 for edge in edges], dtype=float)
    except (TypeError, ValueError):
        raise ValueError("graph has an edge weight, its third entry, that is not a number.") from None
    return ends.reshape(-1, 2).T, weight
