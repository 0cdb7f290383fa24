"""What a sampler provides, and the data that every one works on. It knows nothing of PyMC."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.distributions.covariance import normal_rows
from shrinkzoo.models.families.parameters import LOG_SPREAD_SD
from shrinkzoo.models.likelihoods.observed import Whitened
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.description import Description, P
from shrinkzoo.models.regression.posing import compiled
from shrinkzoo.models.terms.prior import Solvers
from shrinkzoo.samplers.forms import ByFormulas, ByGraph, Values, needs_graph, response_of, starting_theta
from shrinkzoo.samplers.kernels.chain import Chain, Plan, State
from shrinkzoo.samplers.kernels.graph import Compiled
from shrinkzoo.samplers.kernels.graphs import Neighbours
from shrinkzoo.samplers.kernels.likelihood import GAUSSIAN, Response, log_likelihood
from shrinkzoo.samplers.kernels.pairs import Pairs
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.row_variances import RowVariances
from shrinkzoo.samplers.kernels.tally import ENTRY, MOVES, ROUNDS, STEP, SWEEP, TRIED, WORK, Tally
from shrinkzoo.samplers.neighbours import correlated_neighbours, linked_pairs
from shrinkzoo.samplers.rotation import Rotation

UNTUNED_WORK = 3e6
UNTUNED_SWEEPS = 10
"""Until tuning says otherwise: the most work and sweeps for a draw."""
LEEWAY = 5.0
"""A start beside the user's own variables may lower the log likelihood by this much."""

Mapper = Callable[..., Iterable[Any]]
"""``map``, or a pool's."""


class Move(NamedTuple):
    """Bounds on how often tuning may have an optional move made."""

    most_rounds: float = 1.0
    """In one sweep."""
    least_share: float = 0.0
    most_share: float = np.inf
    """Of a sweep's work."""
    part: float = 1.0
    """Of the share that tuning chooses, where several moves split one."""


class Work(NamedTuple):
    """What moves have cost, in the units of a ``Tally``."""

    sweep: float
    """Of the moves that every sweep makes."""
    rounds: Floats
    """Of one round of each move."""


class Guide(NamedTuple):
    """What tuning has learned for the proposals."""

    own: Any
    """Of a type that the transition chooses."""
    metric: Any


class Turns(NamedTuple):
    """The guide of a wrapper, whose own moves take turns with the prior's."""

    inner: Any
    """The prior's own."""
    sweeps: int
    """Of the prior's, in each turn."""


