"""The Gibbs step for group and sparse-group spike-and-slab priors."""

import numpy as np

from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.data.columns import combine, for_kernels, with_row_weights
from shrinkzoo.models.description import Description
from shrinkzoo.models.priors.liquet import GroupSelection
from shrinkzoo.samplers.common.graphs import sparse_rows
from shrinkzoo.samplers.common.likelihood import CODES, GAUSSIAN, Response
from shrinkzoo.samplers.common.neighbours import correlated_neighbours, group_neighbours, linked_pairs
from shrinkzoo.samplers.common.problem import Rotation
from shrinkzoo.samplers.common.scouting import ScoutingTransition, fit_of_rows, log_shrinkage, richnesses
from shrinkzoo.samplers.common.starts import rich_fit
from shrinkzoo.samplers.groups.state import PI0, PI1, SLAB, Prior, draw_variances
from shrinkzoo.samplers.groups.sweep import Problem, advance
from shrinkzoo.samplers.steps import RegressionStep, Values

HYPERPARAMETERS = ("pi0", "pi1", "slab_variance")


class GroupTransition(ScoutingTransition):
    def __init__(self, description: Description | GroupSelection, sweeps: int | None) -> None:
        self.model = prior = description if isinstance(description, GroupSelection) else description.prior
        self.responses, design = prior.responses, prior.responses.first
        self.prior_mean, self.prior = self.responses.prior_mean, _prior(prior)
        self.design = design
        self.features, self.pairs = correlated_neighbours(design), linked_pairs(design)
        self.groups = group_neighbours(self.features, prior.groups.membership)
        self.y, self.columns = self.responses.stacked("y"), for_kernels(design.columns)
        self.rotation = None if np.isnan(self.y).any() else Rotation.of(design, self.responses.q)
        if self.rotation is not None:
            self.columns = self.rotation.columns
        self.problem = self._problem(self.responses.stacked("offset"))
        work = np.prod(self.columns.shape) * (self.responses.q + 50) + 1500 * design.p  # Roughly, a sweep's.
        self.sweeps = int(np.clip(7e7 / work, 4, 30)) if sweeps is None else sweeps

    def _problem(self, offset: Floats) -> Problem:
        design = self.responses.first
        known = offset + combine(self.prior_mean.T, design.columns)
        missing, target = np.isnan(self.y), np.nan_to_num(self.y - known)
        if self.rotation is not None:
            target = self.rotation.apply(target)
        return Problem(
            columns=self.columns,
            target=np.ascontiguousarray(target),
            missing=missing if missing.any() else np.zeros((0, 0), dtype=bool),
            binary=Response(CODES[design.family.name], self.y[0], design.trials, known[0]),
            noise=self.model.noise,
            unshrunk_variance=design.conjugate_sd**2,
        )

    @staticmethod
    def handles(description: Description) -> bool:
        return isinstance(description.prior, GroupSelection)

    @staticmethod
    def start(description: Description, rng: np.random.Generator, richness: float = 0.0) -> Values:
        return _start(description.prior, rng, richness)

    def __call__(self, rng: np.random.Generator, values: Values, offset: Floats | None = None) -> Values:
        return self.run(rng, values, self.sweeps, offset)[0]

    def inclusion(self, rng: np.random.Generator, values: Values) -> Floats:
        return self.run(rng, values, 1)[1]

    def _problem_at(self, offset: Floats | None) -> Problem:
        return self.problem if offset is None else self._problem(self._working_offset(offset))

    def _working_offset(self, offset: Floats | None) -> Floats:
        if offset is None:
            return self.responses.stacked("offset")
        return np.atleast_2d(offset.T) / self.responses.stacked("y_scale")[:, None]

    def _state(self, values: Values) -> tuple[Floats, Floats, Floats]:
        """As ``advance`` takes them: the whitened coefficients, Sigma's root, and the hyperparameters."""
        coef, covariance = self.responses.unnamed(values)
        if not np.isfinite(coef).all() or not (np.linalg.eigvalsh(covariance) > 0).all():
            raise ValueError(
                "The chain's starting values are not finite, or Sigma is singular. Check initvals."
            )
        root = np.ascontiguousarray(np.linalg.cholesky(covariance).T)
        white = (coef - self.prior_mean) @ np.linalg.inv(root)
        fixed = (self.model.pi0, self.model.pi1 or 0.5, 1.0)
        hyper = [values.get(name, value) for name, value in zip(HYPERPARAMETERS, fixed, strict=True)]
        return white, root, np.array(hyper)

    def run(
        self, rng: np.random.Generator, values: Values, sweeps: int, offset: Floats | None = None
    ) -> tuple[Values, Floats]:
        problem = self._problem_at(offset)
        white, root, hyper = self._state(values)
        chance = np.zeros(self.design.p)
        columns = self.columns if problem.binary.family == GAUSSIAN else with_row_weights(self.columns)
        graphs = (self.features, self.groups, self.pairs)
        advance(rng, problem, columns, self.prior, *graphs, white, root, hyper, chance, sweeps)
        result = self.responses.named(white @ root + self.prior_mean, root.T @ root)
        result |= {name: value for name, value in zip(HYPERPARAMETERS, hyper, strict=True) if name in values}
        return result, chance / sweeps

    def scouts(self, rng: np.random.Generator, offset: Floats | None) -> list[Values]:
        return [_start(self.model, rng, richness) for richness in richnesses(self.design)]

    def entropy(self, chance: Floats) -> float:
        return super().entropy(chance if self.prior.sparse else chance[self._leaders])

    @property
    def _leaders(self) -> Ints:
        """One member of each group."""
        return self.prior.members.column[self.prior.members.start[:-1]]

    def log_joint(self, rng: np.random.Generator, values: Values, offset: Floats | None) -> float:
        design, q, noise = self.design, self.responses.q, self.model.noise
        white, root, hyper = self._state(values)
        variance = np.full(len(white), self.problem.unshrunk_variance)
        draw_variances(rng, self.prior, hyper, white, variance)
        active = np.flatnonzero(variance)
        columns, covariance = design.columns[active], root.T @ root
        eta = (white @ root + self.prior_mean)[active].T @ columns + self._working_offset(offset)
        if design.family.name == "gaussian":
            total = _gaussian_fit((self.y - eta).T, covariance)
            weight = np.mean(~np.isnan(self.y), axis=0)
        else:
            total, weight = fit_of_rows(design, eta[0], 1.0)
        total += 0.5 * np.sum(1 - white[active] ** 2 / variance[active, None])
        total += q * log_shrinkage(columns, variance[active], weight)
        if noise.learned:  # The inverse Wishart, in a measure that a change of scale leaves alone.
            total -= (q + 2) * np.log(np.diag(root)).sum() + 0.5 * noise.scale * np.sum(
                np.linalg.inv(root) ** 2
            )
        return float(total + self._log_slab_prior(variance[: design.p], hyper))

    def _log_slab_prior(self, variance: Floats, hyper: Floats) -> float:
        """Of which features are in, and of their variances."""
        sizes, pi0, pi1 = self.model.groups.sizes, hyper[PI0], hyper[PI1]
        counts = np.bincount(self.prior.group_of, variance > 0)
        on = counts > 0
        if not self.prior.sparse:
            shape = (sizes[on] * self.responses.q + 1) / 2
            over_mean = variance[self._leaders[on]] * self.prior.rate[on] ** 2 / (2 * shape)
            return np.log(np.where(on, 1 - pi0, pi0)).sum() + _log_gamma_shortfall(shape, over_mean)
        if_on = np.log1p(-pi0) + counts * np.log1p(-pi1) + (sizes - counts) * np.log(pi1)
        total = np.where(on, if_on, np.logaddexp(np.log(pi0), if_on)).sum()
        total += _log_gamma_shortfall(0.5, variance[variance > 0] / hyper[SLAB])
        return total + _log_gamma_shortfall(1.0, self.prior.t / hyper[SLAB])


