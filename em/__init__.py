"""Posterior modes by EM, with every derivative taken from the model's own graphs, and empirical Bayes."""

from shrinkzoo.em.fitting import fit_map
from shrinkzoo.em.groups import search as _groups  # noqa: F401  Each registers itself.
from shrinkzoo.em.groups.monte_carlo import monte_carlo_em
from shrinkzoo.em.icmm import search as _icmm  # noqa: F401
from shrinkzoo.em.mixture import annealed, hierarchical  # noqa: F401
from shrinkzoo.em.result import ConvergenceWarning, MapFit

__all__ = ["ConvergenceWarning", "MapFit", "fit_map", "monte_carlo_em"]
