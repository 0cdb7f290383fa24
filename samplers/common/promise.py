"""Which features a rich start should take, when their own z-scores are a poor guide."""

from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.data.columns import blocks
from shrinkzoo.models.data.design import Design
from shrinkzoo.samplers.common.neighbours import correlated_neighbours, edge_correlations

JITTER = 0.5
"""Noise added to the z-scores, so that chains take different features where the data hardly choose."""
CLUSTER = 5
"""A feature and its closest neighbours. Effects that cancel among more features than this go unseen."""
LEAST_CORRELATION = 0.4
"""A feature that is nearly a sum of four others has at least this correlation with one of them."""
RIDGE = 1e-6
"""Relative to a column's sum of squares: enough for identical columns, and too little to shrink a pair."""
MOST_WORK = 2e8
"""Bounds the operations spent on the clusters, and on each round of ``relevance``."""
ROUNDS = 20
NOISE_SHARE = 0.01
"""``relevance`` takes this share of the variance for noise, so that real effects cannot pass for it."""

_CLUSTERS: "WeakKeyDictionary[Design, tuple[Ints, Floats]]" = WeakKeyDictionary()
_RELEVANCE: "WeakKeyDictionary[Design, Floats]" = WeakKeyDictionary()


def promise(design: Design, rng: np.random.Generator, residuals: Floats) -> Floats:
    """Each feature's squared z-scores: alone or, if that is larger, in a regression on a cluster.

    ``residuals`` is (responses, rows), each with unit variance.
    """
    z = _z_scores(design, residuals)
    result = np.sum((z + rng.normal(0, JITTER, z.shape)) ** 2, axis=0)
    if design not in _CLUSTERS:
        _CLUSTERS[design] = _clusters(design)
    members, inverse = _CLUSTERS[design]
    effects = np.einsum("cij,rcj->rci", inverse, z[:, members])
    np.maximum.at(result, members, np.sum(effects**2, axis=0) / np.einsum("cii->ci", inverse))
    return result


def _z_scores(design: Design, residuals: Floats) -> Floats:
    products = np.array([design.columns @ each for each in residuals])
    return (products / np.sqrt(design.norms))[:, : design.p]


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
    gram = np.empty((len(members), size, size))
    for block in blocks(len(members), size * design.n):
        features = members[block].ravel()
        columns = design.columns[features] / np.sqrt(design.norms[features, None])
        columns = columns.reshape(-1, size, design.n)
        gram[block] = columns @ columns.transpose(0, 2, 1)
    return members, np.linalg.inv(gram + RIDGE * np.eye(size))


def relevance(design: Design, residuals: Floats) -> Floats:
    """Each feature's prior variance by sparse Bayesian learning, with MacKay's update. Zero if too costly.

    It weighs all features at once, so it finds many effects among more features than rows, where taking
    them in turn goes astray. ``residuals`` are those of the empty model, and so the same at every call.
    """
    if design not in _RELEVANCE:
        _RELEVANCE[design] = np.zeros(design.p)
        count = min(design.p, int(MOST_WORK / design.n**2))
        if 2 * count > design.n:
            screened = np.argsort(-np.sum(_z_scores(design, residuals) ** 2, axis=0))[:count]
            columns = design.columns[screened] / np.sqrt(design.norms[screened, None] / design.n)
            _RELEVANCE[design][screened] = _learned_variances(columns, residuals)
    return _RELEVANCE[design]


def _learned_variances(columns: Floats, residuals: Floats) -> Floats:
    count, n = columns.shape
    variance = np.full(count, 1 / count)
    for _ in range(ROUNDS):
        root = np.linalg.cholesky((columns.T * variance) @ columns + NOISE_SHARE * np.eye(n))
        whitening = scipy.linalg.solve_triangular(root, np.eye(n), lower=True)
        white = columns @ whitening.T
        pull = white @ (whitening @ residuals.T)
        variance *= np.mean(pull**2, axis=1) / np.sum(white**2, axis=1)
    return variance
