"""CPU time and peak memory of ``read_table`` beside pandas' ``read_csv``, and of reading a whole study."""

import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from timing import cpu_timed, run_parts

import shrinkzoo as sz

SHAPES = [(2000, 500), (100_000, 10), (100, 20_000)]
VARIANTS = 400_000


def _cost(read: Callable[[], Any]) -> str:
    seconds = min(cpu_timed(read)[0] for _ in range(3))
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2f} s, {peak / 1e6:.0f} MB"


def tables() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for shape in SHAPES:
            values = np.random.default_rng(0).normal(size=shape).round(6)
            pd.DataFrame(values).add_prefix("x").to_csv(path, index=False)
            ours, theirs = (_cost(partial(read, path)) for read in (sz.readers.read_table, pd.read_csv))
            print(f"{shape}: ours {ours}; pandas {theirs}", flush=True)


def study() -> None:
    """In PLINK 2's columns."""
    place = np.arange(VARIANTS)
    z = np.random.default_rng(0).normal(size=VARIANTS)
    variants = {"#CHROM": 1, "POS": place + 1, "ID": [f"rs{j}" for j in place], "REF": "A", "ALT": "G"}
    results = {"A1": "G", "BETA": z / 20, "SE": 1 / 20, "T_STAT": z, "P": 2 * stats.norm.sf(abs(z))}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.tsv"
        pd.DataFrame(variants | results).to_csv(path, sep="\t", index=False, float_format="%.6g")
        for region in "1:80000-82000", None:
            print(f"region={region}: {_cost(partial(sz.readers.read_associations, path, region=region))}")


if __name__ == "__main__":
    run_parts(tables, study)
