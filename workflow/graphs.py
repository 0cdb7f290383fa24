"""Build the graph for ``ising_spike_slab``. Each function returns an edge list, as a DataFrame of names."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from shrinkzoo.models.columns.graph import CHAIN, refuse_dense_graph
from shrinkzoo.models.columns.groups import as_groups
from shrinkzoo.models.columns.kept import fills_gaps, survey
from shrinkzoo.models.columns.standardising import standardise
from shrinkzoo.models.inputs.scalars import as_count, as_probability
from shrinkzoo.models.inputs.tables import as_feature_vector, as_table
from shrinkzoo.models.numerics.arrays import Ints

BLOCK = 512


def chain(features: Any, chromosome: Any = None, position: Any = None) -> pd.DataFrame:
    """Join each feature to the next on its chromosome.

    ``features`` is their names, or their number. ``chromosome`` and ``position`` have an entry for each, or
    are Series indexed by feature. A feature for which either is missing is joined to nothing. Features at one
    position go by name, and without ``position`` they must all be in map order. Where a model leaves out a
    constant column, the chain closes up.
    """
    names = _as_names(features)
    runs = as_groups(np.zeros(len(names)) if chromosome is None else chromosome, names)
    run, feature = runs.membership.sorted_indices().nonzero()
    if position is not None:
        place = as_feature_vector(position, "position", names, allow_missing=True)[feature]
        order = np.lexsort([names.to_flat_index().map(str).to_numpy(str)[feature], place, run])
        order = order[~np.isnan(place[order])]
        run, feature = run[order], feature[order]
    same_run = run[:-1] == run[1:]
    edges = _edges(names, feature[:-1][same_run], feature[1:][same_run])
    edges.attrs[CHAIN] = True
    return edges


def from_groups(groups: Any, features: Any) -> pd.DataFrame:
    """Join every two features that share a pathway. ``groups`` is as for ``neg_group``."""
    names = _as_names(features)
    membership = as_groups(groups, names, allow_overlap=True).membership
    refuse_dense_graph(math.comb(int(np.diff(membership.indptr).max(initial=0)), 2))
    holders = scipy.sparse.csr_array(membership.T)

    def joined(first: int) -> Any:
        return scipy.sparse.triu(holders[first : first + BLOCK] @ membership[:, first:], 1, format="csr")

    return _in_blocks(names, joined)


def from_correlation(X: Any, threshold: float, *, missing: str = "error") -> pd.DataFrame:
    """Join the features whose correlation exceeds ``threshold`` in size. No p x p matrix is formed.

    A constant column is joined to nothing. ``missing`` is as in a factory.
    """
    threshold = as_probability(threshold, "threshold")
    fill = fills_gaps(missing)
    table = as_table(X, "X", as_stored=True, allow_missing=fill)
    kept = survey(table, centred=True, fill=fill)
    columns = standardise(table.values, kept, centred=True, scaled=True)[0]

    def joined(first: int) -> Any:
        correlation = (columns @ columns[first : first + BLOCK].T)[first:].T / (columns.shape[1] - 1)
        return np.triu(np.abs(correlation) > threshold, 1)

    return _in_blocks(kept.names, joined)


def _in_blocks(names: pd.Index, joined: Callable[[int], Any]) -> pd.DataFrame:
    """``joined(first)`` is a block of the adjacency matrix's upper triangle, from that row and column on."""
    pairs = [np.zeros((2, 0), np.int64)]
    count = 0
    for first in range(0, len(names), BLOCK):
        pairs.append(first + np.array(joined(first).nonzero()))
        count += pairs[-1].shape[1]
        refuse_dense_graph(count)
    return _edges(names, *np.hstack(pairs))


def _as_names(features: Any) -> pd.Index:
    names = pd.RangeIndex(as_count(features, "features")) if np.ndim(features) == 0 else pd.Index(features)
    if names.has_duplicates:
        raise ValueError("features repeats a name. For a chain, the chromosomes are the second argument.")
    return names


def _edges(names: pd.Index, source: Ints, target: Ints) -> pd.DataFrame:
    return pd.DataFrame({"source": names[source], "target": names[target]})
