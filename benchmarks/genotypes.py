"""Real genotypes that other packages ship. R's are downloaded once, and GEMMA's are read in place."""

import gzip
import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import shrinkzoo as sz
from shrinkzoo.datasets import download

SUSIER = "https://raw.githubusercontent.com/stephenslab/susieR/b10d47decb4b59409104cf11aa38e99da1cf110d/data"
BGLR = "https://raw.githubusercontent.com/gdlc/BGLR-R/f66f9bc07a735803ddfb9625f6eea0fe46c3df57/data"
download.SOURCES |= {
    "N3finemapping.RData": (
        f"{SUSIER}/N3finemapping.RData",
        "23230f8d142e49a7b10c2f10b1e775593dea01d2d9237a64fe6421626997f6f0",
    ),
    "unmappable_data.RData": (
        f"{SUSIER}/unmappable_data.RData",
        "fa763a55321fb2f4496059f00b38eaa7fd8fd731c93ed6b030d195a28b1d2c50",
    ),
    "wheat.RData": (
        f"{BGLR}/wheat.RData",
        "8710523389007dd8b7c88a5deb74ee16aea0bae158496bc11f0626fb43b5ea21",
    ),
}
GEMMA_EXAMPLES = Path(os.environ.get("GEMMA_EXAMPLES", "/usr/share/doc/gemma/example"))
"""By default, where Debian's gemma-doc puts them."""


def region() -> tuple[Any, Any, Any]:
    """X, y and the true effects in susieR's N3 region (Wang et al. 2020)."""
    raw = download.read_r_data("N3finemapping.RData")["N3finemapping"]
    return np.asarray(raw["X"], float), np.asarray(raw["Y"])[:, 0], np.asarray(raw["true_coef"])[:, 0]


def unmappable() -> tuple[Any, Any, Any]:
    """The same for susieR's example of a few effects on a background of many."""
    raw = download.read_r_data("unmappable_data.RData")["unmappable_data"]
    return np.asarray(raw["X"], float), np.ravel(raw["y"]), np.ravel(raw["beta"])


def wheat() -> tuple[Any, Any]:
    """CIMMYT's lines, from BGLR: the first yield, in folds 4 to 10."""
    raw = download.read_r_data("wheat.RData")
    training = np.asarray(raw["wheat.sets"]) > 3
    return np.asarray(raw["wheat.X"], float)[training], np.asarray(raw["wheat.Y"])[training, 0]


def gemma_example(name: str) -> tuple[Any, Any] | None:
    """The individuals that have the first phenotype. None, with a message, if the files are absent."""
    if not (GEMMA_EXAMPLES / f"{name}.bed.gz").exists():
        print(f"{name} was not run: set GEMMA_EXAMPLES to the folder of GEMMA's examples.", flush=True)
        return None
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        prefix = Path(folder) / name
        for part in ".bed", ".bim", ".fam":
            prefix.with_suffix(part).write_bytes(
                gzip.decompress((GEMMA_EXAMPLES / f"{name}{part}.gz").read_bytes())
            )
        X, _ = sz.readers.read_plink(prefix, missing="mode")
        y = pd.read_csv(prefix.with_suffix(".fam"), sep=r"\s+", header=None)[5].to_numpy()
    return X[np.isfinite(y)], y[np.isfinite(y)]
