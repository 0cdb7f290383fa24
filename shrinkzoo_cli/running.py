"""Run a command so that every error is one line."""

import sys
from collections.abc import Sequence

from shrinkzoo_cli.options import app
from shrinkzoo_cli.text import one_line

LISTS = ("--response", "--covariates", "--drop", "--prior", "--set")
EXPECTED = (ValueError, TypeError, OSError, ImportError)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, by default that of the process."""
    arguments = _spread(list(sys.argv[1:] if arguments is None else arguments) or ["--help"])
    try:
        status = app(arguments, prog_name="shrinkzoo", standalone_mode=False)
    except Exception as error:
        sys.exit(f"shrinkzoo: {one_line(_explain(error))}")
    if status:
        sys.exit(status)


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
