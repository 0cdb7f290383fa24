"""Posterior modes by EM, with every derivative taken from the model's own graphs."""

from shrinkzoo.em.fitting import fit_map
from shrinkzoo.em.icmm import estimate_couplings
from shrinkzoo.em.result import ConvergenceWarning, MapFit
from shrinkzoo.models.priors.pungpapong import SpikeSlab

SpikeSlab.estimate = estimate_couplings

__all__ = ["ConvergenceWarning", "MapFit", "fit_map"]
