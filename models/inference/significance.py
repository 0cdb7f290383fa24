"""P-values for a mode's features that a false discovery rate can rest on.

A mode's own Wald tests are too small: the prior narrows the standard errors, and each false discovery
lowers the noise estimate. These tests are by least squares, with no prior.

With rows to spare, a feature is tested beside all the others. Otherwise it is tested beside the *clear*
effects, a subset whose every member passes a Bonferroni-corrected test, and one *rival*: whichever other
feature best explains it away. So a mere neighbour of a true effect is always tested beside that effect.
Many weak effects among a feature's neighbours can add up to a strong one. So its *crowd*, the sum of the
features that are correlated with it, is a rival too, and a clear effect must be clear beside its crowd. The
leading principal components stand for crowds that are too loose to show in any one correlation.
Outside the Gaussian family a feature must pass a likelihood ratio test as well.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.inference.linearised import Linearised
from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.numerics.subsets import FALSE_ENTRIES, SubsetSearch

SPARE_ROWS = 30
"""The full fit needs this many residual degrees of freedom, and as many as there are features."""
SEARCHED = 2000
"""The clear effects are sought among this many features."""
HOPELESS = 0.5
"""A feature that is not selected at this false discovery rate is tested no further."""
FIRM = 0.05
"""A clear effect is firm if its p-value, times the number of features, is below this."""
REFITS = 3
COMPONENTS = 4
LEAST_CROWD = 10
"""There is at most one component for so many features, or it could be little more than one of them."""
POWER_STEPS = 3
"""A component that matters stands well above the rest, so subspace iteration finds it at once."""
COLLINEAR = 1e-8
"""A column with less than this share of its variance outside a span counts as inside it."""


class Tests(NamedTuple):
    """What least squares says of one response."""

    p_values: Floats
    """By feature. It is 1 where the mode has a zero."""
    unrivalled: Floats
    """The same beside the clear effects alone, which asks whether the feature or a neighbour matters.
    If none of those is firm, they may be noise features that prop each other up. It must then pass alone."""
    spread: float
    """Sigma or the dispersion, in working units."""


def least_squares_tests(mode: Linearised) -> Tests:
    p = mode.design.p
    is_nonzero = mode.coef[:p] != 0
    if not is_nonzero.any() or mode.n - (len(mode.coef) - p) < 3:
        return Tests(np.ones(p), np.ones(p), mode.spread)
    clear = _clear_effects(mode)
    problem = clear.problem
    unrivalled = np.ones(p)
    nonzero = np.flatnonzero(is_nonzero)
    for block in blocks(len(nonzero), problem.design.n):
        unrivalled[nonzero[block]] = clear.test(nonzero[block])

    fixed, y, df = _without_unshrunk(problem)
    if df - p >= max(SPARE_ROWS, p):
        p_values, variance = _beside_all(problem, fixed, y, df)
        p_values[~is_nonzero] = 1.0
    else:
        variance = clear.variance
        p_values = _raised(unrivalled, clear.with_crowds().test_with_rivals)
    if not mode.design.likelihood.is_quadratic:
        least = _raised(np.minimum(p_values, unrivalled), clear.likelihood_ratio_test)
        p_values = np.maximum(p_values, least)
        unrivalled = np.maximum(unrivalled, least)
    if len(clear.members) and not clear.has_firm_core():
        unrivalled = _raised(unrivalled, _ClearEffects.of(problem, np.arange(0)).test)
    power = mode.design.family.phi_power
    return Tests(p_values, unrivalled, problem.spread * (1.0 if power is None else variance ** (1 / power)))


def _raised(p_values: Floats, costly_test: Callable[[Ints], Floats]) -> Floats:
    """The greater of each p-value and a second test's. The hopeless are spared it, and get 1."""
    hopeful = np.flatnonzero(benjamini_hochberg(p_values) <= HOPELESS)
    raised = np.ones(len(p_values))
    if len(hopeful):
        raised[hopeful] = np.maximum(p_values[hopeful], costly_test(hopeful))
    return raised


def benjamini_hochberg(p_values: Floats) -> Floats:
    """The least false discovery rate at which each is selected. SciPy's takes half a second to import."""
    order = np.argsort(p_values)[::-1]
    rates = np.empty(len(order))
    rates[order] = np.minimum.accumulate(p_values[order] * len(order) / np.arange(len(order), 0, -1))
    return rates


