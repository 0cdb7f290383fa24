"""The Ising distribution on a sparse graph."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param, rvs_in_graph
from pytensor.compile.mode import optdb
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from shrinkzoo.models.columns.graph import as_graph
from shrinkzoo.models.distributions.law import as_floats
from shrinkzoo.models.distributions.refusals import FIRST, RefuseGradient, failing
from shrinkzoo.models.numerics import ising
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.numerics.perfect import QUICK, Region, perfect_draw

# These two spend their time in compiled kernels already, so PyTensor's notice gives a user nothing to act on.
warnings.filterwarnings("ignore", "Numba will use object mode to run (IsingRV|LogNormaliser)")

NO_NORMALISER = (
    "This graph has too many cycles for the Ising normaliser to be computed, so a method that follows the "
    "log density would get a and b wrong. Use shrinkzoo.sample or pm.sample, with the default steps."
)


@dataclass(frozen=True, eq=False)
class Couplings:
    """A graph, ready to compute with. It is compared by identity, as an operation's property must be."""

    graph: scipy.sparse.csr_array
    lattice: ising.Lattice
    region: Region | None = None
    """Where a and b are kept, if either is learned."""

    @property
    def needs_exchange(self) -> bool:
        """Whether they are learned without the normaliser, by perfect draws."""
        return self.region is not None and not self.lattice.exact

    @classmethod
    def of(cls, graph: scipy.sparse.csr_array) -> "Couplings":
        return cls(graph, ising.lattice(graph))


class _Unnormalised(RefuseGradient):
    """Marks a parameter on which the log density's missing constant depends."""


class _RefuseMoves(GraphRewriter):
    """PyMC's samplers join the variables that they move into one input vector. Ours are scalars otherwise."""

    def apply(self, fgraph: FunctionGraph) -> None:
        for node in [node for node in fgraph.apply_nodes if isinstance(node.op, _Unnormalised)]:
            behind = set(ancestors(node.inputs)).intersection(fgraph.inputs)
            if any(not isinstance(each, SharedVariable) and each.ndim for each in behind):
                fgraph.replace(node.outputs[0], failing(node.inputs[0], NO_NORMALISER), reason="refuse_moves")


if "refuse_moves" not in optdb:
    optdb.register("refuse_moves", _RefuseMoves(), "fast_run", "fast_compile", position=FIRST)


