"""Names as plain text in any script, with a font that can draw them."""

import logging
from collections.abc import Iterable
from functools import cache
from typing import Any

LONGEST = 32
"""Characters. A longer name loses its middle, since related names tend to differ at one end."""
REGULAR_WEIGHT = 400


def texts(labels: Iterable[Any]) -> list[str]:
    """Each on one short line. A character that no installed font has is written as its Unicode escape."""
    return [_shortened([_drawable(character) for character in _one_line(label)]) for label in labels]


def can_draw(label: Any) -> bool:
    return all(_drawable(character) == character for character in _one_line(label))


def font(lines: Iterable[str]) -> dict[str, Any]:
    """Matplotlib's text properties for those ``texts``: the user's font, then others for what it lacks."""
    own = _own_families()
    needed = {_family_with(character, own) for character in set("".join(lines))}
    others = sorted(family for family in needed if family is not None and family not in own)
    return {"fontfamily": [*own, *others], "parse_math": False}


def _one_line(label: Any) -> str:
    return " ".join(str(label).split())


def _shortened(pieces: list[str]) -> str:
    if sum(map(len, pieces)) <= LONGEST:
        return "".join(pieces)
    pieces = pieces[:LONGEST] + pieces[LONGEST:][-LONGEST:]
    while sum(map(len, pieces)) >= LONGEST:
        del pieces[len(pieces) // 2]
    middle = (len(pieces) + 1) // 2
    return "".join([*pieces[:middle], "…", *pieces[middle:]])


def _drawable(character: str) -> str:
    if character.isprintable() and _family_with(character, _own_families()):
        return character
    return character.encode("unicode_escape").decode("ascii")


def _own_families() -> tuple[str, ...]:
    from matplotlib import rcParams

    return tuple(rcParams["font.family"])


@cache
def _family_with(character: str, own: tuple[str, ...]) -> str | None:
    """The first family that has the character: of the user's own, or else of those installed."""
    if character.isascii():
        return own[0]
    from matplotlib.font_manager import FontProperties, findfont

    for family in own:
        if ord(character) in _code_points(findfont(FontProperties(family=[family]))):
            return family
    for family, path in _installed().items():
        if ord(character) in _code_points(path):
            _accept_any_weight(family)
            return family
    return None


@cache
def _installed() -> dict[str, str]:
    """The file of each family's most regular upright font. Last Resort has only placeholders."""
    from matplotlib.font_manager import fontManager, weight_dict

    ranked = sorted(
        (abs(int(weight_dict.get(str(each.weight), each.weight)) - REGULAR_WEIGHT), each.name, each.fname)
        for each in fontManager.ttflist
        if each.style == "normal" and "lastresort" not in each.name.lower().replace(" ", "")
    )
    files: dict[str, str] = {}
    for _, family, path in ranked:
        files.setdefault(family, path)
    return files


@cache
def _code_points(path: str) -> frozenset[int]:
    from matplotlib.font_manager import get_font

    try:
        return frozenset(get_font(path).get_charmap())
    except (OSError, RuntimeError):  # Removed since Matplotlib listed it, or not readable.
        return frozenset()


@cache
def _accept_any_weight(family: str) -> None:
    """Many CJK fonts have one weight. The user did not choose this font, so need not be told of that."""

    def worth_logging(record: logging.LogRecord) -> bool:
        return not ("font weight" in record.getMessage() and family in record.getMessage())

    logging.getLogger("matplotlib.font_manager").addFilter(worth_logging)
