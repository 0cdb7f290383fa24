"""A mode under a background, which is integrated out.

The prior's own algorithm fits the whitened regression, and the background's ratio then takes its likeliest
value given those effects, in turn. A binary response is replaced by a Gaussian stand-in, which is renewed
along with the ratio.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from shrinkzoo.em.latent.propagation import StandIn
from shrinkzoo.em.latent.relaxed import relaxed
from shrinkzoo.em.loop import take_turns
from shrinkzoo.em.result import MapFit, labelled
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.likelihoods.base import NO_THETA
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.information import link_variance
from shrinkzoo.models.regression.responses import Responses
from shrinkzoo.models.regression.whitening import Rotated
from shrinkzoo.models.terms.background import shares

SETTLED = 1e-3
"""Changes in the log of the ratio, or in the linear predictor."""
MOST_LOADINGS = 2**20
"""A scan makes many modes, so each keeps fewer than a posterior does."""
SIMULATIONS = 400
"""Behind the shares and their intervals."""


def fit_with_background(
    description: Description, solve: Callable[[Description, MapFit | None], MapFit]
) -> tuple[MapFit, Description]:
    """The fit, and the whitened regression that it is a mode of."""
    responses = description.responses
    design = description.design
    if (gaps := responses.gaps.any(axis=1)).any():
        assert responses.names is not None
        raise ValueError(
            f"fit_map cannot fit a background where responses have gaps, as {listed(responses.names[gaps])} "
            "has. Use sample, or fit each on its own rows with fit_many."
        )
    turns = _Turns(description, solve)
    settled = take_turns(turns.refit, SETTLED)
    fit = _with_background(turns.fit, turns.rotated, turns.ratio, turns.sparse)
    if turns.stand_in is None:
        deviance = fit.deviance + responses.q * float(np.log(turns.rotated.variances(turns.ratio)).sum())
    else:
        deviance = -2 * float(design.likelihood.expansion(turns.stand_in.eta, 1.0, NO_THETA)[0])
        fit = replace(fit, sigma=None, dispersion=None)
    return replace(
        fit, deviance=deviance, converged=settled and fit.converged, cycles=fit.cycles or not settled
    ), turns.whitened


class _Turns:
    """The last fit, and the background that it was made under."""

    fit: MapFit
    whitened: Description

    def __init__(
        self, description: Description, solve: Callable[[Description, MapFit | None], MapFit]
    ) -> None:
        self.description = description
        self.solve = solve
        design = description.design
        self.rotated = Rotated.of(description.responses)
        self.ratio = self.rotated.likeliest_ratio()
        self.stand_in = None if design.likelihood.is_quadratic else StandIn(self.rotated, self.ratio)
        if self.stand_in is not None:
            self.stand_in.refine(np.zeros((1, design.n)))
            self.rotated, self.ratio = self.stand_in.rotated, self.stand_in.ratio
        self.following = self.rotated, self.ratio
        self.unshrunk = np.zeros(len(design.columns))

    def refit(self, fresh: bool) -> tuple[float, int]:
        responses, design, stand_in = self.description.responses, self.description.design, self.stand_in
        self.rotated, self.ratio = self.following
        self.whitened = Description(
            self.rotated.whitened(self.ratio), self.description.prior, self.description.prefix
        )
        self.fit = self.solve(self.whitened, None if fresh else self.fit)
        self.sparse = _sparse_part(responses, self.fit)
        if responses.q == 1:
            # A feature stays in the refit, or a rare one could enter and leave as the stand-in follows it.
            self.unshrunk = relaxed(
                self.fit, self.whitened.design, (self.unshrunk[: design.p] != 0) & (not fresh)
            )
            self.unshrunk[design.p :] = 0.0
            self.sparse = (self.unshrunk @ design.columns)[None]
        moved = 0.0
        if stand_in is None:
            self.following = (
                self.rotated,
                self.rotated.likeliest_ratio(self.rotated.background.rotate(self.sparse)),
            )
        else:
            before = stand_in.eta
            stand_in.follow(self.sparse)
            self.following = stand_in.rotated, stand_in.ratio
            moved = float(np.sqrt(np.mean((stand_in.eta - before) ** 2))) / stand_in.share
        return max(moved, abs(np.log(self.following[1] / self.ratio))), int(self.fit.selected.sum())


def with_overlap(uncertainty: xr.Dataset, fit: MapFit, design: Design) -> xr.Dataset:
    """Add what the normal terms would take up of each column that a prediction's interval rests on.

    An error in that column's coefficient is offset by so much of an error in their effects.
    """
    if not design.normal_terms:
        return uncertainty
    terms = np.r_[uncertainty["position"].to_numpy(), design.p : len(design.columns)]
    columns = design.columns[terms] * design.columns.scale[terms, None]
    if design.varying:
        uncertainty = uncertainty.assign(_varying_overlap(fit, design, columns))
    if design.background is None or fit.background is None:
        return uncertainty
    taken = 1 - fit.background["doubt"].to_numpy()
    leading = slice(len(taken))
    along = columns @ design.background.vectors[leading].T
    overlap = along * taken / np.sqrt(design.background.values[leading])
    return uncertainty.assign(background_overlap=(("term", "leading"), overlap))


def _varying_overlap(fit: MapFit, design: Design, columns: Floats) -> dict[str, Any]:
    """The ridge regression of those columns on all the varying effects at once, since their factors cross."""
    own = [term.columns for term in design.varying]
    penalties = []
    for term, each in zip(design.varying, own, strict=True):
        odds = 1 / fit.parameters[f"{term.effect_name}_doubt"].to_numpy() - 1
        penalties += [np.sum(each**2) / max(odds.sum(), 1e-12)] * len(each)
    stacked = np.concatenate(own)
    overlap = np.linalg.solve(stacked @ stacked.T + np.diag(penalties), stacked @ columns.T)
    parts = np.split(overlap, np.cumsum([len(each) for each in own])[:-1])
    return {
        f"{term.effect_name}_overlap": ((term.levels.name, "term"), part / term.column_scale)
        for term, part in zip(design.varying, parts, strict=True)
    }


def _sparse_part(responses: Responses, fit: MapFit) -> Floats:
    """(responses, rows): X beta in working units."""
    design = responses.first
    coef = np.zeros((responses.q, len(design.columns)))
    coef[:, : design.p] = fit.beta.to_numpy().T / np.outer(
        responses.unit, 1 / design.columns.scale[: design.p]
    )
    return coef @ design.columns


def _with_background(fit: MapFit, rotated: Rotated, ratio: float, sparse: Floats) -> MapFit:
    """The shares count ``sparse`` as the features'. What the mode shrinks off it, the background predicts."""
    responses = rotated.responses
    design = responses.first
    background = rotated.background
    explained = background.rotate(sparse)
    residual = rotated.without_unshrunk(ratio, background.rotate(_sparse_part(responses, fit)))[1]
    raw, variance = rotated.conditional(ratio, residual)
    raw = raw.T * responses.unit
    doubt = variance / (ratio * design.family.latent_variance)
    return _keeping(fit, responses, ratio, raw, doubt, _simulated_shares(rotated, ratio, sparse, explained))