class LogNormaliser(Op):
    __props__ = ("couplings",)

    def __init__(self, couplings: Couplings) -> None:
        self.couplings = couplings

    def make_node(self, field: Tensor, b: Tensor) -> Apply:
        return Apply(self, as_floats(field, b), [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = np.asarray(
            ising.log_normaliser(self.couplings.lattice, np.array(inputs[0]), float(inputs[1]))
        )


class IsingRV(RandomVariable):
    __props__ = (*RandomVariable.__props__, "couplings")
    name = "ising"
    signature = "(p),()->(p)"
    dtype = "int8"
    _print_name = ("Ising", r"\operatorname{Ising}")

    def __init__(self, couplings: Couplings, **kwargs: Any) -> None:
        self.couplings = couplings
        super().__init__(**kwargs)

    def rng_fn(self, rng: np.random.Generator, field: Floats, b: Floats, size: Any = None) -> Floats:
        batch = np.broadcast_shapes(field.shape[:-1], np.shape(b)) if size is None else tuple(size)
        field = np.broadcast_to(field, (*batch, field.shape[-1]))
        b = np.broadcast_to(b, batch)
        draw = partial(perfect_draw, sweeps=QUICK) if self.couplings.needs_exchange else ising.draw
        draws = [
            draw(rng, self.couplings.lattice, field[at].copy(), float(b[at])) for at in np.ndindex(batch)
        ]
        return np.reshape(draws, field.shape).astype(self.dtype)


@_logprob.register(IsingRV)
def _logp(op: IsingRV, values: Any, rng: Tensor, size: Tensor, field: Tensor, b: Tensor, **_: Any) -> Tensor:
    z = pt.cast(values[0], "float64")
    edges = scipy.sparse.triu(op.couplings.graph).tocoo()
    if op.couplings.needs_exchange:
        field, b = map(_Unnormalised(), (field, b))
    energy = (z * field).sum(axis=-1)
    if edges.nnz == 0:
        energy = energy - pt.softplus(field).sum(axis=-1)
    else:
        energy = energy + b * (z[..., edges.row] * z[..., edges.col] * edges.data).sum(axis=-1)
        if op.couplings.lattice.exact:
            energy = energy - pt.vectorize(LogNormaliser(op.couplings), "(p),()->()")(field, b)
    return pt.switch((pt.eq(z, 0) | pt.eq(z, 1)).all(axis=-1), energy, -np.inf)


@_support_point.register(IsingRV)
def _start(op: IsingRV, rv: Tensor, rng: Tensor, size: Tensor, field: Tensor, b: Tensor) -> Tensor:
    return pt.zeros_like(rv)


class Ising(pm.Discrete):
    """Indicators with P(z) proportional to exp(sum (a + log_odds_j) z_j + b sum w_ij z_i z_j).

    On forests, and on graphs with few cycles, the log density is normalised and draws are exact. On other
    graphs it lacks its constant, so the parameters must not be random, and draws come from a Gibbs run.

    Parameters
    ----------
    graph
        An edge list of positions, with optional weights; a SciPy sparse adjacency matrix; or a NetworkX
        graph. Each edge counts once.
    a, b
        The log odds of a node with no neighbour on, and what each such neighbour adds.
    log_odds
        An extra log odds for each node.
    nodes
        The number of nodes, or their names. By default it comes from ``shape``, ``dims`` or the matrix.
    """

    @classmethod
    def rv_op(
        cls, field: Tensor, b: Tensor, *, couplings: Couplings, size: Any = None, rng: Any = None
    ) -> Tensor:
        return IsingRV(couplings).make_node(normalize_rng_param(rng), size, field, b).outputs[1]

    rv_type = IsingRV

    def __new__(cls, name: str, graph: Any, *args: Any, **kwargs: Any) -> Tensor:
        if kwargs.get("nodes") is None and kwargs.get("dims") is not None:
            kwargs["nodes"] = pm.modelcontext(None).coords[np.atleast_1d(kwargs["dims"])[-1]]
        return super().__new__(cls, name, graph, *args, **kwargs)

    @classmethod
    def dist(
        cls,
        graph: Any,
        a: Tensor = 0.0,
        b: Tensor = 1.0,
        *,
        log_odds: Tensor = 0.0,
        nodes: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        couplings = (
            graph
            if isinstance(graph, Couplings)
            else Couplings.of(as_graph(graph, _labels(graph, nodes, kwargs)))
        )
        a, b, log_odds = as_floats(a, b, log_odds)
        if not couplings.lattice.exact and couplings.region is None and rvs_in_graph([a, b, log_odds]):
            raise ValueError(
                "This graph has too many cycles for the Ising normaliser to be computed, and it depends on "
                "a, b and log_odds. Give them as numbers."
            )
        field = a[..., None] + log_odds + np.zeros(couplings.graph.shape[0])
        return super().dist([field, b], couplings=couplings, **kwargs)


def _labels(graph: Any, nodes: Any, kwargs: dict[str, Any]) -> pd.Index:
    if nodes is None and kwargs.get("shape") is not None:
        nodes = np.atleast_1d(kwargs["shape"])[-1]
    if nodes is None and scipy.sparse.issparse(graph):
        nodes = graph.shape[0]
    if nodes is None and hasattr(graph, "nodes"):
        nodes = list(graph.nodes)
    if nodes is None:
        raise ValueError("An edge list does not say how many nodes there are. Give shape=, dims= or nodes=.")
    return pd.RangeIndex(nodes) if np.ndim(nodes) == 0 else pd.Index(nodes)