def for_any_response(tests: list[Tests]) -> Floats:
    """Bonferroni's p-values for no effect on any response."""
    return np.minimum(len(tests) * np.min([each.p_values for each in tests], axis=0), 1.0)


def unrivalled_for_any_response(tests: list[Tests]) -> Floats:
    """The same, from each feature's test without its rivals."""
    return for_any_response([each._replace(p_values=each.unrivalled) for each in tests])


def clear_features(mode: Linearised) -> Ints:
    """A subset whose every member passes a Bonferroni-corrected test, with the variance estimated."""
    return _clear_effects(mode).members


def _clear_effects(mode: Linearised) -> "_ClearEffects":
    """Outside the Gaussian family the mode's weights will not do: overfitting makes them too confident.

    A binomial response is expanded about the null model, as in a score test, because near separation a
    Wald test loses all its power. Under a log link the variance ranges too widely for that, so the search
    alternates with refitting.
    """
    family = mode.design.family
    nothing = np.arange(0)
    problem = mode if mode.design.likelihood.is_quadratic else mode.refitted(nothing)
    pool = np.argsort(-strength(mode))[:SEARCHED]
    members = _search(problem, pool, [nothing, pool[mode.coef[pool] != 0]])
    if not mode.design.likelihood.is_quadratic and not family.has_trials:
        for _ in range(REFITS):
            problem = problem.refitted(members).redispersed(mode.spread).refitted(members)
            found = _search(problem, pool, [members])
            if set(found) == set(members):
                break
            members = found
        problem = problem.refitted(members).redispersed(mode.spread)
    return _ClearEffects.of(problem, members)


def _search(problem: Linearised, pool: Ints, starts: list[Ints]) -> Ints:
    """The best subset of the pool that a stepwise search reaches from those features."""
    fixed, y, df = _without_unshrunk(problem)
    columns = _unit_rows(_outside(problem.columns(pool), fixed))
    usable = columns.any(axis=1)
    pool = pool[usable]
    if not len(pool) or df < 3:
        return np.arange(0)
    search = SubsetSearch(columns[usable], y, df, problem.design.p - len(pool))
    optima = [search.improve(np.flatnonzero(np.isin(pool, start))[: search.largest]) for start in starts]
    return pool[min(optima, key=lambda optimum: optimum[0])[1]]


def _without_unshrunk(problem: Linearised) -> tuple[Floats, Floats, int]:
    """A basis of the intercept and covariates, and the response and degrees of freedom that they leave."""
    fixed = _basis(problem.columns(slice(problem.design.p, None)))
    return fixed, _outside(problem.response, fixed), problem.n - fixed.shape[1]


def strength(mode: Linearised) -> Floats:
    """Roughly each feature's z statistic, if it alone were freed from the prior."""
    p = mode.design.p
    lengths = np.sqrt(mode.design.norms[:p] * np.mean(mode.root_weight**2))
    return np.abs(mode.coef[:p] * lengths + mode.times(mode.residual)[:p] / _or_one(lengths))


def _beside_all(problem: Linearised, fixed: Floats, y: Floats, df: int) -> tuple[Floats, float]:
    """The t tests of the full fit, and its variance. A feature that the others can reproduce gets 1."""
    columns = _unit_rows(_outside(problem.columns(slice(problem.design.p)), fixed))
    values, vectors = linalg.eigh(columns @ columns.T)
    kept = values > COLLINEAR
    identified = np.sum(vectors[:, ~kept] ** 2, axis=1) < COLLINEAR
    root = vectors[:, kept] / np.sqrt(values[kept])
    coef = root @ (root.T @ (columns @ y))
    effect = np.divide(coef, np.linalg.norm(root, axis=1), out=np.zeros(len(coef)), where=identified)
    rss = np.sum((y - coef @ columns) ** 2)
    df -= kept.sum()
    return _t_test(problem, np.abs(effect), rss, df), rss / df


class _Additions(NamedTuple):
    """What some features add, each alone, to the other clear effects."""

    directions: Floats
    """(features, n): unit rows, turned towards the response."""
    effect: Floats
    """The response's length along each."""
    is_member: Floats


