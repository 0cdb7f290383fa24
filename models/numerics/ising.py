"""The normalising constant of an Ising model, and draws from it.

P(z) is proportional to exp(field . z + b sum of w_ij z_i z_j), each edge once. On a forest both are one
pass over the nodes. A graph with a few cycles becomes a forest once a few *cut* nodes are held fixed, and
their states are enumerated.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.random import Generator
from scipy import special
from scipy.sparse import csgraph

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, inline_kernel, kernel
from shrinkzoo.models.numerics.special import softplus

MOST_WORK = 2**17
"""The most (states of the cut) x (nodes) for which a graph with cycles is treated exactly."""
GIBBS_SWEEPS = 300
MEAN_FIELD_STEPS = 30
LEAST_GAIN = 1.0
LOG_RANGE = 600.0
"""Odds below exp(-this) are kept in logs, as are those that a negative coupling could take there."""


class Lattice(NamedTuple):
    """A graph in compressed rows and, if ``exact``, its cut and the rooted forest that is left."""

    start: Ints
    column: Ints
    weight: Floats
    exact: bool
    cut: Ints
    order: Ints
    """The forest's nodes, parents before children."""
    parent: Ints
    parent_weight: Floats


def lattice(graph: scipy.sparse.csr_array) -> Lattice:
    p = graph.shape[0]
    none = np.zeros(0, dtype=np.int64)
    rows = (graph.indptr.astype(np.int64), graph.indices.astype(np.int64), graph.data.astype(float))
    kept = np.ones(p, dtype=bool)
    links = (graph != 0).astype(np.int64)
    while True:
        forest = links[kept][:, kept]
        n_trees, tree = csgraph.connected_components(forest, directed=False)
        if forest.nnz // 2 == kept.sum() - n_trees:
            break
        if 2 ** (p - kept.sum() + 1) * p > MOST_WORK:
            return Lattice(*rows, False, none, none, none, np.zeros(0))
        core = kept.copy()  # Strip the leaves until only cycles are left, and cut their best-connected node.
        while (leaves := core & (links @ core < 2)).any():
            core &= ~leaves
        kept[np.argmax(core * (links @ core))] = False

    # One search reaches every tree from an extra node joined to their roots.
    nodes = np.flatnonzero(kept)
    size = len(nodes)
    roots = np.unique(tree, return_index=True)[1]
    joins = scipy.sparse.csr_array((np.ones(n_trees), (np.zeros(n_trees), roots)), (1, size))
    order, above = csgraph.breadth_first_order(
        scipy.sparse.block_array([[forest, joins.T], [joins, None]]), size
    )
    parent = np.full(p, -1)
    parent_weight = np.zeros(p)
    parent[nodes] = np.append(nodes, -1)[above[:size]]
    if len(children := np.flatnonzero(parent >= 0)):
        parent_weight[children] = graph[children, parent[children]]
    return Lattice(*rows, True, np.flatnonzero(~kept), nodes[order[1:]], parent, parent_weight)


@inline_kernel
def neighbour_sum(graph: Lattice, z: Floats, j: int) -> float:
    """The total weight of j's edges to nodes where z is not zero."""
    total = 0.0
    for edge in range(graph.start[j], graph.start[j + 1]):
        if z[graph.column[edge]] != 0.0:
            total += graph.weight[edge]
    return total


@kernel
def _upward(graph: Lattice, field: Floats, b: float, state: int, odds: Floats) -> float:
    """The log weight of one state of the cut. ``odds`` gets each node's log odds given its descendants."""
    assign(odds, field)
    total = 0.0
    for bit in range(len(graph.cut)):
        if state >> bit & 1:
            j = graph.cut[bit]
            total += odds[j]
            for edge in range(graph.start[j], graph.start[j + 1]):
                odds[graph.column[edge]] += b * graph.weight[edge]
    for position in range(len(graph.order) - 1, -1, -1):
        j = graph.order[position]
        alone = softplus(odds[j])
        total += alone
        if graph.parent[j] >= 0:
            odds[graph.parent[j]] += softplus(odds[j] + b * graph.parent_weight[j]) - alone
    return total


