"""Execute the case studies and their solutions, and save their outputs in place."""

import argparse
import os
import re
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from shrinkzoo.datasets.download import is_downloaded

FOLDER = Path(__file__).parent
NEEDS = {
    "p53": "pathway.dat.RData",
    "hopx": "data.X.rda",
    "mice": "mice.RData",
    "birthwt": "Birthwt.RData",
    "locus": "N3finemapping.RData",
}
# Warnings are part of the lessons, but the paths in them belong to one machine.
PLAIN_WARNINGS = """
import logging, warnings
logging.disable(logging.INFO)
warnings.filterwarnings("ignore", "Dataset.to_array is deprecated")  # ArviZ's own use of xarray.
warnings.formatwarning = lambda message, kind, *_, **__: f"{kind.__name__}: {message}\\n"
"""
REDUCED = """
import pymc as pm
import shrinkzoo as sz
_pymc_sample = pm.sample
pm.sample = lambda *_, **kwargs: _pymc_sample(**kwargs | {"draws": 25, "tune": 30})
_sample, _kfold, _fit_map = sz.sample, sz.kfold, sz.fit_map
_short = {"draws": 25, "tune": 15, "sweeps": 1}
sz.sample = lambda model, draws=None, **kwargs: _sample(model, **kwargs | _short)
sz.fit_map = lambda model, n_starts=1, **kwargs: _fit_map(model, n_starts=min(n_starts, 3), **kwargs)
def _small_kfold(model, folds=None, **kwargs):
    short = {"draws": 10, "tune": 5, "chains": 1, "sweeps": 1} if kwargs.get("method") != "map" else {}
    return _kfold(model, 2, **kwargs | short)
sz.kfold = sz.fitting.comparison.kfold = _small_kfold
"""


def run(path: Path, reduced: bool) -> None:
    name = f"{path.parent.name}/{path.name}"
    notebook = nbformat.read(path, as_version=4)
    loaders = set(re.findall(r"load_(\w+)\(", "".join(cell.source for cell in notebook.cells)))
    if reduced and (
        absent := [NEEDS[each] for each in loaders & set(NEEDS) if not is_downloaded(NEEDS[each])]
    ):
        print(f"{name}: skipped, since {absent[0]} has not been downloaded", flush=True)
        return
    notebook.cells.insert(0, nbformat.v4.new_code_cell(PLAIN_WARNINGS + (REDUCED if reduced else "")))
    options = {"record_timing": False, "coalesce_streams": True}
    started = time.perf_counter()
    NotebookClient(notebook, timeout=1800, resources={"metadata": {"path": path.parent}}, **options).execute()
    seconds = time.perf_counter() - started
    del notebook.cells[0]
    if not reduced:
        temporary = path.with_suffix(".part")
        nbformat.write(notebook, temporary)
        os.replace(temporary, path)
    print(f"{name}: ran in {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--reduced", action="store_true", help="use short chains, download and save nothing")
    arguments = parser.parse_args()
    paths = arguments.notebooks or [
        *sorted(FOLDER.glob("*.ipynb")),
        *sorted(FOLDER.glob("solutions/*.ipynb")),
    ]
    # Short chains leave a core idle, where full ones fill them all.
    with ProcessPoolExecutor(2 if arguments.reduced else 1) as executor:
        list(executor.map(partial(run, reduced=arguments.reduced), paths))
