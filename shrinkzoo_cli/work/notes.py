"""Show a command's warnings as notes of one line."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from shrinkzoo_cli.text import one_line

NOTES: dict[str, bool] = {}
"""The warnings so far, and whether each was shown. They wait, so that bad input gives just its error."""
FLAGS = {
    "background=True": "--background",
    "tune and draws": "--tune and --draws",
    "with thin to": "with --thin to",
    "Raise draws": "Raise --draws",
    "raise n_starts": "raise --starts",
    "give expected_size": "give --set expected_size",
    ": see .mismatches": "",
    " See .mismatches.": "",
}
"""What the library's advice says, and what it comes to on the command line."""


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


def in_flags(advice: str) -> str:
    for in_python, in_shell in FLAGS.items():
        advice = advice.replace(in_python, in_shell)
    return advice


def _keep(message: Any, *_: Any, **__: Any) -> None:
    NOTES.setdefault(in_flags(one_line(str(message))), False)
