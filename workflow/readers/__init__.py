"""Read tables, groups, graphs and genetic data, as people save them. Each assumption gives a warning."""

from shrinkzoo.readers.associations import read_associations
from shrinkzoo.readers.kinship import read_kinship
from shrinkzoo.readers.ld import LD, read_ld
from shrinkzoo.readers.phenotypes import read_covariates, read_phenotypes
from shrinkzoo.readers.plink import read_plink
from shrinkzoo.readers.structure import read_graph, read_groups
from shrinkzoo.readers.summary_statistics import read_summary_statistics
from shrinkzoo.readers.tables import read_table

__all__ = [
    "LD",
    "read_associations",
    "read_covariates",
    "read_graph",
    "read_groups",
    "read_kinship",
    "read_ld",
    "read_phenotypes",
    "read_plink",
    "read_summary_statistics",
    "read_table",
]
