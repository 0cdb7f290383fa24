"""Example data, real and simulated."""

from shrinkzoo.datasets.dataset import Dataset
from shrinkzoo.datasets.real import (
    load_birthwt,
    load_golub,
    load_hopx,
    load_listeria,
    load_locus,
    load_mice,
    load_p53,
)
from shrinkzoo.datasets.simulated import (
    simulate_blocks,
    simulate_dense_blocks,
    simulate_group_sizes,
    simulate_pathways,
)
from shrinkzoo.datasets.simulated_graphs import simulate_markov, simulate_pathway_snps, simulate_runs
from shrinkzoo.datasets.simulated_groups import simulate_groups

__all__ = [
    "Dataset",
    "load_birthwt",
    "load_golub",
    "load_hopx",
    "load_listeria",
    "load_locus",
    "load_mice",
    "load_p53",
    "simulate_blocks",
    "simulate_dense_blocks",
    "simulate_group_sizes",
    "simulate_groups",
    "simulate_markov",
    "simulate_pathway_snps",
    "simulate_pathways",
    "simulate_runs",
]
