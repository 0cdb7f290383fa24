"""What the commands print and write."""

import sys
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from shrinkzoo.storage import atomic
from shrinkzoo_cli.text import one_line


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """With one row of headings: ``estimate[Heart]``."""

    def heading(column: Any) -> Any:
        if not isinstance(column, tuple):
            return column
        return column[0] if column[1] == "" else f"{column[0]}[{column[1]}]"

    return table.set_axis(list(map(heading, table.columns)), axis=1)


def show(table: pd.DataFrame, most: int = 20) -> None:
    shown = flat(table).head(most).rename(index=lambda label: one_line(str(label)), columns=one_line)
    shown = shown.map(lambda cell: one_line(cell) if isinstance(cell, str) else cell)
    text = shown.to_string(float_format="{:.3g}".format, na_rep="")
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
    if len(table) > most:
        print(f"... and {len(table) - most} more")


def as_csv(table: pd.DataFrame) -> str:
    """An apostrophe goes before any text that a spreadsheet would run as a formula."""

    def inert(cell: Any) -> Any:
        runs = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if runs else cell

    table = flat(table).reset_index(allow_duplicates=True)
    return table.map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\n")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    text = as_csv(table)
    with atomic(path) as temporary:  # Excel needs the byte-order mark to see UTF-8.
        temporary.write_text(text, "utf-8" if text.isascii() else "utf-8-sig")


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    for output, given in product(filter(None, outputs), filter(None, inputs)):
        if output.exists() and given.exists() and output.samefile(given):
            raise ValueError(f"{output} is one of the input files. Choose another --out.")
