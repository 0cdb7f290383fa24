"""A small association study, written as other programs write theirs."""

import numpy as np
import pandas as pd
from scipy import stats


def linked_calls(n, p, seed):
    """Allele counts. Each variant copies its neighbour's alleles four times in five."""
    rng = np.random.default_rng(seed)
    alleles = rng.random((2, n, p)) < 0.4
    for j in range(1, p):
        alleles[..., j] = np.where(rng.random((2, n)) < 0.8, alleles[..., j - 1], alleles[..., j])
    return alleles.sum(axis=0).astype(float)


def plink2_table(calls, y):
    """That of ``--glm``, for the variants that ``write_fileset`` makes by default."""
    fits = [stats.linregress(column, y) for column in calls.T]
    return pd.DataFrame(
        {
            "#CHROM": "1",
            "POS": [10 * (j + 1) for j in range(len(fits))],
            "ID": [f"v{j}" for j in range(len(fits))],
            "REF": "G",
            "ALT": "A",
            "A1": "A",
            "TEST": "ADD",
            "OBS_CT": len(y),
            "BETA": [fit.slope for fit in fits],
            "SE": [fit.stderr for fit in fits],
            "T_STAT": [fit.slope / fit.stderr for fit in fits],
            "P": [fit.pvalue for fit in fits],
        }
    )


def write_tsv(table, path):
    table.to_csv(path, sep="\t", index=False, na_rep="NA")
    return path
