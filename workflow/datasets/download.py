"""Fetch data whose terms keep them out of the package, once, and check them."""

import os
import warnings
from pathlib import Path
from typing import Any

CRAN = "https://raw.githubusercontent.com/cran"
R2GUESS = f"{CRAN}/R2GUESS/466e646870b409c5de9a5385d889ea6fc0492824/data"
SUSIER = "https://raw.githubusercontent.com/stephenslab/susieR/b10d47decb4b59409104cf11aa38e99da1cf110d/data"
SOURCES = {
    "pathway.dat.RData": (
        f"{CRAN}/grpregOverlap/4443743f623ced75a80ca1ecaecca894bb23ffe6/data/pathway.dat.RData",
        "00b0ec0eda5b5858cd558810e99d22e59ceef115532a7d1922a4dea8e4281dff",
    ),
    "Birthwt.RData": (
        f"{CRAN}/grpreg/a1482e9d03f820ed5833a0d338fa1b776e0e26ca/data/Birthwt.RData",
        "7348f0f53b0eda26418e4966da02a9ce8f42065b1d660e4c8c50924c06c6dfd0",
    ),
    "data.X.rda": (
        f"{R2GUESS}/data.X.rda",
        "c461f5a633eef67227557081890f0a4b8608fa916f8353d9b31a793ecc74fe78",
    ),
    "data.Y.Hopx.rda": (
        f"{R2GUESS}/data.Y.Hopx.rda",
        "55431e2fbc596cd37776ec2463572183cc47af0fa71f0bdd5e6039ab40e6acc6",
    ),
    "MAP.file.rda": (
        f"{R2GUESS}/MAP.file.rda",
        "3368b925c2aad087aca983bee4039760235ebc92cefdf2443bddcd887269eafa",
    ),
    "N3finemapping.RData": (
        f"{SUSIER}/N3finemapping.RData",
        "23230f8d142e49a7b10c2f10b1e775593dea01d2d9237a64fe6421626997f6f0",
    ),
    "mice.RData": (
        f"{CRAN}/BGLR/0b9951a1560a6055503acf525b9650e89105f3e1/data/mice.RData",
        "5aec95f7736460cbc98f90fbf02dc12693786d24353bea054768c0da8ae9e3a5",
    ),
}
"""The URL and SHA-256 of each file."""


def _folder() -> Path:
    import pooch  # Slow to import, and seldom needed.

    return Path(os.environ.get("SHRINKZOO_DATA") or pooch.os_cache("shrinkzoo")).expanduser()


def is_downloaded(name: str) -> bool:
    return (_folder() / name).exists()


def fetch(name: str) -> Path:
    """The file's path in ``SHRINKZOO_DATA`` (by default the user's cache folder), downloaded if need be.

    A download takes the file's name only once its checksum matches.
    """
    import pooch

    url, checksum = SOURCES[name]
    folder = _folder()
    path = folder / name
    if path.exists():
        if pooch.file_hash(str(path)) != checksum:
            raise ValueError(f"{path} has the wrong checksum. Delete it, and it will be downloaded again.")
        return path
    try:
        pooch.retrieve(url, f"sha256:{checksum}", name, folder, downloader=pooch.HTTPDownloader(timeout=60))
    except ValueError as error:
        raise ValueError(f"The download of {url} has the wrong checksum, and was discarded.") from error
    except OSError as error:
        raise OSError(
            f"Could not download {url} into {folder} ({type(error).__name__}). Put the file there yourself, "
            "or point SHRINKZOO_DATA at a folder that has it."
        ) from error
    return path


def read_r_data(name: str) -> dict[str, Any]:
    """The objects in a saved R workspace."""
    import rdata

    path = fetch(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # R classes that it reads as their base type.
        return rdata.read_rda(path, default_encoding="ascii")
