"""What the commands print and write."""

import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from shrinkzoo.storage import atomic

NOTES: dict[str, bool] = {}
"""The warnings so far, and whether each was shown. They wait, so that bad input gives just its error."""


def one_line(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", text).strip()


def show_notes() -> None:
    for text, shown in NOTES.items():
        if not shown:
            print(f"note: {text}", file=sys.stderr)
            NOTES[text] = True


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """With one row of headings: ``estimate[Heart]``."""
    names = [f"{c[0]}[{c[1]}]" if isinstance(c, tuple) and c[1] != "" else c for c in table.columns]
    return table.set_axis([name[0] if isinstance(name, tuple) else name for name in names], axis=1)


def show(table: pd.DataFrame, most: int = 20) -> None:
    shown = flat(table).head(most).rename(index=lambda label: one_line(str(label)), columns=one_line)
    shown = shown.map(lambda cell: one_line(cell) if isinstance(cell, str) else cell)
    text = shown.to_string(float_format="{:.3g}".format, na_rep="")
    print(text.encode(sys.stdout.encoding or "utf-8", "replace").decode(sys.stdout.encoding or "utf-8"))
    if len(table) > most:
        print(f"... and {len(table) - most} more")


def as_csv(table: pd.DataFrame) -> str:
    """An apostrophe goes before any text that a spreadsheet would run as a formula."""

    def inert(cell: Any) -> Any:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
            else cell
        )

    table = flat(table).reset_index(allow_duplicates=True)
    return table.map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\n")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    text = as_csv(table)
    with atomic(path) as temporary:  # Excel needs the byte-order mark to see UTF-8.
        temporary.write_text(text, "utf-8" if text.isascii() else "utf-8-sig")


def refuse_overwriting(outputs: list[Path], inputs: list[Path | None]) -> None:
    for output in outputs:
        if output.exists() and any(
            each is not None and each.exists() and output.samefile(each) for each in inputs
        ):
            raise ValueError(f"{output} is one of the input files. Choose another --out.")
