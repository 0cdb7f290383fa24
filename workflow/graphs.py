"""Build the graph for ``ising_spike_slab``. Each function returns an edge list, as a DataFrame of names."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from shrinkzoo.models.arrays import Ints
from shrinkzoo.models.data.columns import standardise
from shrinkzoo.models.data.graph import CHAIN
from shrinkzoo.models.data.groups import as_groups
from shrinkzoo.models.data.inputs import as_table
from shrinkzoo.models.data.kept import fills_gaps, survey
from shrinkzoo.models.data.scalars import as_count, as_probability

BLOCK = 512


def chain(features: Any, chromosome: Any = None) -> pd.DataFrame:
    """Join each feature to the next on its chromosome.

    ``features`` is their names in map order, or their number. ``chromosome`` is one label for each, or
    a Series indexed by feature; a feature without one is joined to nothing. Where a model leaves out
    a constant column, the chain closes up.
    """
    names = _as_names(features)
    runs = as_groups(np.zeros(len(names)) if chromosome is None else chromosome, names)
    run, feature = runs.membership.sorted_indices().nonzero()
    same_run = run[:-1] == run[1:]
    edges = _edges(names, feature[:-1][same_run], feature[1:][same_run])
    edges.attrs[CHAIN] = True
    return edges


def from_groups(groups: Any, features: Any) -> pd.DataFrame:
    """Join every two features that share a pathway. ``groups`` is as for ``neg_group``."""
    names = _as_names(features)
    membership = as_groups(groups, names, allow_overlap=True).membership
    return _edges(names, *scipy.sparse.triu(membership.T @ membership, 1, format="csr").nonzero())


def from_correlation(X: Any, threshold: float, *, missing: str = "error") -> pd.DataFrame:
    """Join the features whose correlation exceeds ``threshold`` in size. No p x p matrix is formed.

    A constant column is joined to nothing. ``missing`` is as in a factory.
    """
    threshold = as_probability(threshold, "threshold")
    fill = fills_gaps(missing)
    table = as_table(X, "X", as_stored=True, allow_missing=fill)
    kept = survey(table, centred=True, fill=fill)
    columns = standardise(table.values, kept, centred=True, scaled=True)[0]
    pairs = [np.zeros((0, 2), np.int64)]
    for first in range(0, len(columns), BLOCK):
        correlation = (columns @ columns[first : first + BLOCK].T)[first:].T / (columns.shape[1] - 1)
        pairs.append(first + np.argwhere(np.triu(np.abs(correlation) > threshold, 1)))
    return _edges(kept.names, *np.concatenate(pairs).T)


def _as_names(features: Any) -> pd.Index:
    names = pd.RangeIndex(as_count(features, "features")) if np.ndim(features) == 0 else pd.Index(features)
    if names.has_duplicates:
        raise ValueError("features repeats a name. For a chain, the chromosomes are the second argument.")
    return names


def _edges(names: pd.Index, source: Ints, target: Ints) -> pd.DataFrame:
    return pd.DataFrame({"source": names[source], "target": names[target]})
