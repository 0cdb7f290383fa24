"""A term: what is believed about the coefficients. It knows the columns, and nothing of the likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, Protocol, Self, TypeVar

from shrinkzoo.models.columns.groups import Groups
from shrinkzoo.models.columns.kept import Kept
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.record import Record

Solver = TypeVar("Solver")


class FirstFit(NamedTuple):
    """Covariances are in working units, and of what the offset, intercept and covariates leave."""

    total: Floats
    """Of signal and noise together."""
    noise: Floats
    evidence: float
    """Roughly the log Bayes factor against pure noise, for the response where it is greatest."""


@dataclass(frozen=True, eq=False)
class Setting:
    """All that a prior may know of its regression. A working coefficient is beta * column_scale / unit."""

    kept: Kept
    """Which of X's columns are the features."""
    n: int
    q: int
    """How many coefficients each feature has: one for each response."""
    column_scale: Floats
    mean_squares: Floats
    """Of the scaled columns."""
    unit: float | Tensor
    """A term gives ``add_to_model`` a tensor."""
    reach: float
    """How far the linear predictor may plausibly range, in working units. Standardising makes it 1."""
    row_information: Callable[[], float]
    """A row's mean Fisher information about the linear predictor, in units of the noise. It can be slow."""
    attainable_gain: Callable[[], float]
    """The log likelihood of a perfect fit, less that of no features."""
    has_background: bool = False
    """If so, effects too small to stand out are its business, and a prior need leave no room for them."""
    units: tuple[float, ...] = ()
    """Each response's ``unit``."""
    first_fit: Callable[[Groups], FirstFit] | None = None
    """Of several responses. It scales their defaults, as a standard deviation does those of one."""

    @property
    def p(self) -> int:
        return len(self.column_scale)

    @property
    def sampling_variance(self) -> float:
        """Of a typical feature's working coefficient if it were fitted alone, in units of the noise."""
        return float(1 / (self.n * self.row_information() * self.mean_squares.mean()))


class Prior(Protocol):
    """A prior on the coefficients, in working units. A subclass inherits the defaults."""

    name: str
    """Its factory's."""
    groups: Groups

    @property
    def point_mass(self) -> Literal["feature", "group"] | None:
        """What is exactly zero with positive probability, if anything."""
        return None

    @property
    def is_polygenic(self) -> bool:
        """Whether it gives every feature a normal effect, and so is a background itself."""
        return False

    @property
    def joins_responses(self) -> bool:
        """Whether it is a prior on several responses' effects together. Otherwise each has a copy."""
        return False

    @property
    def noise_estimate(self) -> Floats | None:
        """Of several responses' Sigma in working units, where it has made one with the help of its groups."""
        return None

    @property
    def reserved(self) -> list[str]:
        """The names of its variables, other than ``beta``, that the open model must leave free."""

    def add_to_model(self, setting: Setting, dims: tuple[str, ...], noise: Tensor) -> dict[str, Tensor]:
        """Add ``beta``, in original units along ``dims``, and its hyperparameters. Returns the free ones.

        ``noise`` is in original units too: sigma, or else 1. With several responses it is their covariance
        or, if the prior does not join them, a sigma for each. Its hyperparameters then go by response too.
        """

    def given(self, **values: Any) -> Self:
        """At other values of its hyperparameters. They may be tensors, if it is only to be added to a model.

        Each kind of prior takes its own out of ``values``, and passes the rest on to here.
        """
        if values:
            raise TypeError(
                f"{listed(values)} must be a number: it only sets another of {self.name}'s hyperparameters. "
                "Give that one the distribution or the tensor."
            )
        return self

    def in_unit(self, factor: float) -> Self:
        """With whatever is in the term's unit, and does not follow the noise, multiplied by that."""
        return self

    def annotate(self, record: Record) -> Record:
        """Add what results need to know of this prior."""
        return record


class Solvers(Generic[Solver]):
    """The solver for each kind of prior. One that is registered for a class also gets its subclasses."""

    def __init__(self) -> None:
        self._by_kind: dict[type, Solver] = {}

    def register(self, kind: type) -> Callable[[Solver], Solver]:
        return lambda solver: self._by_kind.setdefault(kind, solver)

    def __getitem__(self, prior: Prior) -> Solver:
        for kind in type(prior).__mro__:
            if kind in self._by_kind:
                return self._by_kind[kind]
        raise TypeError(f"No solver is registered for {prior.name}.")
