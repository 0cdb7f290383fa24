"""From bytes to text. A byte-order mark decides; then the encoding given; then UTF-8; then a guess."""

import codecs
import re
import warnings
from pathlib import Path

from shrinkzoo.readers.code_pages import readings

MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
REMEDY = "--encoding (encoding= in Python)"


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    """The text, with every kind of line ending as a newline."""
    known = _marked(data) or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding called {encoding!r}.") from None
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        if known:
            raise ValueError(
                f"{path}, line {line}: this is not {known} text. Name its code page with {REMEDY}."
            ) from None
        _refuse_binary(path, data.decode("latin-1"))
        text = _guess(path, data, line)
    _refuse_binary(path, text)
    return re.sub("\r+\n?", "\n", text).replace("\x1a", "")


def _marked(data: bytes) -> str | None:
    return next((name for mark, name in MARKS if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:2000]
    if 4 * start.count(0) <= len(start):
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _refuse_binary(path: Path, text: str) -> None:
    if found := re.search("[\x00-\x08]", text):
        line = text.count("\n", 0, found.start()) + 1
        raise ValueError(
            f"{path} is not a text table, Parquet or Excel: it holds binary data, first {found[0]!r} on line "
            f"{line}."
        )


def _guess(path: Path, data: bytes, line: int) -> str:
    """``line`` is the first that is not UTF-8."""
    best, *rivals = readings(data)
    if best.encoding == "utf-8":
        raise ValueError(
            f"{path}, line {line}: a byte is not UTF-8, though the rest is. Correct it, or give {REMEDY}."
        )
    differing = (i for i, word in enumerate(best.words) if any(each.words[i] != word for each in rivals))
    at = next(differing, 0)
    others = "".join(f" In {each.encoding} it is {each.words[at]!r}." for each in rivals)
    warnings.warn(
        f"{path} is not UTF-8, and was read as {best.title}. If {best.words[at]!r} is wrong, "
        f"give {REMEDY}.{others}",
        stacklevel=4,
    )
    return data.decode(best.encoding)
