"""The machinery behind a sampler's proofs: long chains, exact answers, and the joint-distribution test."""

from dataclasses import replace
from functools import lru_cache
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

from shrinkzoo.models.likelihoods.compiled import CompiledFamily
from shrinkzoo.models.record import RATIO, RAW, SHARES
from shrinkzoo.models.regression.description import describe
from shrinkzoo.samplers.forms import ByGraph
from shrinkzoo.samplers.groups import transition as group_transition
from shrinkzoo.samplers.kernels.tally import Tally, mean_of
from shrinkzoo.samplers.transition import transition_for

Z_LIMIT = 4.5
"""Exceeded by chance once in 150,000 comparisons."""


LEAST = {"gamma": 1e-30, "cox": 1e-250}
"""Smaller responses from the prior have underflowed."""


def inform(transition):
    """Give it a plan such as tuning makes, but from nonsense, so that every informed proposal is lopsided."""
    rng, p = np.random.default_rng(0), transition.design.p
    chain = transition.chain(rng, transition.start(transition.description, rng))
    for totals in chain.tally.chance, chain.tally.promise:
        totals[:] = np.r_[np.geomspace(0.02, 1, p)[rng.permutation(p)], 1.0]
    rates = 0.6 * transition.plan.rates
    with mock.patch.object(group_transition, "EAGERNESS", 0.8):  # Or nearly every visit would be certain.
        transition.plan = transition.plan._replace(rates=rates, guide=transition.guide([chain]))


def transition_of(model, sweeps=None):
    description = describe(model)
    return transition_for(description)(description, sweeps)


def run_chain(model, draws, seed=0, sweeps=2, burn=200, informed=False):
    """Draws of every variable, straight from the transition that the step runs."""
    transition, rng = transition_of(model, sweeps), np.random.default_rng(seed)
    if informed:
        inform(transition)
    chain = transition.chain(rng, transition.start(transition.description, rng))
    transition.run(chain, transition.plan, burn)
    return transition.values(transition.run(chain, transition.plan, draws))


def tallied_chances(model, batches, sweeps):
    """The Rao-Blackwellised inclusion probabilities from each of some stretches of one chain."""
    transition, rng = transition_of(model, sweeps), np.random.default_rng(0)
    inform(transition)
    chain, chances = transition.chain(rng, transition.start(transition.description, rng)), []
    for _ in range(1 + batches):
        chain.tally = Tally.empty(transition.design.p)
        transition.run(chain, transition.plan)
        chances.append(mean_of(chain.tally.chance))
    return chances[1:]


def warmed_up(transition, rng, richness=0.0):
    chain = transition.chain(rng, transition.start(transition.description, rng, richness))
    transition.warm_up([chain])
    return transition.values(chain.state)


def mean_and_error(draws):
    """Each column's mean, and its Monte Carlo standard error."""
    draws = np.asarray(draws, dtype=float).reshape(len(draws), -1)
    chains = xr.Dataset({"x": (("chain", "draw", "column"), draws[None])})
    return draws.mean(axis=0), az.mcse(chains, method="mean")["x"].to_numpy()


def importance_mean_and_error(values, log_weight):
    """The same from independent prior draws, weighted by their likelihood."""
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    assert 1 / np.sum(weight**2) > 1000, "too few effective draws for this to be an oracle"
    mean = weight @ values
    return mean, np.sqrt(weight**2 @ (values - mean) ** 2)


@lru_cache(maxsize=1)
def _prior_draws(description, replicates, seed):
    variables = [*description.variables.values(), description.response]
    mode = "FAST_COMPILE" if replicates < 20_000 else None  # Compiling takes as long as so many draws.
    return pm.draw(variables, replicates, random_seed=np.random.default_rng([seed, 1]), mode=mode)


