"""Genotypes among a formula's inputs. They are aligned before any term is computed from them."""

import numpy as np
import pandas as pd

from shrinkzoo.formulas import kinds
from shrinkzoo.models.provenance import UNKNOWN_ALLELE, variants_of


def note_alleles(inputs: dict[str, kinds.Kind], data: pd.DataFrame) -> None:
    """Add the counted allele and the other to each input that a reader gave as a variant."""
    for name, variant in variants_of(data).items():
        if name in inputs:
            inputs[name]["alleles"] = variant[:2]


def are_genotypes(inputs: dict[str, kinds.Kind], data: pd.DataFrame) -> bool:
    return any("alleles" in inputs.get(name, {}) for name in variants_of(data))


def aligned(inputs: dict[str, kinds.Kind], data: pd.DataFrame) -> pd.DataFrame:
    """``data`` counting the fitted alleles, and with the variants that its reader left out as constant."""
    changed = {}
    for name, variant in variants_of(data).items():
        if "alleles" not in inputs.get(name, {}):
            continue
        if name not in data and len(variant) > 2:
            changed[name] = np.full(len(data), float(variant[2]))
        fitted = inputs[name]["alleles"]
        if _agree(fitted, variant[:2]) or (name not in data and name not in changed):
            continue
        counts = changed[name] if name in changed else data[name].astype(float).to_numpy()
        if not _agree(fitted, variant[1::-1]) or (np.abs(counts - 1) > 1).any():
            raise ValueError(
                f"{name!r} has the alleles {'/'.join(variant[:2])}, and cannot be aligned with the fitted "
                f"{'/'.join(fitted)}. Give counts from 0 to 2, on the same strand and genome build."
            )
        changed[name] = 2 - counts
    if not changed:
        return data
    return pd.concat(
        [data.drop(columns=list(changed), errors="ignore"), pd.DataFrame(changed, data.index)], axis=1
    )


def _agree(fitted: list[str], new: list[str]) -> bool:
    return all(a.upper() == b.upper() or UNKNOWN_ALLELE in (a, b) for a, b in zip(fitted, new, strict=True))
