"""A value for every feature: in column order, along the genome, or by group."""

from typing import Any

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs.tables import listed, repeats
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.plots import lettering, marks, style
from shrinkzoo.plots.style import BAND, Axes
from shrinkzoo.results.summaries import summary
from shrinkzoo.results.view import View, view_of

MEGABASE = 1e6
MOST_NAMED = 30
"""Up to this many features or bands are all named on the axis."""
LEAST_STEM = 0.02
"""A stem below this probability would be hidden by its own point."""
NOTABLE_EXCESS = 0.2
"""Where there is no set, a feature is named if its probability is this far above the typical feature's."""


def effects(
    result: Any,
    genome: pd.DataFrame | None = None,
    *,
    by_group: bool = False,
    response: Any = None,
    prob: float = 0.95,
    sets: pd.DataFrame | bool = True,
    name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each effect with its interval. Credible sets are shaded, and they and the selected are named.

    ``genome`` is indexed by feature, with a ``chromosome`` column and one whose name begins with
    ``position``. Without it, features stand in column order or ``by_group``. Of several responses, name one.

    A set's label is its lead, the number of its other members, and its coverage if that is below 95%.
    ``sets`` is a table from ``credible_sets``, or False for none. By default they are the result's own,
    where it can give them.
    """
    view = view_of(result, name)
    table = summary(result, prob=prob, name=name)
    if view.responses is not None:
        response = view.responses[0] if response is None and len(view.responses) == 1 else response
        if response not in view.responses:
            raise ValueError(
                f"The result has the responses {listed(view.responses)}. Choose one with response=."
            )
        table = table.xs(response, axis=1, level=1)
    centre = table["median" if "median" in table else "estimate"].to_numpy()
    lower, upper = table[["lower", "upper"]].to_numpy().T
    signals = marks.signals(result, view, sets, name)
    ax = style.axes(ax)
    x = _lay_out(ax, view, genome, by_group)
    ax.axhline(0, color="0.6", linewidth=0.6)
    colours = marks.colours(view, signals, x)
    # Among a genome's variants nearly every interval is just zero, and they would take most of the time.
    many = len(x) > marks.MOST_VECTORS
    drawn = lower < upper if many else slice(None)
    ax.vlines(
        x[drawn], lower[drawn], upper[drawn], color=colours[drawn], linewidth=1, alpha=0.7, rasterized=many
    )
    ax.margins(y=marks.HEADROOM)
    ax.set_ylabel(f"Effect ({prob:.0%} interval)")
    # A lead that shares its effect has a median near zero, so its label goes to the end of its interval.
    far_end = np.where(np.abs(upper) > np.abs(lower), upper, lower)
    marks.draw(ax, view, signals, x, centre, label_at=np.where(lower * upper > 0, centre, far_end))
    return ax


def inclusion(
    result: Any,
    genome: pd.DataFrame | None = None,
    *,
    by_group: bool = False,
    sets: pd.DataFrame | bool = True,
    name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each feature's probability of inclusion, laid out and with ``sets`` marked as in ``effects``.

    For a mode that has none, it is the share of the starts that selected the feature.
    """
    view = view_of(result, name)
    counted = view.pip is None and view.fit is not None and view.fit.frequency is not None
    height = result.frequency.to_numpy() if counted else style.need_pip(view)
    signals = marks.signals(result, view, sets, name)
    ax = style.axes(ax)
    x = _lay_out(ax, view, genome, by_group)
    stems = height > LEAST_STEM
    ax.vlines(x[stems], 0, height[stems], color="0.75", linewidth=0.6)
    ax.set(
        ylim=(-0.03, 1 + marks.HEADROOM),
        yticks=np.linspace(0, 1, 6),
        ylabel="Share of starts" if counted else "Inclusion probability",
    )
    notable = height > np.median(height) + NOTABLE_EXCESS
    marks.draw(ax, view, signals, x, height, label_at=height, notable=notable)
    return ax


def _lay_out(ax: Axes, view: View, genome: pd.DataFrame | None, by_group: bool) -> Floats:
    p = len(view.features)
    if genome is not None:
        if by_group:
            raise ValueError("Give genome or by_group, not both.")
        codes, chromosomes, position = _places(genome, view)
        if len(chromosomes) == 1:
            return _along_one(ax, chromosomes, position)
        return _in_bands(ax, codes, chromosomes, position, "Chromosome")
    if by_group:
        view.need_groups()
        # A feature in several groups stands in the first.
        codes = np.where(view.groups.grouped, view.groups.membership.argmax(axis=0), len(view.groups))
        used, codes = np.unique(codes, return_inverse=True)
        names = [[*view.groups.names, "none"][k] for k in used]
        within = pd.Series(codes).groupby(codes).cumcount().to_numpy(float)
        return _in_bands(ax, codes, names, within, "Group")
    if p <= MOST_NAMED:
        style.name_ticks(ax.xaxis, range(p), view.features, **style.SLANTED)
    else:
        ax.set_xlabel("Feature")
    return np.arange(p, dtype=float)


def _places(genome: pd.DataFrame, view: View) -> tuple[Any, Any, Floats]:
    features = view.features
    positions = [column for column in getattr(genome, "columns", []) if str(column).startswith("position")]
    if len(positions) != 1 or "chromosome" not in genome:
        raise ValueError(
            "genome needs a `chromosome` column and one column whose name begins with `position`."
        )
    place = genome.loc[genome.index.isin(features), ["chromosome", positions[0]]]
    if place.index.has_duplicates:
        repeated = repeats(place.index)
        raise ValueError(f"genome lists the features {listed(repeated)} more than once. Give each one row.")
    place = place.reindex(features)
    if (unplaced := place.isna().any(axis=1)).any():
        raise ValueError(f"genome has no place for the features {listed(features[unplaced])}.")
    names = pd.Index(place["chromosome"].iloc[np.argsort(view.places)].unique())  # As they were fitted.
    return names.get_indexer(place["chromosome"]), names, place[positions[0]].to_numpy(float)


def _along_one(ax: Axes, chromosomes: pd.Index, position: Floats) -> Floats:
    """A region has room for its positions. Only base pairs run to a million."""
    (name,) = lettering.texts(chromosomes)
    in_megabases = position.max() >= MEGABASE
    ax.set_xlabel(f"Position on chromosome {name}" + (" (Mb)" if in_megabases else ""))
    ax.ticklabel_format(axis="x", style="plain", useOffset=False)
    return position / MEGABASE if in_megabases else position


def _in_bands(ax: Axes, codes: Any, names: Any, position: Floats, title: str) -> Floats:
    """Put the bands end to end, shade and name them, and return each feature's place."""
    along = pd.Series(position).groupby(codes)
    low = along.min().to_numpy()
    length = along.max().to_numpy() - low
    least_gap = 1.0 if title == "Group" or not length.any() else 0.0
    width = length + max(0.25 * length.mean(), least_gap)
    left = np.cumsum(width) - width
    spans = list(zip(left[1::2], width[1::2], strict=True))
    ax.broken_barh(spans, (0, 1), color=BAND, linewidth=0, zorder=0, transform=ax.get_xaxis_transform())
    labels = np.array(lettering.texts(names))
    upright = sum(map(len, labels)) <= 80
    shown = width >= width.sum() / 70 if len(labels) > MOST_NAMED else slice(None)
    style.name_ticks(ax.xaxis, (left + width / 2)[shown], labels[shown], rotation=0 if upright else 90)
    ax.tick_params(axis="x", length=0, labelsize="medium" if upright else "small")
    ax.set(xlabel=title, xlim=(0, width.sum()))
    return position + (left + (width - length) / 2 - low)[codes]
