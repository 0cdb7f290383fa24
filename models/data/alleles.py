"""Compare the two alleles that two sources give for one variant."""

from collections.abc import Sequence
from typing import NamedTuple

from shrinkzoo.models.data.provenance import UNKNOWN_ALLELE

COMPLEMENT = str.maketrans("ACGT", "TGCA")


class Alignment(NamedTuple):
    swapped: bool
    """Whether each source counts the allele that the other does not."""
    restranded: bool


def other_strand(allele: str) -> str:
    return allele.translate(COMPLEMENT)[::-1]


def is_palindromic(pair: Sequence[str]) -> bool:
    """Whether the other strand has the same two alleles, as for A/T and C/G."""
    return other_strand(pair[0].upper()) == pair[1].upper()


def align(ours: Sequence[str], theirs: Sequence[str]) -> Alignment | None:
    """None if the alleles match in neither order on neither strand. The same strand is tried first."""
    ours = [allele.upper() for allele in ours]
    theirs = [allele.upper() for allele in theirs]
    for restranded, pair in (False, theirs), (True, list(map(other_strand, theirs))):
        for swapped, order in (False, pair), (True, pair[::-1]):
            if all(a == b or UNKNOWN_ALLELE in (a, b) for a, b in zip(ours, order, strict=True)):
                return Alignment(swapped, restranded)
    return None
