"""``fit_map``: check the request, choose the prior's algorithm, and keep the best start."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator

from shrinkzoo.em.common.executors import all_succeeded, run_tasks
from shrinkzoo.em.common.modes import best_with_modes
from shrinkzoo.em.inference.linearised import linearise, spreads
from shrinkzoo.em.inference.significance import for_any_response, least_squares_tests
from shrinkzoo.em.inference.uncertainty import normal_approximation
from shrinkzoo.em.result import ConvergenceWarning, MapFit, labelled
from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.design import Design
from shrinkzoo.models.data.inputs import listed
from shrinkzoo.models.data.scalars import as_count, as_number
from shrinkzoo.models.description import Description, describe
from shrinkzoo.models.term import Solvers


class Attempt(NamedTuple):
    """One start of an algorithm."""

    start: Floats | None
    """Working coefficients, or None for the algorithm's own."""
    rng: Generator | None
    """Only a random start has one."""
    max_iter: int
    tol: float


ALGORITHMS: Solvers[Callable[..., tuple[float, MapFit]]] = Solvers()
"""Each takes a ``Description``, an ``Attempt`` and its own options, and returns a score and a fit."""


def fit_map(
    model: pm.Model | None = None,
    *,
    init: Any = None,
    n_starts: int = 1,
    random_seed: Any = None,
    max_iter: int = 2000,
    tol: float = 1e-6,
    executor: Any = None,
    **options: Any,
) -> MapFit:
    """Find a posterior mode by EM.

    Parameters
    ----------
    model
        What a factory returned. By default, the open model.
    init
        Coefficients to start from, in original units. By default, the paper's start.
    n_starts, random_seed
        Starts after the first are random, and the best fit is returned. Its ``modes`` lists the others.
    max_iter, tol
        Stop when an iteration moves no coefficient by ``tol`` standard errors. If ``max_iter``
        comes first, a ``ConvergenceWarning`` is given.
    executor
        A ``concurrent.futures`` executor or a Dask client to run the starts on. The result is the same.
    **options
        ``update``, for the hierarchical priors: "all" at once (the default), or one "group" at a time.

        ``anneal``, for ``neg``, its relatives and ``neg_group``: the likelihood's power at the start.
        1 turns annealing off. The default is 32, or 1 from your own ``init``.

        ``partial``, for Griffin and Brown's priors: whether annealing alternates with partial updates.

        ``estimate_alpha``, for ``spike_slab`` and ``ising_spike_slab``: whether ICM/M estimates alpha.

        ``algorithm``, for ``neg_group``: "laplace" (the default) or "normal".

        ``noise``, for those priors with a Gaussian response: "refit" (the default) estimates
        sigma beforehand. "joint" takes the joint mode under sigma**2 ~ InvGamma(``noise_prior``), by
        default (1, 1) in the response's own units.

        ``init_sigma``, for ``neg_group``'s joint mode: where sigma starts. By default, at the response's
        standard deviation. The paper starts from 1.
    """
    model = pm.modelcontext(model)
    description = describe(model)
    _refuse_outside_variables(description, model)
    algorithm = ALGORITHMS[description.prior]
    known = [p.name for p in inspect.signature(algorithm).parameters.values() if p.default is not p.empty]
    if unknown := set(options) - set(known):
        raise TypeError(
            f"fit_map has no option {listed(sorted(unknown))} for {description.prior.name}. "
            f"It has {listed(known, 10) or 'none'}."
        )
    start = None if init is None else _as_start(init, description)
    first = Attempt(start, None, as_count(max_iter, "max_iter"), as_number(tol, "tol"))
    rngs = np.random.default_rng(random_seed).spawn(as_count(n_starts, "n_starts") - 1)
    attempts = [first, *(first._replace(start=None, rng=rng) for rng in rngs)]
    scored = all_succeeded(run_tasks(_run_start, (description.outline, options), attempts, executor))
    best = best_with_modes(scored) if len(scored) > 1 else scored[0][1]
    if not best.converged:
        warnings.warn(best.trouble, ConvergenceWarning, stacklevel=2)
    return _with_inference(best, description)


def _with_inference(fit: MapFit, description: Description) -> MapFit:
    """Add what needs the data, which a fit does not keep."""
    design = description.design
    intercept = fit.intercept if design.has_intercept else None
    responses = linearise(
        description.responses.designs, [fit.beta, intercept, fit.covariate_effect], spreads(fit)
    )
    tests = [least_squares_tests(response) for response in responses]
    return replace(
        fit,
        conditional_p_value=labelled(for_any_response(tests), feature=design.features),
        uncertainty=normal_approximation(responses, [each.spread for each in tests]),
        by_feature=xr.Dataset(
            {key: labelled(values, feature=design.features) for key, values in design.by_feature.items()}
        ),
    )


def _run_start(shared: tuple[Description, dict[str, Any]], attempt: Attempt) -> tuple[float, MapFit]:
    description, options = shared
    if attempt.rng is not None:
        attempt = attempt._replace(start=_random_start(description.design, attempt.rng))
    return ALGORITHMS[description.prior](description, attempt, **options)


def _refuse_outside_variables(description: Description, model: pm.Model) -> None:
    if description.design.offset_tensor is not None:
        raise ValueError("fit_map needs offset as numbers, but this model's is random. Use sample instead.")
    if dependants := description.dependants(model.root):
        raise ValueError(
            f"fit_map would ignore {listed(dependants)}, which depend on the regression's variables."
        )


def _as_start(init: Any, description: Description) -> Floats:
    design = description.design
    if np.ndim(init) == 2 and description.response.ndim == 2:  # Only its zero rows matter.
        init = init.transpose("feature", ...) if "feature" in getattr(init, "dims", ()) else init
        init = np.abs(init).max(axis=1)
    values = design.kept.vector(init, "init")
    if not np.isfinite(values).all():
        raise ValueError(
            f"init is infinite for the features {listed(design.features[~np.isfinite(values)])}."
        )
    return values / design.unit[: design.p]


def _random_start(design: Design, rng: np.random.Generator) -> Floats:
    """Heavy-tailed coefficients that together explain about as much as there is to explain."""
    draws = rng.standard_t(3, design.p) / np.sqrt(3 * design.p)
    return draws * design.y_spread / np.sqrt(design.mean_squares)
