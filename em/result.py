"""What ``fit_map`` returns."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.models.columns.groups import Groups
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.numerics.memo import Later


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it had settled."""


class Inference(NamedTuple):
    """What a fit says of its data beyond the mode. ``MapFit`` has each as a property."""

    conditional_p_value: xr.DataArray | None = None
    unrivalled_p_value: xr.DataArray | None = None
    uncertainty: xr.Dataset | None = None
    polygenic_share: float | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MapFit:
    """A posterior mode, in the data's original units. What a model does not have is None."""

    beta: xr.DataArray
    """By feature, then by any response. Under a sparse prior, unselected entries are exactly 0."""
    se: xr.DataArray
    p_value: xr.DataArray | None = None
    """Wald tests, which take no account of the selection. A zero has se 0 and p-value 1."""
    df: float = np.inf
    """The degrees of freedom of those tests: n if the dispersion was estimated, else infinite."""
    pip: xr.DataArray | None = None
    """ICM/M's local probability of inclusion: given the data and all the other estimates."""
    intercept: Any
    """A number, or a DataArray by response. 0 if the model has none."""
    covariate_effect: xr.DataArray | None
    covariate_se: xr.DataArray | None
    sigma: float | None
    Sigma: xr.DataArray | None = None
    dispersion: float | None
    """The GLM dispersion: sigma**2 for a Gaussian response."""
    group_weight: xr.DataArray | None = None
    groups: Groups
    group_on: xr.DataArray | None = None
    """Where groups overlap under a point mass: 1 for those that let the selected features in."""
    baseline_weight: float | None = None
    scale: float | None = None
    """The scale of a prior that has just one, in working units."""
    local_scale: xr.DataArray | None = None
    """Yi and Ma's s. Like the group weights, it belongs to the prior, and so to working units."""
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    """The prior's others, such as ICM/M's ``alpha``, and ``omega`` or ``a`` and ``b``."""
    parameters: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """The family's own that were learned: ``sigma`` and ``df``, ``cutpoints``, or ``baseline``."""
    point: Mapping[str, Any] = field(default_factory=dict)
    """The value of each of the model's free variables, your own included, by its name there."""
    log_density: Later[float] | None = None
    """What ``logp`` comes from."""
    deviance: float
    """Minus twice the log likelihood."""
    objective: Floats
    """The log density being maximised, up to a constant, after each iteration."""
    converged: bool
    cycles: bool = False
    """Whether ICM/M stopped because it had come back to an earlier state."""
    interpolates: bool = False
    """Whether the fit passes through every observation, with a noise estimate that has collapsed."""
    sparse: bool
    """Whether the prior selects, by making exact zeros."""
    about: Mapping[str, str]
    modes: pd.DataFrame | None = None
    """After several starts, the distinct modes from best to worst, and how many starts reached each."""
    mode_beta: xr.DataArray | None = None
    """Their coefficients, by mode and feature."""
    frequency: xr.DataArray | None = None
    """The share of the starts that selected each feature."""
    inference: Later[Inference] = field(default_factory=lambda: Later(Inference))
    """It takes longer than many fits, so it is made on first use. Until then the fit holds the data."""
    by_feature: xr.Dataset | None = None
    """What ``predict`` needs to read new rows, such as each feature's column and counted allele."""
    background_share: Any = None
    sparse_share: Any = None
    """Under a background: numbers, or DataArrays by response. ``summary_variance`` adds intervals."""
    background_ratio: float | None = None
    background_raw: xr.DataArray | None = None
    background: xr.Dataset | None = None
    """What those intervals and ``predict`` need of it."""
    misfit: str | None = None
    """What is plainly wrong with the likelihood, if anything, and the remedy."""

    @property
    def selected(self) -> Bools:
        """The nonzero effects or, under a prior that makes no zeros, those with p < 0.05."""
        if self.p_value is not None and not self.sparse:
            return self.p_value.to_numpy() < 0.05
        return np.any(self.beta.to_numpy() != 0, axis=tuple(range(1, self.beta.ndim)))

    @property
    def included(self) -> xr.DataArray:
        """``selected``, labelled as in a posterior."""
        return labelled(self.selected, feature=self.beta.get_index("feature"))

    @property
    def group_included(self) -> xr.DataArray | None:
        if not len(self.groups):
            return None
        if self.group_on is not None:
            return self.group_on > 0
        return labelled(self.groups.membership @ self.selected > 0, group=self.groups.names)

    @property
    def logp(self) -> float | None:
        """The model's own log density at ``point``, with no Jacobians. It is worked out on first use.

        A fit of ``fit_many`` or of an estimator does not keep its model, and has none.
        """
        return None if self.log_density is None else self.log_density()

    @property
    def conditional_p_value(self) -> xr.DataArray | None:
        """What ``select(fdr=)`` uses: prior-free tests that a feature adds to the other clear effects."""
        return self.inference().conditional_p_value

    @property
    def unrivalled_p_value(self) -> xr.DataArray | None:
        """What ``summary_groups`` uses: the same tests, of whether a feature or a close neighbour matters."""
        return self.inference().unrivalled_p_value

    @property
    def uncertainty(self) -> xr.Dataset | None:
        """What ``predict`` needs for an interval."""
        return self.inference().uncertainty

    @property
    def polygenic_share(self) -> float | None:
        """Without a background: roughly what one would explain, if the response looks polygenic."""
        return self.inference().polygenic_share

    def detached(self) -> "MapFit":
        """Without its model or its data."""
        return replace(self, log_density=None, inference=Later.known(self.inference()))

    @property
    def cutpoints(self) -> xr.DataArray | None:
        """Of an ordinal response: P(y <= level k) = expit(cutpoint k - X beta)."""
        return self.parameters.get("cutpoints")

    @property
    def spreads(self) -> Floats:
        """Each response's sigma or dispersion, or 1 in a family that has neither."""
        if self.Sigma is not None:
            return np.sqrt(np.diag(self.Sigma.to_numpy()))
        return np.array([self.sigma or self.dispersion or 1.0])

    @property
    def n_iter(self) -> int:
        return len(self.objective)

    @property
    def trouble(self) -> str:
        """Why it did not converge, and what to do."""
        if self.interpolates:
            return (
                "EM did not converge: the fit passes through every observation, and the noise estimate "
                "has collapsed. The prior shrinks too little for this many features. Put the columns in "
                "groups, choose a smaller scale, or fix sigma or the dispersion."
            )
        if self.cycles:
            return (
                "The search is cycling, and was stopped: some feature enters and leaves in turn. "
                "Try another start, fix the hyperparameters, or sample."
            )
        return (
            f"EM did not converge in {self.n_iter} iterations. Raise max_iter; if the effects keep growing, "
            "the data are separated and need a prior that shrinks more."
        )

    def _repr_html_(self) -> str:
        beta = self.beta.to_pandas()
        chosen = self.selected
        table = beta.to_frame("estimate") if isinstance(beta, pd.Series) else beta
        extra = {key: getattr(self, key) for key in ("pip", "p_value", "frequency")}
        table = table.assign(**{key: each.to_numpy() for key, each in extra.items() if each is not None})
        shown = table[chosen].to_html(float_format="{:.3g}".format, max_rows=12) if chosen.any() else ""
        return f"<p>{html.escape(repr(self))}. {chosen.sum()} features are selected.</p>{shown}"

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"MapFit of {self.about['prior']} ({self.about['family']}): {np.count_nonzero(self.beta)} of "
            f"{self.beta.size} effects nonzero, deviance {self.deviance:.1f}, "
            f"{state} after {self.n_iter} iterations"
        )


def extended_bic_score(fit: MapFit, n: int) -> float:
    """Minus half of Chen and Chen's (2008) extended BIC, to rank modes whose density is unbounded."""
    return float(-(fit.deviance + np.log(n * fit.beta.size) * fit.selected.sum()) / 2)


def labelled(values: Any, **labels: pd.Index) -> xr.DataArray:
    """An array whose dimensions are the keywords, in order."""
    return xr.DataArray(
        values, dims=list(labels), coords={name: index.to_numpy() for name, index in labels.items()}
    )
