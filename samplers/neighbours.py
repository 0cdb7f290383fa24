"""The graph of correlated features along which swap moves are proposed."""

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from shrinkzoo.models.design import Design
from shrinkzoo.samplers.kernels.graphs import Neighbours

NEAREST = 24
BLOCK = 256
WINDOW = (128, 4096)
"""Partners are sought so many columns either side, the fewer the larger X is. The cost stays linear in p."""
_KNOWN: "WeakKeyDictionary[Design, Neighbours]" = WeakKeyDictionary()


def correlated_neighbours(design: Design) -> Neighbours:
    """Join each feature to those it is most correlated with, by weight r**6."""
    if design not in _KNOWN:
        _KNOWN[design] = _search(design)
    return _KNOWN[design]


def _search(design: Design) -> Neighbours:
    p, columns, norms = design.p, design.columns, np.sqrt(design.norms)
    window = int(np.clip(2e10 / columns.size, *WINDOW))
    count = min(NEAREST if p < 20_000 else NEAREST // 3, p - 1)
    partner, correlation = np.empty((p, count), dtype=np.int64), np.empty((p, count))
    for first in range(0, p if count else 0, BLOCK):
        rows = np.arange(first, min(first + BLOCK, p))
        low, high = max(0, first - window), min(p, first + BLOCK + window)
        r = columns[first : rows[-1] + 1] @ columns[low:high].T / np.outer(norms[rows], norms[low:high])
        strength = np.abs(r)
        strength[rows - first, rows - low] = -1
        best = np.argpartition(strength, -count, axis=1)[:, -count:]
        partner[rows], correlation[rows] = best + low, np.take_along_axis(r, best, axis=1)

    # Keep each pair once and mirror it, so that rounding cannot make the two directions differ.
    ends = np.sort([np.repeat(np.arange(p), count), partner.ravel()], axis=0)
    _, once = np.unique(ends[0] * p + ends[1], return_index=True)
    signed = np.copysign(correlation.ravel()[once] ** 6 + 1e-6, correlation.ravel()[once])
    upper = scipy.sparse.csr_array((signed, tuple(ends[:, once])), shape=(p, p))
    return _from_upper(upper)


def group_neighbours(features: Neighbours, groups: scipy.sparse.csr_array) -> Neighbours:
    """Join groups by the total weight between their members, and each faintly to the next."""
    weights = np.diff(features.cumulative, prepend=0)
    first = features.start[:-1][np.diff(features.start) > 0]
    weights[first] = features.cumulative[first]
    p, size = groups.shape[1], groups.shape[0]
    between = (
        groups @ scipy.sparse.csr_array((np.abs(weights), features.column, features.start), (p, p)) @ groups.T
    )
    return _from_upper(scipy.sparse.triu(between, 1) + 1e-6 * scipy.sparse.eye_array(size, k=1))


def _from_upper(upper: scipy.sparse.sparray) -> Neighbours:
    graph = scipy.sparse.csr_array(upper + upper.T)
    cumulative = [np.cumsum(row) for row in np.split(np.abs(graph.data), graph.indptr[1:-1])]
    return Neighbours(
        graph.indptr.astype(np.int64),
        graph.indices.astype(np.int64),
        np.sign(graph.data),
        np.concatenate(cumulative),
    )
