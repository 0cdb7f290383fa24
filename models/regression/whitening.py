"""A regression with a background, as a Gaussian one with independent rows.

Rotated to the eigenvectors of the relationship matrix, row i has the noise's variance times
``floor + ratio * values[i]``. Dividing by the root of that leaves an ordinary regression, which every solver
can fit. A binary response is first replaced by a Gaussian one that stands in for it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from shrinkzoo.models.likelihoods.observed import Whitened
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.memo import remembered
from shrinkzoo.models.regression.information import null_information
from shrinkzoo.models.regression.responses import Responses
from shrinkzoo.models.terms.background import Background
from shrinkzoo.models.terms.normal import RATIO_SHAPE

LOG_RATIOS = np.linspace(-9.0, 7.0, 33)
"""Where the likeliest ratio is first sought."""


@dataclass(frozen=True, eq=False)
class Rotated:
    """A Gaussian response in the background's eigenvectors, in working units and less its offset."""

    responses: Responses
    y: Floats
    """(responses, rows)."""
    unshrunk: Floats
    """The intercept's and the covariates' columns."""
    floor: float = 1.0
    """The variance of a stand-in's noise."""

    @classmethod
    def of(cls, responses: Responses) -> "Rotated":
        """A binary response is expanded about the null model, and a gap is filled from that."""
        design = responses.first
        assert design.background is not None
        unshrunk = design.background.rotate(design.columns[design.p :])
        if design.likelihood.is_quadratic:
            means = responses.level[:, None]
            y = means + np.nan_to_num(responses.y - responses.offset - means)
            return cls(responses, design.background.rotate(y), unshrunk)
        level = design.observed.null_level(design.offset) if design.columns.has_intercept else 0.0
        mean = design.family.mean(level + design.offset)
        information = null_information(design)
        residual = design.observed.y - design.observed.beside * mean
        y = level + residual / np.sqrt(information * np.mean(design.observed.beside * mean * (1 - mean)))
        return cls(responses, design.background.rotate(y[None]), unshrunk, 1 / information)

    @property
    def background(self) -> Background:
        assert self.responses.first.background is not None
        return self.responses.first.background

    @cached_property
    def values(self) -> Floats:
        """What a ratio of 1 adds to each row's variance."""
        return self.background.spectrum * self.responses.first.family.latent_variance

    def variances(self, ratio: Floats | float) -> Floats:
        return self.floor + ratio * self.values

    def without_unshrunk(self, ratio: float, explained: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The intercept and covariate effects by generalised least squares, and the residual."""
        weighted = self.unshrunk / self.variances(ratio)
        coef = np.linalg.solve(weighted @ self.unshrunk.T, weighted @ (self.y - explained).T).T
        return coef, self.y - explained - coef @ self.unshrunk

    def log_density(self, log_ratio: float, explained: Floats | float = 0.0) -> float:
        """Of the log ratio, given what the features explain of ``y``.

        The background, the intercept, the covariates and any unknown noise are integrated out, the last three
        under flat priors: this is the restricted likelihood, times the ratio's prior.
        """
        design = self.responses.first
        variances = self.variances(np.exp(log_ratio))
        residual = self.without_unshrunk(np.exp(log_ratio), explained)[1]
        scatter = (residual / variances) @ residual.T
        information = (self.unshrunk / variances) @ self.unshrunk.T
        total = log_ratio - (RATIO_SHAPE + 1) * np.logaddexp(0, log_ratio)
        total -= len(scatter) * (np.log(variances).sum() + np.linalg.slogdet(information)[1]) / 2
        if design.likelihood.spread is not None:
            return float(total - np.trace(scatter) / (2 * design.likelihood.spread**2))
        scatter += np.diag(1e-9 * self.responses.reach**2)  # For a perfect fit.
        return float(total - (design.sample_size - len(information)) * np.linalg.slogdet(scatter)[1] / 2)

    def likeliest_ratio(self, explained: Floats | float = 0.0, near: float | None = None) -> float:
        """Of all, or of those within a step of ``near``."""
        starts = LOG_RATIOS if near is None else [np.log(near)]
        start = max(starts, key=lambda each: self.log_density(each, explained))
        step = LOG_RATIOS[1] - LOG_RATIOS[0]
        bounds = (start - step, start + step)
        best = optimize.minimize_scalar(lambda each: -self.log_density(each, explained), bounds=bounds)
        return float(np.exp(best.x))

    def conditional(self, ratio: Floats | float, residual: Floats) -> tuple[Floats, Floats]:
        """The mean of the background's coefficients, and their variance over the noise's.

        ``residual`` is what the regression leaves of ``y``. Its last axis is the rotated row.
        """
        values = self.background.values
        prior = ratio * self.responses.first.family.latent_variance
        variance = prior * self.floor / (self.floor + prior * values)
        return variance * np.sqrt(values) * residual[..., : len(values)] / self.floor, variance

    def whitened(self, ratio: float) -> Responses:
        """The ordinary regression that is left at that ratio. It has the same priors."""
        first = self.responses.first
        root = np.sqrt(self.variances(ratio))
        columns = first.columns.mapped(lambda rows: self.background.rotate(rows) / root)
        unshrunk_sd = first.unshrunk_sd if first.likelihood.is_quadratic else first.conjugate_sd
        designs = []
        for design, y in zip(self.responses.designs, self.y / root, strict=True):
            plain = design.with_gaussian(y, parameters=design.likelihood.parameters)
            likelihood = Whitened(**vars(plain.likelihood))
            designs.append(
                replace(
                    plain, columns=columns, likelihood=likelihood, unshrunk_sd=unshrunk_sd, background=None
                )
            )
        return self.responses.derived(designs)


class Reference(NamedTuple):
    """A regression, whitened at the ratio that is likeliest with no features. Any other would be valid."""

    rotated: Rotated
    ratio: float
    whitened: Responses


@remembered
def reference(responses: Responses) -> Reference:
    # A copy, or the memo would keep its own key alive.
    rotated = Rotated.of(responses.derived(responses.designs))
    ratio = rotated.likeliest_ratio()
    return Reference(rotated, ratio, rotated.whitened(ratio))
