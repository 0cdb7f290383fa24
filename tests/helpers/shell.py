"""The command line, run in this process."""

import io

import pandas as pd

from shrinkzoo_cli import main


def run(line):
    main(line.split())


def predicted(line, capsys):
    """By the result in the folder ``out``."""
    capsys.readouterr()
    run(f"predict out {line}")
    return pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)["estimate"]
