"""Peak memory and CPU time of ``shrinkzoo fit`` on GEMMA's filesets, with every default.

The parts are ``mice``, ``mice_background``, ``hlc`` and ``hlc_background``. Run one twice if the samplers
have not been compiled, since compiling takes memory too.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil
from genotypes import GEMMA_EXAMPLES
from timing import run_parts

COMMAND = [sys.executable, "-c", "from shrinkzoo_cli import main; main()"]
POLL_SECONDS = 0.2
MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024
"""The unit in which the system gives a process's peak."""


def _resident_bytes(process: psutil.Process) -> int:
    """Summed over the process and its descendants."""
    total = 0
    for each in [process, *process.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            total += each.memory_info().rss
    return total


def measure(arguments: list[str]) -> tuple[int, float]:
    """A command's peak bytes and CPU seconds.

    The system gives the exact peak of any one process, and polling gives the sum over several.
    """
    command = psutil.Popen([*COMMAND, *arguments], stdin=subprocess.DEVNULL)
    summed = 0
    while True:
        ended, status, usage = os.wait4(command.pid, os.WNOHANG)
        if ended:
            break
        summed = max(summed, _resident_bytes(command))
        time.sleep(POLL_SECONDS)
    if status:
        raise RuntimeError(f"shrinkzoo {' '.join(arguments)} failed.")
    return max(summed, usage.ru_maxrss * MAXRSS_BYTES), usage.ru_utime + usage.ru_stime


def fit(name: str, *options: str) -> None:
    if not (GEMMA_EXAMPLES / f"{name}.bed.gz").exists():
        print(f"{name} was not run: set GEMMA_EXAMPLES to the folder of GEMMA's examples.", flush=True)
        return
    with tempfile.TemporaryDirectory() as out:
        peak, seconds = measure(
            ["fit", str(GEMMA_EXAMPLES / name), "--prior", "spike_slab", *options, "--out", out]
        )
    print(f"{' '.join([name, *options])}: {peak / 1e9:.2f} GB at most, {seconds:.0f} s of CPU\n", flush=True)


def mice() -> None:
    fit("mouse_hs1940")


def mice_background() -> None:
    fit("mouse_hs1940", "--background")


def hlc() -> None:
    fit("HLC")


def hlc_background() -> None:
    fit("HLC", "--background")


if __name__ == "__main__":
    run_parts(mice, mice_background, hlc, hlc_background)
