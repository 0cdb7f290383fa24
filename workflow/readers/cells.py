"""From a file's bytes to rows of trimmed cells. The format is told from the contents, not the name."""

import csv
import gzip
import io
import re
import unicodedata
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from shrinkzoo.models.data.inputs import whole_as_int
from shrinkzoo.readers.encodings import decode

GZIP_MARK = b"\x1f\x8b"
DELIMITERS = "\t;|, "
"""In order of preference, where two split the lines equally well."""
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a")) | {0xA0: " ", 0x202F: " "}


@dataclass(frozen=True)
class Cells:
    """The rows that are not blank, and the line on which each begins."""

    path: Path
    rows: list[list[Any]]
    """Text, or a spreadsheet's own numbers."""
    lines: list[int]
    delimiter: str = ""


def note(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def tidy(text: str) -> str:
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.translate(INVISIBLE)).strip()


def as_label(cell: Any) -> str:
    return str(whole_as_int(cell))


def read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise FileNotFoundError(f"{path} is a folder, not a file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    data = path.read_bytes()
    try:
        return gzip.decompress(data) if data.startswith(GZIP_MARK) else data
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged or unfinished gzip file: {error}.") from error


def read_parquet(path: Path, data: bytes) -> pd.DataFrame | None:
    """None if it is not Parquet."""
    if not data.startswith(b"PAR1"):
        return None
    try:
        return pd.read_parquet(io.BytesIO(data))
    except Exception as error:
        raise ValueError(f"{path} cannot be read as Parquet: {error}") from error


def read_cells(
    path: Path, data: bytes, encoding: str | None, sheet: str | None = None, prefer: str = ""
) -> Cells:
    """``prefer`` is a delimiter to take if most lines have it, for formats whose rows differ in length."""
    delimiter = ""
    numbered: Iterable[tuple[int, list[Any]]]
    if (frame := read_parquet(path, data)) is not None:
        numbered = enumerate([list(frame.columns), *frame.astype(object).to_numpy().tolist()], 1)
    elif data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        numbered = enumerate(_read_sheet(path, data, sheet).to_numpy().tolist(), 1)
    else:
        text = decode(path, data, encoding)
        declared = re.match('"?sep=(.)"?\n', text)
        text = text[declared.end() - 1 :] if declared else text
        delimiter = declared[1] if declared else _find_delimiter(text, prefer)
        numbered = _split(path, text, delimiter)
    rows = {}
    for line, row in numbered:
        cells = [tidy(cell) if isinstance(cell, str) else "" if pd.isna(cell) else cell for cell in row]
        if any(cell != "" for cell in cells):
            rows[line] = cells
    if not rows:
        raise ValueError(f"{path} is empty.")
    return Cells(path, list(rows.values()), list(rows), delimiter)


def _read_sheet(path: Path, data: bytes, sheet: str | None) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, keep_default_na=False)
    except Exception as error:
        raise ValueError(f"{path} cannot be read as an Excel workbook: {error}") from error
    filled = [name for name, frame in sheets.items() if not frame.empty]
    if sheet is None and len(filled) <= 1:
        return sheets[filled[0]] if filled else pd.DataFrame()
    if sheet not in filled:
        raise ValueError(f"{path} has the sheets {', '.join(map(repr, filled))}. Choose one with --sheet.")
    return sheets[sheet]


def _find_delimiter(text: str, prefer: str) -> str:
    sample = [line for line in text.split("\n", 200)[:200] if line.strip()]
    if prefer and 2 * sum(prefer in line for line in sample) >= len(sample):
        return prefer

    lines = [re.sub('"[^"]*"', "q", line) for line in sample]

    def evenness(delimiter: str) -> float:
        counts = Counter(len(line.split() if delimiter == " " else line.split(delimiter)) for line in lines)
        alike = max([times for fields, times in counts.items() if fields > 1], default=0)
        if prefer:
            return len(sample) - counts[1]
        return alike / 3 if delimiter == " " else alike  # Spaces pad other delimiters, so they come last.

    best = max(DELIMITERS, key=evenness)
    return best if evenness(best) else ","


def _split(path: Path, text: str, delimiter: str) -> list[tuple[int, list[Any]]]:
    if delimiter == " ":
        text = "\n".join(line.strip().replace("\t", " ") for line in text.split("\n"))
    else:
        text = re.sub(f'" +(?={re.escape(delimiter)}|\n|$)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = []
    line = 1
    try:
        for row in reader:
            rows.append((line, row))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {line}: a quotation mark is out of place or never closed ({error})."
        ) from None
    return rows
