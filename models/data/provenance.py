"""Where a DataFrame's columns came from, so that a result can prepare new rows in the same way.

It travels as JSON text in ``X.attrs``, which pandas keeps through slicing and can write to Parquet.
"""

import json
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.arrays import Ints

FORMULA = "shrinkzoo_formula"
"""What ``Formula`` needs to turn raw rows into these columns."""
VARIANTS = "shrinkzoo_variants"
"""By variant's name: the counted allele, the other, and the count if it never varies and so has no column."""
UNKNOWN_ALLELE = "0"
"""As PLINK writes it."""


def variants_of(X: Any) -> dict[str, list[Any]]:
    return json.loads(getattr(X, "attrs", {}).get(VARIANTS, "{}"))


def provenance(X: Any, features: pd.Index) -> tuple[dict[str, str], dict[str, Ints]]:
    """Facts about the whole of X, and numbers by feature. An allele is its place in the fact ``alleles``."""
    attrs, variants = getattr(X, "attrs", {}), variants_of(X)
    facts = {"formula": attrs[FORMULA]} if FORMULA in attrs else {}
    if not any(name in variants for name in features):
        return facts, {}
    pairs = [variants.get(name, [UNKNOWN_ALLELE] * 2)[:2] for name in features]
    codes, alleles = pd.factorize(np.array(pairs, dtype=object).ravel())
    by_feature = {"counted_allele": codes[::2], "other_allele": codes[1::2]}
    return facts | {"alleles": json.dumps(alleles.tolist())}, by_feature


def covariate_provenance(covariates: Any, names: pd.Index) -> dict[str, str]:
    """The alleles of any covariates that are variants."""
    variants = variants_of(covariates)
    alleles = {name: variants[name][:2] for name in names if name in variants}
    return {"covariate_alleles": json.dumps(alleles)} if alleles else {}
