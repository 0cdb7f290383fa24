"""Labels for points that never overlap, placed by textalloc. Importing this imports Matplotlib."""

import io
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import textalloc
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.plots import lettering

MOST_POINTS = 12
"""More single points than this are not worth naming."""
SPACING = {"margin": 3.0, "min_distance": 6.0, "max_distance": 120.0}
"""In points. Any further from what it names, and the eye loses the line back."""
SIDES = ["east", "west", "northeast", "northwest", "southeast", "southwest", "north", "south"]
BACKING = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}


class Labels(Artist):
    """Places its labels each time the axes are drawn, since only then are their sizes final.

    The first added choose first. One with no place clear of the rest, the legend and ``avoid`` is hidden.
    """

    zorder = 2.9  # Over bands and intervals, and before the labels themselves are drawn.

    def __init__(self, ax: Axes, avoid: Floats) -> None:
        super().__init__()
        self._ax = ax
        self._avoid = avoid
        self._labels: list[Any] = []
        self.set_in_layout(False)
        ax.add_artist(self)

    def add(self, text: str, point: Any, colour: str = "0.15") -> None:
        look = {"size": "small", "color": colour, "va": "bottom", "bbox": BACKING, **lettering.font([text])}
        self._labels.append(self._ax.annotate(text, tuple(point), zorder=5, in_layout=False, **look))

    def draw(self, renderer: Any) -> None:
        box, to_pixels = self._ax.bbox, self._ax.transData
        for label in self._labels:
            label.set_visible(box.contains(*to_pixels.transform(label.xy)))
        if not (labels := [label for label in self._labels if label.get_visible()]):
            return
        # Textalloc draws the figure that it is given, so it gets an empty one of the same size in pixels.
        point = renderer.points_to_pixels(1.0)
        sheet = Figure(box.size / (72 * point), dpi=72 * point)
        sheet.set_layout_engine("none")
        ax = sheet.add_axes((0, 0, 1, 1), xlim=box.intervalx, ylim=box.intervaly, xticks=[], yticks=[])
        x, y = to_pixels.transform([label.xy for label in labels]).T
        texts = [label.get_text() for label in labels]
        options = {name: points * point / box.width for name, points in SPACING.items()}
        options |= {"textsize": labels[0].get_fontsize(), **lettering.font(texts)}
        options["x_scatter"], options["y_scatter"] = self._obstacles(renderer).T
        with redirect_stdout(io.StringIO()):  # It prints when no label fits.
            places, lines, *_ = textalloc.allocate(
                ax, x, y, texts, direction=SIDES, nbr_candidates=600, draw_all=False, auto_ha=False, **options
            )
        for label, place, line in zip(labels, places, lines, strict=True):
            label.set_visible(place is not None)
            if place is not None:
                label.set_position(to_pixels.inverted().transform(place[:2]))
            if line is not None:
                Line2D(*line[:2], color=label.get_color(), linewidth=0.5, linestyle=":").draw(renderer)

    def _obstacles(self, renderer: Any) -> Floats:
        """The points to avoid and the legend's area, thinned to a grid, since textalloc loops over them."""
        step = renderer.points_to_pixels(SPACING["margin"])
        points = self._ax.transData.transform(self._avoid)
        if legend := self._ax.get_legend():
            left, bottom, right, top = legend.get_window_extent(renderer).padded(step).extents
            points = np.r_[points, np.mgrid[left:right:step, bottom:top:step].reshape(2, -1).T]
        return step * np.unique(
            np.round(points.clip(*self._ax.bbox.padded(step).get_points()) / step), axis=0
        )
