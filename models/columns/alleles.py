"""Compare the two alleles that two sources give for one variant."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from shrinkzoo.models.columns.provenance import UNKNOWN_ALLELE
from shrinkzoo.models.numerics.arrays import Bools, Floats

COMPLEMENT = str.maketrans("ACGT", "TGCA")


class Alignment(NamedTuple):
    """By variant."""

    signs: Floats
    """-1 where each source counts the allele that the other does not, and 0 where their alleles differ."""
    restranded: Bools
    """Which match only if one source read the other strand."""
    same_strand: Bools
    """Which match only if they read the same."""
    ambiguous: Bools
    """Which match either way, with opposite signs, as A/T and C/G do. They follow most of those others."""

    @property
    def is_mostly_restranded(self) -> bool:
        return bool(self.restranded.sum() > self.same_strand.sum())

    @property
    def mixes_strands(self) -> bool:
        return bool(self.restranded.any() and self.same_strand.any())


def other_strand(allele: str) -> str:
    return allele.translate(COMPLEMENT)[::-1]


def align(ours: Iterable[Sequence[str]], theirs: Iterable[Sequence[str]]) -> Alignment:
    """From each variant's counted allele and its other, in two sources. An unknown allele matches any."""
    on_both = cache(_signs_on_both_strands)
    found = [on_both(*one[:2], *another[:2]) for one, another in zip(ours, theirs, strict=True)]
    same, other = np.reshape(found, (-1, 2)).T
    signs = np.where(same == 0, other, same)
    alignment = Alignment(signs, (same == 0) & (other != 0), (same != 0) & (other == 0), same * other < 0)
    if alignment.is_mostly_restranded:
        signs[alignment.ambiguous] *= -1
    return alignment


def _signs_on_both_strands(*alleles: str) -> tuple[float, float]:
    capitals = [allele.upper() for allele in alleles]
    ours, theirs = capitals[:2], capitals[2:]
    return _sign(ours, theirs), _sign(ours, [other_strand(allele) for allele in theirs])


def _sign(ours: list[str], theirs: list[str]) -> float:
    orders = [(1.0, theirs), (-1.0, theirs[::-1])]
    is_swapped = any(a == b != UNKNOWN_ALLELE for a, b in zip(ours, theirs[::-1], strict=True))
    for sign, order in orders[::-1] if is_swapped and UNKNOWN_ALLELE in ours else orders:
        if all(a == b or UNKNOWN_ALLELE in (a, b) for a, b in zip(ours, order, strict=True)):
            return sign
    return 0.0
