"""Bayesian variable selection with structured priors, on PyMC."""

from importlib.metadata import version

from shrinkzoo import datasets, em, graphs, models, plots, samplers
from shrinkzoo.em import ConvergenceWarning, MapFit, fit_map
from shrinkzoo.models import NEG, Ising, NormalGamma
from shrinkzoo.penalties import Penalty
from shrinkzoo.prediction import predict
from shrinkzoo.sampling import sample
from shrinkzoo.selection import select
from shrinkzoo.summaries import summary, summary_groups, top_models

__version__ = version("shrinkzoo")
__all__ = [
    "NEG",
    "ConvergenceWarning",
    "Ising",
    "MapFit",
    "NormalGamma",
    "Penalty",
    "datasets",
    "em",
    "fit_map",
    "graphs",
    "models",
    "plots",
    "predict",
    "sample",
    "samplers",
    "select",
    "summary",
    "summary_groups",
    "top_models",
]
