"""What is too large is refused with its cause, before it is allocated."""

import tracemalloc

import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse

import shrinkzoo as sz
from shrinkzoo.models.columns import graph
from shrinkzoo.models.inputs import limits
from shrinkzoo.models.regression.description import describe

NEG = sz.models.neg
MANY = 40_000


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def ones(n):
    """A dense square matrix that takes no memory."""
    return np.broadcast_to(True, (n, n))


def sparse(n, p=None):
    return scipy.sparse.eye_array(n, p, format="csc")


def tall(n=MANY, **arguments):
    return NEG(normal(n, 2), normal(n), **arguments)


def ising(p, edges):
    return sz.models.ising_spike_slab(normal(5, p), normal(5), graph=edges)


PAST_A_LIMIT = {
    "3,000 columns.*transpose": lambda: sz.models.group_spike_slab(normal(100, 4), normal(100, 3000)),
    "background would relate 40,000 rows": lambda: tall(background=sparse(MANY)),
    "relate 40,001 rows": lambda: tall(MANY + 1, background=ones(MANY + 1)),
    "relate 40,002 rows": lambda: NEG(sparse(MANY + 2), normal(MANY + 2), background=True),
    "relate 40,000": lambda: sz.fit_many(NEG, normal(MANY, 2), normal(MANY, 2), background=sparse(MANY)),
    "40,000 features": lambda: NEG(sparse(3 * MANY, MANY), normal(3 * MANY), background=True),
    "R has 40,000.*region": lambda: sz.SummaryStatistics(normal(MANY), ones(MANY), 1000),
    "5,000 levels": lambda: NEG(normal(5000, 2), np.arange(5000), family="ordinal"),
    "covariates has 40,000": lambda: tall(covariates=sparse(MANY)),
    "32,000,000 edges": lambda: ising(8000, ones(8000)),
    "at least 32,000,000 edges": lambda: ising(8000, pd.DataFrame(ones(8000), copy=False)),
    "799,980,000 edges": lambda: sz.graphs.from_groups(np.zeros(MANY), MANY),
    "chains is 1,000,000": lambda: sz.sample(tall(10), 1, chains=10**6),
    "n_starts is 1,000,000": lambda: sz.fit_map(tall(10), n_starts=10**6),
}
PAST_MEMORY = {
    "relate 10,000 rows": lambda: tall(10_000, background=sparse(10_000)),
    "background=True on 40,000 rows": lambda: NEG(sparse(MANY, 2000), normal(MANY), background=True),
    "Made dense, R": lambda: sz.SummaryStatistics(normal(MANY), sparse(MANY), 1000),
    "2,000 covariates": lambda: tall(covariates=sparse(MANY, 2000)),
    "This run": lambda: sz.kfold(tall(10), 2, draws=10**8),
}


@pytest.fixture
def a_gigabyte(monkeypatch):
    monkeypatch.setattr(limits, "available_bytes", lambda: 10**9)


@pytest.mark.usefixtures("a_gigabyte")
@pytest.mark.parametrize("cause", PAST_A_LIMIT | PAST_MEMORY)
def test_it_is_refused_before_it_is_allocated(cause):
    bound = "the limit is" if cause in PAST_A_LIMIT else "1.0 GB is free"
    tracemalloc.start()
    try:
        with pytest.raises(limits.TooBigError, match=cause) as refusal:
            (PAST_A_LIMIT | PAST_MEMORY)[cause]()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert bound in str(refusal.value)
    assert peak < 50e6


@pytest.mark.usefixtures("a_gigabyte")
def test_a_sparse_x_is_not_made_dense_unchecked():
    columns = describe(NEG(sparse(9000), normal(9000))).design.columns
    with pytest.raises(limits.TooBigError, match="dense copy of 9,001 columns"):
        np.asarray(columns)


def test_a_graph_of_correlations_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(graph, "MOST_EDGES", 100)
    with pytest.raises(limits.TooBigError, match="edges"):
        sz.graphs.from_correlation(normal(5, 30), 0.01)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="psutil reads no such cap here")
def test_a_cap_on_the_address_space_counts(monkeypatch):
    cap = psutil.Process().memory_info().vms + 10**8
    monkeypatch.setattr(psutil.Process, "rlimit", lambda self, resource: (cap, cap))
    assert limits.available_bytes() == pytest.approx(10**8, rel=0.5)
