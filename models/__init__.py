"""Model factories. Each returns a ``pm.Model``; inside an open model, it adds to that one.

Every factory takes ``X`` and ``y``, its prior's own arguments, and those below. ``y`` may be a table of
Gaussian responses. ``X`` may be None, for a baseline with no features.

family
    "gaussian" (the default), "binomial", "probit", "poisson", "negative_binomial", "gamma", "student_t",
    "ordinal" or "cox".
trials
    Binomial denominators, for the binomial and probit families.
event
    For the cox family, where ``y`` is a time: 1 if the event was seen, and 0 if the time is censored.
covariates
    Columns that are always in the model and are not shrunk.
offset
    Added to the linear predictor. It may be a tensor of the open model, such as a random effect.
background
    ``True`` gives every feature a small normal effect beside ``beta``. An n x n relationship matrix gives the
    rows a correlated random effect, and a DataFrame is matched to X's row labels. Its variance is learned.
varying
    A label for each row, or a DataFrame with a column for each factor. Each level gets a normal effect, and
    their spread is learned.
missing
    "mean" fills each gap in ``X`` or the covariates with its column's mean, here and in ``predict``.
    By default a gap is an error.
standardize
    Put the prior on the effect of one standard deviation of each column (and, for a Gaussian
    response, in standard deviations of ``y``). Results are in the original units either way.
intercept
    Whether the model has one.
sigma, dispersion, df
    Fix the noise's scale, the negative binomial or gamma dispersion, or the Student t's degrees of freedom.
    Left out, each is learned.
unshrunk_sd
    Prior standard deviation of the intercept and covariate effects, in standardised units.
    Left out, it is 10, except that Yi and Ma's EM takes it as infinite.

``X``, ``y``, ``covariates``, ``trials`` and ``event`` may be ``pm.Data``. A hyperparameter may be a
distribution, as in ``omega=pm.Beta.dist(1, 20)``, or a tensor of the open model.

A constant column is left out, with a warning. Groups, graphs and whatever else goes by column are
still given for the whole of ``X``.
"""

from shrinkzoo.models.distributions import NEG, Ising, NormalGamma
from shrinkzoo.models.priors.griffin_brown import (
    horseshoe,
    laplace,
    neg,
    normal_gamma,
    normal_jeffreys,
    ridge,
    student_t,
)
from shrinkzoo.models.priors.liquet import group_spike_slab, sparse_group_spike_slab
from shrinkzoo.models.priors.piironen_vehtari import regularized_horseshoe
from shrinkzoo.models.priors.pungpapong import ising_spike_slab, spike_slab
from shrinkzoo.models.priors.rockova_lesaffre import neg_group
from shrinkzoo.models.priors.yi_ma import hierarchical_cauchy, hierarchical_de

regularised_horseshoe = regularized_horseshoe

__all__ = [
    "NEG",
    "Ising",
    "NormalGamma",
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
    "regularized_horseshoe",
    "ridge",
    "sparse_group_spike_slab",
    "spike_slab",
    "student_t",
]
