"""Posterior modes by EM, with every derivative taken from the model's own graphs, and empirical Bayes."""

from shrinkzoo.em import annealed_em, em_iwls, group_search  # noqa: F401  Each registers itself.
from shrinkzoo.em.fitting import fit_map
from shrinkzoo.em.icmm import search  # noqa: F401
from shrinkzoo.em.monte_carlo import monte_carlo_em
from shrinkzoo.em.result import ConvergenceWarning, MapFit

__all__ = ["ConvergenceWarning", "MapFit", "fit_map", "monte_carlo_em"]
