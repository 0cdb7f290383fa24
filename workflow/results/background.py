"""A result's background: its shares of the variance, and what it adds to new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.em.result import MapFit
from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.inputs.scalars import tail_outside
from shrinkzoo.models.inputs.tables import Table, as_table, listed, to_pandas_or_array
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.record import LOADINGS, RATIO, RAW, SHARES
from shrinkzoo.results.layout import SAMPLE, role_of
from shrinkzoo.results.view import View, view_of

REST = "shrinkzoo_background_rest"
"""Where a result keeps only the leading loadings: ``Background.effects`` at the posterior mean."""
POLYGENIC = "shrinkzoo_polygenic_share"
"""In a posterior without a background that looks as if it needs one."""


def summary_variance(result: Any, *, prob: float = 0.95, name: str | None = None) -> pd.DataFrame:
    """The ``background_share`` and the ``sparse_share``: an ``estimate``, and ``lower`` and ``upper`` bounds.

    Each is a part's variance over the fitted rows, divided by the sum of the two and the noise's. The
    covariates are left out. For a binary response the noise is that of the liability. A mode's intervals take
    the selected features as known. With several responses the columns have a second level.
    """
    view = view_of(result, name)
    tail = tail_outside(prob, "prob")
    if view.record.background is None:
        raise ValueError(
            "This model has no background. Fit it with background=True, or a relationship matrix."
        )
    if view.fit is not None and view.fit.background is not None:
        draws = np.stack([view.fit.background[key].to_numpy() for key in SHARES], axis=1)
    elif set(SHARES) <= set(view.variables):
        draws = np.stack([view.flat(key) for key in SHARES], axis=1)
    else:
        raise ValueError(f"result has no draws of {listed(SHARES)}. Keep them in var_names when sampling.")
    draws = draws.reshape(len(draws), len(SHARES), *view.beta.across)
    lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
    return view.table({"estimate": draws.mean(axis=0), "lower": lower, "upper": upper}, pd.Index(SHARES))


def raw_draws(view: View) -> Floats:
    """(draws, components, responses): the background's coefficients."""
    if view.fit is not None:
        return np.asarray(view.fit.background_raw).reshape(1, -1, view.beta.q)
    assert view.layout is not None
    if RATIO not in view.variables or view.prefix + RAW not in view.layout.posterior:
        raise ValueError(
            f"result has no draws of {listed([RATIO, RAW])}. Keep them in var_names when sampling."
        )
    stored = view.layout.posterior[view.prefix + RAW]
    component = next((str(dim) for dim in stored.dims if role_of(dim) == "background_component"), None)
    if component is None or stored.sizes[component] != view.record.components:
        raise ValueError("result has lost some of its background's components. Use the whole result.")
    stored = stored if stored.get_index(component).is_monotonic_increasing else stored.sortby(component)
    raw = view.layout.arrange(stored, *SAMPLE, component, "response").to_numpy()
    return raw.reshape(len(view.beta), -1, view.beta.q)


@dataclass(frozen=True, eq=False)
class _Loadings:
    """Along the features, in the view's order, or along the fitted ``rows``."""

    leading: Floats
    rest: Floats
    """(features or rows, responses): the mean effect of the other components."""
    doubt: Floats | float
    """For a mode, the share of each leading component's prior variance that the data leave."""
    rows: pd.Index

    @classmethod
    def of(cls, view: View) -> "_Loadings":
        if view.fit is not None and (kept := view.fit.background) is not None:
            return cls(
                kept["loadings"].values, kept["rest"].values, kept["doubt"].values, kept.get_index("source")
            )
        layout = view.layout
        assert layout is not None
        stored = layout.constants[view.prefix + LOADINGS]
        (component,) = (dim for dim in stored.dims if role_of(dim) == "background_leading")
        (source,) = (str(dim) for dim in stored.dims if dim != component)
        axis = "feature" if view.record.background == "features" else source
        leading = layout.arrange(stored, axis, str(component)).to_numpy()
        rest = np.zeros((len(leading), view.beta.q))
        if leading.shape[1] != view.record.components:
            if view.prefix + REST not in layout.findings:
                raise ValueError("With so many features, only a result from sample can predict a background.")
            rest = layout.arrange(layout.findings[view.prefix + REST], axis, "response").to_numpy()
        return cls(leading, rest.reshape(len(leading), -1), 0.0, stored.get_index(source))


