"""Which features a rich start should take, when their own z-scores are a poor guide."""

from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.memo import remembered
from shrinkzoo.models.numerics.packed import products_among
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.statistics.columns import SummarisedColumns
from shrinkzoo.samplers.neighbours import correlated_neighbours, edge_correlations

JITTER = 0.5
"""Noise added to the z-scores, so that chains take different features where the data hardly choose."""
CLUSTER = 5
"""A feature and its closest neighbours. Effects that cancel among more features than this go unseen."""
LEAST_CORRELATION = 0.4
"""A feature that is nearly a sum of four others has at least this correlation with one of them."""
RIDGE = 1e-6
"""Relative to a column's sum of squares: enough for identical columns, and too little to shrink a pair."""
MOST_WORK = 2e8
"""Bounds the operations spent on the clusters, and on each round of ``relevance``."""
ROUNDS = 20
NOISE_SHARE = 0.01
"""``relevance`` takes this share of the variance for noise, so that real effects cannot pass for it."""
FEW_ROWS = 200
"""With no more rows, the search for hidden effects is quick, and the test for them weak."""
SURE_OF_NOISE = 10.0
"""In log marginal likelihood."""
AMPLE_NOISE = 0.2
"""Where no fit can explain this share of the variance, the test is not needed."""
WIDE = 100.0
"""The variance that the test allows the intercept and each covariate, over the response's."""

_NOISELESS: "WeakKeyDictionary[Design, bool]" = WeakKeyDictionary()
_RELEVANCE: "WeakKeyDictionary[Design, Floats]" = WeakKeyDictionary()


def promise(design: Design, rng: np.random.Generator, residuals: Floats) -> Floats:
    """Each feature's squared z-scores: alone or, if that is larger, in a regression on a cluster.

    ``residuals`` is (responses, rows), each with unit variance.
    """
    z = _z_scores(design, residuals)
    result = np.sum((z + rng.normal(0, JITTER, z.shape)) ** 2, axis=0)
    members, inverse = _clusters(design)
    effects = np.einsum("cij,rcj->rci", inverse, z[:, members])
    np.maximum.at(result, members, np.sum(effects**2, axis=0) / np.einsum("cii->ci", inverse))
    return result


def _z_scores(design: Design, residuals: Floats) -> Floats:
    products = np.array([design.columns @ each for each in residuals])
    return (products / np.sqrt(design.norms))[:, : design.p]


@remembered
def _clusters(design: Design) -> tuple[Ints, Floats]:
    """The tightest clusters' members, (clusters, size), and the inverses of their correlation matrices."""
    graph = correlated_neighbours(design)
    size = min(CLUSTER, design.p)
    if size == 1:
        return np.zeros((0, 1), dtype=np.int64), np.zeros((0, 1, 1))
    correlation = edge_correlations(graph)
    owner = np.repeat(np.arange(design.p), np.diff(graph.start))
    closest = np.lexsort((-correlation, owner))[graph.start[:-1, None] + np.arange(size - 1)]
    tightness = correlation[closest[:, 0]]
    centres = np.argsort(-tightness)[: int(MOST_WORK / (size * design.n))]
    centres = centres[tightness[centres] >= LEAST_CORRELATION]
    members = np.column_stack([centres, graph.column[closest[centres]]])
    length = np.sqrt(design.norms[members])
    gram = products_among(design.columns.for_kernels, members) / (length[:, None] * length[..., None])
    return members, np.linalg.inv(gram + RIDGE * np.eye(size))


def may_be_noiseless(design: Design) -> bool:
    """False if the features surely leave much of a Gaussian response unexplained, even all together.

    Many strong effects hide only when they make up nearly all the variance, and the search for them is slow.
    This compares a ridge regression's marginal likelihood where it explains 30% and where it explains 80%.
    """
    if design not in _NOISELESS:
        if (
            isinstance(design.columns, SummarisedColumns)
            and design.columns.statistics.reduction.rest > AMPLE_NOISE
        ):
            return False
        worthwhile = design.sample_size > FEW_ROWS and design.n**2 * design.p < 10 * MOST_WORK
        testable = worthwhile and design.likelihood.is_quadratic and not np.isnan(design.observed.y).any()
        _NOISELESS[design] = not testable or _evidence_of_noise(design) < SURE_OF_NOISE
    return _NOISELESS[design]


def know_noise(design: Design, evidence: float) -> None:
    """Spare ``may_be_noiseless`` its test, where the log odds that there is much noise are already known."""
    _NOISELESS[design] = design.sample_size <= FEW_ROWS or evidence < SURE_OF_NOISE


def _evidence_of_noise(design: Design) -> float:
    columns = design.columns[: design.p]
    kinship = columns.T @ columns * (design.sample_size / design.norms[: design.p].sum())
    unshrunk = design.columns[design.p :]
    wide = WIDE * unshrunk.T @ unshrunk
    target = design.observed.y - design.offset - design.likelihood.level * design.columns.has_intercept

    def log_marginal(share: float) -> float:
        covariance = share * kinship + wide
        covariance.flat[:: design.n + 1] += 1 - share
        root = scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        white = scipy.linalg.solve_triangular(root, target, lower=True, check_finite=False)
        volume = np.log(np.diag(root)).sum() + 0.5 * design.columns.empty_rows * np.log1p(-share)
        return -0.5 * design.sample_size * np.log(white @ white) - volume

    return log_marginal(0.3) - log_marginal(0.8)


def relevance(design: Design, residuals: Floats) -> Floats:
    """Each feature's prior variance by sparse Bayesian learning, with MacKay's update. Zero if too costly.

    It weighs all features at once, so it finds many effects among more features than rows, where taking
    them in turn goes astray. ``residuals`` are those of the empty model, and so the same at every call.
    """
    if design not in _RELEVANCE:
        variances = np.zeros(design.p)
        count = min(design.p, int(MOST_WORK / design.n**2))
        if 2 * count > design.n and may_be_noiseless(design):
            screened = np.argsort(-np.sum(_z_scores(design, residuals) ** 2, axis=0))[:count]
            columns = design.columns[screened] / np.sqrt(design.norms[screened, None] / design.sample_size)
            variances[screened] = _learned_variances(columns, residuals)
        _RELEVANCE[design] = variances
    return _RELEVANCE[design]


def _learned_variances(columns: Floats, residuals: Floats) -> Floats:
    count, n = columns.shape
    variance = np.full(count, 1 / count)
    for _ in range(ROUNDS):
        root = np.linalg.cholesky((columns.T * variance) @ columns + NOISE_SHARE * np.eye(n))
        whitening = scipy.linalg.solve_triangular(root, np.eye(n), lower=True)
        white = columns @ whitening.T
        pull = white @ (whitening @ residuals.T)
        variance *= np.mean(pull**2, axis=1) / np.sum(white**2, axis=1)
    return variance
