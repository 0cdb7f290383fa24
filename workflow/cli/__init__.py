"""The ``shrinkzoo`` command."""

from shrinkzoo.cli.commands import app
from shrinkzoo.cli.running import main

__all__ = ["app", "main"]