class NewBackground:
    """The background of new rows. Part follows from that of the fitted rows, and the rest is their own."""

    def __init__(self, view: View, features: Any, given: Any) -> None:
        """``features`` is a ``NewFeatures``, and ``given`` is ``predict``'s argument."""
        loadings = _Loadings.of(view)
        both = [loadings.leading, loadings.rest]
        if view.record.background == "features":
            (self.place, self.rest), size = _from_features(view, features, both)
            self.own = np.maximum(size - np.sum(self.place**2, axis=1), 0.0)
        else:
            assert view.record.relationship is not None
            matrix, diagonal = _relationships(given, loadings.rows, features.table)
            self.place, self.rest = (matrix @ each for each in both)
            is_whole = self.place.shape[1] == view.record.components
            self.own = _own_variance(view.record.relationship, self.place, diagonal, is_whole)
        self.own += np.sum(self.place**2 * loadings.doubt, axis=1)
        self.raw = raw_draws(view)[:, : self.place.shape[1]]
        self.ratio = view.flat(RATIO) * view.normal_variance

    def mean(self, rows: slice) -> Floats:
        """(draws, those rows, responses)."""
        return np.moveaxis(np.tensordot(self.place[rows], self.raw, (1, 1)), 0, 1) + self.rest[rows]

    def variance(self, rows: slice) -> Floats:
        """(draws, those rows): about that mean, in units of a Gaussian response's noise."""
        return np.outer(self.ratio, self.own[rows])

    def overlap(self, fit: MapFit) -> Floats:
        """(rows, a mode's terms): how much of each one's column the background takes up."""
        assert fit.uncertainty is not None
        return self.place @ fit.uncertainty["background_overlap"].to_numpy().T

    def deviates(self, rows: slice, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_normal(shape)


def _from_features(view: View, features: Any, matrices: list[Floats]) -> tuple[list[Floats], Floats]:
    """The scaled rows times each matrix, and their squared lengths."""
    n = features.table.n
    products = [np.zeros((n, each.shape[1])) for each in matrices]
    size = np.zeros(n)
    centre, unit = (view.by_feature[f"background_{key}"][:, None] for key in ("centre", "unit"))
    for block in blocks(view.beta.p, n):
        part = (features.columns(slice(None), np.arange(block.start, block.stop)) - centre[block]) * unit[
            block
        ]
        size += np.sum(part**2, axis=0)
        for product, matrix in zip(products, matrices, strict=True):
            product += part.T @ matrix[block]
    return products, size


def _own_variance(
    relationship: list[float], place: Floats, diagonal: Floats | None, is_whole: bool
) -> Floats:
    """What is left of each new row's relationship to itself, given those to the fitted rows.

    If that is not known it is taken as typical, but what is left stays in the range of the fitted rows'.
    Its upper end needs a ``place`` that ``is_whole``, with every component.
    """
    scale, typical, least, most = relationship
    explained = np.sum(place**2, axis=1)
    if diagonal is not None:
        return np.maximum(diagonal / scale - explained, 0.0)
    left = np.clip(typical / scale - explained, least / scale, most / scale if is_whole else np.inf)
    return np.where(explained > 0, left, typical / scale)


def _relationships(given: Any, fitted: pd.Index, like: Table) -> tuple[Floats, Floats | None]:
    """(new rows, fitted rows), and each new row's relationship to itself if that is given."""
    if given is None or isinstance(given, bool):
        raise ValueError(
            "The model was fitted with a relationship matrix. Pass background= with the new rows' "
            f"relationships to the {len(fitted)} fitted ones: a row for each new one, and zeros where they "
            "are unrelated."
        )
    matrix = to_pandas_or_array(given, "background")
    if isinstance(matrix, pd.DataFrame) and like.rows is not None and not matrix.index.equals(like.rows):
        matrix = matrix.iloc[_places(matrix.index, like.rows, "row for the new")]
    if isinstance(matrix, pd.DataFrame) and fitted.inferred_type == "string":  # They had labels.
        matrix = _in_fitted_order(matrix, fitted)
    if matrix.shape not in [(like.n, len(fitted)), (like.n, len(fitted) + like.n)]:
        raise ValueError(
            f"background has the shape {matrix.shape}, but it needs a row for each of the {like.n} new rows "
            f"and a column for each of the {len(fitted)} fitted ones. Columns for the new ones may follow."
        )
    values, among_new = np.hsplit(as_table(np.asarray(matrix), "background").values, [len(fitted)])
    return values, np.diag(among_new) if among_new.size else None


def _in_fitted_order(matrix: pd.DataFrame, fitted: pd.Index) -> pd.DataFrame:
    """The fitted rows' columns and then, if it has them all, the new rows'."""
    across, own = (labels.to_flat_index().map(str) for labels in (matrix.columns, matrix.index))
    if across.equals(fitted):
        return matrix
    columns = _places(across, fitted, "column for the fitted")
    # Default labels may be positions in another table, and are not taken for names.
    is_named = not matrix.index.equals(pd.RangeIndex(len(matrix))) or not own.isin(fitted).all()
    if is_named and own.isin(across).all():
        columns = np.r_[columns, across.get_indexer(own)]
    return matrix.iloc[:, columns]


def _places(labels: pd.Index, wanted: pd.Index, what: str) -> Any:
    if labels.has_duplicates:
        raise ValueError(f"background repeats the labels {listed(labels[labels.duplicated()].unique())}.")
    at = labels.get_indexer(wanted)
    if (at < 0).any():
        raise ValueError(
            f"background has no {what} rows {listed(wanted[at < 0])}. Give them the same labels, or pass "
            "background as an array to match by position."
        )
    return at
