"""Run a command so that every note and every error is one line."""

import logging
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from shrinkzoo.cli.commands import app
from shrinkzoo.cli.output import NOTES, one_line, show_notes

LISTS = ("--response", "--covariates", "--drop", "--prior", "--set")
EXPECTED = (ValueError, TypeError, OSError, ImportError)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, by default that of the process."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    NOTES.clear()
    arguments = _spread(list(sys.argv[1:] if arguments is None else arguments) or ["--help"])
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = _keep_note
        try:
            status = app(arguments, prog_name="shrinkzoo", standalone_mode=False)
        except Exception as error:
            sys.exit(f"shrinkzoo: {one_line(_explain(error))}")
    show_notes()
    if status:
        sys.exit(status)


def _keep_note(message: Any, *_: Any, **__: Any) -> None:
    NOTES.setdefault(one_line(str(message)), False)


def _explain(error: Exception) -> str:
    if hasattr(error, "format_message"):  # A wrong command line.
        return str(error.format_message())
    if isinstance(error, EXPECTED):
        return str(error)
    name = type(error).__name__
    return {"Abort": "Stopped.", "MemoryError": "Out of memory."}.get(name, f"Unexpected {name}: {error}")


def _spread(arguments: list[str]) -> list[str]:
    """After DATA, let ``--covariates a b`` stand for ``--covariates a --covariates b``."""
    if len(arguments) < 2 or arguments[1].startswith("-"):
        return arguments
    result = list[str]()
    option = None
    for word in arguments:
        if word.startswith("--"):
            option = word if word in LISTS else None
        elif option and result[-1] != option:
            result.append(option)
        result.append(word)
    return result
