"""``sample``: check the request, choose the starts, run the chains, and finish the result."""

import inspect
import math
import multiprocessing
import os
import warnings
from typing import Any

import numpy as np
import pymc as pm

from shrinkzoo.em import MapFit
from shrinkzoo.fitting.direct import INDICATORS, run_directly
from shrinkzoo.fitting.finish import finish
from shrinkzoo.fitting.in_pymc import holds_nothing_else, run_in_pymc
from shrinkzoo.fitting.memory import only_nonzero_fits, refuse_if_too_big
from shrinkzoo.fitting.starts import starting_points
from shrinkzoo.models.compat import Posterior
from shrinkzoo.models.inputs.limits import MOST_STARTS, refuse_above
from shrinkzoo.models.inputs.scalars import as_choice, as_count
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.waiting import watching_compilation
from shrinkzoo.models.record import SHARES
from shrinkzoo.models.regression.description import descriptions
from shrinkzoo.samplers.chains import Schedule

DIRECT_OPTIONS = {"progressbar", "quiet", "mp_ctx", "blas_cores"}
"""Options of ``pm.sample`` that chains in threads honour, or that mean nothing to them."""
DRAWS, TUNE, CHAINS = 1000, 500, 4


def sample(
    model: pm.Model | None = None,
    draws: int | None = DRAWS,
    *,
    tune: int | None = TUNE,
    chains: int | None = CHAINS,
    random_seed: Any = None,
    sweeps: int | None = None,
    thin: int = 1,
    store: str = "all",
    start: MapFit | None = None,
    log_likelihood: bool = True,
    **kwargs: Any,
) -> Posterior:
    """Draw from the posterior, starting each chain somewhere different. Ctrl-C keeps the draws so far.

    It gives a ``ConvergenceWarning`` if ``diagnose`` finds a problem.

    Parameters
    ----------
    model
        What a factory returned, or your own model with a term or a factory in it. By default, the open one.
    draws, tune, chains, random_seed
        As in ``pm.sample``. None stands for the default here, whatever the number of cores.
    sweeps
        Sweeps for each draw. By default tuning chooses them, from how fast the chains mix, and goes on for up
        to twice ``tune`` while they still drift. ``sample_stats`` holds its choice.
    thin
        Keep one draw in so many, ``draws // thin`` a chain. Variables of your own move once for each kept.
    store
        "all", or for a point-mass prior "nonzero": running summaries and the nonzero effects take the place
        of ``beta``, and the model may hold nothing else. Where all the draws of a run of ordinary length
        would not fit in memory, it is "nonzero" whatever you ask, with a warning.
    start
        Start every chain at this fit's coefficients and noise. Agreement among chains then proves less.
    log_likelihood
        Whether to store the pointwise log likelihood, which ``compare`` and ``az.loo`` need.
    **kwargs
        As in ``pm.sample``, which runs the chains if the model or these options need it. Otherwise they run
        in compiled code, in ``cores`` threads. Your ``initvals`` take precedence over the dispersed starts.

    Returns
    -------
    What ``pm.sample`` returns: a ``DataTree`` in PyMC 6, an ``InferenceData`` in PyMC 5.
    """
    model = pm.modelcontext(model)
    kwargs = _without_unset(kwargs)
    cores = kwargs.pop("cores", None)
    schedule = as_schedule(draws, tune, chains, sweeps, thin, cores)
    initvals = kwargs.pop("initvals", None)
    checks = kwargs.pop("compute_convergence_checks", True)
    regressions = descriptions(model)
    direct = initvals is None and _needs_no_pymc(model) and set(kwargs) <= DIRECT_OPTIONS
    nonzero = as_choice(store, "store", ["all", "nonzero"]) == "nonzero"
    if nonzero:
        _refuse_for_nonzero(model, kwargs)
    elif direct and only_nonzero_fits(regressions, schedule, log_likelihood):
        nonzero = True
        warnings.warn(
            'Every draw of beta would not fit in memory, so this uses store="nonzero".', stacklevel=2
        )
    refuse_if_too_big(regressions, schedule, nonzero, log_likelihood)

    start_rng, chain_rng = np.random.default_rng(random_seed).spawn(2)
    with watching_compilation(quiet=bool(kwargs.get("quiet"))):
        starts = starting_points(model, start_rng.spawn(schedule.chains), start, initvals)
        if direct or nonzero:
            shown = bool(kwargs.get("progressbar", True)) and not kwargs.get("quiet")
            options = {"nonzero": nonzero, "progressbar": shown, "keep_if_stopped": True}
            result = run_directly(model, schedule, starts, chain_rng, **options)
        else:
            result = run_in_pymc(model, schedule, starts, chain_rng, **kwargs)
    return finish(result, model, log_likelihood=log_likelihood, checks=checks)


def _without_unset(options: dict[str, Any]) -> dict[str, Any]:
    """To ``pm.sample``, None is the same as leaving an option out, unless its default is something else."""
    defaults = {name: each.default for name, each in inspect.signature(pm.sample).parameters.items()}
    return {key: value for key, value in options.items() if not (value is defaults.get(key) is None)}


def _needs_no_pymc(model: pm.Model) -> bool:
    """Whether the model is one regression, as its factory made it."""
    root = model.root
    description, *others = descriptions(root)
    derived = [name for name in INDICATORS if name in description.prior.reserved]
    derived += [each.name for each in description.design.likelihood.parameters.ordered]
    derived += [] if description.design.background is None else SHARES
    return (
        not others
        and description.stands_alone(root)
        and holds_nothing_else(root)
        and set(root.observed_RVs) == {description.response}
        and not root.potentials
        and {each.name for each in root.deterministics} <= {description.prefix + name for name in derived}
    )


def as_schedule(
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    sweeps: int | None = None,
    thin: int = 1,
    cores: int | None = 1,
) -> Schedule:
    draws = as_count(DRAWS if draws is None else draws, "draws")
    tune = as_count(TUNE if tune is None else tune, "tune", 0)
    chains = as_count(CHAINS if chains is None else chains, "chains")
    refuse_above(MOST_STARTS, chains, "chains is {}", "Run a few chains for longer.")
    thin = as_count(thin, "thin")
    if thin > draws:
        raise ValueError(f"thin={thin} would keep none of {draws} draws.")
    return Schedule(
        draws=draws // thin,
        tune=math.ceil(tune / thin),
        chains=chains,
        sweeps=None if sweeps is None else as_count(sweeps, "sweeps"),
        thin=thin,
        cores=cores or min(chains, _usable_cores()),
    )


def _usable_cores() -> int:
    """PyMC halves this, guessing at hyperthreads. A daemon, such as a pool's worker, may have no children."""
    if multiprocessing.current_process().daemon:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _refuse_for_nonzero(model: pm.Model, kwargs: dict[str, Any]) -> None:
    regressions = descriptions(model)
    if not regressions[0].prior.point_mass:
        raise ValueError(
            f'store="nonzero" needs a spike-and-slab prior. For {regressions[0].prior.name} use thin.'
        )
    if not holds_nothing_else(model) or len(regressions) > 1 or not regressions[0].stands_alone(model):
        raise ValueError(
            'store="nonzero" needs a model that holds one factory\'s regression and nothing else. Use thin.'
        )
    if unknown := set(kwargs) - DIRECT_OPTIONS:
        raise TypeError(
            f'store="nonzero" does not call pm.sample, so it cannot take {listed(sorted(unknown))}.'
        )
