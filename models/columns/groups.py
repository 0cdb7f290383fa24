"""Which features belong to which group, from any of the forms users hold that in."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain, filterfalse, islice
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from shrinkzoo.models.inputs.tables import is_positional, listed
from shrinkzoo.models.numerics.arrays import Bools, Ints


@dataclass(frozen=True, eq=False)
class Groups:
    """Named sets of features, in order of first appearance.

    ``membership`` is a sparse 0/1 matrix with a row for each group and a column for each feature.
    """

    names: pd.Index
    membership: scipy.sparse.csr_array

    @classmethod
    def from_pairs(cls, names: pd.Index, group: Ints, feature: Ints, p: int) -> "Groups":
        """From the positions of each (group, member) pair. A pair listed twice counts once."""
        membership = scipy.sparse.csr_array((np.ones(len(group)), (group, feature)), (len(names), p))
        membership.data[:] = 1
        return cls(names, membership)

    @classmethod
    def from_sizes(cls, sizes: xr.DataArray, members: Ints, p: int) -> "Groups":
        """From each named group's size, and the positions of all their members in turn."""
        holders = np.repeat(np.arange(sizes.size), sizes.to_numpy())
        return cls.from_pairs(sizes.get_index(sizes.dims[0]), holders, members, p)

    def __len__(self) -> int:
        return len(self.names)

    def members(self, k: int) -> Ints:
        """Column positions of the ``k``-th group."""
        start, stop = self.membership.indptr[k : k + 2]
        return self.membership.indices[start:stop].astype(np.int64)

    def holding(self, features: Ints) -> Ints:
        """The positions of the groups that hold any of those features."""
        return np.flatnonzero(self.membership[:, features].sum(axis=1))

    def among(self, features: Ints) -> "Groups":
        """The groups of just those features. One that has none of them goes."""
        left = self.holding(features)
        return Groups(self.names[left], self.membership[:, features][left].sorted_indices())

    @property
    def sizes(self) -> Ints:
        return np.diff(self.membership.indptr).astype(np.int64)

    @property
    def overlap(self) -> bool:
        return bool(self.membership.nnz > self.grouped.sum())

    @property
    def grouped(self) -> Bools:
        """For each feature, whether any group holds it."""
        return self.membership.sum(axis=0) > 0


NO_GROUPS = Groups(pd.Index([]), scipy.sparse.csr_array((0, 1)))


def one_group(p: int) -> Groups:
    """The group of all features."""
    return Groups(pd.Index(["all"]), scipy.sparse.csr_array(np.ones((1, p))))


def one_each(p: int) -> Groups:
    """Each feature as a group of its own."""
    return Groups(pd.RangeIndex(p), scipy.sparse.eye_array(p, format="csr"))


def with_singletons(groups: Groups, features: pd.Index) -> Groups:
    """Give each ungrouped feature a group of its own, named after it, following the others."""
    alone = np.flatnonzero(~groups.grouped)
    names = [
        *groups.names,
        *(f"{name} (alone)" if name in groups.names else name for name in features[alone]),
    ]
    if len({type(name) for name in names}) > 1:  # Labels of mixed types cannot be a coordinate.
        names = [str(name) for name in names]
    group, feature = groups.membership.nonzero()
    group = np.r_[group, len(groups) + np.arange(len(alone))]
    feature = np.r_[feature, alone]
    return Groups.from_pairs(pd.Index(names, tupleize_cols=False), group, feature, len(features))


def as_groups(
    groups: Any, features: pd.Index, *, allow_overlap: bool = False, strict_if_disjoint: bool = False
) -> Groups:
    """Read one label per column, a Series indexed by feature, or a mapping from group to members.

    Groups that may overlap are taken for pathways, which may list members that were not measured. With
    ``strict_if_disjoint``, only those that do overlap are.
    """
    if isinstance(groups, xr.DataArray):
        groups = groups.to_pandas()
    if groups is None:
        members: dict[Any, list[int]] = {}
    elif isinstance(groups, Mapping):
        groups = {name: _as_list(wanted) for name, wanted in groups.items()}
        if allow_overlap and not (strict_if_disjoint and _are_disjoint(groups.values())):
            groups = _measured(groups, features)
        members = _members(groups, features)
    elif isinstance(groups, pd.Series) and not is_positional(groups.index, features):
        positions = features.get_indexer(groups.index)
        if (positions < 0).any():
            raise ValueError(
                f"groups names {listed(groups.index[positions < 0])}, which X has no column for."
            )
        members = _collect(groups, positions)
    else:
        members = _collect(_one_label_each(groups, len(features)), range(len(features)))

    rows = np.repeat(np.arange(len(members)), [len(columns) for columns in members.values()])
    columns = np.array(list(chain(*members.values())), dtype=np.int64)
    read = Groups.from_pairs(pd.Index(list(members), tupleize_cols=False), rows, columns, len(features))
    shared = read.membership.sum(axis=0) > 1
    if shared.any() and not allow_overlap:
        raise ValueError(
            f"groups overlap: {listed(features[shared])} belong to more than one. "
            "This prior needs each feature in at most one group; "
            "sparse_group_spike_slab and neg_group allow overlap."
        )
    return read