def with_normal_terms(fit: MapFit, description: Description) -> MapFit:
    """Where they were integrated out by Laplace's method: what results need of them, from ``fit.point``.

    Each effect's doubt is worked out as if it were the only one, at a typical row's information.
    """
    design = description.design
    if not design.normal_terms:
        return fit
    responses = description.responses
    latent = design.family.latent_variance
    unit = (responses.normal_unit or fit.spreads[0]) ** 2 * latent
    noise = fit.spreads[0] ** 2 if design.family.has_noise_scale else link_variance(design)
    weight = 1 / noise if design.family.has_noise_scale else responses.setting.row_information()
    parameters = dict(fit.parameters)
    for term in design.normal_terms:
        ratio, effects = (
            fit.point[description.prefix + name] for name in (term.ratio_name, term.effect_name)
        )
        doubt = 1 / (1 + ratio * unit * weight * np.sum(term.columns**2, axis=1))
        if term is not design.background:
            levels = {str(term.levels.name): term.levels}
            parameters[term.effect_name] = labelled(effects, **levels)
            parameters[f"{term.effect_name}_doubt"] = labelled(doubt, **levels)
            parameters[f"{term.effect_name}_sd"] = labelled(np.sqrt(ratio * unit) / term.column_scale)
            continue
        rng = np.random.default_rng(0)
        # The ratio's error, from its Fisher information and its prior's, spreads to the effects.
        stretch = np.exp(rng.normal(0, np.sqrt(2 / (np.sum((1 - doubt) ** 2) + 1)), (SIMULATIONS, 1)) / 2)
        raw = stretch * rng.normal(effects, np.sqrt(doubt * ratio * unit), (SIMULATIONS, len(doubt)))
        sparse = design.background.row_variance(_sparse_part(responses, fit) * design.likelihood.unit)
        simulated = shares(design.background.variance(raw)[:, None], sparse, noise)
        fit = _keeping(fit, responses, float(ratio), effects[:, None], doubt, simulated)
    return replace(fit, parameters=parameters)


