"""The transitions as PyMC steps: being picked by ``pm.sample``, the refusals, and PyMC's transforms."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from numpy.random import Generator
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.traversal import explicit_graph_inputs
from scipy import special

from shrinkzoo.models.arrays import Tensor
from shrinkzoo.models.compat import ChainHook
from shrinkzoo.models.data.inputs import listed
from shrinkzoo.models.data.scalars import as_count
from shrinkzoo.models.description import Description, description_of, descriptions
from shrinkzoo.models.distributions.ising import IsingRV
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.numerics.waiting import watching_compilation
from shrinkzoo.samplers.common.chain import Plan
from shrinkzoo.samplers.common.starts import RICH
from shrinkzoo.samplers.groups.transition import GroupTransition
from shrinkzoo.samplers.mixture.transition import ScaleMixtureTransition
from shrinkzoo.samplers.slab.transition import SpikeSlabTransition
from shrinkzoo.samplers.transition import Transition, Values, transition_for
from shrinkzoo.samplers.tuning import MOST_WORK, WINDOW, Tuner

SWEEPS = "shrinkzoo_sweeps"
"""In ``sample_stats``: the sweeps behind each draw. It also shows which step drew them."""

WORK_BESIDE_OTHERS = MOST_WORK / 20
"""The most for a draw when the offset moves too. No sweeps cure slow mixing between it and the effects."""

TRANSFORMS: dict[str | None, tuple[Callable[..., Any], Callable[..., Any]]] = {
    None: (np.asarray, np.asarray),
    "log": (np.log, np.exp),
    "logodds": (special.logit, special.expit),
}
"""To the values that PyMC shows a step, and back."""


class _Regression:
    """A transition, one chain's tuning of it, and the way between it and a point of the PyMC model."""

    def __init__(
        self, description: Description, model: pm.Model, default: Values, sweeps: int | None, thin: int
    ) -> None:
        self.design = description.design
        self.transition = transition_for(description)(description, sweeps)
        self.thin = thin
        self.tuner: Tuner | None = None
        self.tuning_steps = 0
        self.statistic = description.prefix + SWEEPS
        self.keys = {name: model.rvs_to_values[rv].name for name, rv in description.variables.items()}
        self.default_beta = default[self.keys["beta"]]
        self.transforms = {}
        for name, rv in description.variables.items():
            transform = getattr(model.rvs_to_transforms[rv], "name", None)
            if transform not in TRANSFORMS:
                raise ValueError(f"{rv.name} has the transform {transform!r}, which this step cannot undo.")
            self.transforms[name] = TRANSFORMS[transform]

        self.offset: Callable[..., Any] | None = None
        if self.design.offset_tensor is not None:
            (graph,) = model.replace_rvs_by_values([self.design.offset_tensor])
            needed = set(explicit_graph_inputs([graph]))
            inputs = [value for value in model.value_vars if value in needed]
            self.offset_keys = [value.name for value in inputs]
            self.offset = pm.pytensorf.compile(inputs, graph)

    def current_transition(self, point: Values) -> Transition:
        if self.offset is None:
            return self.transition
        offset = np.asarray(self.offset(*(point[key] for key in self.offset_keys)), dtype=float)
        if offset.shape[:1] not in ((), (1,), (self.design.n,)):
            raise ValueError(f"offset has {len(offset)} rows but X has {self.design.n}.")
        if not np.isfinite(offset).all():
            raise ValueError("offset is not finite at the current values of the model's other variables.")
        return self.transition.at(np.full((self.design.n, *offset.shape[1:]), offset))

    @property
    def plan(self) -> Plan:
        plan = self.transition.plan if self.tuner is None else self.tuner.plan
        return plan._replace(sweeps=plan.sweeps * self.thin)

    def _start_tuning(
        self, rng: Generator, transition: Transition, values: Values, is_default: bool
    ) -> Tuner:
        if is_default:  # Plain ``pm.sample`` starts every chain at one point, and tells no chain its number.
            values = transition.start(transition.description, rng, RICH * rng.integers(2))
        chains = [transition.chain(rng, values)]
        transition.warm_up(chains)
        self.tuning_steps = 0
        return Tuner(transition, chains, MOST_WORK if self.offset is None else WORK_BESIDE_OTHERS)

    def update(self, rng: Generator, point: Values, tuning: bool) -> Values:
        transition = self.current_transition(point)
        values = {name: self.transforms[name][1](point[key]) for name, key in self.keys.items()}
        if self.tuner is not None:
            self.tuner.chains[0].state = transition.state(values)
        elif tuning:
            is_default = np.array_equal(point[self.keys["beta"]], self.default_beta)
            self.tuner = self._start_tuning(rng, transition, values, is_default)
        chain = transition.chain(rng, values) if self.tuner is None else self.tuner.chains[0]
        if tuning and self.tuner is not None:
            self.tuner.observe(0, transition.run(chain, self.tuner.trial, self.thin))
            self.tuning_steps += self.thin
            if self.tuning_steps >= WINDOW:
                self.tuner.revise()
                self.tuning_steps = 0
        else:
            transition.run(chain, self.plan)
        values = transition.values(chain.state)
        return {
            key: np.asarray(self.transforms[name][0](values[name]), dtype=point[key].dtype)
            for name, key in self.keys.items()
        }


