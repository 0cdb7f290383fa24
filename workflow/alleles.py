"""Which variants of a second cohort count the other allele from the one that a result was fitted to."""

import json
import warnings

import numpy as np

from shrinkzoo.estimates import Estimates
from shrinkzoo.models.arrays import Bools
from shrinkzoo.models.inputs import listed
from shrinkzoo.models.provenance import UNKNOWN_ALLELE

COMPLEMENT = str.maketrans("ACGT", "TGCA")
Pair = tuple[str, str]


def swapped_variants(view: Estimates, variants: dict[str, list]) -> Bools:
    """By feature. A variant whose alleles either side does not know is taken as it stands."""
    swapped = np.zeros(len(view.features), dtype=bool)
    if not variants or "alleles" not in view.about:
        return swapped
    alleles = np.array(json.loads(view.about["alleles"].upper()), dtype=object)
    counted, other = (alleles[view.by_feature[key].astype(int)] for key in ("counted_allele", "other_allele"))
    restranded: list[str] = []
    unmatched: list[str] = []
    for j in view.beta.used:
        name, fitted = view.features[j], (counted[j], other[j])
        if name not in variants:
            continue
        new = (variants[name][0].upper(), variants[name][1].upper())
        verdict = _is_swapped(fitted, new)
        if verdict is None:
            verdict = _is_swapped(fitted, (_other_strand(new[0]), _other_strand(new[1])))
            (unmatched if verdict is None else restranded).append(name)
        swapped[j] = bool(verdict)
    if unmatched:
        j = view.features.get_loc(unmatched[0])
        raise ValueError(
            f"The variants {listed(unmatched)} have other alleles than the model was fitted with: the first "
            f"has {'/'.join(variants[unmatched[0]][:2])} for {counted[j]}/{other[j]}. Check that both "
            "cohorts use one genome build and one coding, or fit again without those variants."
        )
    if restranded:
        warnings.warn(
            f"The variants {listed(restranded)} are on the other strand, and were aligned. An A/T or C/G "
            "variant cannot show that, and was taken to be on the same strand.",
            stacklevel=5,
        )
    return swapped


def _is_swapped(fitted: Pair, new: Pair) -> bool | None:
    """None if the alleles match in neither order."""
    for verdict, order in (False, new), (True, new[::-1]):
        if all(a == b or UNKNOWN_ALLELE in (a, b) for a, b in zip(fitted, order, strict=True)):
            return verdict
    return None


def _other_strand(allele: str) -> str:
    return allele.translate(COMPLEMENT)[::-1]