def _keeping(
    fit: MapFit, responses: Responses, ratio: float, raw: Floats, doubt: Floats, simulated: dict[str, Floats]
) -> MapFit:
    """``doubt`` is the share of each component's prior variance that the data leave."""
    design = responses.first
    background = design.background
    assert background is not None
    leading = min(background.loadings.shape[1], max(MOST_LOADINGS // len(background.loadings), 1))
    kept = xr.Dataset(
        {
            "loadings": (("source", "leading"), background.loadings[:, :leading].copy()),
            "rest": (("source", "outcome"), background.effects(raw, leading, design.columns)),
            "doubt": ("leading", doubt[:leading]),
        }
        | {name: (("simulation", "outcome"), values) for name, values in simulated.items()},
        {"source": background.sources.to_numpy()} if background.kind == "matrix" else {},
    )
    across = {} if responses.names is None else {"response": responses.names}
    means = {name: values.mean(axis=0) for name, values in simulated.items()}
    found: dict[str, Any] = {
        name: labelled(mean, **across) if across else float(mean[0]) for name, mean in means.items()
    }
    return replace(
        fit,
        **found,
        background_ratio=ratio,
        background_raw=xr.DataArray(raw if across else raw[:, 0], dims=["background_component", *across]),
        background=kept,
    )


def _simulated_shares(rotated: Rotated, ratio: float, sparse: Floats, explained: Floats) -> dict[str, Floats]:
    """(simulations, responses), with the features' fit known but for its size."""
    design = rotated.responses.first
    rng = np.random.default_rng(0)
    grid = np.log(ratio) + 6 * np.linspace(-1, 1, 61) ** 3
    density = np.array([rotated.log_density(each, explained) for each in grid])
    mass = np.exp(density - density.max()) * np.gradient(grid)
    levels = (np.arange(SIMULATIONS) + 0.5) / SIMULATIONS * mass.sum()
    ratios = np.exp(np.interp(levels, np.cumsum(mass) - mass / 2, grid))[:, None, None]

    residual = rotated.without_unshrunk(ratio, explained)[1]
    weight = 1 / rotated.variances(ratios)
    noise = np.sum(weight * residual**2, axis=-1) / (design.sample_size - len(rotated.unshrunk))
    noise = noise if design.likelihood.spread is None else np.full(noise.shape, design.likelihood.spread**2)
    mean, variance = rotated.conditional(ratios, residual)
    raw = rng.normal(mean, np.sqrt(variance * noise[..., None]))
    information = np.maximum(np.sum(weight * explained**2, axis=-1) / noise, 1e-12)
    size = rng.normal(1, 1 / np.sqrt(information))
    of_background = rotated.background.variance(raw)
    of_features = size**2 * rotated.background.row_variance(sparse)
    return shares(of_background, of_features, noise * design.family.latent_variance)
