"""The simulation designs of Pungpapong, Zhang and Zhang (2013). For a test set, ask for more rows."""

from typing import Any

import numpy as np

from shrinkzoo import graphs
from shrinkzoo.datasets.dataset import Dataset
from shrinkzoo.datasets.simulated import autocorrelated, feature_names, gaussian_dataset
from shrinkzoo.models.inputs.scalars import as_count

SOURCE = "Pungpapong et al. (2013)"


def simulate_runs(rho: float = 0.5, *, n: int = 100, random_seed: Any = None) -> Dataset:
    """Section 3.2: ten effects of 2 and ten of 1 among 1000 features, in ten autocorrelated blocks."""
    rng = np.random.default_rng(random_seed)
    beta = np.zeros(1000)
    beta[:10] = 2
    beta[100:110] = 1
    X = np.hstack([autocorrelated(rng, n, 100, rho) for _ in range(10)])
    graph = graphs.chain(feature_names(1000), np.arange(1000) // 100)
    return gaussian_dataset(rng, X, beta, 1.0, f"{SOURCE}, section 3.2", graph=graph)


def simulate_markov(rho: float = 0.5, *, n: int = 100, p: int = 1000, random_seed: Any = None) -> Dataset:
    """Case I: the features with effects, uniform on (0.3, 2), follow a Markov chain along the columns."""
    rng = np.random.default_rng(random_seed)
    included = np.zeros(as_count(p, "p"), dtype=bool)
    for j, u in enumerate(rng.random(p)):
        included[j] = u < (0.5 if j == 0 or included[j - 1] else 0.01)
    beta = included * rng.uniform(0.3, 2, p)
    X = autocorrelated(rng, n, p, rho)
    return gaussian_dataset(rng, X, beta, 1.0, f"{SOURCE}, Case I", graph=graphs.chain(feature_names(p)))


def simulate_pathway_snps(*, n: int = 952, random_seed: Any = None) -> Dataset:
    """Like Case II: 1782 markers in 24 pathways, five of which hold 311 effects, uniform on (0.5, 3).

    The paper used Framingham genotypes and KEGG, which cannot be shared. Here the allele counts are
    simulated, in linked pairs, and each of the other pathways borrows three markers from its neighbour.
    """
    rng = np.random.default_rng(random_seed)
    p = 1782
    causal = 311
    frequency = np.repeat(rng.uniform(0.1, 0.5, p // 2), 2)
    uniform = rng.random((2, as_count(n, "n", 2), p))
    uniform[..., 1::2] = np.where(rng.random((2, n, p // 2)) < 0.5, uniform[..., ::2], uniform[..., 1::2])
    beta = np.r_[rng.uniform(0.5, 3, causal), np.zeros(p - causal)]
    names = feature_names(p)
    inert = [np.arange(part[0] - 3, part[-1] + 1) for part in np.array_split(np.arange(causal, p), 19)]
    pathways = np.array_split(np.arange(causal), 5) + inert
    groups = {f"g{k + 1}": names[members].tolist() for k, members in enumerate(pathways)}
    X = (uniform < frequency).sum(axis=0).astype(float)
    graph = graphs.from_groups(groups, names)
    return gaussian_dataset(rng, X, beta, np.sqrt(5), f"{SOURCE}, like Case II", groups, graph)
