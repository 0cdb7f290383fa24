"""Correlations between a study's variants, from the genotypes of a reference panel."""

import numpy as np
import pandas as pd

from shrinkzoo.models.columns.alleles import other_strand
from shrinkzoo.models.columns.provenance import UNKNOWN_ALLELE
from shrinkzoo.models.inputs.limits import refuse_beyond_memory, refuse_to_decompose
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.readers.fileset import Fileset
from shrinkzoo.readers.plink import NO_CALL, read_calls
from shrinkzoo.readers.variants import ALLELES, PLACE, place_names

PEOPLE_AT_ONCE = 2000
"""Enough for a matrix product to run at full speed, without a float64 copy of a biobank."""


def correlations(fileset: Fileset, people: int, variants: int, chosen: Ints) -> Floats:
    """A missing call takes its variant's mean, which keeps R definite. NaN if a variant never varies."""
    remedy = "Fit one region at a time, with --region (region= in Python)."
    refuse_to_decompose(
        len(chosen), f"There are {{}} variants to correlate in {fileset.file('.bed')}", remedy
    )
    refuse_beyond_memory(
        2 * people * len(chosen), f"The calls of {people:,} people at {len(chosen):,} variants", remedy
    )
    calls = read_calls(fileset, people, variants, chosen)
    called = calls != NO_CALL
    means = calls.sum(axis=0, where=called) / np.maximum(called.sum(axis=0), 1)
    products = np.zeros((len(chosen), len(chosen)))
    for first in range(0, people, PEOPLE_AT_ONCE):
        rows = slice(first, first + PEOPLE_AT_ONCE)
        centred = np.where(called[rows], calls[rows] - means, 0)
        products += centred.T @ centred
    lengths = np.sqrt(np.diag(products))
    lengths[lengths == 0] = np.nan
    products /= lengths
    products /= lengths[:, None]
    return products


def study_names(reference: pd.DataFrame, study: pd.DataFrame) -> pd.Series:
    """For each of the reference's variants, the study's name for it, or NaN.

    They are matched by name, then by the study's ``variant_id``, then by place and alleles on either
    strand, and last by place alone where the study does not give both alleles.
    """
    names = pd.Series(study.index, study.index, dtype=object)
    found = pd.Series(names.set_axis(study.index.map(str)).reindex(reference.index), dtype=object)
    if "variant_id" in study:
        _match_rest(found, pd.Series(reference.index, reference.index), names, study["variant_id"])
    if "position" in reference and "position" in study and not names.isin(found).all():
        ours = study[~names.isin(found) & (study["position"] > 0)]
        theirs = reference[reference["position"].isin(ours["position"])]
        ours, theirs = (
            each.reindex(columns=PLACE + ALLELES, fill_value=UNKNOWN_ALLELE) for each in (ours, theirs)
        )
        _match_rest(found, place_names(theirs), names, place_names(ours))
        restranded = ours.assign(**{role: ours[role].map(other_strand) for role in ALLELES})
        _match_rest(found, place_names(theirs), names, place_names(restranded))
        ours = ours[(ours[ALLELES] == UNKNOWN_ALLELE).any(axis=1)]
        unknown = dict.fromkeys(ALLELES, UNKNOWN_ALLELE)
        _match_rest(found, place_names(theirs.assign(**unknown)), names, place_names(ours.assign(**unknown)))
    return found


def _match_rest(found: pd.Series, their_keys: pd.Series, names: pd.Series, our_keys: pd.Series) -> None:
    """Fill in ``found`` wherever a key belongs to just one unmatched variant on each side."""
    ours = our_keys[~our_keys.index.isin(found)].dropna().drop_duplicates(keep=False)
    theirs = their_keys[found[their_keys.index].isna()].drop_duplicates(keep=False)
    by_key = names[ours.index].set_axis(ours)
    found[theirs.index] = by_key.reindex(theirs).to_numpy()
