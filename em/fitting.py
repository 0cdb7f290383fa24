"""``fit_map``: check the request, choose the prior's algorithm, and keep the best start."""

import inspect
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.random import Generator

from shrinkzoo.em.algorithm import ALGORITHMS, Attempt
from shrinkzoo.em.executors import all_succeeded, run_tasks
from shrinkzoo.em.in_model import Solve, fit_together, held_hyperparameters
from shrinkzoo.em.inference import later_inference
from shrinkzoo.em.latent.background import fit_with_background
from shrinkzoo.em.point import log_density_at, with_point
from shrinkzoo.em.result import ConvergenceWarning, MapFit, labelled
from shrinkzoo.em.separate import fit_separately
from shrinkzoo.em.starts.modes import best_with_modes
from shrinkzoo.em.starts.stranded import is_negligible, with_clearest_zero
from shrinkzoo.models.inference.dispersion import overdispersion
from shrinkzoo.models.inputs.limits import MOST_STARTS, refuse_above
from shrinkzoo.models.inputs.offsets import is_random
from shrinkzoo.models.inputs.scalars import as_count, as_number
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.numerics.memo import Later
from shrinkzoo.models.regression.description import OF_FAMILIES, Description, descriptions
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.posing import for_modes
from shrinkzoo.models.surroundings.around import around
from shrinkzoo.models.surroundings.draws import AtDraws

OF_STARTS = ("modes", "mode_beta", "frequency")
"""The fields that several starts give."""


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
) -> Any:
    """Find a posterior mode by EM.

    Parameters
    ----------
    model
        What a factory returned, or your own model with terms in it. Its other variables, which must be
        continuous, are then maximised too, with any random effects integrated out. By default, the
        open model.
    init
        Coefficients to start from, in original units. By default, the paper's start. A clear effect that
        the start holds at zero is let in.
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

        ``estimate_alpha``, for ``spike_slab`` and ``ising_spike_slab``: whether ICM/M estimates alpha. By
        default it does, unless you give ``init``. Otherwise, alpha is 0.5.

        ``algorithm``, for ``neg_group``: "laplace" (the default) or "normal".

        ``noise``, for those priors with a Gaussian response: "refit" (the default) estimates
        sigma beforehand. "joint" takes the joint mode under sigma**2 ~ InvGamma(``noise_prior``), by
        default (1, 1) in the response's own units.

        ``init_sigma``, for ``neg_group``'s joint mode: where sigma starts. By default, at the response's
        standard deviation. The paper starts from 1.

    Returns
    -------
    A ``MapFit``. For a model with several terms, a dictionary from each one's name to its own.
    """
    model = pm.modelcontext(model)
    wanted = descriptions(model)
    root = model.root
    attempt = Attempt(None, None, as_count(max_iter, "max_iter"), as_number(tol, "tol"))
    if init is not None and len(wanted) > 1:
        raise ValueError("init is for one term. Pass the submodel that it is for.")

    def solve(description: Description, earlier: MapFit | None) -> MapFit:
        is_wanted = description.prefix in [each.prefix for each in wanted]
        start = earlier.beta if earlier is not None else init if is_wanted else None
        refuse_above(MOST_STARTS, as_count(n_starts, "n_starts"), "n_starts is {}", "Use fewer.")
        rngs = np.random.default_rng(random_seed).spawn(n_starts - 1)
        fit = _best(
            description,
            attempt,
            start,
            rngs if earlier is None else [],
            executor,
            options if is_wanted else {},
            has_init=is_wanted and init is not None,
            is_users=earlier is None and start is not None,
        )
        return fit if earlier is None else replace(fit, **{key: getattr(earlier, key) for key in OF_STARTS})

    with one_thread():
        if is_alone := all(_is_alone(each, root) for each in wanted):
            fitted = {each.prefix: _fit_alone(each.with_current_offset(), solve) for each in wanted}
        elif any(each.responses.names is not None and each.stands_alone(root) for each in wanted):
            raise ValueError(
                "fit_map cannot fit several responses beside varying effects or a random offset. Use sample, "
                "or fit each response on its own."
            )
        else:
            starts = {} if init is None else {wanted[0].prefix: _as_start(init, wanted[0])}
            fitted = fit_together(root, solve, starts)
    held = {name: v for each in descriptions(root) for name, v in held_hyperparameters(root, each).items()}
    fits = {}
    for each in wanted:
        fit, posed = fitted[each.prefix]
        fit = replace(fit, point=held | dict(fit.point))
        if not fit.converged:
            warnings.warn(fit.trouble, ConvergenceWarning, stacklevel=2)
        features = each.design.columns.features
        by_feature = {
            key: labelled(values, feature=features) for key, values in each.design.by_feature.items()
        }
        density = _log_density(root, fit, each)
        with one_thread():
            fit = replace(fit, inference=later_inference(fit, posed, each, is_alone=is_alone))
            if excess := overdispersion(each.with_current_offset(), root, [fit.point], fit.selected.copy):
                fit = replace(fit, misfit=str(excess))
        fit = replace(fit, by_feature=xr.Dataset(by_feature), log_density=density)
        fits[each.prefix.removesuffix("::")] = fit
    fits = fits if is_alone else _with_surroundings(fits, root)
    return fits if len(fits) > 1 else fits.popitem()[1]