class RegressionStep(ChainHook, BlockedStep):
    """A PyMC step that runs a ``Transition`` on each regression it is given.

    Parameters
    ----------
    vars
        All the free variables of one or more regressions. By default, every one this step handles.
    sweeps
        Sweeps for each stored draw. By default, tuning chooses them for each chain.
    thin
        Multiplies them, which is the same as storing one draw in so many.
    """

    name: ClassVar[str]
    transition: ClassVar[type[Transition]]
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        sweeps: int | None = None,
        thin: int = 1,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Values | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model).root
        sweeps = None if sweeps is None else as_count(sweeps, "sweeps")
        if vars is None:
            handled = [d for d in descriptions(model) if self.transition.handles(d)]
            vars = [rv for description in handled for rv in description.variables.values()]
        self.vars = get_value_vars_from_user_vars(vars, model)
        thin = as_count(thin, "thin")
        found = self._checked_descriptions(model)
        default = model.initial_point(random_seed=0)
        self.regressions = [_Regression(each, model, default, sweeps, thin) for each in found]
        self.start_chain(get_random_generator(rng))
        # Compile now, so that forked chains inherit the machine code and spawned ones find it cached.
        with watching_compilation(quiet=not logging.getLogger("pymc").isEnabledFor(logging.INFO)):
            self._advance(
                np.random.default_rng(0), default if initial_point is None else initial_point, False
            )
        self.stats_dtypes_shapes: dict[str, Any] = {key: (np.int64, []) for key in self.statistics}
        self.stats_dtypes = [dict.fromkeys(self.statistics, np.int64)]

    def _checked_descriptions(self, model: pm.Model) -> list[Description]:
        given = [model.values_to_rvs[value] for value in self.vars]
        foreign = [rv.name for rv in given if self.competence(rv, False) != Competence.IDEAL]
        if foreign:
            raise ValueError(f"{type(self).__name__} cannot sample {listed(foreign)}.")
        if not all(map(description_of, given)):
            raise ValueError(
                "This is a transformed copy of a model with point masses. Our step cannot tell what changed, "
                "and PyMC's own cannot reach exact zeros. To fix a value, pass it to the factory."
            )
        found = list(dict.fromkeys(filter(None, map(description_of, given))))
        for description in found:
            description.warn_if_stale()
            elsewhere = [rv.name for rv in description.variables.values() if rv not in set(given)]
            if elsewhere:
                raise ValueError(
                    f"{type(self).__name__} updates a regression's variables together, but "
                    f"{listed(elsewhere)} went to another step. Give it all of them, or none."
                )
            dependants = description.dependants(model)
            if dependants:
                nuts = "" if description.prior.point_mass else ", or sample it all with step=pm.NUTS()"
                raise ValueError(
                    f"{listed(dependants)} would depend on the variables of {description.prior.name}, so its "
                    "Gibbs conditionals are no longer exact. Remove that dependence (a pm.Deterministic is "
                    f"fine){nuts}."
                )
        return found

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool) -> Competence:
        marked = getattr(var.tag, "shrinkzoo", None)
        # A copy is left to NUTS, unless NUTS would be wrong for it. Then it is claimed, to be refused.
        description = marked if marked is not None and marked.prior.point_mass else description_of(var)
        ours = description is not None and cls.transition.handles(description)
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE

    def start_chain(self, rng: Generator) -> None:
        self.rng = rng
        self.tune = True
        for regression in self.regressions:
            regression.tuner = None

    @property
    def statistics(self) -> dict[str, int]:
        return {each.statistic: each.plan.sweeps for each in self.regressions}

    def step(self, point: Values) -> tuple[Values, list[dict[str, Any]]]:
        return self._advance(self.rng, point, self.tune), [self.statistics]

    def _advance(self, rng: Generator, point: Values, tuning: bool) -> Values:
        with one_thread():
            for regression in self.regressions:
                point = point | regression.update(rng, point, tuning)
        return point


class ScaleMixtureGibbs(RegressionStep):
    """Block Gibbs sampling with collapsed, swap and partly centred moves. See ``RegressionStep``."""

    name = "scale_mixture_gibbs"
    transition = ScaleMixtureTransition


class GroupGibbs(RegressionStep):
    """Block Gibbs sampling with collapsed add, drop and swap moves. See ``RegressionStep``."""

    name = "group_gibbs"
    transition = GroupTransition


class SpikeSlabGibbs(RegressionStep):
    """Informed single-site sampling, with moves on pairs, paths and loci. See ``RegressionStep``."""

    name = "spike_slab_gibbs"
    transition = SpikeSlabTransition


class IsingFlips(pm.BinaryGibbsMetropolis):
    """PyMC's own step for indicators, which does not know that an Ising variable is a set of them."""

    name = "ising_flips"

    @staticmethod
    def competence(var: Tensor) -> Competence:
        theirs = isinstance(var.owner.op, IsingRV) and not hasattr(var.tag, "shrinkzoo")
        return Competence.IDEAL if theirs else Competence.INCOMPATIBLE


STEPS: tuple[type[RegressionStep], ...] = (ScaleMixtureGibbs, GroupGibbs, SpikeSlabGibbs)
STEP_METHODS.extend(step for step in (*STEPS, IsingFlips) if step not in STEP_METHODS)


def step_for(description: Description) -> type[RegressionStep]:
    """The step that samples a regression."""
    return next(step for step in STEPS if step.transition.handles(description))
