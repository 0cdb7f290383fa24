"""What a new process waits for. Name parts, or run all."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import median_seconds, run_parts

PRIORS = ("spike_slab", "neg", "group_spike_slab")
FIRST_SAMPLE = """
import time, numpy as np, pymc
started = time.perf_counter()
import shrinkzoo as sz
X = np.random.default_rng(0).normal(size=(60, 21))
sz.sample(sz.models.{}(X[:, 1:], X[:, 0] + X[:, 1]), quiet=True)
print(time.perf_counter() - started)
"""


def command_line() -> None:
    script = Path(sys.executable).with_name("shrinkzoo")
    for arguments in ["--help"], ["fit", "--hlep"]:
        seconds = median_seconds(partial(subprocess.run, [script, *arguments], capture_output=True), 7)
        print(f"shrinkzoo {' '.join(arguments)}: {seconds:.2f} s", flush=True)


def first_sample() -> None:
    """Beyond importing PyMC: with no kernel on disk, and then in later processes."""
    for prior in PRIORS:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", FIRST_SAMPLE.format(prior)]
            run = partial(subprocess.check_output, command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            first, *later = (float(run()) for _ in range(4))
        print(f"{prior}: {first:.1f} s, and then {np.median(later):.1f} s", flush=True)


if __name__ == "__main__":
    run_parts(command_line, first_sample)
