"""``diagnose``: ArviZ's R-hat and effective sample size, read rightly for point masses."""

import html
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.em.result import MapFit
from shrinkzoo.models import compat
from shrinkzoo.models.families import FAMILIES
from shrinkzoo.models.inputs.scalars import as_count
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.record import RATIO, RAW, SWITCH
from shrinkzoo.results.background import POLYGENIC
from shrinkzoo.results.draws import Draws, columns_of
from shrinkzoo.results.layout import (
    ROLES,
    SAMPLE,
    dataset,
    findings,
    for_draws_of,
    in_sampling_order,
    role_of,
    with_dimensions,
)
from shrinkzoo.results.mixing import BROKEN, FEW, FINE, FOR_EFFECTS, STRICT, STUCK, UNMIXED, Effort, mixing
from shrinkzoo.results.validity import why_invalid
from shrinkzoo.results.view import View, prefix_of, regressions_in, view_of

LARGEST_GAP = 0.3
RARE = 0.05
"""An effect included less often than this has too few nonzero draws for R-hat to mean anything."""
LEARNED = (
    *("intercept", "covariate_effect", "sigma", "Sigma", "dispersion", "df", "baseline", "cutpoints"),
    *("scale", "group_weight", "baseline_weight"),
    *("pi0", "pi1", "slab_variance", "lam", "t", "alpha", "omega", "a", "b", RATIO),
)
"""A regression records these only when it learns them, so they must move. A user's own may be constant."""
EFFECTS = ("beta", "included", "group_included", SWITCH, RAW)
"""They have an entry for each feature, group or component, and are not held to the strict limits."""
MOST_SCREENED = 60
"""The entries of each variable that ``alarms`` looks at closely."""
NEVER = "never included"
SELDOM = "rarely included"
DISAGREE = "chains disagree"
INVALID = "invalid"
COLUMNS = ["r_hat", "ess_bulk", "pip", "pip_gap", "status"]
ADVICE = {
    BROKEN: "Some draws of {} are not finite. Check the model and its data.",
    DISAGREE: "The chains disagree, by up to {gap:.2f}, on how often to include {}. Do not trust this "
    "posterior yet: raise tune and draws, with thin to save memory.",
    STUCK: "{} never moved, in one chain or more. Check initvals, and any step of your own.",
    UNMIXED: "The chains have not mixed for {} (R-hat up to {r_hat:.3f}). Raise tune and draws.",
    FEW: "There are too few effective draws of {} (as few as {ess:.0f}). Raise draws.",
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
    if isinstance(result, dict) and result:  # The modes of one model's terms stand or fall together.
        result = max(result.values(), key=lambda fit: getattr(fit, "misfit", None) is not None)
    if isinstance(result, MapFit):
        return _diagnose_mode(result)
    return _diagnose_posterior(result, Effort(None if most is None else as_count(most, "most")), {})


def alarms(result: Any, views: Mapping[str, View] | None = None) -> list[str]:
    """The advice of ``diagnose``, if it finds a problem. It is far quicker where there is none.

    ``views`` are any that have been read already, by the regression's name.
    """
    diagnosis = _diagnose_posterior(result, Effort(MOST_SCREENED, screened=True), views or {})
    return [] if diagnosis.ok else diagnosis.advice


def _diagnose_posterior(result: Any, effort: Effort, views: Mapping[str, View]) -> Diagnosis:
    records = regressions_in(result)
    invalid = {name: why_invalid(result, prefix_of(name), record) for name, record in records.items()}
    if any(invalid.values()):
        labels = [prefix_of(name) + "beta" for name, reason in invalid.items() if reason]
        table = pd.DataFrame({"status": INVALID}, labels).reindex(columns=COLUMNS)
        return Diagnosis(False, list(filter(None, invalid.values())), table)
    given = dataset(result, "posterior")
    if (posterior := in_sampling_order(with_dimensions(given, *SAMPLE))) is not given:
        result = compat.from_groups(compat.groups_of(result) | {"posterior": posterior})
    parts = []
    advice = []
    hints = []
    covered = set()
    learned = set()
    for name in records:
        view = views.get(name) or view_of(result, name)
        parts += _effects(view, effort) if view.beta.p else []
        advice += _overfull(view, dataset(result, "observed_data").get(view.prefix + "y"))
        advice += filter(None, [view.misfit])
        hints += _polygenic(findings(result).get(view.prefix + POLYGENIC))
        covered |= {view.prefix + key for key in EFFECTS}
        learned |= {view.prefix + key for key in LEARNED if view.record.family in FAMILIES}
    for key, variable in posterior.data_vars.items():
        if key not in covered and variable.dtype.kind in "biuf" and variable.size:
            variable = _in_usual_order(variable)
            values = variable.transpose(*SAMPLE, ...).to_numpy().astype(float)
            labels = _labels(
                str(key), [variable.get_index(dim) for dim in variable.dims if dim not in SAMPLE]
            )
            scalars = values.reshape(*values.shape[:2], -1)
            parts.append(mixing(scalars, effort, must_move=key in learned).set_axis(labels))
    table = pd.concat(parts).reindex(columns=COLUMNS)

    diagnosis = _verdict(table, posterior, dataset(result, "sample_stats"), advice)
    return replace(diagnosis, advice=diagnosis.advice + hints)


def _polygenic(share: Any) -> list[str]:
    if share is None:
        return []
    return [
        "The response looks polygenic: beyond the clear effects, rows with similar features have similar "
        f"responses, which accounts for {float(share):.0%} of the variance or more. Without a term for that, "
        "features are selected just to stand in for it. Fit again with background=True."
    ]


def _overfull(view: View, y: xr.DataArray | None) -> list[str]:
    """The data cannot support more effects than rows. Chains may agree on them all the same."""
    if y is None or view.record.point_mass != "feature" or view.pip is None:
        return []
    size = np.sum(view.pip > 0.5)
    n = view.record.sample_size or len(y)
    if size <= max(n, view.fitted_p / 2):
        return []
    return [
        f"{size} features are more likely in than out, with only {n} rows, so the prior has put them "
        "there. Hold it to a sparser model: give expected_size, and on a graph give b too."
    ]


def _verdict(
    table: pd.DataFrame, posterior: xr.Dataset, statistics: xr.Dataset, advice: list[str]
) -> Diagnosis:
    found = set(table["status"].unique())
    for status, text in ADVICE.items():
        if status in found:
            rows = table[table["status"] == status].sort_values(["pip_gap", "r_hat"], ascending=False)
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
        advice.append(_all_clear(table.dropna(subset="ess_bulk")))
    if posterior.sizes["chain"] == 1:
        advice.append("One chain cannot show that it is stuck in one mode. Run four.")
    return Diagnosis(ok, advice, table)


def _all_clear(judged: pd.DataFrame) -> str:
    """Single effects that only their looser limits let pass are named apart."""
    figures = "R-hat is at most {r_hat:.3f} and ESS at least {ess:.0f}"
    is_spared = (judged["r_hat"] > STRICT.r_hat) | (judged["ess_bulk"] < STRICT.ess)
    strict, spared = judged[~is_spared], judged[is_spared].sort_values("ess_bulk")
    text = "No problem was found" + (f": {figures.format(**_worst(strict))}." if len(strict) else ".")
    if len(spared):
        text += f" That leaves out {listed(spared.index, 2)}, where {figures.format(**_worst(spared))}, "
        text += "which is enough for a single effect."
    return text


def _worst(rows: pd.DataFrame) -> dict[str, float]:
    return {"gap": rows["pip_gap"].max(), "r_hat": rows["r_hat"].max(), "ess": rows["ess_bulk"].min()}


def _in_usual_order(variable: xr.DataArray) -> xr.DataArray:
    """So that an entry has the same name after a transpose."""
    ours = [dim for role in ROLES for dim in variable.dims if role_of(dim) == role]
    return variable.transpose(..., *ours) if len(ours) > 1 else variable


def _labels(name: str, indexes: list[pd.Index]) -> list[str]:
    if not indexes:
        return [name]
    texts = itertools.product(*(map(str, index.tolist()) for index in indexes))
    return [f"{name}[{', '.join(labels)}]" for labels in texts]


def _effects(view: View, effort: Effort) -> list[pd.DataFrame]:
    beta = view.beta
    across = [] if view.responses is None else [view.responses]
    labels = _labels(view.prefix + "beta", [view.features, *across])
    if not view.record.point_mass:
        return [
            mixing(beta.values.reshape(beta.chains, -1, len(labels)), effort, FOR_EFFECTS).set_axis(labels)
        ]
    table = _agreement(beta, beta.included)
    common = np.flatnonzero(table["pip"] >= RARE)
    table = table.iloc[np.repeat(np.arange(beta.p), beta.q)].reset_index(drop=True)
    found = mixing(
        beta.of(common).reshape(beta.chains, beta.per_chain, len(common) * beta.q), effort, FOR_EFFECTS
    )
    found.index = pd.Index(columns_of(common, beta.q))
    table = table.join(found[["r_hat", "ess_bulk"]])
    agreeing = found.index[table.loc[found.index, "status"] != DISAGREE]
    table.loc[agreeing, "status"] = found.loc[agreeing, "status"]
    tables = [table.set_axis(labels)]
    if len(view.groups):
        labels = _labels(view.prefix + "group_included", [view.groups.names])
        tables.append(_agreement(beta, view.groups_included).set_axis(labels))
    if view.groups_on is not None:
        labels = _labels(view.prefix + SWITCH, [view.groups.names])
        tables.append(_agreement(beta, view.groups_on).set_axis(labels))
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
    advice += [*filter(None, [fit.misfit]), *_polygenic(fit.polygenic_share)]
    status = FINE if fit.converged else STUCK
    row = {"r_hat": np.nan, "ess_bulk": np.nan, "n_iter": fit.n_iter, "status": status}
    return Diagnosis(fit.converged and not fit.misfit, advice, pd.DataFrame([row], index=["mode"]))
