"""Which code page a file is in.

charset-normalizer is made for prose. A table may have three words that are not ASCII, and then it finds many
pages equally clean. So each reading is charged for the library's measure of mess, and for how surprising its
characters are, by the library's lists of each language's commonest. Costs are rough negative log
probabilities.
"""

import math
import re
import unicodedata
from dataclasses import dataclass

from charset_normalizer import from_bytes
from charset_normalizer.constant import FREQUENCIES

MOST_WORDS = 300
"""Enough to decide, and quick on a file of any size."""
CLOSE = 3.0
"""A reading that costs less than this more than the best is mentioned: it is over a twentieth as likely."""
MOST_RIVALS = 3
MESS = 10.0
MOST_MESS = 0.2
"""The library rejects a reading at this share of mess. One odd sign can do that, so here it costs just 2."""
ASCII = 3.0
"""The cost of one of 26 letters."""
UNCOMMON = 5.5
"""Of one of SIGNS, or a letter that is common only in another of the page's languages."""
RARE = 7.0
"""Of any other letter."""
STRAY = 13.0
"""Of a character that has no place in a name."""
UNITS = "°µ€£"
"""As common in a heading as any letter."""
JOINERS = "–—\u2019·\u00d7±\u00a0"
SIGNS = UNITS + JOINERS + "²³¥\u2018“”„«»№§©®™½‰…¿¡ºª"
FREQUENT = 6.0
"""Of an East Asian character that is among the hundred commonest."""
EVERYDAY = 8.3
"""Of one of the few thousand in daily use."""
HANGUL = 7.9
"""Of a Korean syllable in daily use. There are 2350, where Chinese has 3755 characters."""
CAPITAL = 1.5
"""Added where capitals begin."""
TWO_ACCENTS = 2.0
"""Added for two different accented letters in a row. Other alphabets, read as Latin, are nothing else."""
ODD_PAIR = 5.0
"""Added for neighbours that are seldom seen together."""


@dataclass(frozen=True)
class Page:
    encoding: str
    title: str
    rarity: float
    """The cost of choosing it at all, so that a close call goes to the commoner page."""
    languages: str
    everyday: tuple[bytes, bytes] | None = None
    """In an East Asian page, the range of codes that its standard gives to the characters in daily use."""


PAGES = [
    Page("cp1252", "Windows-1252", -2, "French German Spanish Portuguese Italian Swedish Danish"),
    Page("cp1251", "Windows-1251", 3, "Russian Ukrainian Bulgarian Serbian"),
    Page("gb18030", "GBK", 3, "Chinese", (b"\xb0\xa1", b"\xd7\xf9")),
    Page("cp932", "Shift-JIS", 3, "Japanese", (b"\x88\x9f", b"\x98\x72")),
    Page("cp949", "CP949", 3, "Korean", (b"\xb0\xa1", b"\xc8\xfe")),
    Page("cp950", "Big5", 5, "Chinese", (b"\xa4\x40", b"\xc6\x7e")),
    Page("cp1250", "Windows-1250", 4, "Polish Czech Hungarian Slovak Croatian Romanian"),
    Page("cp1254", "Windows-1254", 4, "Turkish"),
    Page("cp1253", "Windows-1253", 6, "Greek"),
    Page("cp1255", "Windows-1255", 6, "Hebrew"),
    Page("cp1256", "Windows-1256", 6, "Arabic Farsi"),
    Page("cp874", "Windows-874", 6, "Thai"),
    Page("cp1257", "Windows-1257", 7, "Lithuanian Estonian"),
    Page("euc_jp", "EUC-JP", 7, "Japanese", (b"\xb0\xa1", b"\xcf\xd3")),
    Page("koi8_r", "KOI8-R", 7, "Russian"),
    Page("cp866", "CP866", 7, "Russian"),
    Page("mac_roman", "Mac Roman", 7, "French German Spanish Portuguese Swedish"),
    Page("cp850", "CP850", 8, "French German Spanish Portuguese Swedish"),
]


@dataclass(frozen=True)
class Reading:
    encoding: str
    title: str
    cost: float
    words: list[str]


