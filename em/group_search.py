"""The most probable model under a group or sparse-group spike-and-slab prior.

The joint mode of section 2.1 of Liquet et al. (2017) drives Sigma to zero when p > n. This search
integrates the coefficients, Sigma and the inclusion rates out instead, with the slab's variance held at
its typical value, and climbs by adding, dropping and swapping. The coefficients reported are their
conditional mode in the model found. A binary response is refitted by IWLS between searches.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from shrinkzoo.em.derivatives import in_eta
from shrinkzoo.em.result import MapFit, labelled
from shrinkzoo.em.ridge import Ridge
from shrinkzoo.models.arrays import Bools, Floats, Ints
from shrinkzoo.models.columns import for_kernels
from shrinkzoo.models.description import Description
from shrinkzoo.models.group_selection import GroupSelection
from shrinkzoo.models.numerics.evidence import decompose, log_marginal, scaled_rows
from shrinkzoo.models.regression import facts

SHORTLIST = 12
"""How many of the excluded groups or features, those closest to the residual, are tried at each step."""


def fit_groups(
    description: Description,
    start: Floats | None,
    rng: np.random.Generator | None,
    *,
    max_iter: int,
    tol: float,
) -> tuple[float, MapFit]:
    """A start counts only through which of its coefficients are zero. Random ones hold a few groups."""
    prior = description.prior
    if rng is not None:
        included = np.isin(prior.group_of, rng.integers(len(prior.groups), size=rng.integers(1, 5)))
    else:
        included = np.zeros(description.design.p, dtype=bool) if start is None else start != 0
    if not prior.is_sparse:
        included = np.isin(prior.group_of, prior.group_of[included])
    fit = _Search(prior).run(included, max_iter, tol)
    return fit.objective[-1], fit


class _Search:
    def __init__(self, prior: GroupSelection) -> None:
        self.prior, self.responses, self.design = prior, prior.responses, prior.responses.first
        self.group_of, self.sizes, self.noise = prior.group_of, prior.groups.sizes, prior.noise
        self.fixed = np.arange(self.design.p, len(self.design.columns))
        self.variance = np.r_[prior.typical_variance, np.full(len(self.fixed), self.design.conjugate_sd**2)]
        self.known = self.responses.stacked("offset") + self.responses.prior_mean.T @ self.design.columns
        self.y = self.responses.stacked("y")
        self.columns, self.target = self.design.columns, np.nan_to_num(self.y - self.known)
        self.norms = self.design.norms
        self.coef = np.zeros((len(self.variance), self.responses.q))
        self.covariance = np.eye(self.responses.q) * self.noise.scale
        self.correction = 0.0
        """What turns the working Gaussian's marginal likelihood into the Laplace approximation."""

    def log_prior(self, included: Bools) -> float:
        """Of the pattern. An empty group counts as off, which is the likelier way for it to be empty."""
        on = np.bincount(self.group_of[included], minlength=len(self.sizes)) > 0
        total = _log_bernoulli(on.sum(), len(on), self.prior.pi0)
        return total + (
            _log_bernoulli(included.sum(), self.sizes[on].sum(), self.prior.pi1)
            if self.prior.is_sparse
            else 0
        )

    def score(self, included: Bools) -> float:
        active = np.r_[np.flatnonzero(included), self.fixed]
        evidence = log_marginal(for_kernels(self.columns), active, self.variance, self.target, self.noise)
        return -np.inf if np.isnan(evidence) else evidence + self.correction + self.log_prior(included)

    def additions(self, included: Bools) -> Iterator[Bools]:
        active = np.r_[np.flatnonzero(included), self.fixed]
        residual = self.target - self.solve(active)[active].T @ self.columns[active]
        scatter = residual @ residual.T + self.noise.scale * np.eye(len(residual))
        pull = self.columns @ np.linalg.solve(np.linalg.cholesky(scatter), residual).T
        strength = ~included * (np.sum(pull**2, axis=1) / self.norms)[: self.design.p]
        by_group = np.bincount(self.group_of, strength) / self.sizes
        for g in np.argsort(-by_group, kind="stable")[: min(SHORTLIST, np.count_nonzero(by_group))]:
            yield included | (self.group_of == g)
        for j in np.argsort(-strength, kind="stable")[: SHORTLIST * self.prior.is_sparse]:
            yield included | (np.arange(len(included)) == j)

    def removals(self, included: Bools) -> Iterator[Bools]:
        for g in np.unique(self.group_of[included]):
            yield included & (self.group_of != g)
        for j in np.flatnonzero(included & self.prior.is_sparse):
            yield included & (np.arange(len(included)) != j)

    def step(self, included: Bools) -> Bools:
        """The best addition or removal; failing that the best swap; failing that, no change."""
        current = self.score(included)
        best = max([*self.additions(included), *self.removals(included)], key=self.score)
        if not self.score(best) > current + 1e-9:
            swaps = (swap for fewer in self.removals(included) for swap in self.additions(fewer))
            best = max(swaps, key=self.score, default=included)
        return best if self.score(best) > current + 1e-9 else included

    def solve(self, active: Ints) -> Floats:
        coef = np.zeros(self.coef.shape)
        if len(active):
            ridge = Ridge(self.columns[active], self.variance[active])
            coef[active] = np.column_stack([ridge.solve(target) for target in self.target])
        return coef

    def refit(self, included: Bools, tol: float) -> None:
        """The coefficients and Sigma for this pattern, iterating where the working data depend on them."""
        design, active = self.design, np.r_[np.flatnonzero(included), self.fixed]
        binary, gaps = design.family.name != "gaussian", np.isnan(self.y)
        for _ in range(200 if binary or gaps.any() else 1):
            before = self.coef
            if binary:
                self._linearise()
            self.coef = self.solve(active)
            if self.noise.learned:  # Its posterior mean.
                scatter = decompose(
                    scaled_rows(for_kernels(self.columns), active, self.variance), self.target
                )[2]
                self.covariance = (scatter + self.noise.scale * np.eye(len(scatter))) / (design.n + 1)
            if gaps.any():
                self._fill(gaps)
            if np.abs((self.coef - before).T @ self.columns).max() < tol:
                break

    def _linearise(self) -> None:
        design, fitted = self.design, self.coef[:, 0] @ self.design.columns
        total, score, weight = in_eta(design.family)(
            design.y, self.known[0] + fitted, np.asarray(1.0), design.trials
        )
        root = np.sqrt(np.maximum(weight, 1e-6))
        self.columns, self.target = np.asarray(design.columns) * root, (root * fitted + score / root)[None]
        self.norms = np.einsum("ji,ji->j", self.columns, self.columns)
        self.correction = float(total + np.sum((score / root) ** 2) / 2)

    def _fill(self, gaps: Bools) -> None:
        """Each missing entry's conditional mean, by one pass of updates over the responses."""
        residual, precision = self.target - self.coef.T @ self.columns, np.linalg.inv(self.covariance)
        for c, missing in enumerate(gaps):
            change = missing * (precision[c] @ residual) / precision[c, c]
            residual[c] -= change
            self.target[c] -= change

    def run(self, included: Bools, max_iter: int, tol: float) -> MapFit:
        self.refit(included, tol)
        objective, converged = [self.score(included)], False
        while len(objective) < max_iter and not converged:
            proposal = self.step(included)
            self.refit(proposal, tol)
            # Refitting can change the working data, and with them the verdict.
            converged = not self.score(proposal) > objective[-1] + 1e-9 or (proposal == included).all()
            if not converged:
                included = proposal
                objective.append(self.score(included))
        self.refit(included, tol)
        return self.report(included, np.array(objective), bool(converged))

    def log_likelihood(self) -> float:
        design, fitted = self.design, self.known + self.coef.T @ self.design.columns
        if design.family.name != "gaussian":
            return float(in_eta(design.family)(design.y, fitted[0], np.asarray(1.0), design.trials)[0])
        unit, seen, total = self.responses.stacked("y_scale"), ~np.isnan(self.y.T), 0.0
        residual, covariance = (self.y - fitted).T * unit, self.covariance * np.outer(unit, unit)
        for pattern in np.unique(seen[seen.any(axis=1)], axis=0):
            rows = residual[(seen == pattern).all(axis=1)][:, pattern]
            root = np.linalg.cholesky(covariance[np.ix_(pattern, pattern)])
            total -= np.sum(np.linalg.solve(root, rows.T) ** 2) / 2 + len(rows) * np.log(np.diag(root)).sum()
        return float(total - seen.sum() * np.log(2 * np.pi) / 2)

    def report(self, included: Bools, objective: Floats, converged: bool) -> MapFit:
        design, responses, active = self.design, self.responses, np.r_[np.flatnonzero(included), self.fixed]
        values = responses.named(self.coef + responses.prior_mean, self.covariance)
        spread = np.zeros(len(self.variance))
        if len(active):
            spread[active] = Ridge(self.columns[active], self.variance[active]).posterior_variances()
        noise_sd = np.sqrt(np.diag(self.covariance)) * responses.stacked("y_scale")
        se = np.outer(np.sqrt(spread) / design.scale, noise_sd)
        across = {} if responses.names is None else {"response": responses.names}

        def by(dimension: str, table: Any) -> Any:
            labels = design.features if dimension == "feature" else design.covariates
            return (
                labelled(table if across else np.ravel(table), **{dimension: labels}, **across)
                if len(labels)
                else None
            )

        intercept = values.get("intercept", np.zeros(responses.q))
        sigma = float(noise_sd[0]) if design.family.name == "gaussian" and not across else None
        fields: dict[str, Any] = {
            "beta": by("feature", values["beta"] + 0.0),
            "se": by("feature", se[: design.p]),
            "covariate_effect": by("covariate", values.get("covariate_effect")),
            "covariate_se": by("covariate", se[design.first_covariate :]),
        }
        return MapFit(
            **fields,
            intercept=labelled(intercept, **across) if across else float(np.ravel(intercept)[0]),
            sigma=sigma,
            dispersion=None if sigma is None else sigma**2,
            Sigma=labelled(values["Sigma"], **across, other_response=responses.names) if across else None,
            groups=self.prior.groups,
            deviance=-2 * self.log_likelihood(),
            objective=objective,
            converged=converged,
            sparse=True,
            about=facts(design, self.prior),
        )


def _log_bernoulli(ones: Any, total: Any, chance_of_zero: float | None) -> float:
    """Of one sequence of indicators. A chance that is None is uniform, and integrated out."""
    if chance_of_zero is None:
        return float(special.betaln(1 + ones, 1 + total - ones))
    return float(ones * np.log1p(-chance_of_zero) + (total - ones) * np.log(chance_of_zero))