@dataclass(frozen=True, eq=False)
class _ClearEffects:
    """The least squares fit of the clear effects, the intercept, the covariates and any crowds."""

    problem: Linearised
    members: Ints
    basis: Floats
    """(n, rank), orthonormal."""
    own: Floats
    """(members, n): the unit direction that each member adds to all the rest."""
    y: Floats

    @classmethod
    def of(cls, problem: Linearised, members: Ints, crowds: Floats | None = None) -> "_ClearEffects":
        fixed, y, _ = _without_unshrunk(problem)
        if crowds is not None:
            fixed = np.c_[fixed, _basis(crowds)]
        columns = _unit_rows(_outside(problem.columns(members), fixed))
        basis = np.c_[fixed, np.linalg.qr(columns.T)[0]]
        return cls(problem, members, basis, _unit_rows(np.linalg.pinv(columns.T)), y)

    def with_crowds(self) -> "_ClearEffects":
        """Each member that is not clear beside its crowd gives way to it, and the components may join.

        Otherwise members that were chosen for the noise that they fit would leave too small a variance.
        """
        problem, p = self.problem, self.problem.design.p
        crowds = _crowds(problem, self.members)
        added = self._additions(self.members)
        p_values = _two_sided(self._t_beside_own(added, crowds), self.df - 1)
        gives_way = crowds.any(axis=1) & (p_values > FALSE_ENTRIES / p)
        members = self.members[~gives_way]
        fixed, y, df = _without_unshrunk(problem)
        # With a member in it, a crowd and one rival could span that member.
        crowds = _crowds(problem, self.members[gives_way], without=members)
        columns = _unit_rows(_outside(np.r_[problem.columns(members), crowds, _components(problem)], fixed))
        search = SubsetSearch(columns, y, df, max(p - len(columns), 0))
        kept = search.improve(np.arange(search.largest))[1]
        is_member = kept < len(members)
        return self.of(problem, members[kept[is_member]], columns[kept[~is_member]])

    @property
    def residual(self) -> Floats:
        return _outside(self.y, self.basis)

    @property
    def df(self) -> int:
        return self.problem.n - self.basis.shape[1]

    @property
    def variance(self) -> float:
        return float(np.sum(self.residual**2) / max(self.df, 1))

    def _additions(self, features: Ints) -> _Additions:
        directions = _unit_rows(_outside(self.problem.columns(features), self.basis))
        feature, member = np.nonzero(features[:, None] == self.members)
        directions[feature] = self.own[member]
        directions *= np.where(directions @ self.y < 0, -1, 1)[:, None]
        return _Additions(directions, directions @ self.y, np.isin(features, self.members).astype(float))

    def test(self, features: Ints) -> Floats:
        _, effect, is_member = self._additions(features)
        rss = np.sum(self.residual**2) - (1 - is_member) * effect**2
        return _t_test(self.problem, effect, rss, self.df - 1 + is_member)

    def has_firm_core(self) -> bool:
        """Whether any members are left if the weakest is dropped until all are firm."""
        left = self
        while len(left.members):
            p_values = left.test(left.members)
            if p_values.max() * self.problem.design.p <= FIRM:
                return True
            left = self.of(self.problem, np.delete(left.members, p_values.argmax()))
        return False

    def likelihood_ratio_test(self, features: Ints) -> Floats:
        """Where a few skewed rows carry a t statistic, as with a rare variant, its tail is far too thin."""
        fit = self.problem.refitted(self.members)
        family = self.problem.design.family
        changed = [fit.refitted(np.setxor1d(self.members, [j])).log_likelihood for j in features]
        gain = (np.array(changed) - fit.log_likelihood) * np.where(np.isin(features, self.members), -1, 1)
        rss = self.df if family.has_trials else np.sum(fit.residual**2)
        return _t_test(fit, np.sqrt(2 * np.maximum(gain, 0)), np.asarray(rss), self.df)

    def test_with_rivals(self, features: Ints) -> Floats:
        """The greatest p-value, over every rival as one more term."""
        problem = self.problem
        added = self._additions(features)
        least_t = self._t_beside_own(added, _crowds(problem, features))
        for block in blocks(problem.design.p, max(problem.design.n, len(features))):
            rivals = _unit_rows(problem.columns(block))
            is_other = np.arange(block.start, block.stop)[:, None] != features
            t = self._t_beside(added, rivals[:, None], rivals @ added.directions.T, is_other)
            least_t = np.minimum(least_t, t.min(axis=0))
        return _two_sided(least_t, self.df - 2 + added.is_member)

    def _t_beside_own(self, added: _Additions, rivals: Floats) -> Floats:
        """Each feature has one rival, or a row of zeros."""
        return self._t_beside(added, rivals, np.sum(rivals * added.directions, axis=1), rivals.any(axis=1))

    def _t_beside(self, added: _Additions, rivals: Floats, overlap: Floats, counts: Bools) -> Floats:
        """Features run along the last axis of ``overlap``, which is each rival's with their directions."""
        _, effect, is_member = added
        residual = self.residual
        # A member under test leaves the fit, which gives its direction back to the rival.
        novelty = 1 - np.sum(np.tensordot(rivals, self.basis, 1) ** 2, axis=-1) + is_member * overlap**2
        length = np.sqrt(np.where(counts & (novelty > COLLINEAR), novelty, np.inf))
        rival_effect = (np.tensordot(rivals, residual, 1) + is_member * overlap * effect) / length
        correlation = overlap / length
        unshared = 1 - correlation**2
        left = (effect - correlation * rival_effect) / np.sqrt(
            np.where(unshared > COLLINEAR, unshared, np.inf)
        )
        rss = np.sum(residual**2) + is_member * effect**2 - rival_effect**2 - left**2
        return _t_statistic(self.problem, left, rss, self.df - 2 + is_member)