def readings(data: bytes) -> list[Reading]:
    """The likeliest reading of bytes that are not valid UTF-8, and then any close rivals.

    The likeliest may be UTF-8 with a damaged byte.
    """
    # No page uses a byte below 0x30 as part of a longer character.
    lines = (line for line in data.splitlines() if not line.isascii())
    words = dict.fromkeys(w for line in lines for w in re.split(rb"[\x00-\x2f;]", line) if not w.isascii())
    sample = b" ".join(list(words)[:MOST_WORDS])
    found = [_as_damaged_utf8(sample)]
    for page in PAGES:
        try:
            b" ".join(words).decode(page.encoding)
        except UnicodeError:
            continue
        text = sample.decode(page.encoding)
        surprise = min(_surprise(text, page, language) for language in page.languages.split())
        match = from_bytes(sample, cp_isolation=[page.encoding], threshold=MOST_MESS).best()
        mess = MOST_MESS if match is None else match.chaos
        cost = page.rarity + surprise + MESS * mess
        found.append(Reading(page.encoding, page.title, cost, text.split(" ")))
    best, *others = sorted(found, key=lambda reading: reading.cost)
    rivals = [each for each in others if each.cost < best.cost + CLOSE and each.words != best.words]
    return [best, *[each for each in rivals if each.encoding != "utf-8"][:MOST_RIVALS]]


def _as_damaged_utf8(sample: bytes) -> Reading:
    text = sample.decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    intact = sum(not character.isascii() for character in text) - damaged
    cost = ASCII * len(sample) + STRAY * damaged if intact >= damaged else math.inf
    return Reading("utf-8", "UTF-8", cost, text.split(" "))


def _surprise(text: str, page: Page, language: str) -> float:
    common = FREQUENCIES[language]
    alone = _in_alphabet if page.everyday is None else _in_east_asia
    total = sum(ASCII if each.isascii() else alone(each, page, common) for each in text)
    splitting = [sign for sign in re.findall(r"(?<=[a-z])(.)(?=[a-z])", text) if sign in SIGNS]
    total += ODD_PAIR * sum(sign not in JOINERS for sign in splitting)
    return total + sum(map(_after, " " + text, text))


def _in_alphabet(character: str, page: Page, common: list[str]) -> float:
    if character.lower() in common:
        return math.log(2.4 * (common.index(character.lower()) + 3))  # Zipf's law, summing to 1 over 26.
    if character in UNITS:
        return ASCII
    if character in SIGNS or any(character.lower() in FREQUENCIES[each] for each in page.languages.split()):
        return UNCOMMON
    return RARE if unicodedata.category(character) in ("Ll", "Lu", "Lo", "Mn") else STRAY


def _in_east_asia(character: str, page: Page, common: list[str]) -> float:
    assert page.everyday is not None
    script = _script(character)
    if character in common or ("Japanese" in page.languages and script in ("HIRAGANA", "KATAKANA")):
        return FREQUENT
    if script == "HALFWIDTH":  # One byte, where the others take two.
        return UNCOMMON
    code = character.encode(page.encoding, "replace")
    first, last = page.everyday
    extension = first[0] > 0xAF and code[-1] < 0xA1  # GBK and CP949 put rare characters between the rows.
    if script in ("FULLWIDTH", "IDEOGRAPHIC") or (first <= code <= last and not extension):
        return HANGUL if script == "HANGUL" else EVERYDAY
    return STRAY


def _script(character: str) -> str:
    return re.split("[ -]", unicodedata.name(character, ""))[0]


def _after(before: str, character: str) -> float:
    """What is added for a character's neighbour on the left."""
    if before.isascii() and character.isascii():
        return 0
    cost = 0.0
    if character.isupper() and not before.isupper():
        cost += CAPITAL + ODD_PAIR * before.islower()
    scripts = {_script(before), _script(character)}
    if before.isascii() or character.isascii():
        foreign = before.isalpha() and character.isalpha() and not scripts <= {"LATIN", "MICRO"}
        return cost + ODD_PAIR * foreign
    if before in SIGNS or character in SIGNS:
        return cost + ODD_PAIR
    return cost + TWO_ACCENTS * ("LATIN" in scripts and before != character)
