"""Where a DataFrame's columns came from, so that a result can prepare new rows in the same way.

It travels as JSON text in ``X.attrs``, which pandas keeps through slicing and can write to Parquet.
"""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.numerics.arrays import Ints

FORMULA = "shrinkzoo_formula"
"""What ``Formula`` needs to turn raw rows into these columns."""
VARIANTS = "shrinkzoo_variants"
"""By variant's name: the counted allele, the other, and the count if it never varies and so has no column."""
UNKNOWN_ALLELE = "0"
"""As PLINK writes it."""


def variants_of(X: Any) -> dict[str, list[Any]]:
    return json.loads(getattr(X, "attrs", {}).get(VARIANTS, "{}"))


@dataclass(frozen=True, eq=False)
class Provenance:
    formula: str | None
    alleles: list[str] | None
    by_feature: dict[str, Ints]
    """Each feature's two alleles, as places in ``alleles``."""
    covariate_alleles: dict[str, list[str]] | None

    @classmethod
    def of(cls, X: Any, features: pd.Index, covariates: Any, covariate_names: pd.Index) -> "Provenance":
        formula = getattr(X, "attrs", {}).get(FORMULA)
        variants = variants_of(covariates)
        of_covariates = {name: variants[name][:2] for name in covariate_names if name in variants} or None
        variants = variants_of(X)
        if not any(name in variants for name in features):
            return cls(formula, None, {}, of_covariates)
        pairs = [variants.get(name, [UNKNOWN_ALLELE] * 2)[:2] for name in features]
        return replace(cls.of_alleles(pairs), formula=formula, covariate_alleles=of_covariates)

    @classmethod
    def of_alleles(cls, pairs: Any) -> "Provenance":
        """From each feature's counted allele and its other, or None."""
        if pairs is None:
            return cls(None, None, {}, None)
        codes, alleles = pd.factorize(np.array(pairs, dtype=object).ravel())
        return cls(None, alleles.tolist(), {"counted_allele": codes[::2], "other_allele": codes[1::2]}, None)
