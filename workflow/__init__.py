"""Bayesian variable selection with structured priors, on PyMC."""

from importlib.metadata import version

from shrinkzoo import datasets, em, models, plots, samplers
from shrinkzoo.em import ConvergenceWarning, MapFit, fit_map
from shrinkzoo.prediction import predict
from shrinkzoo.sampling import sample
from shrinkzoo.summaries import select, summary

__version__ = version("shrinkzoo")
__all__ = [
    "ConvergenceWarning",
    "MapFit",
    "datasets",
    "em",
    "fit_map",
    "models",
    "plots",
    "predict",
    "sample",
    "samplers",
    "select",
    "summary",
]
