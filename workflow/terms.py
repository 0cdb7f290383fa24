"""Every prior as a term, for a PyMC model of your own. ``pm.sample``, ``sample`` and ``fit_map`` do the rest.

In an open model, a term adds ``beta`` and the prior's hyperparameters, and returns the tensor X beta. It
takes ``X``, which may be ``pm.Data`` or ``SummaryStatistics``, the prior's own arguments as in
``shrinkzoo.models``, and these:

unit
    The size of a notable change in the term. The prior is the factory's with ``sigma`` fixed at this. By
    default it follows the likelihood: an estimate of the noise where the term moves the data's location, and
    1 under a link, in either case divided by whatever multiplies the term. It may be a tensor.
standardize
    Centre the columns, and put the prior on the effect of one standard deviation of each. ``beta`` is in the
    original units either way. A centred term has no intercept, so give the model one.
missing
    As in a factory.
name
    A prefix for the term's variables, as in ``genes::beta``. Pass it to ``summary`` and the others as well.
"""

from shrinkzoo import models
from shrinkzoo.models.assembly.statistics import observe_statistics

group_spike_slab = models.group_spike_slab.term
hierarchical_cauchy = models.hierarchical_cauchy.term
hierarchical_de = models.hierarchical_de.term
horseshoe = models.horseshoe.term
ising_spike_slab = models.ising_spike_slab.term
laplace = models.laplace.term
neg = models.neg.term
neg_group = models.neg_group.term
normal_gamma = models.normal_gamma.term
normal_jeffreys = models.normal_jeffreys.term
regularized_horseshoe = models.regularized_horseshoe.term
ridge = models.ridge.term
sparse_group_spike_slab = models.sparse_group_spike_slab.term
spike_slab = models.spike_slab.term
student_t = models.student_t.term
regularised_horseshoe = regularized_horseshoe

__all__ = [
    "group_spike_slab",
    "hierarchical_cauchy",
    "hierarchical_de",
    "horseshoe",
    "ising_spike_slab",
    "laplace",
    "neg",
    "neg_group",
    "normal_gamma",
    "normal_jeffreys",
    "observe_statistics",
    "regularized_horseshoe",
    "ridge",
    "sparse_group_spike_slab",
    "spike_slab",
    "student_t",
]
