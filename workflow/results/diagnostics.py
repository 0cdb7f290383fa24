"""``diagnose``: ArviZ's R-hat and effective sample size, read rightly for point masses."""

import html
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.em import MapFit
from shrinkzoo.models import compat
from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.inputs import listed
from shrinkzoo.models.data.scalars import as_count
from shrinkzoo.results.draws import Draws, columns_of
from shrinkzoo.results.layout import (
    ROLES,
    SAMPLE,
    dataset,
    for_draws_of,
    in_sampling_order,
    role_of,
    with_dimensions,
)
from shrinkzoo.results.validity import why_invalid
from shrinkzoo.results.view import View, prefix_of, regressions_in, view_of

HIGHEST_R_HAT = 1.05
LOWEST_ESS = 100
"""Alarms. Among thousands of well-mixed effects, a few pass the usual R-hat of 1.01 by chance."""
LARGEST_GAP = 0.3
RARE = 0.05
"""An effect included less often than this has too few nonzero draws for R-hat to mean anything."""
LEARNED = (
    *("intercept", "covariate_effect", "sigma", "Sigma", "dispersion"),
    *("scale", "group_weight", "baseline_weight"),
    *("pi0", "pi1", "slab_variance", "lam", "t", "alpha", "omega", "a", "b"),
)
"""A regression records these only when it learns them, so they must move. A user's own may be constant."""
FEWEST_DRAWS = 8
"""A shorter chain is not judged."""
FROZEN_DRAWS = 50
"""One chain that holds a value for this many draws is stuck, and not just unlucky with its proposals."""
FINE = "ok"
NEVER = "never included"
SELDOM = "rarely included"
SKIPPED = "not computed"
DISAGREE = "chains disagree"
UNMIXED = "high R-hat"
FEW = "low ESS"
STUCK = "stuck"
BROKEN = "not finite"
INVALID = "invalid"
COLUMNS = ["r_hat", "ess_bulk", "pip", "pip_gap", "status"]
ADVICE = {
    BROKEN: "Some draws of {} are not finite. Check the model and its data.",
    DISAGREE: "The chains disagree, by up to {gap:.2f}, on how often to include {}. Do not trust this "
    "posterior yet: raise tune and sweeps.",
    STUCK: "{} never moved, in one chain or more. Check initvals, and any step of your own.",
    UNMIXED: "The chains have not mixed for {} (R-hat up to {r_hat:.2f}). Raise tune and sweeps.",
    FEW: "There are too few effective draws of {} (as few as {ess:.0f}). Raise draws or sweeps.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Whether a result can be trusted, why, and what to do."""

    ok: bool
    advice: list[str]
    table: pd.DataFrame
    """A row for each scalar: ``r_hat``, ``ess_bulk``, ``pip``, the chains' ``pip_gap``, and a ``status``."""

    @property
    def problems(self) -> pd.DataFrame:
        return self.table[self.table["status"].isin([*ADVICE, INVALID])]

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join(["OK" if self.ok else "NOT OK", *self.advice])

    def _repr_html_(self) -> str:
        lines = "".join(f"<li>{html.escape(line)}</li>" for line in self.advice)
        worst = self.problems.sort_values("ess_bulk").head(8)
        table = worst.to_html(float_format="{:.2f}".format, na_rep="") if len(worst) else ""
        return f"<b>{'OK' if self.ok else 'NOT OK'}</b><ul>{lines}</ul>{table}"


def diagnose(result: Any, *, most: int | None = None) -> Diagnosis:
    """Check every variable of a posterior, your own included, or the convergence of a ``MapFit``.

    A feature that is never or rarely included is fine. Chains that disagree on inclusion are an alarm,
    even where R-hat is undefined. ``most`` saves time: of each variable, only so many entries, those
    that look worst by a quick estimate, get ArviZ's R-hat and ESS.
    """
    if isinstance(result, MapFit):
        return _diagnose_mode(result)
    most = None if most is None else as_count(most, "most")
    records = regressions_in(result)
    invalid = {name: why_invalid(result, prefix_of(name), record) for name, record in records.items()}
    if any(invalid.values()):
        labels = [prefix_of(name) + "beta" for name, reason in invalid.items() if reason]
        table = pd.DataFrame({"status": INVALID}, labels).reindex(columns=COLUMNS)
        return Diagnosis(False, list(filter(None, invalid.values())), table)
    posterior = in_sampling_order(with_dimensions(dataset(result, "posterior"), *SAMPLE))
    result = compat.from_groups(compat.groups_of(result) | {"posterior": posterior})
    parts = []
    advice = []
    covered = set()
    learned = set()
    for name in records:
        view = view_of(result, name)
        parts += _effects(view, most)
        advice += _overfull(view, dataset(result, "observed_data").get(view.prefix + "y"))
        covered |= {view.prefix + key for key in ("beta", "included", "group_included")}
        learned |= {view.prefix + key for key in LEARNED}
    for key, variable in posterior.data_vars.items():
        if key not in covered and variable.dtype.kind in "biuf" and variable.size:
            variable = _in_usual_order(variable)
            values = variable.transpose(*SAMPLE, ...).to_numpy().astype(float)
            labels = _labels(
                str(key), [variable.get_index(dim) for dim in variable.dims if dim not in SAMPLE]
            )
            scalars = values.reshape(*values.shape[:2], -1)
            parts.append(_mixing(scalars, most, must_move=key in learned).set_axis(labels))
    table = pd.concat(parts).reindex(columns=COLUMNS)

    return _verdict(table, posterior, dataset(result, "sample_stats"), advice)


def _overfull(view: View, y: xr.DataArray | None) -> list[str]:
    """The data cannot support more effects than rows. Chains may agree on them all the same."""
    if y is None or view.record.point_mass != "feature" or view.pip is None:
        return []
    size = np.sum(view.pip > 0.5)
    if size <= max(len(y), view.fitted_p / 2):
        return []
    return [
        f"{size} features are more likely in than out, with only {len(y)} rows, so the prior has put them "
        "there. Hold it to a sparser model: give expected_size, and on a graph give b too."
    ]


def _verdict(
    table: pd.DataFrame, posterior: xr.Dataset, statistics: xr.Dataset, advice: list[str]
) -> Diagnosis:
    for status, text in ADVICE.items():
        rows = table[table["status"] == status].sort_values(["pip_gap", "r_hat"], ascending=False)
        if len(rows):
            advice.append(text.format(listed(rows.index, 3), **_worst(rows)))
    if "diverging" in statistics:
        diverging = for_draws_of(posterior, statistics["diverging"])
        if diverging.size and diverging.mean() > 0.002:
            count = int(diverging.sum())
            advice.append(
                f"NUTS diverged {count} times on your own variables. Raise target_accept, or reparameterise."
            )
    ok = not advice
    if ok:
        judged = table.dropna(subset="ess_bulk")
        figures = ": R-hat is at most {r_hat:.3f} and ESS at least {ess:.0f}".format(**_worst(judged))
        advice.append(f"No problem was found{figures if len(judged) else ''}.")
    if posterior.sizes["chain"] == 1:
        advice.append("One chain cannot show that it is stuck in one mode. Run four.")
    return Diagnosis(ok, advice, table)


def _worst(rows: pd.DataFrame) -> dict[str, float]:
    return {"gap": rows["pip_gap"].max(), "r_hat": rows["r_hat"].max(), "ess": rows["ess_bulk"].min()}


def _in_usual_order(variable: xr.DataArray) -> xr.DataArray:
    """So that an entry has the same name after a transpose."""
    ours = [dim for role in ROLES for dim in variable.dims if role_of(dim) == role]
    return variable.transpose(..., *ours) if len(ours) > 1 else variable


def _labels(name: str, indexes: list[pd.Index]) -> list[str]:
    if not indexes:
        return [name]
    texts = pd.MultiIndex.from_product([[str(label) for label in index] for index in indexes])
    return [f"{name}[{', '.join(labels)}]" for labels in texts]


def _effects(view: View, most: int | None) -> list[pd.DataFrame]:
    beta = view.beta
    across = [] if view.responses is None else [view.responses]
    labels = _labels(view.prefix + "beta", [view.features, *across])
    if not view.record.point_mass:
        return [_mixing(beta.values.reshape(beta.chains, -1, len(labels)), most).set_axis(labels)]
    table = _agreement(beta, beta.included)
    common = np.flatnonzero(table["pip"] >= RARE)
    table = table.iloc[np.repeat(np.arange(beta.p), beta.q)].reset_index(drop=True)
    mixing = _mixing(beta.of(common).reshape(beta.chains, beta.per_chain, len(common) * beta.q), most)
    mixing.index = pd.Index(columns_of(common, beta.q))
    table = table.join(mixing[["r_hat", "ess_bulk"]])
    agreeing = mixing.index[table.loc[mixing.index, "status"] != DISAGREE]
    table.loc[agreeing, "status"] = mixing.loc[agreeing, "status"]
    tables = [table.set_axis(labels)]
    if len(view.groups):
        labels = _labels(view.prefix + "group_included", [view.groups.names])
        tables.append(_agreement(beta, view.groups_included).set_axis(labels))
    return tables


def _agreement(beta: Draws, included: Any) -> pd.DataFrame:
    """A gap between chains is an alarm when it matters, and independent draws would hardly ever give it."""
    shares = beta.by_chain(included)
    pip = shares.mean(axis=0)
    gap = np.ptp(shares, axis=0)
    gap_error = np.sqrt(2 * pip * (1 - pip) / beta.per_chain)
    alarm = gap > np.clip(5 * gap_error, LARGEST_GAP, 0.9)
    status = np.select([alarm, pip == 0, pip < RARE], [DISAGREE, NEVER, SELDOM], FINE)
    return pd.DataFrame({"pip": pip, "pip_gap": gap, "status": status.astype(object)})


def _mixing(values: Floats, most: int | None, *, must_move: bool = True) -> pd.DataFrame:
    """For (chains, draws, scalars)."""
    az = compat.statistics()
    finite = np.isfinite(values).all(axis=(0, 1))
    moves = (values != values[:1, :1]).any(axis=(0, 1))
    chosen = np.flatnonzero(finite & moves)
    if most is not None and len(chosen) > most:
        chosen = chosen[np.argsort(-_sluggishness(values[..., chosen]))[:most]]
    r_hat, ess = np.full((2, values.shape[2]), np.nan)
    if len(chosen) and values.shape[1] >= FEWEST_DRAWS:
        draws = values[..., chosen]
        half = values.shape[1] // 2
        draws = draws / np.abs(draws).max(axis=(0, 1))  # ArviZ takes a small enough range for a constant.
        draws = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half, -1)
        data = xr.Dataset({"x": (("chain", "draw", "scalar"), draws)})
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            r_hat[chosen] = az.rhat(data)["x"]
            ess[chosen] = az.ess(data)["x"]
    frozen = (values == values[:, :1]).all(axis=1)
    frozen_apart = moves & frozen.all(axis=0)
    one_frozen = (frozen & (values[:, 0] != 0)).any(axis=0) & (values.shape[1] >= FROZEN_DRAWS)
    computed = np.isin(np.arange(len(ess)), chosen)
    verdicts = [
        (~finite, BROKEN),
        (~moves, STUCK if must_move else FINE),
        (frozen_apart, UNMIXED),
        (one_frozen & must_move, STUCK),
        (r_hat > HIGHEST_R_HAT, UNMIXED),
        (~computed, SKIPPED),
        (~(ess >= LOWEST_ESS), FEW),
    ]
    status = np.select([found for found, _ in verdicts], [verdict for _, verdict in verdicts], FINE)
    r_hat[frozen_apart] = np.inf
    ess[computed & np.isnan(ess)] = len(values)
    return pd.DataFrame({"r_hat": r_hat, "ess_bulk": ess, "status": status.astype(object)})


