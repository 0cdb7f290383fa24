"""On import, lend a temporary folder to the dependencies that cannot start without a cache of their own.

PyTensor, and ArviZ before version 1, fail on import where the home folder is read-only.
"""

import atexit
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path


def _is_writable(folder: str) -> bool:
    """Whether it is a folder that takes new files, or could be made one."""
    path = Path(os.path.expanduser(folder))
    existing = next((each for each in (path, *path.parents) if os.path.exists(each)), path)
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)


@cache
def _scratch() -> str:
    folder = tempfile.mkdtemp(prefix="shrinkzoo-")
    owner = os.getpid()
    atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder, ignore_errors=True))
    return folder


def _lend() -> None:
    """Through the environment, so that worker processes share the folder. A user's own choice stands."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    is_chosen = (
        "compiledir" in flags
        or "PYTENSORRC" in os.environ
        or os.path.exists(os.path.expanduser("~/.pytensorrc"))
    )
    if not is_chosen and not _is_writable("~/.pytensor"):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={_scratch()}".lstrip(",")
    if not _is_writable(os.environ.get("XDG_CACHE_HOME") or "~/.cache"):
        os.environ["XDG_CACHE_HOME"] = _scratch()


if sys.platform != "win32":
    _lend()
