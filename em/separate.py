"""A mode for several responses that each have a copy of the prior.

Their covariance is estimated beforehand, as one response's sigma is. Each is then fitted in turn by the
prior's own algorithm, given the others' residuals.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from shrinkzoo.em.algorithm import Attempt
from shrinkzoo.em.latent.relaxed import working_coefficients
from shrinkzoo.em.loop import take_turns
from shrinkzoo.em.result import MapFit, labelled
from shrinkzoo.models.columns.groups import NO_GROUPS
from shrinkzoo.models.distributions.covariance import normal_rows
from shrinkzoo.models.likelihoods.observed import Whitened
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.covariances import first_fit
from shrinkzoo.models.regression.description import Description

SETTLED = 1e-3
"""A change in the fit, in units of the noise."""
Algorithm = Callable[[Description, Attempt], tuple[float, MapFit]]


def fit_separately(description: Description, attempt: Attempt, algorithm: Algorithm) -> tuple[float, MapFit]:
    """``attempt.start`` may be by feature, or by feature and response."""
    responses = description.responses
    design = responses.first
    noise = first_fit(responses.designs, NO_GROUPS).noise if design.p else responses.noise.scale
    covariance = (design.n * noise + np.diag(np.diag(noise))) / (design.n + 1)
    target = responses.y - responses.offset
    residual = np.full(target.shape, np.nan)  # In the first round nothing is known of the others.
    shape = (len(target), design.p)
    starts = [None] * len(target) if attempt.start is None else np.broadcast_to(attempt.start.T, shape)
    scored: dict[int, tuple[float, MapFit]] = {}

    def refit(fresh: bool) -> tuple[float, int]:
        before = residual.copy()
        for c, start in enumerate(starts):
            part = _given_the_others(description, c, covariance, residual if c in scored else before)
            earlier = start if fresh else working_coefficients(scored[c][1], part.design)[: design.p]
            scored[c] = algorithm(part, attempt._replace(start=earlier, rng=attempt.rng if fresh else None))
            residual[c] = target[c] - working_coefficients(scored[c][1], part.design) @ design.columns
        change = np.nan_to_num(residual - before) / np.sqrt(np.diag(covariance))[:, None]
        return np.abs(change).max(), sum(int(fit.selected.sum()) for _, fit in scored.values())

    settled = take_turns(refit, SETTLED)
    scores, fits = zip(*scored.values(), strict=True)
    deviance = -2 * float(normal_rows(residual.T[None], covariance[None]).sum())
    deviance += 2 * float(np.sum(~responses.gaps, axis=1) @ np.log(responses.unit))
    fit = _joined(description, fits, covariance)
    return sum(scores), replace(
        fit, deviance=deviance, converged=settled and all(f.converged for f in fits), cycles=not settled
    )


def _given_the_others(description: Description, c: int, covariance: Floats, residual: Floats) -> Description:
    """Response c, with each row scaled to the noise that its prior is in units of. A gap weighs nothing."""
    responses = description.responses
    design = responses.designs[c]
    sigma = float(np.sqrt(responses.noise.scale[c, c]))
    y = design.observed.y - design.offset
    weight = np.zeros(design.n)
    known = ~np.isnan(residual.T) & (np.arange(len(covariance)) != c)
    for pattern in np.unique(known, axis=0):
        rows = (known == pattern).all(axis=1) & ~np.isnan(y)
        slopes = np.linalg.solve(covariance[np.ix_(pattern, pattern)], covariance[pattern, c])
        y[rows] -= slopes @ residual[np.ix_(pattern, rows)]
        weight[rows] = sigma / np.sqrt(covariance[c, c] - slopes @ covariance[pattern, c])
    alone = design.with_gaussian(weight * np.nan_to_num(y), spread=sigma)
    columns = design.columns.mapped(lambda rows: rows * weight)
    wide = design.conjugate_sd * sigma / design.likelihood.reach
    return description.part(
        replace(alone, columns=columns, likelihood=Whitened(**vars(alone.likelihood)), unshrunk_sd=wide)
    )


def _joined(description: Description, fits: Sequence[MapFit], covariance: Floats) -> MapFit:
    responses = description.responses
    across: dict[str, Any] = {"response": responses.names}

    def stacked(name: str) -> Any:
        parts = [fit.hyperparameters.get(name, getattr(fit, name, None)) for fit in fits]
        if parts[0] is None:
            return None
        joined = xr.concat([xr.DataArray(each) for each in parts], "response").transpose(..., "response")
        return joined.assign_coords(response=across["response"].to_numpy())

    first = fits[0]
    names = ("beta", "se", "intercept", "covariate_effect", "covariate_se", "group_weight", "local_scale")
    fields = {name: stacked(name) for name in names}
    if first.pip is not None:
        fields["pip"] = 1 - (1 - stacked("pip")).prod("response")
    if first.p_value is not None:  # For any response, by Bonferroni's rule.
        fields["p_value"] = np.minimum(len(fits) * stacked("p_value").min("response"), 1)
    scalars = {name: stacked(name) for name in (*first.hyperparameters, "scale", "baseline_weight")}
    return replace(
        first,
        **fields,
        sigma=None,
        dispersion=None,
        scale=None,
        baseline_weight=None,
        Sigma=labelled(
            covariance * np.outer(responses.unit, responses.unit), **across, other_response=responses.names
        ),
        hyperparameters={
            name: each.to_numpy().tolist() for name, each in scalars.items() if each is not None
        },
        objective=np.array([sum(fit.objective[-1] for fit in fits)]),
        about=description.record.to_text(),
    )
