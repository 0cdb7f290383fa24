"""Bayesian variable selection with structured priors, on PyMC."""

from importlib import import_module
from importlib.metadata import version
from typing import Any

from shrinkzoo import datasets, em, graphs, models, plots, readers, samplers, terms
from shrinkzoo.em import ConvergenceWarning, MapFit, fit_map
from shrinkzoo.fitting.comparison import ReliabilityWarning, compare, compare_estimates
from shrinkzoo.fitting.folds import kfold
from shrinkzoo.fitting.sampling import sample
from shrinkzoo.fitting.scans import fit_many, replicate
from shrinkzoo.formulas import Formula
from shrinkzoo.models import NEG, Ising, NormalGamma
from shrinkzoo.models.statistics.summary import SummaryStatistics
from shrinkzoo.penalties import Penalty
from shrinkzoo.results.background import summary_variance
from shrinkzoo.results.credible import credible_sets
from shrinkzoo.results.diagnostics import Diagnosis, diagnose
from shrinkzoo.results.error_rates import ErrorRateWarning
from shrinkzoo.results.prediction import predict
from shrinkzoo.results.selection import select
from shrinkzoo.results.summaries import summary, summary_groups, top_models
from shrinkzoo.storage import load, save

__version__ = version("shrinkzoo")
__all__ = [
    "NEG",
    "ConvergenceWarning",
    "Diagnosis",
    "ErrorRateWarning",
    "Formula",
    "Ising",
    "MapFit",
    "NormalGamma",
    "Penalty",
    "ReliabilityWarning",
    "SummaryStatistics",
    "compare",
    "compare_estimates",
    "credible_sets",
    "datasets",
    "diagnose",
    "em",
    "fit_many",
    "fit_map",
    "graphs",
    "kfold",
    "load",
    "models",
    "plots",
    "predict",
    "readers",
    "replicate",
    "sample",
    "samplers",
    "save",
    "select",
    "summary",
    "summary_groups",
    "summary_variance",
    "terms",
    "top_models",
]


def __getattr__(name: str) -> Any:
    if name == "estimators":  # It needs scikit-learn, which is optional.
        return import_module("shrinkzoo.estimators")
    raise AttributeError(f"module 'shrinkzoo' has no attribute {name!r}")
