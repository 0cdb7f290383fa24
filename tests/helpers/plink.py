"""Small PLINK filesets."""

import numpy as np
from bed_reader import to_bed


def write_fileset(prefix, calls, **columns):
    """``columns`` are bed-reader's. By default the people are p0, p1, ... and the variants v0, v1, ..."""
    n, p = np.shape(calls)
    usual = {
        "fid": [f"f{i}" for i in range(n)],
        "iid": [f"p{i}" for i in range(n)],
        "sid": [f"v{j}" for j in range(p)],
        "chromosome": ["1"] * p,
        "bp_position": [10 * (j + 1) for j in range(p)],
        "allele_1": ["A"] * p,
        "allele_2": ["G"] * p,
    }
    to_bed(f"{prefix}.bed", np.ascontiguousarray(calls, dtype=float), properties=usual | columns)
    return prefix
