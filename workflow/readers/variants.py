"""Names for variants, which must come out the same in every cohort."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.columns.alleles import other_strand
from shrinkzoo.models.columns.provenance import UNKNOWN_ALLELE, VARIANTS, variants_of
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Ints
from shrinkzoo.readers.text import note

Alleles = Mapping[Any, Sequence[Any]]
"""By variant's name, a sequence that begins with its two alleles."""

PLACE = ["chromosome", "position"]
ALLELES = ["counted_allele", "other_allele"]
UNNAMED = "."
CHROMOSOME_NUMBERS = {"X": "23", "Y": "24", "XY": "25", "PAR1": "25", "PAR2": "25", "M": "26", "MT": "26"}
"""PLINK takes either spelling, and its versions differ in which they write."""
SPELLED_OUT = re.compile(r"(?:(?P<name>.+):)?(?P<place>[^:]+:\d+):[^:]+:[^:]+")


def plain_chromosome(code: str) -> str:
    """One spelling for ``chr1``, ``Chr01``, ``1.0`` and ``1``."""
    return re.sub("^(CHR)?0*(?=.)", "", code.upper().removesuffix(".0"))


def chromosome_number(code: str) -> str:
    """The same for ``chrX`` and ``23``."""
    plain = plain_chromosome(code)
    return CHROMOSOME_NUMBERS.get(plain, plain)


def in_one_spelling(chromosomes: pd.Series) -> pd.Series:
    """Each chromosome as it is first spelt."""
    plain = {code: plain_chromosome(code) for code in chromosomes.unique()}
    return chromosomes.groupby(chromosomes.map(plain)).transform("first")


def map_order(genome: pd.DataFrame) -> Ints:
    """The rows by position within each chromosome. Chromosomes, and rows at one place, keep their order."""
    return np.lexsort([genome["position"], pd.factorize(genome["chromosome"])[0]])


def variant_names(genome: pd.DataFrame, source: Any) -> pd.Index:
    """The map's own names, but for variants that have none or share one.

    An unnamed variant becomes ``1:500:A:G``, as by PLINK's ``--set-missing-var-ids @:#:$1:$2``, which sorts
    the alleles. A repeated name gets the same after it: ``rs7:1:500:A:G``.
    """
    names = genome.index.to_numpy(dtype=object, copy=True)
    unclear = genome.index.duplicated(keep=False) | (names == UNNAMED)
    if not unclear.any():
        return genome.index
    names[unclear] = [_spelled_out(variant) for variant in genome[unclear].itertuples()]
    note(
        f"{unclear.sum()} variants in {source} have no name or share one, so they were named by place and "
        f"alleles: {listed(names[unclear], 3)}."
    )
    copy = pd.Series(names).groupby(names).cumcount().to_numpy()
    if copy.any():
        names[copy > 0] = [f"{name}#{k + 1}" for name, k in zip(names[copy > 0], copy[copy > 0], strict=True)]
        note(
            f"Only their order in {source} tells {listed(names[copy > 0], 3)} from earlier variants. "
            "Give them names of their own, if another cohort may order them differently."
        )
    return pd.Index(names)


def place_names(genome: pd.DataFrame) -> pd.Series:
    """Each variant's name if it had none."""
    unnamed = genome.set_axis([UNNAMED] * len(genome))
    return pd.Series([_spelled_out(variant) for variant in unnamed.itertuples()], genome.index, object)


def _spelled_out(variant: Any) -> str:
    name = [] if variant.Index == UNNAMED else [variant.Index]
    place = [chromosome_number(variant.chromosome), str(variant.position)]
    return ":".join([*name, *place, *sorted([variant.counted_allele, variant.other_allele])])


def with_fitted_names(X: Any, fitted: Alleles) -> Any:
    """A second cohort's genotypes, with ``other_names`` changed to the fitted ones."""
    variants = variants_of(X)
    renaming = {other: name for name, other in other_names(fitted, variants).items()}
    if not renaming:
        return X
    X = X.rename(columns=renaming)
    X.attrs[VARIANTS] = json.dumps({renaming.get(name, name): entry for name, entry in variants.items()})
    return X


def other_names(fitted: Alleles, new: Alleles) -> dict[Any, Any]:
    """For the fitted variants that a new cohort lacks by name, the names that it has them under.

    A spelled-out name changes where the cohort read the other strand, never saw one allele, or has just one
    of the variants that shared a name. A variant is left out unless there is a single best candidate.
    """
    absent = [name for name in fitted if name not in new]
    if not absent:
        return {}
    by_stem = defaultdict(list)
    for name in new:
        if name not in fitted:
            by_stem[_stem(name)].append(name)
    found = {}
    for name in absent:
        alleles = set(fitted[name][:2]) - {UNKNOWN_ALLELE}
        flipped = {other_strand(allele) for allele in alleles}
        nearby = [other for other in by_stem[_stem(name)] if not _elsewhere(name, other)]
        seen = {other: set(new[other][:2]) - {UNKNOWN_ALLELE} for other in nearby}
        candidates = (
            [other for other in nearby if seen[other] == alleles]
            or [other for other in nearby if seen[other] <= alleles]
            or [other for other in nearby if seen[other] <= flipped]
        )
        if len(candidates) == 1:
            found[name] = candidates[0]
    claims = Counter(found.values())
    return {name: other for name, other in found.items() if claims[other] == 1}


def _stem(name: Any) -> Any:
    parts = SPELLED_OUT.fullmatch(str(name))
    return name if parts is None else parts["name"] or parts["place"]


def _elsewhere(name: Any, other: Any) -> bool:
    places = {parts["place"] for each in (name, other) if (parts := SPELLED_OUT.fullmatch(str(each)))}
    return len(places) > 1