class GroupGibbs(RegressionStep):
    """Block Gibbs sampling with collapsed add, drop and swap moves. See ``RegressionStep``."""

    name = "group_gibbs"
    transition = GroupTransition


def _prior(prior: GroupSelection) -> Prior:
    return Prior(
        sparse=prior.is_sparse,
        q=prior.responses.q,
        members=sparse_rows(prior.groups.membership),
        group_of=prior.group_of,
        rate=np.sqrt(prior.groups.sizes) * (1.0 if prior.lam is None else prior.lam),
        t=prior.t or 1.0,
        learns_pi0=prior.pi0 is None,
        learns_pi1=prior.is_sparse and prior.pi1 is None,
    )


def _start(prior: GroupSelection, rng: np.random.Generator, richness: float) -> Values:
    """A rich fit, or else up to three random groups with all the response's variance taken for noise."""
    responses, design = prior.responses, prior.responses.first
    if richness:
        coef, spread = rich_fit(responses.designs, rng, richness, prior.group_of)
        spread = spread if design.spread is None else np.array([design.spread])
        effects = (coef[: design.p] / spread)[coef[: design.p].any(axis=1)]
        slab_variance = max(np.sum(effects**2) / max(effects.size, 1), prior.narrowest_slab)
    else:
        spread, coef = responses.stacked("y_spread"), responses.prior_mean
        groups = rng.integers(len(prior.groups), size=rng.integers(1, 4))
        chosen = np.flatnonzero(np.isin(prior.group_of, groups))
        size = 0.5 / np.sqrt(len(chosen) * design.mean_squares[chosen])
        coef[chosen] = rng.normal(size=(len(chosen), responses.q)) * np.outer(size, spread)
        slab_variance = prior.t or 1.0
    values = responses.named(coef, np.diag(spread**2) * rng.uniform(0.5, 2))
    learned = {"pi0": prior.pi0 is None, "pi1": prior.is_sparse and prior.pi1 is None}
    values |= {name: rng.uniform(0.3, 0.95) for name in learned if learned[name]}
    return values | ({"slab_variance": slab_variance * rng.uniform(0.5, 2)} if prior.is_sparse else {})


def _gaussian_fit(residuals: Floats, covariance: Floats) -> float:
    """The log likelihood of the entries that were observed. ``residuals`` is (rows, responses)."""
    patterns, pattern_of = np.unique(~np.isnan(residuals), axis=0, return_inverse=True)
    total = 0.0
    for number, seen in enumerate(patterns):
        rows, block = residuals[pattern_of.ravel() == number][:, seen], covariance[np.ix_(seen, seen)]
        total -= 0.5 * (
            len(rows) * np.linalg.slogdet(block)[1] + np.sum(rows.T * np.linalg.solve(block, rows.T))
        )
    return total


def _log_gamma_shortfall(shape: Floats | float, over_mean: Floats | float) -> float:
    """How far below its peak the density of the log of a gamma variable is, at that multiple of its mean."""
    return float(np.sum(shape * (np.log(over_mean) - over_mean + 1)))