def _are_disjoint(lists: Iterable[list[Any]]) -> bool:
    distinct = [set(map(str, members)) for members in lists]
    return sum(map(len, distinct)) == len(set().union(*distinct))


def _measured(lists: Mapping[Any, list[Any]], features: pd.Index) -> Mapping[Any, Any]:
    """Pathways come from a database, so members that X lacks are left out, with a warning."""
    known = set(features)
    # Whole numbers may be labels too, such as Entrez identifiers. An array's are only positions.
    kinds = (str, Integral) if _labelled_by_numbers(features) else str

    def is_absent(member: Any) -> bool:
        return isinstance(member, kinds) and member not in known

    absent = dict.fromkeys(filter(is_absent, chain(*lists.values())))
    kept = {name: list(filterfalse(is_absent, each)) for name, each in lists.items()}
    if not absent or not any(kept.values()):
        return lists
    emptied = [name for name in kept if lists[name] and not kept[name]]
    warnings.warn(
        f"groups lists {len(absent)} members that X has no column for, and they are left out: "
        f"{listed(absent)}."
        + (f" So are the groups {listed(emptied)}, which have no other." if emptied else ""),
        stacklevel=5,
    )
    return {name: each for name, each in kept.items() if each or not lists[name]}


def _as_list(wanted: Any) -> list[Any]:
    wanted = wanted.to_numpy().ravel() if isinstance(wanted, xr.DataArray) else wanted
    return [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else list(wanted)


def _one_label_each(groups: Any, p: int) -> list[Any]:
    if isinstance(groups, str | set) or not isinstance(groups, Iterable) or getattr(groups, "ndim", 1) != 1:
        raise TypeError(
            "groups must be one label per column, a Series indexed by feature, "
            f"or a mapping from group to members, not {type(groups).__name__}."
        )
    labels = list(groups)
    if len(labels) != p:
        raise ValueError(f"groups has {len(labels)} labels but X has {p} columns. Use None for no group.")
    if any(isinstance(label, list | set | np.ndarray) for label in labels):
        raise TypeError("groups holds lists. To give each group's members, use a mapping from name to list.")
    return labels


def _collect(labels: Iterable[Any], positions: Iterable[int]) -> dict[Any, list[int]]:
    members: dict[Any, list[int]] = {}
    for label, position in zip(labels, positions, strict=True):
        if not pd.isna(label):
            members.setdefault(label, []).append(position)
    return members


def _labelled_by_numbers(features: pd.Index) -> bool:
    """By numbers other than their positions."""
    return any(isinstance(name, Real) for name in features) and not features.equals(
        pd.RangeIndex(len(features))
    )


def locate(wanted: list[Any], features: pd.Index) -> Ints:
    """Column positions, or -1. Whole numbers are positions, unless they name columns."""
    positions = features.get_indexer(pd.Index(wanted, dtype=object, tupleize_cols=False))
    numbered = [i for i in np.flatnonzero(positions < 0) if isinstance(wanted[i], Integral)]
    if not numbered or features.dtype.kind in "iu":
        return positions
    if any(
        isinstance(label, Integral) and at not in (-1, label)
        for label, at in zip(wanted, positions, strict=True)
    ):
        return positions  # Some of the numbers are names, so the rest are not positions.
    numbers = np.array([wanted[i] for i in numbered])
    in_range = (numbers >= 0) & (numbers < len(features))
    as_text = features.get_indexer(pd.Index(numbers.astype(str), dtype=object))  # As in a file's header.
    if (as_text < 0).any():
        positions[numbered] = np.where(in_range, numbers, -1)
    elif in_range.all() and (as_text != numbers).any():
        raise ValueError(
            f"{listed(dict.fromkeys(numbers))} could be positions or X's column names, which are numbers "
            "written as text. Give the names as text."
        )
    else:
        positions[numbered] = as_text
    return positions


def _members(lists: Mapping[Any, list[Any]], features: pd.Index) -> dict[Any, list[int]]:
    for group, wanted in lists.items():
        if not wanted:
            raise ValueError(f"groups gives {group!r} no members. Leave that group out.")
        if any(isinstance(member, bool | np.bool_) for member in wanted):
            raise TypeError(f"groups gives {group!r} a boolean mask. List its members by name or position.")
    located = iter(locate(list(chain(*lists.values())), features).tolist())
    members = {group: list(islice(located, len(wanted))) for group, wanted in lists.items()}
    for group, wanted in lists.items():
        if unknown := [member for member, at in zip(wanted, members[group], strict=True) if at < 0]:
            raise ValueError(
                f"groups lists {listed(unknown)} under {group!r}, but X has no such column. "
                + naming(features)
            )
    return members


def naming(features: pd.Index) -> str:
    """How to refer to a feature, for an error message."""
    if _labelled_by_numbers(features):
        return f"The columns are labelled by numbers ({listed(features, 3)}), so use those, not positions."
    return f"Use column names, or positions from 0 to {len(features) - 1}."
