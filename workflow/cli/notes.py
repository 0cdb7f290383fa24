"""Show a command's warnings as notes of one line."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from shrinkzoo_cli.running import one_line

NOTES: dict[str, bool] = {}
"""The warnings so far, and whether each was shown. They wait, so that bad input gives just its error."""


@contextmanager
def collected() -> Iterator[None]:
    """Keep the warnings for users and silence the rest. Unless the command fails, show them at its end."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    NOTES.clear()
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = _keep
        yield
    show()


def show() -> None:
    for text, shown in NOTES.items():
        if not shown:
            print(f"note: {text}", file=sys.stderr)
            NOTES[text] = True


def _keep(message: Any, *_: Any, **__: Any) -> None:
    NOTES.setdefault(one_line(str(message)), False)
