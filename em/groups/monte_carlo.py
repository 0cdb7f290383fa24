"""Monte Carlo EM for the width of the group priors' slab (Liquet et al. 2017, sections 2 and 3)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from shrinkzoo.models.inputs.scalars import as_count
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.priors.liquet import GroupSelection
from shrinkzoo.models.regression.description import Description, describe
from shrinkzoo.samplers.forms import Values
from shrinkzoo.samplers.groups.transition import GroupTransition
from shrinkzoo.samplers.transition import transition_for

PSEUDO_DRAWS = 0.1
"""This much of a draw at the current value keeps a group that never enters where it is."""


def monte_carlo_em(
    model: pm.Model | None = None, *, rounds: int = 40, draws: int = 25, random_seed: Any = 0
) -> dict[str, Any]:
    """Liquet et al.'s maximum marginal likelihood estimate of ``lam`` or ``t``, to pass to the factory.

    Parameters
    ----------
    model
        A ``group_spike_slab`` or ``sparse_group_spike_slab`` model that leaves it to be learned.
        With ``lam="adaptive"`` there is an estimate for each group. The slab's covariance is the paper's,
        unless the model names one in ``slab_covariance``.
    rounds, draws
        Each round maximises over so many draws. The estimate is the mean over the last half of the rounds.

    Returns
    -------
    ``{"lam": ...}`` or ``{"t": ...}``.
    """
    description: Description[Any] = describe(pm.modelcontext(model))
    prior = description.prior
    names = [name for name in ("lam", "t") if name in description.variables]
    if not names:
        raise ValueError(f"This {prior.name} model has no lam or t left to estimate.")
    if not description.stands_alone(pm.modelcontext(model)):
        raise ValueError("monte_carlo_em needs a model as its factory returned it.")
    if description.design.normal_terms or description.hyperparameters:
        raise ValueError(
            "monte_carlo_em takes no background, varying effects or tensors. Leave them out, or let sample "
            "learn lam or t."
        )
    (name,) = names
    if prior.q > 1 and description.arguments.get("slab_covariance") is None:
        # A factory that is given the estimate reads it in the paper's units.
        description = replace(description, prior=replace(prior, slab_shape=None))
    rounds = as_count(rounds, "rounds")
    draws = as_count(draws, "draws")
    maximise = _best_lam if name == "lam" else _best_t
    rng = np.random.default_rng(random_seed)
    transition = transition_for(description)(description, 2)
    assert isinstance(transition, GroupTransition)
    path = []
    with one_thread():
        chain = transition.chain(rng, transition.start(description, rng))
        transition.warm_up([chain])
        values = transition.values(chain.state)
        transition.prior = transition.prior._replace(learns_width=False)
        for _ in range(rounds):
            kept = [values := transition(rng, values) for _ in range(draws)]
            values = values | {name: maximise(description, kept)}
            path.append(values[name])
    estimate = np.exp(np.mean(np.log(path[rounds // 2 :]), axis=0))
    return {name: pd.Series(estimate, prior.groups.names) if prior.adaptive else float(estimate)}


def _best_t(description: Description[GroupSelection], draws: list[Values]) -> Any:
    return max(1 / np.mean([1 / draw["slab_variance"] for draw in draws]), description.prior.narrowest_slab)


def _best_lam(description: Description[GroupSelection], draws: list[Values]) -> Any:
    """Excluded groups' variances are integrated out: they only repeat the current value, and slow EM down."""
    prior = description.prior
    sizes = prior.groups.sizes
    rate = np.sqrt(sizes) * draws[0]["lam"]
    shape = sizes * prior.q + 1.0
    count = np.full(len(sizes), PSEUDO_DRAWS if prior.adaptive else PSEUDO_DRAWS / len(sizes))
    total = count * shape / rate**2
    for draw in draws:
        coef, covariance = description.responses.unnamed(draw)
        rows = coef[: description.design.p]
        precision = np.linalg.inv(prior.slab_covariance(covariance))
        length = np.sqrt(prior.groups.membership @ np.sum(rows @ precision * rows, axis=1))
        count += length > 0
        total += (length > 0) * (length / rate + 1 / rate**2)
    square = count * shape / (sizes * total) if prior.adaptive else count @ shape / (sizes @ total)
    return np.sqrt(np.minimum(square, prior.q / prior.narrowest_slab))
