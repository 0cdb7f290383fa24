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
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache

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


@cache
def fingerprint(module: str) -> str:
    """A digest of the module's source, and of all that it imports from this package, however indirectly."""
    reached = set()
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            waiting += _imports(name)
    return hashlib.sha256("".join(map(_source, sorted(reached))).encode()).hexdigest()[:12]


class _Files(CompileResultCacheImpl):
    """The digest goes in the files' names, so that those of another version are never even opened."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.digest = fingerprint(function.__module__)
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return str(super().get_filename_base(f"{fullname}-{self.digest}", abiflags))


class _Cache(FunctionCache):
    _impl_class = _Files

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # A full disk costs the next process a compilation, and no more.
            super().save_overload(signature, compiled)


def keep_on_disk(dispatcher: Any) -> Any:
    """Cache a compiled function. Where no folder can be written, each process compiles its own."""
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher
