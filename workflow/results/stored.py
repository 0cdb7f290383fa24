"""The parts of a posterior that are stored by place, read for the labels that its ``Layout`` has left."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from shrinkzoo.models.columns.groups import NO_GROUPS, Groups
from shrinkzoo.models.families import recorded_family
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.record import GROUP_OF, MEMBERS, Record
from shrinkzoo.results.draws import Draws
from shrinkzoo.results.layout import SAMPLE, Layout, at_labels, with_dimensions


def read_beta(layout: Layout) -> Draws:
    if "value" not in layout.entries:
        return Draws.whole(layout.draws("beta", "feature", "response").to_numpy())
    feature = layout.locate(layout.entries["of_feature"].to_numpy())
    kept = np.flatnonzero(feature >= 0)
    value = layout.arrange(layout.entries["value"], "entry", "response").to_numpy()
    p = len(layout.labels["feature"])
    chains = layout.posterior.sizes["chain"]
    return Draws.from_entries(value[kept], feature[kept], p, _holders(layout)[:, kept], chains)


def read_groups(layout: Layout) -> Groups:
    """Each group that is left, with those of its members that are."""
    if "group" not in layout.dims:
        return NO_GROUPS
    group, feature = layout.membership()[:, layout.places["feature"]].nonzero()
    return Groups.from_pairs(layout.labels["group"], group, feature, len(layout.labels["feature"]))


def read_fitted_membership(layout: Layout) -> scipy.sparse.csr_array:
    """(groups, features) as the model had them, whatever has been dropped since."""
    group, feature = (
        layout.constants[layout.prefix + key].to_numpy().astype(int) for key in (GROUP_OF, MEMBERS)
    )
    shape = (layout.fitted_sizes["group"], layout.fitted_sizes["feature"])
    return scipy.sparse.csr_array((np.ones(len(group)), (group, feature)), shape)


def read_whole_groups_included(layout: Layout) -> Any:
    """(draws, groups): 1 where some member is not zero, among all that the model had."""
    if "value" in layout.entries:
        of_entry = layout.membership().tocsc()[:, layout.checked(layout.entries["of_feature"].to_numpy())]
        return (_holders(layout) @ of_entry.T).sign()
    if layout.prefix + "group_included" not in layout.posterior:
        raise ValueError(
            "result has lost some features, and has no group_included to say whether their groups were in. "
            "Use the whole result, or keep group_included in var_names when sampling."
        )
    included = layout.draws("group_included", "group").to_numpy()
    return scipy.sparse.csr_array(np.concatenate(included), dtype=float)


def read_inclusion(layout: Layout, by_chain: xr.DataArray | None) -> Floats | None:
    """The mean of the chains' inclusion probabilities, unless they describe other draws than those left."""
    draws = layout.posterior.get_index("draw")
    if by_chain is None or by_chain.attrs.get("draws") != len(draws) or draws.has_duplicates:
        return None
    found = at_labels(with_dimensions(by_chain, "chain"), {"chain": layout.posterior.get_index("chain")})
    return None if found is None else layout.arrange(found, "chain", "feature").to_numpy().mean(axis=0)


def _holders(layout: Layout) -> scipy.sparse.csc_array:
    """(draws, entries): 1 where a nonzero entry belongs to a draw that is still in the posterior."""
    chain, draw = (layout.posterior.get_index(dim).to_numpy() for dim in SAMPLE)
    of_chain, of_draw = (layout.entries[f"of_{dim}"].to_numpy().astype(np.int64) for dim in SAMPLE)
    length = 1 + max(draw.max(), of_draw.max(initial=0))
    # A draw that was selected twice has two rows, so they are matched through the distinct ones.
    row, distinct = pd.factorize((chain[:, None] * length + draw).ravel())
    column = pd.Index(distinct).get_indexer(of_chain * length + of_draw)
    return scipy.sparse.csc_array(_indicator(row, len(distinct)) @ _indicator(column, len(distinct)).T)


def _indicator(codes: Ints, count: int) -> scipy.sparse.csr_array:
    """A row for each code, with a 1 in that column. The row of a negative code is empty."""
    rows = np.flatnonzero(codes >= 0)
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), (len(codes), count))


def read_own(layout: Layout, record: Record) -> dict[str, xr.DataArray]:
    """The learned parameters of a family that is no GLM. A vector that has lost an entry is left out."""
    held = record.held or {}
    length = len(record.levels) - 1 if record.levels else len(held.get("knots", ()))
    found = {}
    for key in recorded_family(record.family).own:
        if (draws := layout.posterior.get(layout.prefix + key)) is None or key in held:
            continue
        draws = draws.transpose(*SAMPLE, ...)
        if not length:
            found[key] = draws
        elif draws.shape[2:] == (length,):  # It is ordered, so sorting undoes any shuffle of its labels.
            found[key] = draws.copy(data=np.sort(draws.to_numpy(), axis=-1))
    return found
