"""The points of a plot of every feature, with its credible sets shaded and named."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.plots import lettering, style
from shrinkzoo.plots.style import PLAIN, SELECTED, Axes
from shrinkzoo.results.credible import credible_sets
from shrinkzoo.results.selection import chosen_features
from shrinkzoo.results.view import View

SET_COLOURS = ("#b35900", "#1b7f5c", "#7b4fa6", "#7a7000")
"""Taken in turn from left to right, so that neighbours differ. Dark enough for text."""
TINT = 0.2
"""The strength of a set's colour in the stripes behind its members."""
HEADROOM = 0.2
"""The share of the data's range left free for the legend and labels."""
USUAL_COVERAGE = 0.95
"""What a reader takes a set's coverage to be. A set with less says so in its label."""
MOST_SETS_NAMED = 60
"""About as many labels as a page-wide plot can hold."""
MOST_VECTORS = 2000
"""More marks than this are rasterised, to keep a PDF or SVG small."""


class Signal(NamedTuple):
    """A credible set, by its features' positions."""

    members: Ints
    lead: int
    label: str


def signals(result: Any, view: View, sets: pd.DataFrame | bool, name: str | None) -> list[Signal]:
    if sets is True:
        with suppress(ValueError):  # A mode has none, and plain pm.sample records no correlations.
            sets = credible_sets(result, name=name)
    if isinstance(sets, bool):
        return []
    if not isinstance(sets, pd.DataFrame) or not {"features", "lead"} <= set(sets):
        raise ValueError("sets must be a table from credible_sets, True or False.")
    found = []
    for row in sets.to_dict("records"):
        names = [row["lead"], *row["features"]]
        places = view.features.get_indexer(names)
        if unknown := [each for each, place in zip(names, places, strict=True) if place < 0]:
            raise ValueError(f"sets names {listed(dict.fromkeys(unknown))}, which this result does not have.")
        lead = places[0]
        members = places[1:]
        label = _label(view, members, lead)
        if row.get("coverage", 1.0) < USUAL_COVERAGE:
            label += f" ({math.floor(round(100 * row['coverage'], 6))}%)"
        found.append(Signal(members, lead, label))
    return found


def whole_group(view: View, members: Ints) -> Any:
    """The group that a set stands for, under a prior that cannot tell its members apart. Otherwise None."""
    if view.record.point_mass != "group":
        return None
    shared = view.groups.membership @ np.isin(np.arange(len(view.features)), members)
    matches = view.groups.names[(shared == len(members)) & (view.groups.sizes == len(members))]
    return matches[0] if len(matches) else None


def _label(view: View, members: Ints, lead: int) -> str:
    (text,) = lettering.texts([view.features[lead]])
    if len(members) == 1:
        return text
    group = whole_group(view, members)
    return f"{text} +{len(members) - 1}" if group is None else f"group {lettering.texts([group])[0]}"


def colours(view: View, signals: list[Signal], x: Floats) -> Any:
    """Each feature's: that of its set, or else whether it is selected."""
    each = np.where(chosen_features(view), SELECTED, PLAIN)
    for turn, signal in enumerate(sorted(signals, key=lambda signal: x[signal.lead])):
        each[signal.members] = SET_COLOURS[turn % len(SET_COLOURS)]
    return each


def draw(
    ax: Axes,
    view: View,
    signals: list[Signal],
    x: Floats,
    y: Floats,
    *,
    label_at: Floats,
    notable: Bools | None = None,
) -> None:
    """Name the sets, then the selected features outside them. With no set, name the ``notable`` too."""
    from shrinkzoo.plots.labels import MOST_POINTS, Labels

    colour = colours(view, signals, x)
    chosen = chosen_features(view)
    in_set = np.isin(colour, SET_COLOURS)
    if signals:
        _shade(ax, x[in_set], colour[in_set])
        _explain(ax, bool((chosen & ~in_set).any()))
    plain = ~chosen & ~in_set
    for rows, size in (plain, 14 if len(x) <= 100 else 5), (in_set & ~chosen, 14), (chosen, 22):
        many = rows.sum() > MOST_VECTORS
        shade = PLAIN if rows is plain else colour[rows]  # Matplotlib reads a list of colours one by one.
        ax.scatter(x[rows], y[rows], s=size, color=shade, linewidths=0, zorder=3, rasterized=many)

    labels = Labels(ax, avoid=np.column_stack([x, y]))
    for signal in signals[:MOST_SETS_NAMED]:
        labels.add(signal.label, (x[signal.lead], label_at[signal.lead]), colour[signal.lead])
    if ax.get_xlabel():  # Otherwise the axis names them all.
        named = chosen & ~in_set if signals or notable is None else chosen | notable
        order = style.strongest_first(np.abs(y), named)[:MOST_POINTS]
        for j, text in zip(order, lettering.texts(view.features[order]), strict=True):
            labels.add(text, (x[j], y[j]))


def _shade(ax: Axes, x: Floats, colour: Any) -> None:
    """A stripe behind each member, since a set's members need not be neighbours."""
    from matplotlib.collections import LineCollection

    stripes = LineCollection(
        [[(place, 0), (place, 1)] for place in x],
        colors=_tinted(colour),
        linewidths=6,
        zorder=0.5,
        transform=ax.get_xaxis_transform(),
    )
    ax.add_collection(stripes, autolim=False)


def _tinted(colour: Any) -> Any:
    """Mixed with white, not made transparent, so that overlapping stripes do not darken."""
    from matplotlib.colors import to_rgba_array

    return 1 - TINT * (1 - to_rgba_array(colour))


def _explain(ax: Axes, any_outside: bool) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    keys: list[Any] = [Patch(color=_tinted(SET_COLOURS[0])[0], label="Credible set")]
    if any_outside:
        keys.append(Line2D([], [], color=SELECTED, marker="o", ms=4, ls="", label="Selected, in no set"))
    legend = ax.legend(
        handles=keys, loc="upper right", ncols=2, fontsize="small", handlelength=1, borderaxespad=0.1
    )
    legend.get_frame().set_linewidth(0)