@kernel
def _upward_without_logs(graph: Lattice, field: Floats, b: float, odds: Floats) -> float:
    """``_upward`` on a forest, several times as fast. It is not finite if any odds overflow."""
    last = math.nan
    value = math.nan
    for j in range(len(field)):
        if field[j] != last:
            last = field[j]
            value = math.exp(last) if last > -LOG_RANGE else math.nan
        odds[j] = value
    last = math.nan
    total = 0.0
    product = 1.0
    order = graph.order
    parent = graph.parent
    weight = graph.parent_weight
    for position in range(len(order) - 1, -1, -1):
        j = order[position]
        product *= 1.0 + odds[j]
        if product > 1e100:
            total += math.log(product)
            product = 1.0
        if parent[j] >= 0:
            if weight[j] != last:
                last = weight[j]
                value = math.exp(b * last) if b * last >= 0.0 else math.nan
            odds[parent[j]] *= (1.0 + odds[j] * value) / (1.0 + odds[j])
    return total + math.log(product)


@kernel
def log_normaliser(graph: Lattice, field: Floats, b: float) -> float:
    odds = np.empty(len(field))
    quick = _upward_without_logs(graph, field, b, odds) if len(graph.cut) == 0 else math.nan
    if math.isfinite(quick):
        return quick
    total = -math.inf
    for state in range(1 << len(graph.cut)):
        other = _upward(graph, field, b, state, odds)
        total = max(total, other) + softplus(-abs(total - other))
    return total


def rough_log_normaliser(graph: Lattice, field: Floats, b: float) -> float:
    """Exact if the graph allows it, and otherwise the mean-field lower bound."""
    if graph.exact:
        return log_normaliser(graph, field, b)
    pull = scipy.sparse.csr_array((b * graph.weight, graph.column, graph.start), (len(field), len(field)))
    chance = special.expit(field)
    for _ in range(MEAN_FIELD_STEPS):
        chance = (chance + special.expit(field + pull @ chance)) / 2
    entropy = special.entr(chance) + special.entr(1 - chance)
    return float(chance @ (field + pull @ chance / 2) + entropy.sum())


@kernel
def draw(rng: Generator, graph: Lattice, field: Floats, b: float) -> Floats:
    """An exact draw if the graph allows it, and otherwise the end of a Gibbs run from fair coins."""
    z = np.zeros(len(field))
    odds = np.empty(len(field))
    if not graph.exact:
        for sweep in range(GIBBS_SWEEPS):
            for j in range(len(z)):
                log_odds = field[j] + b * neighbour_sum(graph, z, j) if sweep else 0.0
                z[j] = rng.random() * (1.0 + math.exp(-log_odds)) < 1.0
        return z
    chosen = 0
    best = -math.inf
    for state in range(1 << len(graph.cut)):
        perturbed = _upward(graph, field, b, state, odds) - math.log(rng.standard_exponential())
        if perturbed > best:
            chosen = state
            best = perturbed
    _upward(graph, field, b, chosen, odds)
    for bit in range(len(graph.cut)):
        z[graph.cut[bit]] = chosen >> bit & 1
    for j in graph.order:
        pull = b * graph.parent_weight[j] * z[graph.parent[j]] if graph.parent[j] >= 0 else 0.0
        z[j] = rng.random() * (1.0 + math.exp(-odds[j] - pull)) < 1.0
    return z


def expected_size(graph: Lattice, field: Floats, b: float) -> float:
    """The mean number of ones: the normaliser's slope in a common shift, or else a seeded simulation."""
    if graph.exact:
        return (log_normaliser(graph, field + 1e-4, b) - log_normaliser(graph, field - 1e-4, b)) / 2e-4
    rng = np.random.default_rng(0)
    repeats = int(np.clip(2e5 / (len(graph.column) + 10 * len(field)), 2, 100))
    return float(np.mean([draw(rng, graph, field, b).sum() for _ in range(repeats)]))


def most_expected(field: Floats, most: float) -> float:
    """The size to which neighbours may take a default prior: ``most``, or ``LEAST_GAIN`` more in log odds."""
    alone = special.logit(special.expit(field).mean())
    return max(most, len(field) * float(special.expit(alone + LEAST_GAIN)))
