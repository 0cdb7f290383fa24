"""Plots of results. Each takes an optional ``ax`` and returns the Matplotlib axes it drew on."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.inputs import listed
from shrinkzoo.selection import select
from shrinkzoo.summaries import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLAIN, SELECTED, BAND = "#4c72b0", "#c44e52", "#f0f0f0"
MOST_LABELS = 12


def effects(
    result: Any,
    genome: pd.DataFrame | None = None,
    *,
    response: Any = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each effect with its interval, the selected ones named.

    ``genome`` is indexed by feature, with a ``chromosome`` column and one whose name begins with
    ``position``. Without it, features stand in column order. Of several responses, name one.
    """
    table = summary(result, prob=prob)
    if table.columns.nlevels > 1:
        responses = table["estimate"].columns
        if response not in responses:
            raise ValueError(f"The result has the responses {listed(responses)}. Choose one with response=.")
        table = table.xs(response, axis=1, level=1)
    centre = table["median" if "median" in table else "estimate"].to_numpy()
    if ax is None:
        from matplotlib import pyplot  # Slow to import, and most runs draw nothing.

        ax = pyplot.subplots(figsize=(10, 3.5), layout="constrained")[1]
    if genome is None:
        x = np.arange(len(table), dtype=float)
        ax.set_xlabel("Feature")
    else:
        x = _lay_out_genome(ax, genome, table.index)

    chosen = table.index.isin(select(result))
    ax.axhline(0, color="0.6", linewidth=0.6)
    for rows, colour, size in ((~chosen, PLAIN, 5), (chosen, SELECTED, 22)):
        ax.vlines(x[rows], table["lower"][rows], table["upper"][rows], color=colour, linewidth=1, alpha=0.6)
        ax.scatter(x[rows], centre[rows], s=size, color=colour, zorder=3)
    for j in sorted(np.flatnonzero(chosen), key=lambda j: -abs(centre[j]))[:MOST_LABELS]:
        leftwards = x[j] > x.min() + 0.85 * np.ptp(x)
        ax.annotate(
            str(table.index[j]),
            (x[j], centre[j]),
            xytext=(-6 if leftwards else 6, 0),
            textcoords="offset points",
            ha="right" if leftwards else "left",
            va="center",
            fontsize="small",
            parse_math=False,
        )
    ax.set_ylabel(f"Effect ({prob:.0%} interval)")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _lay_out_genome(ax: "Axes", genome: pd.DataFrame, features: pd.Index) -> Floats:
    """Put the chromosomes end to end, shade and name them, and return each feature's place."""
    positions = [column for column in genome.columns if str(column).startswith("position")]
    if "chromosome" not in genome or len(positions) != 1:
        raise ValueError(
            "genome needs a `chromosome` column and one column whose name begins with `position`."
        )
    place = genome[["chromosome", positions[0]]].reindex(features)
    if (unplaced := place.isna().any(axis=1)).any():
        raise ValueError(f"genome has no place for the features {listed(features[unplaced])}.")
    codes, chromosomes = pd.factorize(place["chromosome"])
    along = place[positions[0]].astype(float).groupby(codes)
    low, length = along.min().to_numpy(), (along.max() - along.min()).to_numpy()
    width = length + (0.25 * length.mean() or 1.0)
    left = np.cumsum(width) - width
    for start, span in zip(left[1::2], width[1::2], strict=True):
        ax.axvspan(start, start + span, color=BAND, linewidth=0, zorder=0)
    ax.set_xticks(left + width / 2, [str(name) for name in chromosomes], parse_math=False)
    ax.tick_params(axis="x", length=0)
    ax.set(xlabel="Chromosome", xlim=(0, width.sum()))
    return place[positions[0]].to_numpy(float) + (left + (width - length) / 2 - low)[codes]
