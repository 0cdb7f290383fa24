"""Reads the ``shrinkzoo`` command line, and answers ``--help`` and mistakes without importing the library.

It lies outside ``shrinkzoo`` because importing any part of that package imports PyMC, to register the step
methods, and that takes seconds.
"""

from shrinkzoo_cli.options import app
from shrinkzoo_cli.running import main

__all__ = ["app", "main"]
