"""Say that the first compilation is happening, and keep the garbage collector from slowing it."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


class _Watcher(event.Listener):
    """Compiling makes millions of objects, and the collector would search PyMC's again and again."""

    announced = False

    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.depth = 0
        self.collects = gc.isenabled()

    def on_start(self, compilation: Any) -> None:
        self.depth += 1
        gc.disable()
        is_ours = str(compilation.data["dispatcher"].py_func.__module__).startswith("shrinkzoo")
        if is_ours and not (self.quiet or _Watcher.announced):
            _Watcher.announced = True
            print("Compiling the sampler. It takes some seconds, once after installing.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        self.depth -= 1
        if self.collects and not self.depth:
            gc.enable()


@contextmanager
def watching_compilation(*, quiet: bool = False) -> Iterator[None]:
    """Within this, the process's first kernel that is not found on disk explains the wait."""
    with event.install_listener("numba:compile", _Watcher(quiet)):
        yield