def _sluggishness(values: Floats) -> Floats:
    """How much of the variance of each scalar's sign and size lies between stretches of the chains."""
    centred = values - np.median(values[:, :: max(1, values.shape[1] // 50)], axis=(0, 1))
    size = np.abs(centred)
    length = max(1, values.shape[1] // 10)
    score = np.zeros(values.shape[2])
    whole = values.shape[1] // length * length
    for flags in centred > 0, size > size.mean(axis=(0, 1)):
        stretches = flags[:, :whole].reshape(-1, length, len(score)).mean(axis=1)
        share = stretches.mean(axis=0)
        score = np.maximum(score, stretches.var(axis=0) / (share * (1 - share) + 1e-3))
    return score


def _diagnose_mode(fit: MapFit) -> Diagnosis:
    advice = [f"It converged in {fit.n_iter} iterations." if fit.converged else fit.trouble]
    if fit.modes is None:
        advice.append("There was one start. To look for other modes, raise n_starts.")
    elif len(fit.modes) > 1:
        reached = fit.modes["starts"].iloc[0]
        total = fit.modes["starts"].sum()
        advice.append(
            f"{total} starts found {len(fit.modes)} modes, and {reached} reached this one. Features that "
            "only some modes select are uncertain: see frequency, or sample."
        )
    status = FINE if fit.converged else STUCK
    row = {"r_hat": np.nan, "ess_bulk": np.nan, "n_iter": fit.n_iter, "status": status}
    return Diagnosis(fit.converged, advice, pd.DataFrame([row], index=["mode"]))
