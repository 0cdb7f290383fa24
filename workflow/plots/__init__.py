"""Plots. Each takes an optional ``ax`` and returns the Matplotlib axes it drew on."""

from shrinkzoo.plots.features import effects, inclusion
from shrinkzoo.plots.network import graph
from shrinkzoo.plots.priors import prior_shapes
from shrinkzoo.plots.search import fdr_curve, modes
from shrinkzoo.plots.structure import group_weights, heatmap

__all__ = ["effects", "fdr_curve", "graph", "group_weights", "heatmap", "inclusion", "modes", "prior_shapes"]
