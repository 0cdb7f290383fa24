"""Run a peer that is written in R, on the same arrays as ours."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
ABSENT = 87
"""The status with which R exits if it lacks the package. Its own errors give 1."""

SAVE_RESULT = """
for (.name in names(result)) writeBin(as.double(result[[.name]]), file.path("result", .name))
"""


def run_r(package: str, code: str, **arrays: ArrayLike) -> dict[str, np.ndarray] | None:
    """Run ``code`` in a new R process with one BLAS thread, and ``package`` attached.

    Each array becomes a numeric variable of its shape. The code leaves a named list ``result`` of numbers,
    which come back as flat arrays: a matrix column by column. Time the peer inside the code, so that
    starting R is not counted. If R or the package is absent, this says so and returns None.
    """
    rscript = shutil.which("Rscript")
    if rscript is None:
        print(f"{package} was not run: Rscript is not installed.", flush=True)
        return None
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "result").mkdir()
        script = [
            f'if (!requireNamespace("{package}", quietly = TRUE)) quit(status = {ABSENT})',
            f"suppressPackageStartupMessages(library({package}))",
            *(_hand_over(name, values, folder) for name, values in arrays.items()),
            code,
            SAVE_RESULT,
        ]
        (folder / "peer.R").write_text("\n".join(script), "utf-8")
        run = subprocess.run(
            [rscript, "peer.R"], cwd=folder, env=os.environ | ONE_THREAD, capture_output=True, text=True
        )
        if run.returncode == ABSENT:
            print(f"{package} was not run: that R package is not installed.", flush=True)
            return None
        if run.returncode:
            raise RuntimeError(f"R failed while running {package}:\n{run.stderr}")
        return {path.name: np.fromfile(path) for path in sorted((folder / "result").iterdir())}


def _hand_over(name: str, values: ArrayLike, folder: Path) -> str:
    """Write the array into the folder, and return the line of R that reads it."""
    array = np.asarray(values, dtype=float)
    array.ravel(order="F").tofile(folder / f"{name}.bin")
    vector = f'readBin("{name}.bin", "double", {array.size})'
    return f"{name} <- array({vector}, c{array.shape})" if array.ndim > 1 else f"{name} <- {vector}"
