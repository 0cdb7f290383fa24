"""The simulation designs of Ročková and Lesaffre (2014). Each carries its true ``beta`` and ``sigma``."""

from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.random import Generator

from shrinkzoo.datasets.dataset import Dataset
from shrinkzoo.models.inputs.scalars import as_count
from shrinkzoo.models.numerics.arrays import Floats

SOURCE = "Ročková and Lesaffre (2014)"


def simulate_blocks(grouping: int = 1, *, n: int = 100, random_seed: Any = None) -> Dataset:
    """Section 7.1: two blocks of effects 1 to 5 among 1000 autocorrelated features, in four groups.

    Grouping 1 holds each block exactly. Grouping 2 puts them in groups of 10 and 20.
    """
    rng = np.random.default_rng(random_seed)
    beta = np.zeros(1000)
    beta[0:5] = beta[20:25] = np.arange(1, 6)
    sizes = pick(grouping, "grouping", {1: [5, 15, 5, 975], 2: [10, 20, 30, 940]})
    X = autocorrelated(rng, n, 1000, 0.5)
    groups = consecutive_groups(sizes)
    return gaussian_dataset(rng, X, beta, np.sqrt(3), f"{SOURCE}, section 7.1, Grouping {grouping}", groups)


def simulate_pathways(grouping: int = 1, *, n: int = 100, random_seed: Any = None) -> Dataset:
    """Section 7.2: 1000 genes and ten overlapping pathways, two of which hold ten effects of 2 each.

    The paper drew its pathways from KEGG. These are random, with its sizes and its counts of true
    effects in each. Grouping 1 cuts the two predictive pathways down to their effects.
    """
    rng = np.random.default_rng(random_seed)
    beta = np.zeros(1000)
    beta[:20] = 2
    pathways = [np.r_[0:10, 20:37], np.r_[10:20, 37:52]]
    for size, true in zip([22, 21, 15, 15, 14, 13, 12, 12], [2, 0, 5, 0, 2, 0, 0, 0], strict=True):
        others = rng.choice(np.arange(20, 250), size - true, replace=False)
        pathways.append(np.sort(np.r_[rng.choice(20, true, replace=False), others]))
    loading = np.zeros((10, 1000))
    for k, members in enumerate(pathways):
        loading[k, members] = np.sqrt(2 if k < 2 else 0.1)
    X = rng.normal(size=(as_count(n, "n", 2), 10)) @ loading + rng.normal(size=(n, 1000))
    X /= np.sqrt(1 + (loading**2).sum(axis=0))
    if pick(grouping, "grouping", {1: True, 2: False}):
        pathways[:2] = np.arange(10), np.arange(10, 20)
    groups = {f"g{k + 1}": [f"x{j + 1}" for j in members] for k, members in enumerate(pathways)}
    return gaussian_dataset(rng, X, beta, 1.0, f"{SOURCE}, section 7.2, Grouping {grouping}", groups)


def simulate_group_sizes(*, n: int = 50, random_seed: Any = None) -> Dataset:
    """Appendix D: 100 independent features in six groups that differ in size and share of effects."""
    rng = np.random.default_rng(random_seed)
    beta = np.zeros(100)
    beta[0:5] = beta[20:25] = beta[40:45] = np.arange(1, 6)
    X = autocorrelated(rng, n, 100, 0.0)
    groups = consecutive_groups([5, 10, 15, 20, 25, 25])
    return gaussian_dataset(rng, X, beta, np.sqrt(3), f"{SOURCE}, Appendix D", groups)


def simulate_dense_blocks(
    block: int = 10, grouping: str = "perfect", *, n: int = 100, random_seed: Any = None
) -> Dataset:
    """Appendix E: two blocks of unit effects (of 10, 20 or 30 in the paper) among 1000 features.

    ``grouping`` is "perfect", "imperfect" (each block in a group of 40) or "none".
    """
    if as_count(block, "block") > 40:
        raise ValueError(f"block must be at most 40, not {block}.")
    rng = np.random.default_rng(random_seed)
    beta = np.zeros(1000)
    beta[:block] = beta[500 : 500 + block] = 1
    size = pick(grouping, "grouping", {"perfect": block, "imperfect": 40, "none": None})
    groups = None if size is None else consecutive_groups([size, 500 - size] * 2)
    X = autocorrelated(rng, n, 1000, 0.5)
    return gaussian_dataset(rng, X, beta, np.sqrt(5), f"{SOURCE}, Appendix E, {grouping} grouping", groups)


def pick(choice: Any, name: str, options: dict[Any, Any]) -> Any:
    if choice not in options:
        raise ValueError(f"{name} must be one of {list(options)}, not {choice!r}.")
    return options[choice]


def autocorrelated(rng: Generator, n: int, p: int, rho: float) -> Floats:
    """Standard normal columns with correlation rho ** |i - j|."""
    if not -1 < rho < 1:
        raise ValueError(f"rho must be strictly between -1 and 1, not {rho}.")
    shocks = rng.normal(size=(as_count(n, "n", 2), p))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    return scipy.signal.lfilter([1], [1, -rho], shocks, axis=1)


def feature_names(p: int) -> pd.Index:
    return pd.Index([f"x{j + 1}" for j in range(p)])


def consecutive_groups(sizes: list[int]) -> pd.Series:
    labels = np.repeat([f"g{k + 1}" for k in range(len(sizes))], sizes)
    return pd.Series(labels, feature_names(len(labels)), name="group")


def gaussian_dataset(
    rng: Generator,
    X: Floats,
    beta: Floats,
    sigma: float,
    source: str,
    groups: Any = None,
    graph: Any = None,
) -> Dataset:
    names = feature_names(len(beta))
    return Dataset(
        X=pd.DataFrame(X, columns=names),
        y=pd.Series(X @ beta + rng.normal(0, sigma, len(X)), name="y"),
        groups=groups,
        graph=graph,
        beta=pd.Series(beta, names, name="beta"),
        sigma=float(sigma),
        description=f"Simulated as in {source}.",
    )
