"""One regression inside a PyMC model: its transition, and the way between that and the model's points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from scipy import special

from shrinkzoo.models.distributions.product import Predictor
from shrinkzoo.models.record import POTENTIALS, ROW_POTENTIALS, SWEEPS, UNIT
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.surroundings.conjugate import recognise
from shrinkzoo.models.surroundings.rest import Reader, Rest
from shrinkzoo.samplers.forms import Values, needs_graph
from shrinkzoo.samplers.kernels.chain import Chain, Plan
from shrinkzoo.samplers.kernels.tally import Tally
from shrinkzoo.samplers.starts.greedy import RICH
from shrinkzoo.samplers.transition import Transition, transition_for
from shrinkzoo.samplers.tuning import MOST_WORK, SURE_LAG, WINDOW, Tuner

WORK_BESIDE_OTHERS = MOST_WORK / 8
"""The most for a draw when other variables move too. No sweeps cure slow mixing between them and ours."""
PAUSE = 10
"""In a model of the user's own, the effects wait so many tuning draws for the other variables to fit the
empty model, and as many again for them to fit the start. No start outlasts a sigma that is far off."""
RICHNESS = (0.0, 0.1, RICH)

TRANSFORMS: dict[str | None, tuple[Callable[..., Any], Callable[..., Any]]] = {
    None: (np.asarray, np.asarray),
    "log": (np.log, np.exp),
    "logodds": (special.logit, special.expit),
}
"""To the values that PyMC shows a step, and back."""


class Binding:
    """It also holds one chain's tuning."""

    def __init__(
        self, description: Description, model: pm.Model, default: Values, sweeps: int | None, thin: int
    ) -> None:
        self.stands_alone = description.stands_alone(model)
        moved = list(description.variables)
        held: list[str] = []
        self.inputs: list[str] | None = None
        """The names of what a density from the user's graph reads."""
        posed = description
        offset = description.design.offset_tensor
        tensors = {} if offset is None else {"offset": offset}
        if not self.stands_alone:
            rest = Rest(description, model)
            moved = rest.moved
            held = rest.held
            if (conjugate := recognise(rest)) is not None:
                posed, tensors = conjugate
            else:
                posed, self.inputs = rest.posed(default)
                tensors = {name: rest.now[name] for name in held}
        self.transition = transition_for(posed)(posed, sweeps)
        if held:
            self.transition.hold(held)
        self.read = Reader(model, tensors)
        self.read_hyperparameters = Reader(model, description.hyperparameters)
        self.variables = {name: description.variables[name] for name in moved}
        self.unmoved = set(description.variables) - set(moved)
        self.keys = {name: model.rvs_to_values[rv].name for name, rv in self.variables.items()}
        self.default_beta = default[self.keys["beta"]]
        self.most_work = MOST_WORK if len(moved) == len(model.free_RVs) else WORK_BESIDE_OTHERS
        self.thin = thin
        self.prefix = description.prefix
        self.facts = _facts(description, model)
        self.transforms = {}
        for name, rv in self.variables.items():
            transform = getattr(model.rvs_to_transforms[rv], "name", None)
            if transform not in TRANSFORMS:
                raise ValueError(f"{rv.name} has the transform {transform!r}, which this step cannot undo.")
            self.transforms[name] = TRANSFORMS[transform]
        self.forget()

    def forget(self) -> None:
        """A new chain begins."""
        self.tuner: Tuner | None = None
        self.tally = Tally.empty(self.transition.design.p)
        """Over the draws that are kept."""
        self.tuning_steps = 0
        self.waited = 0
        self.is_settling = self.inputs is not None or needs_graph(self.transition.description)
        """In the first window, the curvature of a graph is measured again and again."""

    @property
    def plan(self) -> Plan:
        plan = self.transition.plan if self.tuner is None else self.tuner.plan
        return plan._replace(sweeps=plan.sweeps * self.thin)

    @property
    def statistics(self) -> dict[str, Any]:
        found = {SWEEPS: np.int64(self.plan.sweeps)} | self.facts
        return {self.prefix + key: value for key, value in found.items()}

    def update(self, rng: Generator, point: Values, tuning: bool) -> Values:
        transition, held = self._at(point)
        values = held | {name: self.transforms[name][1](point[key]) for name, key in self.keys.items()}
        if tuning and self.tuner is None:
            values = self._begin(rng, transition, values, point[self.keys["beta"]]) | held
        chain = Chain(rng, transition.state(values), self.tally)
        if not tuning:
            transition.run(chain, self.plan)
        elif self.tuner is not None:
            self.tuner.transition = transition
            self.tuner.chains[0].state = chain.state
            self._tune(self.tuner)
        values = transition.values(chain.state)
        return {
            key: np.asarray(self.transforms[name][0](values[name]), dtype=point[key].dtype)
            for name, key in self.keys.items()
        }

    def _at(self, point: Values) -> tuple[Transition, Values]:
        """The transition given the model's other variables, and the hyperparameters that it must hold."""
        given = self.read_hyperparameters(point)
        transition = self.transition.given(given) if given else self.transition
        now = self.read(point)
        if self.inputs is not None:
            return transition.reading([point[key] for key in self.inputs]), now
        if not now:
            return transition, {}
        n = transition.design.n
        offset = np.asarray(now["offset"], dtype=float)
        if offset.shape[:1] not in ((), (1,), (n,)):
            raise ValueError(f"offset has {len(offset)} rows but X has {n}.")
        if not np.isfinite(offset).all():
            raise ValueError("offset is not finite at the current values of the model's other variables.")
        return transition.at(np.full((n, *offset.shape[1:]), offset), now.get("sigma")), {}

    def _begin(self, rng: Generator, transition: Transition, values: Values, beta: Any) -> Values:
        """Plain ``pm.sample`` starts every chain at one point, and tells no chain its number."""
        is_default = np.array_equal(beta, self.default_beta)
        if self.stands_alone:
            if is_default:
                values = transition.start(transition.description, rng, RICH * rng.integers(2))
            chain = transition.chain(rng, values)
            transition.warm_up([chain])
        elif self.waited < 2 * PAUSE:
            self.waited += 1
            if self.waited == PAUSE and is_default:
                return transition.start_beside(rng, values, rng.choice(RICHNESS))
            return values
        else:
            chain = transition.chain(rng, values)
        self.tuner = Tuner(transition, [chain], self.most_work, SURE_LAG)
        self.tuner.revise()
        return transition.values(chain.state)

    def _tune(self, tuner: Tuner) -> None:
        if self.is_settling and self.tuning_steps % PAUSE == 0:
            tuner.look_again()
        tuner.advance(0, self.thin)
        self.tuning_steps += self.thin
        if self.tuning_steps >= WINDOW:
            tuner.revise()
            self.tuning_steps = 0
            self.is_settling = False


def _facts(description: Description, model: pm.Model) -> dict[str, Any]:
    """What results must know of the rest of the model, which was written after the regression's record."""
    marker = Predictor(description.prefix)
    of_rows = [each for each in model.potentials if marker.found_in(each, model.basic_RVs)]
    facts = {
        UNIT: np.float64(description.record.spread or 0 if description.response is None else 0),
        POTENTIALS: np.int64(len(model.potentials)),
        ROW_POTENTIALS: np.int64(len(of_rows)),
    }
    return {key: value for key, value in facts.items() if value}
