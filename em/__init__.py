"""Posterior modes by EM, with every derivative taken from the model's own graphs."""

from shrinkzoo.em.fitting import fit_map
from shrinkzoo.em.result import ConvergenceWarning, MapFit

__all__ = ["ConvergenceWarning", "MapFit", "fit_map"]
