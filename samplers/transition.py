"""What a sampler provides, and the data that every one works on. It knows nothing of PyMC."""

from collections.abc import Callable, Iterable, Sequence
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
from shrinkzoo.models.regression.posing import has_closed_form, posed
from shrinkzoo.models.terms.prior import Solvers
from shrinkzoo.samplers.kernels.chain import Chain, Plan, State, Tally
from shrinkzoo.samplers.kernels.graphs import Neighbours
from shrinkzoo.samplers.kernels.likelihood import GAUSSIAN, Response, log_likelihood
from shrinkzoo.samplers.kernels.pairs import Pairs
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.row_variances import RowVariances
from shrinkzoo.samplers.neighbours import correlated_neighbours, linked_pairs
from shrinkzoo.samplers.responses import response_of
from shrinkzoo.samplers.rotation import Rotation

Values = dict[str, Any]
"""Untransformed values in original units, by their name in ``Description.variables``."""
UNTUNED_WORK = 3e6
UNTUNED_SWEEPS = 10
UNTUNED_SIZE = 10.0
"""Until tuning says otherwise: the most work and sweeps for a draw, and the features in the model."""
CACHE_BYTES = 2**24
Mapper = Callable[..., Iterable[Any]]
"""``map``, or a pool's."""


class Move(NamedTuple):
    """Bounds on how often tuning may have an optional move made."""

    most_rounds: float = 1.0
    """In one sweep."""
    least_share: float = 0.0
    most_share: float = np.inf
    """Of a sweep's work."""


class Work(NamedTuple):
    """What moves cost, counted from the sizes of their loops. The unit is about a nanosecond of one core."""

    sweep: float
    """Of the moves that every sweep makes."""
    rounds: Floats
    """Of one round of each optional move."""


class Transition(Generic[P]):
    """A Markov kernel on the variables of one regression. It holds nothing that a chain changes."""

    moves: tuple[Move, ...] = ()
    """The optional ones, in the order of a plan's rates."""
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
        description = posed(description)
        self.description = description.outline
        self.model = description.prior
        self.responses = description.responses
        self.design = design = description.design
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

    def pose(self) -> Any:
        """The problem as the kernels take it. This one is for a single response."""
        design = self.design
        if self.rotation is None:
            response = response_of(design, self.y[0], self.offset[0])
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
            learns_spread=design.likelihood.spread is None,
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
        moved.problem = moved.pose()
        moved.restate_prior()
        return moved

    def at(self, offset: Floats, sigma: float | None = None) -> Self:
        """The same transition at the current values of the user's own tensors, in original units."""
        moved = self.copy()
        moved.offset = np.ascontiguousarray(offset.T / self.responses.unit[:, None])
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
        if not self.design.likelihood.is_quadratic:
            return log_likelihood(
                response_of(self.design, self.y[0], self.offset[0]), eta[0] + self.offset[0], root.item()
            )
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
        return self.start(self.description.with_design(offset=self.offset[0]), rng, richness)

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
        return cls if has_closed_form(description) else CORRECTED[description.prior]

    @staticmethod
    def start(description: Description, rng: Generator, richness: float = 0.0) -> Values:
        """A random starting point: nearly empty, or a greedy fit with ``richness`` features for each row."""
        raise NotImplementedError

    def state(self, values: Values) -> State:
        raise NotImplementedError

    def values(self, state: State) -> Values:
        """The inverse of ``state``. It also takes a trace."""
        raise NotImplementedError

    def advance(self, chain: Chain, plan: Plan, trace: State) -> None:
        """Move the chain, in compiled code, until the trace is full."""
        raise NotImplementedError

    def noise_root(self, state: State) -> Floats:
        """(..., responses, responses): an R for which R'R is the noise's covariance, in working units."""
        return state.hyper[..., :1, None]

    def work(self, size: float, guide: Any) -> Work:
        """With so many features in the model, on average."""
        raise NotImplementedError

    def guide(self, chains: Sequence[Chain], size: float) -> Any:
        """Informed proposals from what these chains have seen. With none, it knows nothing."""
        return None

    def warm_up(self, chains: Sequence[Chain], each: Mapper = map) -> None:
        """The first step of tuning. It need not keep the posterior invariant."""

    @cached_property
    def plan(self) -> Plan:
        """Without tuning, a sweep makes every move, and a draw has more sweeps the less they cost."""
        guide = self.guide([], UNTUNED_SIZE)
        work = self.work(UNTUNED_SIZE, guide)
        rates = np.ones(len(self.moves))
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
CORRECTED: Solvers[type[Transition]] = Solvers()
"""Their subclasses for a likelihood that has no closed form."""
WRAPPERS: list[type[Transition]] = []
"""What runs them, whatever the prior, where a regression has more to it than one term and one likelihood."""


def column_work(columns: Any) -> float:
    """Of one pass down a column. A large dense matrix is read at the speed of memory, not of the cache."""
    in_memory = isinstance(columns, np.ndarray) and columns.nbytes > CACHE_BYTES
    return float(20 + columns.shape[1] * (0.2 if in_memory else 0.09))


def transition_for(description: Description) -> type[Transition]:
    wrapper = next((each for each in WRAPPERS if each.wraps(description)), None)
    return wrapper or TRANSITIONS[description.prior].best_for(description)


def need_finite(*values: Floats) -> None:
    if not np.isfinite(np.concatenate(values, axis=None)).all():
        raise ValueError("The chain's starting values are not finite. Check initvals.")
