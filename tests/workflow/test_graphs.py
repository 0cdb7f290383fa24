import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import shrinkzoo as sz
from shrinkzoo import graphs

MAP = pd.DataFrame(
    {"chromosome": [1, 1, 1, 1, 2, 2, 2, None], "position": [5, 40, 40, 300, 7, 20, None, 1]},
    list("dbcagfeh"),
)


def pairs(edges):
    return sorted(edges.itertuples(index=False, name=None))


@given(st.permutations(list(MAP.index)), st.permutations(list(MAP.index)))
def test_a_chain_follows_the_map_in_any_order_of_markers(features, rows):
    expected = [("b", "c"), ("c", "a"), ("d", "b"), ("g", "f")]
    genome = MAP.loc[rows]
    assert pairs(sz.graphs.chain(features, genome["chromosome"], genome["position"])) == expected
    assert pairs(sz.graphs.chain(rows, *genome.to_numpy().T)) == expected


def test_shared_groups_are_found_across_blocks(monkeypatch):
    monkeypatch.setattr(graphs, "BLOCK", 7)
    holds = np.random.default_rng(0).random((6, 30)) < 0.2
    groups = {k: np.flatnonzero(row) for k, row in enumerate(holds)}
    expected = list(map(tuple, np.argwhere(np.triu(holds.T @ holds, 1))))
    assert pairs(sz.graphs.from_groups(groups, 30)) == expected
