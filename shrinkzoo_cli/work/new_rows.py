"""From new data to ``predict``'s arguments."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.formulas import inputs_of
from shrinkzoo.models.columns.provenance import VARIANTS, variants_of
from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers.text import note
from shrinkzoo.readers.variants import with_fitted_names
from shrinkzoo.results.new_rows import fitted_alleles
from shrinkzoo.results.view import View, view_of
from shrinkzoo_cli.work.factors import Levels, coded, indicators
from shrinkzoo_cli.work.problem import CODING
from shrinkzoo_cli.work.relatives import new_kinship
from shrinkzoo_cli.work.sources import Rows, Source, first_place, note_filled, refuse_gaps


def new_rows(
    result: Any, source: Source, fill_absent: bool, kinship: Path | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The columns that a result needs, coded as its own data's were, and ``predict``'s other arguments."""
    view = view_of(result)
    path = source.data
    coding = json.loads((result.attrs if view.fit is None else view.record.notes).get(CODING, "{}"))
    levels = coding.get("levels", {})
    others = {key: coding[key] for key in ("offset", "trials") if key in coding}
    text_columns = {column: name for name in levels for column in indicators(name, levels)}

    def origins(columns: Any) -> list[str]:
        return list(dict.fromkeys(text_columns.get(name, str(name)) for name in columns))

    raw = inputs_of(view.record.formula) if view.record.formula is not None else []
    fitted = [*view.features, *view.covariates]
    keep = {*origins(fitted), *others.values(), *raw}
    has_matrix = view.record.background == "matrix"
    if kinship is not None and not has_matrix:
        raise ValueError("--kinship has no use here: this result was not fitted with a relationship matrix.")
    rows = source.read(keep=keep, text=levels)
    arguments: dict[str, Any] = (
        {"background": new_kinship(kinship, source, rows, coding)} if has_matrix else {}
    )
    if raw and not all(name in rows.table for name in fitted):
        return _raw_rows(rows), arguments
    wanted = fitted if rows.genotypes is None else list(view.covariates)
    needed = origins([*wanted, *others.values()])
    if absent := [name for name in needed if name not in rows.table]:
        remedy = "" if rows.genotypes is None else " Give them with --covar."
        raise ValueError(
            f"{path} lacks the columns {listed(absent)}, which the model was fitted with.{remedy}"
        )
    table = rows.table[needed].fillna(coding.get("fill", {}))
    with_means = [
        *(view.features if "fill" in view.by_feature else []),
        *(view.covariates if view.record.covariate_fill is not None else []),
    ]
    refuse_gaps(table, path, "Fill it in, or fit with --missing mean", allowed=origins(with_means))
    _refuse_unknown_values(table, levels, path)

    columns = coded(table, levels)[[str(name) for name in wanted]].set_axis(wanted, axis=1)
    arguments |= {key: table[name] for key, name in others.items()}
    if rows.genotypes is None:
        note_filled([table], "the fitted means")
        return columns, arguments
    X = _fitted_variants(view, rows.genotypes, path, fill_absent)
    note_filled([X, table], "the fitted means")
    return X, arguments | {"covariates": columns if wanted else None}


def _raw_rows(rows: Rows) -> pd.DataFrame:
    """For a result that was fitted in Python with a formula, which ``predict`` applies."""
    if rows.genotypes is None:
        return rows.table
    joined = pd.concat([rows.genotypes, rows.table], axis=1)
    joined.attrs = rows.genotypes.attrs
    return joined


def _refuse_unknown_values(table: pd.DataFrame, levels: Levels, path: Path) -> None:
    for name in table.select_dtypes(exclude="float"):
        column = table[name]
        if name in levels:
            unknown = column.notna() & ~column.astype(str).isin(levels[name])
        else:
            unknown = column.map(lambda cell: isinstance(cell, str))
        if unknown.any():
            kind = f"one of the fitted levels, {listed(levels[name])}" if name in levels else "a number"
            raise ValueError(
                f"{first_place(table, unknown, path)}: {column[unknown].iloc[0]!r} in {name!r} is not {kind}."
            )


def _fitted_variants(view: View, genotypes: pd.DataFrame, path: Path, fill_absent: bool) -> pd.DataFrame:
    """The cohort's counts of the model's variants. ``predict`` aligns their alleles."""
    genotypes = with_fitted_names(genotypes, fitted_alleles(view))
    variants = variants_of(genotypes)
    absent = [name for name in view.features if name not in variants]
    has_means = "fill" in view.by_feature
    lack = f"{path} lacks {len(absent)} of the model's {len(view.features)} variants"
    if absent and (len(absent) == len(view.features) or not (fill_absent and has_means)):
        other_remedy = ", or give --missing mean" if has_means and not fill_absent else ""
        raise ValueError(f"{lack}: {listed(absent)}. Check that both cohorts name them alike{other_remedy}.")
    if absent:
        note(f"{lack}: {listed(absent, 3)}.")

    places = genotypes.columns.get_indexer(view.features)
    counts = np.full((len(genotypes), len(places)), np.nan, dtype=np.float32, order="F")
    present = np.flatnonzero(places >= 0)
    given = genotypes.to_numpy()
    for block in blocks(len(present), len(counts)):
        counts[:, present[block]] = given[:, places[present[block]]]
    for j in np.flatnonzero(places < 0):
        if unvarying := variants.get(view.features[j], [])[2:]:
            counts[:, j] = unvarying[0]
    X = pd.DataFrame(counts, genotypes.index, view.features, copy=False)
    if not has_means and np.isnan(counts).any():
        refuse_gaps(X, path, 'Impute it, or fit with missing="mean"')
    X.attrs[VARIANTS] = genotypes.attrs[VARIANTS]
    return X
