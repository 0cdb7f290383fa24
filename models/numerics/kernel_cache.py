"""Numba's disk cache, keyed on all the source that a kernel is compiled from.

Numba looks only at a kernel's own file. The machine code also holds every kernel that it calls and every
constant that it reads, so after an upgrade a caller whose file had not changed would run the old ones.
"""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

IMPORT = re.compile(r"^from (shrinkzoo[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _source(module: str) -> str:
    return Path(inspect.getfile(sys.modules[module])).read_text("utf-8")


@cache
def _imports(module: str) -> set[str]:
    """The modules of this package that ``module`` takes names from."""
    found = set()
    for origin, names in IMPORT.findall(_source(module)):
        for name in re.findall(r"\w+", names):
            found.add(f"{origin}.{name}" if f"{origin}.{name}" in sys.modules else origin)
    return found & sys.modules.keys()


def reached_from(module: str) -> set[str]:
    """The module, and all that it imports from this package, however indirectly."""
    reached = set()
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            waiting += _imports(name)
    return reached


@cache
def fingerprint(module: str) -> str:
    """A digest of all the source that its kernels may hold."""
    return hashlib.sha256("".join(map(_source, sorted(reached_from(module)))).encode()).hexdigest()[:12]


class Cached:
    """A compiled function for Python to call. A cache that fails costs a compilation, and no more."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        # Numba names its files after the function, so those of another version are never even opened.
        self.function = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        self.function.__qualname__ = f"{function.__qualname__}_{fingerprint(function.__module__)}"
        self.options = options
        self.dispatcher = self.uncached = numba.njit(**options)(self.function)
        with suppress(RuntimeError, OSError):  # No folder can be written.
            self.dispatcher = self._on_disk()

    def __call__(self, *arguments: Any) -> Any:
        dispatcher = self.dispatcher
        try:
            return dispatcher(*arguments)
        except OSError:  # The disk is full, or a file cannot be read.
            pass
        except Exception:
            # A damaged file can raise anything. But a kernel that has run may have changed its arguments.
            if dispatcher is self.uncached or tuple(map(numba.typeof, arguments)) in dispatcher.signatures:
                raise
            with suppress(RuntimeError, OSError):
                self._on_disk().recompile()  # This empties its cache, for the next process to fill.
        self.dispatcher = self.uncached
        return self.uncached(*arguments)

    def _on_disk(self) -> Any:
        return numba.njit(cache=True, **self.options)(self.function)
