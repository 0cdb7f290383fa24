"""The ``shrinkzoo`` command. ``shrinkzoo_cli`` reads the command line, and the work is done here."""

from shrinkzoo_cli import app, main

__all__ = ["app", "main"]
