"""Labels for points that never overlap. Importing this imports Matplotlib."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from shrinkzoo.models.arrays import Floats
from shrinkzoo.plots import lettering

MOST_POINTS = 12
"""More single points than this are not worth naming."""
GAP = 6.0
"""Points between a label and what it names, to clear the marker."""
PADDING = 1.5
"""Points of white space around a label."""
MARKER_RADIUS = 2.0
"""Points. A label that comes this near a point's centre touches its marker."""
MOST_LINES_AWAY = 8
"""Any further, and the eye loses the line back to the point."""


class Labels(Artist):
    """Places its labels each time the axes are drawn, since only then are their sizes final.

    In the order they were added, each takes the nearest place inside the axes that is clear of the others,
    of the legend and, if it can be, of the points to ``avoid``. A label with no place is hidden.
    """

    zorder = 2.9  # Over bands and intervals, and before the labels themselves are drawn.

    def __init__(self, ax: Axes, avoid: Floats) -> None:
        super().__init__()
        self._ax = ax
        self._avoid = avoid
        self._labels: list[Annotation] = []
        self.set_in_layout(False)
        ax.add_artist(self)

    def add(self, text: str, point: Any, colour: str = "0.15") -> None:
        label = self._ax.annotate(
            text,
            tuple(point),
            (GAP, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
            color=colour,
            zorder=5,
            in_layout=False,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            **lettering.font([text]),
        )
        self._labels.append(label)

    def draw(self, renderer: Any) -> None:
        pixels = renderer.points_to_pixels(1.0)
        legend = self._ax.get_legend()
        taken = [] if legend is None else [legend.get_window_extent(renderer)]
        points = self._ax.transData.transform(self._avoid)
        for label in self._labels:
            label.set_visible(True)
            anchor = self._ax.transData.transform(label.xy)
            size = label.get_window_extent(renderer).size + 2 * PADDING * pixels
            free = [
                box
                for box in _places(anchor, size, (GAP - PADDING) * pixels)
                if self._ax.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken)
            ]
            if not free or not self._ax.bbox.contains(*anchor):
                label.set_visible(False)
                continue
            clear = (box for box in free if not box.padded(MARKER_RADIUS * pixels).count_contains(points))
            box = next(clear, free[0])
            taken.append(box)
            _move(label, box, anchor, renderer)


def _places(anchor: Floats, size: Floats, gap: float) -> Iterator[Bbox]:
    """To the right and left of the anchor: level with it, then ever more lines above and below."""
    width, height = size
    line = 1.05 * height  # Boxes that merely touch count as overlapping.
    for lines in sorted(range(MOST_LINES_AWAY, -MOST_LINES_AWAY - 1, -1), key=abs):
        for left in anchor[0] + gap, anchor[0] - gap - width:
            yield Bbox.from_bounds(left, anchor[1] + lines * line - height / 2, width, height)


def _move(label: Annotation, box: Bbox, anchor: Floats, renderer: Any) -> None:
    """Put the label in the box and, unless that is level with the anchor, draw a line back to it."""
    pixels = renderer.points_to_pixels(1.0)
    rightward = box.x0 > anchor[0]
    offset = np.array([GAP if rightward else -GAP, (box.y0 + box.height / 2 - anchor[1]) / pixels])
    label.set(position=tuple(offset), ha="left" if rightward else "right")
    if abs(offset[1]) > PADDING:
        across, up = np.transpose([anchor, anchor + offset * pixels])
        Line2D(across, up, color=label.get_color(), linewidth=0.5, linestyle=":").draw(renderer)
