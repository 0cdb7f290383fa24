"""The Gibbs step for group and sparse-group spike-and-slab priors, and their Monte Carlo EM."""

from dataclasses import replace

import numpy as np

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.columns import combine, for_kernels, with_row_weights
from shrinkzoo.models.description import Description
from shrinkzoo.models.group_selection import GroupSelection
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.samplers.base import RegressionStep, Transition, Values
from shrinkzoo.samplers.data import Rotation
from shrinkzoo.samplers.kernels.graphs import sparse_rows
from shrinkzoo.samplers.kernels.groups.state import SLAB, Prior
from shrinkzoo.samplers.kernels.groups.sweep import Problem, advance
from shrinkzoo.samplers.kernels.likelihood import CODES, GAUSSIAN, Response
from shrinkzoo.samplers.neighbours import correlated_neighbours, group_neighbours

HYPERPARAMETERS = ("pi0", "pi1", "slab_variance")


class GroupTransition(Transition):
    def __init__(self, description: Description | GroupSelection, sweeps: int | None) -> None:
        self.model = prior = description if isinstance(description, GroupSelection) else description.prior
        self.responses, design = prior.responses, prior.responses.first
        self.prior_mean, self.prior = self.responses.prior_mean, _prior(prior)
        self.features = correlated_neighbours(design)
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
    def start(description: Description, rng: np.random.Generator) -> Values:
        return _start(description.prior, rng)

    def __call__(self, rng: np.random.Generator, values: Values, offset: Floats | None = None) -> Values:
        return self.run(rng, values, self.sweeps, offset)[0]

    def inclusion(self, rng: np.random.Generator, values: Values) -> Floats:
        return self.run(rng, values, 1)[1]

    def run(
        self, rng: np.random.Generator, values: Values, sweeps: int, offset: Floats | None = None
    ) -> tuple[Values, Floats]:
        """The next values, and the mean conditional inclusion probabilities on the way."""
        problem, prior = self.problem, self.model
        if offset is not None:
            problem = self._problem(np.atleast_2d(offset.T) / self.responses.stacked("y_scale")[:, None])
        coef, covariance = self.responses.unnamed(values)
        if not np.isfinite(coef).all() or not (np.linalg.eigvalsh(covariance) > 0).all():
            raise ValueError(
                "The chain's starting values are not finite, or Sigma is singular. Check initvals."
            )
        root = np.ascontiguousarray(np.linalg.cholesky(covariance).T)
        white = (coef - self.prior_mean) @ np.linalg.inv(root)
        fixed = (prior.pi0, prior.pi1 or 0.5, 1.0)
        hyper = np.array(
            [values.get(name, value) for name, value in zip(HYPERPARAMETERS, fixed, strict=True)]
        )
        chance = np.zeros(self.responses.first.p)
        columns = self.columns if problem.binary.family == GAUSSIAN else with_row_weights(self.columns)
        advance(
            rng, problem, columns, self.prior, self.features, self.groups, white, root, hyper, chance, sweeps
        )
        result = self.responses.named(white @ root + self.prior_mean, root.T @ root)
        result |= {name: value for name, value in zip(HYPERPARAMETERS, hyper, strict=True) if name in values}
        return result, chance / sweeps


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


def _start(prior: GroupSelection, rng: np.random.Generator) -> Values:
    """Up to three random groups in, with all the response's variance taken for noise."""
    responses, design = prior.responses, prior.responses.first
    spread, coef = responses.stacked("y_spread"), responses.prior_mean
    chosen = np.flatnonzero(np.isin(prior.group_of, rng.integers(len(prior.groups), size=rng.integers(1, 4))))
    size = 0.5 / np.sqrt(len(chosen) * design.mean_squares[chosen])
    coef[chosen] = rng.normal(size=(len(chosen), responses.q)) * np.outer(size, spread)
    values = responses.named(coef, np.diag(spread**2) * rng.uniform(0.5, 2))
    learned = {"pi0": prior.pi0 is None, "pi1": prior.is_sparse and prior.pi1 is None}
    values |= {name: rng.uniform(0.3, 0.95) for name in learned if learned[name]}
    return values | ({} if prior.t is None else {"slab_variance": prior.t * rng.uniform(0.5, 2)})


def monte_carlo_em(
    prior: GroupSelection, adaptive: bool, rounds: int = 40, draws: int = 25
) -> GroupSelection:
    """Estimate ``lam`` or ``t`` once, from a chain with a fixed seed, so that equal data give one model.

    The updates are those of sections 2 and 3, with the variances of excluded groups integrated out: they
    only repeat the current value, and slow the iteration. The estimate is the mean over the last half.
    """
    rng, transition = np.random.default_rng(0), GroupTransition(prior, None)
    sizes, q, narrowest = prior.groups.sizes, prior.responses.q, prior.narrowest_slab
    shape, path = sizes * q + 1.0, []
    pooled = (lambda each: each) if adaptive else (lambda each: np.full(len(each), each.sum()))
    with one_thread():
        values = transition.run(rng, _start(prior, rng), 200)[0]
        for _ in range(rounds):
            # A tenth of a draw at the current value keeps a group that never enters where it is.
            count, precision = np.full(len(sizes), 0.1), 0.0
            total = count * shape / transition.prior.rate**2
            for _ in range(draws):
                values = transition.run(rng, values, 2)[0]
                if prior.is_sparse:
                    precision += 1 / values[HYPERPARAMETERS[SLAB]] / draws
                    continue
                coef, covariance = prior.responses.unnamed(values)
                rows = coef[: len(prior.group_of)]
                length = np.sqrt(
                    prior.groups.membership @ np.sum(rows @ np.linalg.inv(covariance) * rows, axis=1)
                )
                rate = transition.prior.rate
                count, total = count + (length > 0), total + (length > 0) * (length / rate + 1 / rate**2)
            if prior.is_sparse:
                path.append(np.array(max(1 / precision, narrowest)))
                transition.prior = transition.prior._replace(t=float(path[-1]))
            else:
                path.append(np.sqrt(np.minimum(pooled(count * shape) / pooled(sizes * total), q / narrowest)))
                transition.prior = transition.prior._replace(rate=np.sqrt(sizes) * path[-1])
    estimate = np.exp(np.mean(np.log(path[rounds // 2 :]), axis=0))
    return replace(prior, t=float(estimate)) if prior.is_sparse else replace(prior, lam=estimate)