def joint_z_scores(model, replicates, seed=0, sweeps=4, sabotage=None, one_move=False):
    """Draw (parameters, y) from the model's own prior, move the parameters, and compare before and after.

    A transition that keeps the posterior invariant leaves the joint distribution unchanged (Geweke
    2004), so every paired difference has mean zero. Replicates are independent: the z-scores are exact.
    For ``one_move`` the effects are compared in more detail, and what it hardly ever changes is left out.
    """
    description, rng = describe(model), np.random.default_rng(seed)
    design, names = description.design, list(description.variables)
    *columns, ys = _prior_draws(description, replicates, seed)
    transition = transition_of(model, sweeps)
    inform(transition)
    if sabotage is not None:
        sabotage(transition)
    before, after = [], []
    for i, y in enumerate(ys):
        if (np.abs(y).max() > 1e6 and not design.family.is_censored) or y.min() < LEAST.get(
            design.family.name, -np.inf
        ):
            continue  # Choosing on y alone leaves the test valid.
        statistics = _replace_response(transition, design, y)
        values = {name: column[i] for name, column in zip(names, columns, strict=True)}
        for kept, state in (before, values), (after, transition(rng, values)):
            kept.append(np.r_[statistics(state), _details(design, state) if one_move else []])
    assert len(before) > 0.7 * replicates

    # A change of units and back is no move, but would break ties and so shift ranks.
    after = np.where(np.isclose(after, before, rtol=1e-9, atol=0), before, after)
    ranks = stats.rankdata(np.concatenate([before, after]), axis=0) / (2 * len(before)) - 0.5
    ranks = np.hstack([ranks, ranks**2, np.abs(ranks[:, :1]) * ranks, ranks[:, :1] * ranks[:, 1:]])
    difference = ranks[: len(before)] - ranks[len(before) :]
    moved = (difference != 0).mean(axis=0) > (0.03 if one_move else 0.1)
    assert moved.any() if one_move else moved.all(), "a sampler that stands still would pass"
    difference = difference[:, moved]
    return difference.mean(axis=0) / stats.sem(difference, axis=0)


def _details(design, values):
    """Each effect's size, whether it is in, and whether it is in together with the first."""
    size = np.abs(values["beta"]).reshape(design.p, -1).sum(axis=1) / values.get("sigma", 1.0)
    included = size > 0
    return np.r_[size, size.max(), size[0] * size[1:].max(), included, included[0] & included[1:]]


def _replace_response(transition, design, y):
    """Give the transition new data under the same prior. Returns the statistics to compare."""
    responses = transition.responses
    y = np.atleast_2d(y.T) / responses.unit[:, None]
    transition.y = y = np.where(transition.responses.gaps, np.nan, y)
    # Only the data are replaced, so that any sabotage stays.
    posed = transition.pose()._asdict()
    data = {name: posed[name] for name in ("response", "target", "binary") if name in posed}
    transition.problem = transition.problem._replace(**data)
    if isinstance(transition.form, ByGraph):
        observed = replace(design.observed, original_y=y[0] * design.likelihood.unit)
        transition.form = transition.form.with_density(CompiledFamily.of(observed, design.offset).density)
    return lambda values: _statistics(design, values, y, *responses.unnamed(values))


def _statistics(design, values, y, coef, covariance):
    crude = np.arcsinh(y) if design.family.own else design.family.crude_eta(y, design.observed.beside)
    residual = np.nan_to_num(crude - coef.T @ design.columns - design.offset)
    derived = [*SHARES, *(each.name for each in design.likelihood.parameters.ordered)]
    others = [
        np.ravel(values[k])
        for k in sorted(values)
        if k not in ("beta", "included", "intercept", "covariate_effect", *derived)
    ]
    fit = [
        residual.mean() if design.columns.has_intercept else np.abs(residual).mean(),
        np.sum(residual * np.linalg.solve(covariance, residual)),
        residual[-1] @ design.columns[0],
        np.abs(coef[: design.p]).sum(),
        *([np.count_nonzero(coef)] if "pi0" in values or "included" in values else []),
    ]
    if design.background is not None:
        fit += _of_background(design, values, residual, covariance)
    return np.concatenate([coef.ravel(), *others, fit])


def _of_background(design, values, residual, covariance):
    """Its size under its own prior, and what it leaves of the residual."""
    noise = np.sqrt(np.diag(values["Sigma"])) if np.ndim(values.get("Sigma")) else values.get("sigma", 1.0)
    raw = np.atleast_2d((values[RAW] / noise).T)
    left = residual / np.sqrt(np.diag(covariance))[:, None] - design.background.on_rows(raw)
    return [np.sum(raw**2) / values[RATIO], np.sum(left**2)]
