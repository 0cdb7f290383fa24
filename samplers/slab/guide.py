"""Informed proposals for the spike-and-slab sampler, from what its chains have seen."""

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.design import Design
from shrinkzoo.samplers.kernels.graphs import Sparse
from shrinkzoo.samplers.slab.loci import Loci
from shrinkzoo.samplers.slab.sites import Visits

EAGERNESS = 1.0
"""Visits to a feature for each time that it is expected in the model."""
BLIND_SHARE = 0.2
"""Besides those, this share of visits goes to all features alike."""
TIER_RATIO = 1.5
"""Between the promise of one tier of features and the next."""
MOST_LOCI = 12
LEAST_LEAD = 0.1
"""A locus forms about a feature that is included at least this often."""
LEAST_LINK = 0.3
"""The least absolute correlation of a locus's members with its lead."""
SAME_LOCUS = 0.7
"""A feature so correlated with one lead is not taken for another."""
REACH = 500
"""Members are sought so many columns either side of the lead."""
CANDIDATES = 7.0
"""A move expects so many candidates for their correlation, and as many for how often they are included."""


def visits_for(promise: Floats) -> Visits:
    """``promise`` is each feature's probability of inclusion over exp(a), or zero if that is not known."""
    wanted = promise + BLIND_SHARE * promise.mean() if promise.any() else np.ones(len(promise))
    level = np.minimum(np.log(wanted / wanted.min()) / np.log(TIER_RATIO), 127).astype(np.int8)
    _, tier_of, sizes = np.unique(level, return_inverse=True, return_counts=True)
    tiers = Sparse(np.r_[0, np.cumsum(sizes)], np.argsort(level, kind="stable"))
    return Visits(EAGERNESS * np.bincount(tier_of, wanted) / sizes, tiers, tier_of.astype(np.int8))


def loci_for(design: Design, chance: Floats, strength: Floats) -> Loci:
    """About the features that are often included, and have the greatest ``strength``."""
    common = np.flatnonzero(chance >= LEAST_LEAD)
    leads = common[np.argsort(-strength[common], kind="stable")].tolist()
    parts = [(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))]
    for _ in range(MOST_LOCI):
        if not leads:
            break
        lead = leads[0]
        near = slice(max(lead - REACH, 0), min(lead + REACH + 1, design.p))
        link = np.abs(design.columns[near] @ design.columns[lead])
        link = np.minimum(link / np.sqrt(design.norms[near] * design.norms[lead]), 1.0)
        members = near.start + np.flatnonzero(link >= LEAST_LINK)
        link = link[link >= LEAST_LINK]
        taken = set(members[link >= SAME_LOCUS].tolist())
        leads = [other for other in leads if other not in taken]
        if len(members) > 2:
            seen = chance[members] * link
            if_out = np.minimum(CANDIDATES * (link / link.sum() + seen / seen.sum()), 1.0)
            parts.append((members, if_out, np.maximum(np.sqrt(link), if_out)))
    start = np.cumsum([len(part[0]) for part in parts])
    members, if_out, if_in = map(np.concatenate, zip(*parts, strict=True))
    return Loci(Sparse(start, members), if_out, if_in)
