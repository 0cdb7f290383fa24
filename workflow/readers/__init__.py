"""Read tables, groups, graphs and genotypes, as people save them. Each assumption gives a warning."""

from shrinkzoo.readers.phenotypes import read_covariates, read_phenotypes
from shrinkzoo.readers.plink import read_plink
from shrinkzoo.readers.structure import read_graph, read_groups
from shrinkzoo.readers.tables import read_table

__all__ = ["read_covariates", "read_graph", "read_groups", "read_phenotypes", "read_plink", "read_table"]