class Transition(Generic[P]):
    """A Markov kernel on the variables of one regression. It holds nothing that a chain changes."""

    moves: Mapping[int, Move]
    """The optional ones."""
    noise_ratio = 1.0
    """The likelihood's sigma over the prior's. They differ where a term is in a user's normal likelihood."""
    reads_packed = True
    """Whether its kernels can read packed columns."""
    least_work = 0.0
    """That tuning gives a draw, however well the chains seem to mix."""
    row_variances = RowVariances()
    watched = slice(None)
    """The hyperparameters whose mixing is measured in tuning."""

    def __init__(self, description: Description[P], sweeps: int | None) -> None:
        is_graph = needs_graph(description)
        description = compiled(description) if is_graph else description
        self.description = description.outline
        self.model = description.prior
        self.responses = description.responses
        self.design = design = description.design
        self.form = ByGraph(design) if is_graph else ByFormulas(design)
        self.given_sweeps = sweeps
        self.offset = self.responses.offset
        self.y = self.responses.y if design.likelihood.is_concave else self.offset[:, :0]
        """Both are (responses, rows) and in working units. A compiled likelihood keeps its data to itself."""
        if isinstance(design.likelihood, Whitened):
            self.row_variances = RowVariances(weight=np.ones(design.n))
        is_whole = design.background is None and not self.responses.gaps.any()
        self.rotation = None if not is_whole else Rotation.of(design, self.responses.q)
        if self.rotation is not None:
            self.columns: Any = self.rotation.columns
        else:
            self.columns = design.columns.for_kernels if self.reads_packed else np.asarray(design.columns)
        self.problem = self.pose()

    @cached_property
    def neighbours(self) -> Neighbours:
        return correlated_neighbours(self.design)

    @cached_property
    def pairs(self) -> Pairs:
        return linked_pairs(self.design)

    @property
    def learns_spread(self) -> bool:
        """A graph reads its sigma for itself, so the kernels know only the prior's part in that."""
        return self.design.likelihood.spread is None and not isinstance(self.form, ByGraph)

    @property
    def response(self) -> Response:
        """The first, with its rows as they were given."""
        return response_of(self.design, self.y[0], self.offset[0])

    def pose(self) -> Any:
        """The problem as the kernels take it. This one is for a single response."""
        design = self.design
        if self.rotation is None:
            response = self.response
        else:
            (y,) = self.rotation.apply(self.y - self.offset)
            response = Response(
                GAUSSIAN, y, np.ones(len(y)), np.zeros(len(y)), design.sample_size - len(y), True
            )
        if len(self.row_variances.weight):
            response = response._replace(trials=self.row_variances.weight, one_trial=False)
        return Problem(
            response=response,
            columns=self.columns,
            norms=design.norms,
            **self.unshrunk_fields(),
            learns_spread=self.learns_spread,
            log_spread_mean=float(np.log(design.likelihood.reach)),
            log_spread_sd=LOG_SPREAD_SD,
        )

    def copy(self) -> Self:
        _ = self.plan, self.pairs, self.neighbours  # Found once, and shared by every copy.
        return copy(self)

    def given(self, values: Values) -> Self:
        """The same transition with the hyperparameters that are tensors at those values."""
        moved = self.copy()
        moved.description = description = self.description.given(values)
        moved.model, moved.responses, moved.design = (
            description.prior,
            description.responses,
            description.design,
        )
        moved.form = type(self.form)(moved.design)
        moved.problem = moved.pose()
        moved.restate_prior()
        return moved

    def reading(self, inputs: Sequence[Any]) -> Self:
        """The same transition, where a density from the user's graph reads those values."""
        assert isinstance(self.form, ByGraph)
        moved = self.copy()
        moved.form = self.form.reading(inputs)
        return moved

    def hold(self, names: Collection[str]) -> None:
        """Leave those hyperparameters as each state has them."""
        raise NotImplementedError

    def at(self, offset: Floats, sigma: float | None = None) -> Self:
        """The same transition at the current values of the user's own tensors, in original units."""
        moved = self.copy()
        offset = np.ascontiguousarray(offset.T / self.responses.unit[:, None])
        moved.form = self.form.at(offset[0])
        moved.offset = offset if moved.form is self.form else self.offset
        moved.problem = moved.pose()
        if sigma is not None:
            likelihood = self.design.likelihood
            moved.noise_ratio = float(sigma) / ((likelihood.spread or 1.0) * likelihood.unit)
            moved.restate_prior()
        return moved

    def with_learned_variance(self, variance: Floats) -> Self:
        """Where normal terms are among the unshrunk columns: the same transition at those variances."""
        moved = self.copy()
        moved.design = replace(self.design, learned_variance=variance)
        moved.problem = self.problem._replace(**moved.unshrunk_fields())
        return moved

    def unshrunk_fields(self) -> dict[str, Floats]:
        """Those of the ``problem`` that hold the unshrunk coefficients' prior."""
        mean, variance = self.design.unshrunk_prior()
        return {"unshrunk_mean": mean, "unshrunk_log_variance": np.log(variance)}

    def log_likelihood(self, eta: Floats, state: State) -> float:
        """Up to what does not depend on ``eta``, which is (responses, rows) and lacks the offset."""
        root = self.noise_root(state)
        if isinstance(self.form, ByGraph):
            return self.form.density.in_eta(eta[0], self.form.theta_in(state.hyper))[0]
        if not self.design.likelihood.is_quadratic:
            return log_likelihood(self.response, eta[0] + self.offset[0], root.item())
        residual = self.y - self.offset - eta
        if len(root) == 1 and not self.responses.gaps.any():
            return float(-0.5 * np.sum(residual**2) / root.item() ** 2)
        return float(normal_rows(residual.T[None], (root.T @ root)[None]).sum())

    def with_rows(self, y: Floats, variances: RowVariances) -> Self:
        """For a whitened design: the same transition on another response, whose rows have those variances."""
        moved = copy(self)
        moved.y = y
        moved.row_variances = variances
        moved.problem = moved.pose()
        return moved

    def restate_prior(self) -> None:
        """Bring the kernels' prior up to date. They have it in units of the likelihood's sigma."""

    def start_beside(self, rng: Generator, values: Values, richness: float) -> Values:
        """A start that takes the rest of the model as it is now. ``values`` are the present ones."""
        form = self.form
        if not isinstance(form, ByGraph):
            return self.start_at_offset(rng, richness)
        eta, theta = form.where(self.state(values))
        least = form.density.in_eta(eta, theta)[0] - LEEWAY
        start = self.start_on(form.working_response(eta, theta), rng, richness)
        moved = [key for key in ("beta", "intercept", "covariate_effect") if key in start]
        for share in 1, 0.5, 0.25, 0.1, 0:  # It is drawn back until the likelihood agrees.
            found = start | {key: share * start[key] + (1 - share) * values[key] for key in moved}
            if form.density.in_eta(*form.where(self.state(found)))[0] >= least:
                break
        return found

    def start_at_offset(self, rng: Generator, richness: float) -> Values:
        return self.start(self.description.with_design(offset=self.offset[0]), rng, richness)

    def start_on(self, y: Floats, rng: Generator, richness: float) -> Values:
        """From a Gaussian working response."""
        return self.start(self.description.with_design(self.design.with_gaussian(y)), rng, richness)

    @classmethod
    def handles(cls, description: Description) -> bool:
        return TRANSITIONS[description.prior] is cls

    @staticmethod
    def wraps(description: Description) -> bool:
        """For one of ``WRAPPERS``: whether it is needed."""
        return False

    @classmethod
    def best_for(cls, description: Description) -> "type[Transition]":
        """Itself, or a subclass for this special case."""
        return cls

    @classmethod
    def start(cls, description: Description, rng: Generator, richness: float = 0.0) -> Values:
        """A random starting point: nearly empty, or a greedy fit with ``richness`` features for each row."""
        return cls.own_start(description, rng, richness) | starting_theta(description)

    def state(self, values: Values) -> State:
        coef, hyper = self.own_state(values)
        need_finite(theta := self.form.unnamed(values))
        return State(coef, np.concatenate([hyper, theta]))

    def values(self, state: State) -> Values:
        """The inverse of ``state``. It also takes a trace."""
        coef, hyper = state
        values = self.own_values(State(coef, hyper[..., : hyper.shape[-1] - self.form.size]))
        return values | self.form.named(hyper, values)

    def advance(self, chain: Chain, plan: Plan, trace: State) -> None:
        """Move the chain, in compiled code, until the trace is full."""
        own, metric = plan.guide
        self.run_kernel(chain, self.form.for_kernels(chain.state, metric), plan._replace(guide=own), trace)

    @staticmethod
    def own_start(description: Description, rng: Generator, richness: float) -> Values:
        """This and the four methods below are what each prior's transition must give. They lack theta."""
        raise NotImplementedError

    def own_state(self, values: Values) -> State:
        raise NotImplementedError

    def own_values(self, state: State) -> Values:
        raise NotImplementedError

    def own_guide(self, chains: Sequence[Chain]) -> Any:
        raise NotImplementedError

    def run_kernel(self, chain: Chain, graph: Compiled | None, plan: Plan, trace: State) -> None:
        raise NotImplementedError

    def noise_root(self, state: State) -> Floats:
        """(..., responses, responses): an R for which R'R is the noise's covariance, in working units."""
        return state.hyper[..., :1, None]

    def work(self, chains: Sequence[Chain], guide: Any) -> Work:
        """As they have counted it. What has not been tried is taken to cost a pass over X."""
        counts = sum((chain.tally.moves for chain in chains), np.zeros((len(MOVES), ROUNDS + 1)))
        one_pass = STEP * len(self.design.columns) + ENTRY * math.prod(self.columns.shape)
        rounds = np.full(len(MOVES), one_pass)
        is_known = (counts[:, TRIED] > 0) | (counts[:, WORK] > one_pass * counts[:, ROUNDS])
        np.divide(counts[:, WORK], counts[:, ROUNDS], out=rounds, where=is_known)
        always = np.delete(counts[:, WORK], list(self.moves)).sum()
        return Work(always / counts[SWEEP, ROUNDS] if always else one_pass, rounds)

    def guide(self, chains: Sequence[Chain]) -> Any:
        """Informed proposals from what these chains have seen. With none, it knows nothing."""
        return Guide(self.own_guide(chains), self.form.metric([chain.state for chain in chains]))

    def warm_up(self, chains: Sequence[Chain], each: Mapper = map) -> None:
        """The first step of tuning. It need not keep the posterior invariant."""
        for chain in chains:
            self.form.settle(chain.state)

    @cached_property
    def plan(self) -> Plan:
        """Without tuning, a sweep makes every move, and a draw has more sweeps the less they cost."""
        guide = self.guide([])
        work = self.work([], guide)
        rates = np.isin(np.arange(len(MOVES)), list(self.moves)).astype(float)
        sweeps = int(np.clip(UNTUNED_WORK / (work.sweep + rates @ work.rounds), 1, UNTUNED_SWEEPS))
        return Plan(self.given_sweeps or sweeps, rates, guide)

    def chain(self, rng: Generator, values: Values) -> Chain:
        return Chain(rng, self.state(values), Tally.empty(self.design.p))

    def run(self, chain: Chain, plan: Plan, draws: int = 1) -> State:
        """The trace of a chain's next draws."""
        trace = State(*(np.empty((draws, len(part))) for part in chain.state))
        self.advance(chain, plan, trace)
        return trace

    def __call__(self, rng: Generator, values: Values) -> Values:
        """The next values, without tuning."""
        chain = self.chain(rng, values)
        self.run(chain, self.plan)
        return self.values(chain.state)

    def sizes(self, coef: Floats) -> Floats:
        """The number of features in the model, along the last axis of a state's or a trace's ``coef``."""
        effects = coef.reshape(*coef.shape[:-1], len(self.design.columns), self.responses.q)[
            ..., : self.design.p, :
        ]
        return np.count_nonzero(effects.any(axis=-1), axis=-1)


TRANSITIONS: Solvers[type[Transition]] = Solvers()
WRAPPERS: list[type[Transition]] = []
"""What runs them, whatever the prior, where a regression has more to it than one term and one likelihood."""


def transition_for(description: Description) -> type[Transition]:
    wrapper = next((each for each in WRAPPERS if each.wraps(description)), None)
    return wrapper or TRANSITIONS[description.prior].best_for(description)


def need_finite(*values: Floats) -> None:
    if not np.isfinite(np.concatenate(values, axis=None)).all():
        raise ValueError("The chain's starting values are not finite. Check initvals.")
