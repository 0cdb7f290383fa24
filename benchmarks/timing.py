"""What the benchmarks share."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = action()
    return time.perf_counter() - started, result


def cpu_timed(action: Callable[[], Any]) -> tuple[float, Any]:
    """Of all this process's threads."""
    started = time.process_time()
    result = action()
    return time.process_time() - started, result


def median_seconds(action: Callable[[], Any], repeats: int) -> float:
    return float(np.median([timed(action)[0] for _ in range(repeats)]))


def run_parts(*parts: Callable[[], None]) -> None:
    """Run those named on the command line, or all."""
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
