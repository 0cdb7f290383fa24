"""Which features a rich start should take, when their own z-scores are a poor guide."""

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.memo import remembered
from shrinkzoo.models.numerics.packed import products_among
from shrinkzoo.models.regression.design import Design
from shrinkzoo.samplers.neighbours import correlated_neighbours, edge_correlations

JITTER = 0.5
"""Noise added to the z-scores, so that chains take different features where the data hardly choose."""
CLUSTER = 5
"""A feature and its closest neighbours. Effects that cancel among more features than this go unseen."""
LEAST_CORRELATION = 0.4
"""A feature that is nearly a sum of four others has at least this correlation with one of them."""
RIDGE = 1e-6
"""Relative to a column's sum of squares: enough for identical columns, and too little to shrink a pair."""
MOST_WORK = 2e8
"""Bounds the operations spent on the clusters."""


def promise(design: Design, rng: np.random.Generator, residuals: Floats) -> Floats:
    """Each feature's squared z-scores: alone or, if that is larger, in a regression on a cluster.

    ``residuals`` is (responses, rows), each with unit variance.
    """
    z = _z_scores(design, residuals)
    result = np.sum((z + rng.normal(0, JITTER, z.shape)) ** 2, axis=0)
    members, inverse = _clusters(design)
    effects = np.einsum("cij,rcj->rci", inverse, z[:, members])
    np.maximum.at(result, members, np.sum(effects**2, axis=0) / np.einsum("cii->ci", inverse))
    return result


def _z_scores(design: Design, residuals: Floats) -> Floats:
    products = np.array([design.columns @ each for each in residuals])
    return (products / np.sqrt(design.norms))[:, : design.p]


@remembered
def _clusters(design: Design) -> tuple[Ints, Floats]:
    """The tightest clusters' members, (clusters, size), and the inverses of their correlation matrices."""
    graph = correlated_neighbours(design)
    size = min(CLUSTER, design.p)
    if size == 1:
        return np.zeros((0, 1), dtype=np.int64), np.zeros((0, 1, 1))
    correlation = edge_correlations(graph)
    owner = np.repeat(np.arange(design.p), np.diff(graph.start))
    closest = np.lexsort((-correlation, owner))[graph.start[:-1, None] + np.arange(size - 1)]
    tightness = correlation[closest[:, 0]]
    centres = np.argsort(-tightness)[: int(MOST_WORK / (size * design.n))]
    centres = centres[tightness[centres] >= LEAST_CORRELATION]
    members = np.column_stack([centres, graph.column[closest[centres]]])
    length = np.sqrt(design.norms[members])
    gram = products_among(design.columns.for_kernels, members) / (length[:, None] * length[..., None])
    return members, np.linalg.inv(gram + RIDGE * np.eye(size))
