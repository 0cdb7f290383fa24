"""Which variants of a second cohort count the other allele from the one that a result was fitted to."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.columns.alleles import align
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.readers.variants import Alleles


def swapped_variants(names: Sequence[Any], fitted: Alleles, new: Alleles) -> Bools:
    """For each name, whether ``new`` counts the other allele. One that a side does not know stands.

    The strand is judged from all the variants that both sides have.
    """
    if fitted and not new:
        _warn(
            "The new rows do not say which alleles they count, so they were taken to be the model's. An "
            "array, join, merge or concat loses them: restore them with joined.attrs = genotypes.attrs."
        )
    elif not fitted and any(name in new for name in names):
        _warn("The model does not know its alleles, so those that the new rows count were taken to be them.")
    shared = pd.Index([name for name in fitted if name in new], dtype=object, tupleize_cols=False)
    alignment = align((fitted[name] for name in shared), (new[name] for name in shared))
    wanted = shared.isin(names)
    if len(unmatched := shared[wanted & (alignment.signs == 0)]):
        raise ValueError(
            f"The variants {listed(unmatched)} have other alleles than the model was fitted with: the first "
            f"has {'/'.join(new[unmatched[0]][:2])} for {'/'.join(fitted[unmatched[0]][:2])}. Check that "
            "both cohorts use one genome build and one coding, or fit again without those variants."
        )
    if alignment.restranded.any() and (wanted & (alignment.restranded | alignment.ambiguous)).any():
        _warn(
            f"The variants {listed(shared[alignment.restranded])} are on the other strand, and were aligned. "
            "An A/T or C/G variant cannot show that, and was taken to be on "
            f"{'the other' if alignment.is_mostly_restranded else 'the same'} strand, as most are."
        )
    swapped = set(shared[alignment.signs < 0])
    return np.array([name in swapped for name in names], dtype=bool)


def of_other_allele(counts: Floats) -> Floats:
    if (np.abs(counts - 1) > 1).any():
        raise ValueError(
            "The new rows count other alleles than the model does, but a variant no longer holds counts from "
            "0 to 2, so it cannot be aligned. Fit and predict on the counts as they were read."
        )
    return 2 - counts


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)
