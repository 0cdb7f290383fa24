"""Which variants of a second cohort count the other allele from the one that a result was fitted to."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.data.inputs import listed
from shrinkzoo.models.data.provenance import UNKNOWN_ALLELE
from shrinkzoo.readers.variants import Alleles, other_strand
from shrinkzoo.results.view import View


def fitted_alleles(view: View) -> Alleles:
    """By feature, the counted allele and the other. Empty if the result does not know them."""
    if view.record.alleles is None:
        return {}
    names = view.record.alleles
    codes = zip(
        view.features, view.by_feature["counted_allele"], view.by_feature["other_allele"], strict=True
    )
    return {feature: (names[int(counted)], names[int(other)]) for feature, counted, other in codes}


def swapped_variants(names: Sequence[Any], fitted: Alleles, new: Alleles) -> Bools:
    """For each name, whether ``new`` counts the other allele. One that a side does not know stands."""
    if fitted and not new:
        _warn(
            "The new rows do not say which alleles they count, so they were taken to be the model's. An "
            "array, join, merge or concat loses them: restore them with joined.attrs = genotypes.attrs."
        )
    elif not fitted and any(name in new for name in names):
        _warn("The model does not know its alleles, so those that the new rows count were taken to be them.")
    swapped = np.zeros(len(names), dtype=bool)
    restranded: list[Any] = []
    unmatched: list[Any] = []
    for j, name in enumerate(names):
        if name not in fitted or name not in new:
            continue
        ours, theirs = ([allele.upper() for allele in cohort[name][:2]] for cohort in (fitted, new))
        verdict = _is_swapped(ours, theirs)
        if verdict is None:
            verdict = _is_swapped(ours, list(map(other_strand, theirs)))
            (unmatched if verdict is None else restranded).append(name)
        swapped[j] = bool(verdict)
    if unmatched:
        raise ValueError(
            f"The variants {listed(unmatched)} have other alleles than the model was fitted with: the first "
            f"has {'/'.join(new[unmatched[0]][:2])} for {'/'.join(fitted[unmatched[0]][:2])}. Check that "
            "both cohorts use one genome build and one coding, or fit again without those variants."
        )
    if restranded:
        _warn(
            f"The variants {listed(restranded)} are on the other strand, and were aligned. An A/T or C/G "
            "variant cannot show that, and was taken to be on the same strand."
        )
    return swapped


def of_other_allele(counts: Floats) -> Floats:
    if (np.abs(counts - 1) > 1).any():
        raise ValueError(
            "The new rows count other alleles than the model does, but a variant no longer holds counts from "
            "0 to 2, so it cannot be aligned. Fit and predict on the counts as they were read."
        )
    return 2 - counts


def _is_swapped(fitted: list[str], new: list[str]) -> bool | None:
    """None if the alleles match in neither order."""
    for verdict, order in (False, new), (True, new[::-1]):
        if all(a == b or UNKNOWN_ALLELE in (a, b) for a, b in zip(fitted, order, strict=True)):
            return verdict
    return None


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)