def _crowds(problem: Linearised, features: Ints, without: Ints | tuple[()] = ()) -> Floats:
    """For each feature, the others summed by their correlations with it, where those are beyond chance.

    Each is a unit row outside the intercept and covariates, or zero.
    """
    fixed, _, df = _without_unshrunk(problem)
    p = problem.design.p
    columns = _unit_rows(_outside(problem.columns(features), fixed))
    crowds = np.zeros_like(columns)
    for block in blocks(p if len(features) else 0, max(problem.design.n, len(features))):
        others = _unit_rows(_outside(problem.columns(block), fixed))
        correlation = columns @ others.T
        positions = np.arange(block.start, block.stop)
        is_other = (features[:, None] != positions) & ~np.isin(positions, without)
        is_linked = is_other & (df * correlation**2 > 2 * np.log(p))
        crowds += (correlation * is_linked) @ others
    return _unit_rows(crowds)


def _components(problem: Linearised) -> Floats:
    """The features' leading principal components, as weighted rows."""
    design, p = problem.design, problem.design.p
    weight = np.r_[1 / _or_one(design.norms[:p]), np.zeros(len(design.columns) - p)]
    components = np.random.default_rng(0).normal(size=(design.n, min(COMPONENTS, p // LEAST_CROWD)))
    for _ in range(POWER_STEPS):
        loadings = (design.columns @ components).T * weight
        components = np.linalg.qr((loadings @ design.columns).T)[0]
    return components[problem.rows].T * problem.root_weight


def _t_test(problem: Linearised, effect: Floats, rss: Floats, df: Floats | int) -> Floats:
    return _two_sided(_t_statistic(problem, effect, rss, df), df)


def _t_statistic(problem: Linearised, effect: Floats, rss: Floats, df: Floats | int) -> Floats:
    """The variance is estimated. For counts, that may raise it above the family's but not lower it."""
    family = problem.design.family
    rounding = 1e-14 * np.sum(problem.response**2) + 1e-300
    least = 1.0 if family.phi_power is None and not family.has_trials else rounding
    return effect / np.sqrt(np.maximum(rss / np.maximum(df, 1), least))


def _two_sided(t: Floats, df: Floats | int) -> Floats:
    """A negative ``t`` means that a rival has turned the effect round."""
    return np.where(np.asarray(df) >= 1, 2 * special.stdtr(np.maximum(df, 1), -np.maximum(t, 0)), 1.0)


def _basis(rows: Floats) -> Floats:
    return linalg.orth(rows.T) if rows.size else rows.T[:, :0]


def _outside(rows: Floats, basis: Floats) -> Floats:
    """What a basis leaves of each row. That is exactly zero for a row within its span."""
    left = rows - (rows @ basis) @ basis.T
    is_new = np.sum(left**2, axis=-1, keepdims=True) > COLLINEAR**2 * np.sum(rows**2, axis=-1, keepdims=True)
    return left * is_new


def _unit_rows(rows: Floats) -> Floats:
    return rows / _or_one(np.linalg.norm(rows, axis=1, keepdims=True))


def _or_one(lengths: Floats) -> Floats:
    return np.where(lengths > 0, lengths, 1.0)