def _is_alone(description: Description, model: pm.Model) -> bool:
    """Whether its prior's algorithm can move all that its likelihood reads."""
    design = description.design
    read = [design.offset_tensor, *(description.hyperparameters.get(name) for name in OF_FAMILIES)]
    has_effects = bool(design.normal_terms) and not design.can_whiten
    return description.stands_alone(model) and not has_effects and not any(map(is_random, read))


def _with_surroundings(fits: dict[str, MapFit], model: pm.Model) -> dict[str, MapFit]:
    point = {name: np.asarray(value)[None] for name, value in next(iter(fits.values())).point.items()}
    prefix, kept = around(model, lambda tensors, _: AtDraws(model, tensors)(point))
    if kept and (name := prefix.removesuffix("::")) in fits:
        found = {key: xr.DataArray(values[0], attrs=about) for key, (values, about) in kept.items()}
        return fits | {name: replace(fits[name], parameters={**fits[name].parameters, **found})}
    return fits


def _fit_alone(description: Description, solve: Solve) -> tuple[MapFit, Description]:
    """The fit, and the description to test it by."""
    if description.design.background is not None:
        fit, whitened = fit_with_background(description, solve)
        return with_point(fit, description, {}), whitened
    posed = for_modes(description)
    fit = solve(posed, None)
    fit = with_point(
        fit, description, {description.prefix + name: value for name, value in fit.point.items()}
    )
    return fit, posed if description.design.family.own else description


def _log_density(model: pm.Model, fit: MapFit, description: Description) -> Later[float]:
    """The whole model's or, where it has variables that played no part in the fit, the regression's."""
    factors = [*model.basic_RVs, *model.potentials]
    if not all(rv.name in fit.point for rv in model.free_RVs):
        factors = [*description.variables.values(), description.response]
    return log_density_at(model, fit.point, [each.name for each in factors])


def _best(
    description: Description,
    attempt: Attempt,
    init: Any,
    rngs: list[Generator],
    executor: Any,
    options: dict[str, Any],
    *,
    has_init: bool,
    is_users: bool,
) -> MapFit:
    algorithm = ALGORITHMS[description.prior]
    parameters = inspect.signature(algorithm).parameters
    known = [p.name for p in parameters.values() if p.default is not p.empty]
    if unknown := set(options) - set(known):
        raise TypeError(
            f"fit_map has no option {listed(sorted(unknown))} for {description.prior.name}. "
            f"It has {listed(known, 10) or 'none'}."
        )
    if "has_init" in parameters:
        options = options | {"has_init": has_init}
    first = attempt._replace(start=None if init is None else _as_start(init, description))
    attempts = [first, *(attempt._replace(rng=rng) for rng in rngs)]
    scored = all_succeeded(run_tasks(_run_start, (description.outline, options), attempts, executor))
    if is_users and not description.is_separate:
        scored[0] = _freed(scored[0], (description.outline, options), first)
    return best_with_modes(scored) if len(scored) > 1 else scored[0][1]


def _freed(
    best: tuple[float, MapFit], shared: tuple[Description, dict[str, Any]], attempt: Attempt
) -> tuple[float, MapFit]:
    """The fit from a user's start, or a better one if that start held effects at zero."""
    design = shared[0].design
    assert attempt.start is not None

    def improves(start: Floats | None) -> bool:
        nonlocal best
        score, fit = _run_start(shared, attempt._replace(start=start))
        if is_better := score > best[0] and not np.array_equal(fit.selected, best[1].selected):
            best = score, fit
        return is_better

    if is_negligible(attempt.start, design):
        improves(None)
    while not shared[0].prior.point_mass and best[1].converged:
        if (start := with_clearest_zero(best[1], design)) is None or not improves(start):
            break
    return best


def _run_start(shared: tuple[Description, dict[str, Any]], attempt: Attempt) -> tuple[float, MapFit]:
    description, options = shared
    if attempt.rng is not None:
        attempt = attempt._replace(start=_random_start(description.design, attempt.rng))
    algorithm = partial(ALGORITHMS[description.prior], **options)
    return (
        fit_separately(description, attempt, algorithm)
        if description.is_separate
        else algorithm(description, attempt)
    )


def _as_start(init: Any, description: Description) -> Floats:
    design = description.design
    if np.ndim(init) == 2 and description.responses.names is not None:
        init = init.transpose("feature", ...) if "feature" in getattr(init, "dims", ()) else init
        if description.is_separate:
            each = init.iloc if isinstance(init, pd.DataFrame) else init
            parts = map(description.part, description.responses.designs)
            return np.column_stack([_as_start(each[:, c], part) for c, part in enumerate(parts)])
        init = np.abs(init).max(axis=1)  # Only its zero rows matter.
    values = design.columns.kept.vector(init, "init")
    if not np.isfinite(values).all():
        raise ValueError(
            f"init is infinite for the features {listed(design.columns.features[~np.isfinite(values)])}."
        )
    return values / design.unit[: design.p]


def _random_start(design: Design, rng: np.random.Generator) -> Floats:
    """Heavy-tailed coefficients that together explain about as much as there is to explain."""
    draws = rng.standard_t(3, design.p) / np.sqrt(3 * design.p)
    return draws * design.likelihood.reach / np.sqrt(design.columns.mean_squares)
