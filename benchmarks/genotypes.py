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

BGLR = "https://raw.githubusercontent.com/gdlc/BGLR-R/f66f9bc07a735803ddfb9625f6eea0fe46c3df57/data"
download.SOURCES |= {
    "unmappable_data.RData": (
        f"{download.SUSIER}/unmappable_data.RData",
        "fa763a55321fb2f4496059f00b38eaa7fd8fd731c93ed6b030d195a28b1d2c50",
    ),
    "rss_mismatch_example.RData": (
        f"{download.SUSIER}/rss_mismatch_example.RData",
        "90bd3ab826f854f2a88ec88c98c3c685cf02785843e529c634788d7abf29772b",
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
    data = sz.datasets.load_locus()
    return data.X.to_numpy(), data.y.to_numpy(), data.beta.to_numpy()


def unmappable() -> tuple[Any, Any, Any]:
    """The same for susieR's example of a few effects on a background of many."""
    raw = download.read_r_data("unmappable_data.RData")["unmappable_data"]
    return np.asarray(raw["X"], float), np.ravel(raw["y"]), np.ravel(raw["beta"])


def mismatch_example() -> tuple[Any, Any, int]:
    """z, R and n in susieR's example of a reference panel that does not fit the study."""
    raw = download.read_r_data("rss_mismatch_example.RData")["rss_mismatch_example"]
    return np.asarray(raw["z"], float), np.asarray(raw["R"], float), round(raw["n"][0])


def whole_wheat() -> tuple[Any, Any, Any]:
    """CIMMYT's lines, from BGLR: the markers, four yields, and each line's fold from 1 to 10."""
    raw = download.read_r_data("wheat.RData")
    return np.asarray(raw["wheat.X"], float), np.asarray(raw["wheat.Y"]), np.asarray(raw["wheat.sets"])


def wheat() -> tuple[Any, Any]:
    """The first yield, in folds 4 to 10."""
    X, Y, folds = whole_wheat()
    return X[folds > 3], Y[folds > 3, 0]


def unpack_gemma(name: str, folder: Path) -> Path | None:
    """The prefix of that PLINK fileset, now in ``folder``. None, with a message, if the files are absent."""
    if not (GEMMA_EXAMPLES / f"{name}.bed.gz").exists():
        print(f"{name} was not run: set GEMMA_EXAMPLES to the folder of GEMMA's examples.", flush=True)
        return None
    for part in ".bed", ".bim", ".fam":
        packed = (GEMMA_EXAMPLES / f"{name}{part}.gz").read_bytes()
        (folder / f"{name}{part}").write_bytes(gzip.decompress(packed))
    return folder / name


def gemma_example(name: str) -> tuple[Any, Any] | None:
    """The individuals that have the first phenotype, if the files are there."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        if (prefix := unpack_gemma(name, Path(folder))) is None:
            return None
        X, _ = sz.readers.read_plink(prefix, missing="mode")
        y = pd.read_csv(prefix.with_suffix(".fam"), sep=r"\s+", header=None)[5].to_numpy()
    return X[np.isfinite(y)], y[np.isfinite(y)]
