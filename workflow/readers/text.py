"""From a file, gzipped or not, to its lines of text."""

import codecs
import gzip
import io
import re
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import chardet

GZIP_MARK = b"\x1f\x8b"
MARKED = ("utf-8-sig", "utf-16", "utf-32")
"""A byte-order mark outranks the encoding that was given, which may be meant for another file."""
UNICODE = (*MARKED, "utf-8", "utf-16-le", "utf-16-be")
CODE_PAGES = (
    *(f"cp{number}" for number in (850, 866, 874, 932, 949, *range(1250, 1258))),
    *("big5", "euc-jp", "gb18030", "koi8-r", "mac-roman"),
)
MOST_WORDS = 5000
"""That the detector is shown."""
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | {0xA0: " ", 0x202F: " "}
NOT_TEXT = re.compile("[\0\udc80-\udcff]")
END_OF_FILE = "\x1a"
REMEDY = "--encoding (encoding= in Python)"


def note(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def tidy(text: str) -> str:
    return _visible(text).strip()


def _visible(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(INVISIBLE))


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    if path.is_dir():
        raise FileNotFoundError(f"{path} is a folder, not a file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        try:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MARK) else file
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged or unfinished gzip file: {error}.") from error


def begins_with(path: Path, *marks: bytes) -> bool:
    with open_bytes(path) as file:
        return file.read(max(map(len, marks))).startswith(marks)


def estimate_lines(path: Path) -> int:
    """From the first few megabytes."""
    with open_bytes(path) as file:
        lines = file.read(2**22).count(b"\n")
        return lines * path.stat().st_size // max(getattr(file, "fileobj", file).tell(), 1)


@dataclass(frozen=True)
class Lines:
    """They are read afresh each time, so that a long file takes no memory."""

    path: Path
    encoding: str

    @classmethod
    def of(cls, path: Path, encoding: str | None) -> "Lines":
        sample = _telling_bytes(path)
        found = chardet.detect(sample, include_encodings=UNICODE + CODE_PAGES, compat_names=False)["encoding"]
        if encoding is not None and found not in MARKED:
            try:
                return cls(path, codecs.lookup(encoding).name)
            except LookupError:
                raise ValueError(f"There is no encoding called {encoding!r}.") from None
        if found is None:
            raise ValueError(f"{path} is not a text table, Parquet or Excel: it holds binary data.")
        if found not in UNICODE:
            word = sample.split()[0].decode(found, "replace")
            note(f"{path} is not UTF-8, and was read as {found}. If {word!r} is wrong, give {REMEDY}.")
        return cls(path, found)

    def __iter__(self) -> Iterator[str]:
        with open_bytes(self.path) as file, io.TextIOWrapper(file, self.encoding, "surrogateescape") as lines:
            try:
                for number, line in enumerate(lines, 1):
                    if line.isascii() and "\0" not in line and END_OF_FILE not in line:
                        yield line
                    elif NOT_TEXT.search(line):
                        raise self._not_text(f"line {number}: a byte")
                    else:
                        yield _visible(line).replace(END_OF_FILE, "")
            except UnicodeError:
                raise self._not_text("or a part of it,") from None

    def _not_text(self, part: str) -> ValueError:
        encoding = self.encoding.upper()
        return ValueError(f"{self.path}, {part} is not {encoding} text. Correct it, or give {REMEDY}.")


def _telling_bytes(path: Path) -> bytes:
    """The words that are not ASCII, which a table's numbers would drown. UTF-16 and 32 show at once."""
    with open_bytes(path) as file:
        if b"\0" in (start := file.read(4096)):
            return start
        file.seek(0)
        words = (word for line in file if not line.isascii() for word in re.split(rb"[\s,;]", line))
        return b" ".join(islice((word for word in words if not word.isascii()), MOST_WORDS))
