"""Genotypes among a formula's inputs. They are aligned before any term is computed from them."""

from itertools import compress

import numpy as np
import pandas as pd

from shrinkzoo.formulas import kinds
from shrinkzoo.models.columns.provenance import variants_of
from shrinkzoo.readers.cohorts import of_other_allele, swapped_variants


def note_alleles(inputs: dict[str, kinds.Kind], data: pd.DataFrame) -> None:
    """Add the counted allele and the other to each input that a reader gave as a variant."""
    for name, variant in variants_of(data).items():
        if name in inputs:
            inputs[name]["alleles"] = variant[:2]


def are_genotypes(inputs: dict[str, kinds.Kind], data: pd.DataFrame) -> bool:
    return any("alleles" in inputs.get(name, {}) for name in variants_of(data))


def aligned(inputs: dict[str, kinds.Kind], data: pd.DataFrame) -> pd.DataFrame:
    """``data`` counting the fitted alleles, and with the variants that its reader left out as constant."""
    fitted = {name: kind["alleles"] for name, kind in inputs.items() if "alleles" in kind}
    variants = variants_of(data)
    if not fitted:
        return data
    unvarying = [name for name in fitted if name not in data and len(variants.get(name, ())) > 2]
    changed = {name: np.full(len(data), float(variants[name][2])) for name in unvarying}
    present = [name for name in fitted if name in data or name in changed]
    for name in compress(present, swapped_variants(present, fitted, variants)):
        changed[name] = of_other_allele(changed[name] if name in changed else data[name].to_numpy(float))
    if not changed:
        return data
    rest = data.drop(columns=list(changed), errors="ignore")
    return pd.concat([rest, pd.DataFrame(changed, data.index)], axis=1)
