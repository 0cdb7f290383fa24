"""The sizes past which a request is refused, before anything of that size is allocated."""

from contextlib import suppress
from pathlib import Path

import psutil

MOST_MATRIX_ROWS = 30_000
"""Of a relationship or correlation matrix. It is made dense and decomposed, in cubic time."""
MOST_RESPONSES = 500
"""In one model, which learns their whole covariance."""
MOST_LEVELS = 500
"""Of an ordinal response. Each has a cutpoint."""
MOST_COVARIATES = 5_000
"""They are not shrunk, and are held dense."""
MOST_VARYING = 5_000
"""Effects, over all the factors and slopes. Their columns are held dense too."""
MOST_EDGES = 30_000_000
"""Of a graph on the features."""
MOST_STARTS = 10_000
"""Chains of one posterior, or starts of one search for a mode."""


class TooBigError(ValueError, MemoryError):
    """The request is past a limit, or cannot fit in this machine's memory."""


def refuse_above(most: int, count: int, what: str, remedy: str) -> None:
    """``what`` is a clause with ``{}`` in the place of the count, and ``remedy`` is whole sentences."""
    if count > most:
        raise TooBigError(f"{what.replace('{}', f'{count:,}')}, and the limit is {most:,}. {remedy}")


def refuse_beyond_memory(needed: float, what: str, remedy: str) -> None:
    """``what`` is the subject that needs so many bytes."""
    if needed > (free := available_bytes()):
        raise TooBigError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. "
            + remedy
        )


def refuse_to_decompose(rows: int, what: str, remedy: str) -> None:
    """A square matrix of so many rows. It takes about five of its size: copies, vectors and work space."""
    refuse_above(MOST_MATRIX_ROWS, rows, what, remedy)
    refuse_beyond_memory(5 * 8 * rows**2, what.replace("{}", f"{rows:,}") + ", which", remedy)


def available_bytes() -> int:
    """The machine's free memory, or what a container or ``ulimit -v`` allows if that is less."""
    free = psutil.virtual_memory().available
    for limit in "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes":
        with suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text("ascii")))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            free = min(free, max(cap - process.memory_info().vms, 0))
    return int(free)
