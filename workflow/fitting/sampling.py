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
from shrinkzoo.fitting.direct import run_directly
from shrinkzoo.fitting.finish import finish
from shrinkzoo.fitting.in_pymc import holds_nothing_else, run_in_pymc
from shrinkzoo.fitting.memory import only_nonzero_fits, refuse_if_too_big
from shrinkzoo.fitting.starts import starting_points
from shrinkzoo.models.compat import Posterior
from shrinkzoo.models.inputs.limits import MOST_STARTS, refuse_above
from shrinkzoo.models.inputs.scalars import as_choice, as_count
from shrinkzoo.models.numerics.waiting import watching_compilation
from shrinkzoo.models.regression.description import descriptions
from shrinkzoo.samplers.chains import Schedule
from shrinkzoo.samplers.forms import Values

DIRECT_OPTIONS = {"progressbar", "quiet", "var_names"}
"""Options of ``pm.sample`` that chains in threads honour."""
NO_MATTER = {"mp_ctx", "blas_cores", "compile_kwargs", "backend", "progressbar_theme", "keep_warning_stat"}
NO_MATTER |= {"init", "n_init", "jitter_max_retries"}
"""Those about processes, compilers and NUTS, none of which such chains use."""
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
        of ``beta``. Where all the draws of a run of ordinary length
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
    if (layout := dict(kwargs.pop("idata_kwargs", {}))).get("log_likelihood") in (True, False):
        log_likelihood = layout.pop("log_likelihood")
    kwargs |= {"idata_kwargs": layout} if layout else {}
    regressions = descriptions(model)
    nonzero = as_choice(store, "store", ["all", "nonzero"]) == "nonzero"
    if nonzero and not any(each.prior.point_mass for each in regressions):
        raise ValueError(
            f'store="nonzero" needs a spike-and-slab prior. For {regressions[0].prior.name} use thin.'
        )
    if not nonzero and only_nonzero_fits(regressions, schedule, log_likelihood):
        nonzero = True
        warnings.warn(
            'Every draw of beta would not fit in memory, so this uses store="nonzero".', stacklevel=2
        )
    refuse_if_too_big(regressions, schedule, nonzero, log_likelihood)

    start_rng, chain_rng = np.random.default_rng(random_seed).spawn(2)
    with watching_compilation(quiet=bool(kwargs.get("quiet"))):
        starts = starting_points(model, start_rng.spawn(schedule.chains), start, initvals)
        result = run(model, schedule, starts, chain_rng, nonzero=nonzero, **kwargs)
    return finish(result, model, log_likelihood=log_likelihood, checks=checks)


def run(
    model: pm.Model,
    schedule: Schedule,
    starts: list[Values],
    rng: np.random.Generator,
    *,
    nonzero: bool,
    keep_if_stopped: bool = True,
    **kwargs: Any,
) -> Posterior:
    """In threads, unless the model, the starts or those options of ``pm.sample`` need PyMC's own loop."""
    names = {rv.name for rv in model.root.free_RVs}
    are_numbers = all(
        set(start) == names and not any(isinstance(v, str) for v in start.values()) for start in starts
    )
    if not (_needs_no_pymc(model) and are_numbers and set(kwargs) <= DIRECT_OPTIONS | NO_MATTER):
        return run_in_pymc(model, schedule, starts, rng, nonzero=nonzero, **kwargs)
    shown = bool(kwargs.get("progressbar", True)) and not kwargs.get("quiet")
    kept = kwargs.get("var_names")
    options = {"progressbar": shown, "keep_if_stopped": keep_if_stopped}
    return run_directly(model, schedule, starts, rng, nonzero=nonzero, var_names=kept, **options)


def _without_unset(options: dict[str, Any]) -> dict[str, Any]:
    """An option at ``pm.sample``'s own default is the same as none."""
    defaults = {name: each.default for name, each in inspect.signature(pm.sample).parameters.items()}
    return {key: value for key, value in options.items() if key not in defaults or value is not defaults[key]}


def _needs_no_pymc(model: pm.Model) -> bool:
    """Whether all that is random in the model is one regression, as its factory made it."""
    root = model.root
    description, *others = descriptions(root)
    return (
        not others
        and description.stands_alone(root)
        and holds_nothing_else(root)
        and set(root.observed_RVs) == {description.response}
        and not root.potentials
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
