"""Every pair of a prior, a family, a method and a feature meets in some model, which must find its effect."""

import itertools
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import shrinkzoo as sz
from shrinkzoo.factories import PRIORS, takes
from shrinkzoo.models.families import FAMILIES

N, P = 96, 6
rng = np.random.default_rng(0)
X = pd.DataFrame(3 + 2 * rng.normal(size=(N, P))).add_prefix("x")
ETA = 0.6 * (X["x1"].to_numpy() - 3)
SITE = np.arange(N) % 6
HYPERPARAMETERS = ("omega", "pi0", "scale", "g", "alpha", "a")
TABLE = {
    "prior": PRIORS,
    "family": list(FAMILIES),
    "method": ["fit_map", "sample"],
    "feature": [
        "distribution",
        "background",
        "varying",
        "term",
        "responses",
        "statistics",
        "missing",
        "baseline",
    ],
}
"""A "term" is a second one, in the offset."""


def why_not(prior=None, family=None, method=None, feature=None):
    """The cells that have no meaning. docs/combining.md lists them."""
    if prior == "normal_jeffreys" and method == "sample" and feature != "baseline":
        return "improper"
    if prior == "normal_jeffreys" and feature == "distribution":
        return "no hyperparameter"
    if feature == "responses" and family not in (None, "gaussian"):
        return "need the gaussian family"
    if feature == "statistics" and family not in (None, "gaussian"):
        return "needs individual rows"
    return None


def covering():
    """Greedily, the fewest cells in which every pair with a meaning occurs."""
    cells = [cell for cell in itertools.product(*TABLE.values()) if not why_not(*cell)]
    pairs = {cell: set(itertools.combinations(zip(TABLE, cell, strict=True), 2)) for cell in cells}
    left = set().union(*pairs.values())
    while left:
        best = max(cells, key=lambda cell: len(pairs[cell] & left))
        left -= pairs[best]
        yield best


def response(family):
    noise = np.random.default_rng(1)
    if family in ("gaussian", "student_t"):
        return 40 * (5 + ETA + noise.normal(size=N)), {}
    if family in ("binomial", "probit"):
        return 2 * ETA + noise.logistic(size=N) > 0, {}
    if family == "ordinal":
        return np.digitize(2 * ETA + noise.logistic(size=N), [-1, 1]), {}
    if family == "cox":
        return noise.exponential(np.exp(-ETA)), {"event": noise.random(N) < 0.9}
    return noise.gamma(5, np.exp(ETA)) if family == "gamma" else noise.poisson(np.exp(ETA)), {}


def build(prior, family, *features):
    """The model, and what ``predict`` takes besides X."""
    y, arguments = response(family)
    arguments |= {"family": family} | ({"groups": np.arange(P) // 2} if takes(prior, "groups") else {})
    arguments |= {"graph": sz.graphs.chain(P)} if takes(prior, "graph") else {}
    data, new = X, {}
    with pm.Model() as model:
        if "distribution" in features:
            arguments[next(name for name in HYPERPARAMETERS if takes(prior, name))] = pm.Beta.dist(4, 6)
        if "background" in features:
            new["background"] = "statistics" in features or np.equal.outer(SITE, SITE) * 1.0
        if "varying" in features:
            new["varying"] = np.arange(N) // 12
        if "term" in features and "statistics" not in features:
            arguments["offset"] = sz.terms.laplace(X[["x4", "x5"]], scale=0.1, name="other")
        if "responses" in features:
            second = y + 40 * np.random.default_rng(2).normal(size=N)
            y = np.c_[y, second if "background" in features else np.where(SITE == 0, np.nan, second)]
        if "statistics" in features:
            r = X.corrwith(pd.Series(y))
            slopes = r * y.std(ddof=1) / X.std()
            errors = slopes / r * np.sqrt((1 - r**2) / (N - 2))
            data, y = sz.SummaryStatistics(beta=slopes, se=errors, R=X.corr(), n=N, y_sd=y.std(ddof=1)), None
            arguments["offset"] = sz.terms.laplace(data, scale=0.01, name="other")
        if "missing" in features:
            data = X.mask(np.eye(N, P) > 0)
            arguments["missing"] = "mean"
        if "baseline" in features:
            arguments["covariates"], data = data[["x1"]], None
        getattr(sz.models, prior)(data, y, **arguments | new)
    return model, new


@pytest.mark.heavy
@pytest.mark.parametrize(list(TABLE), list(covering()))
def test_the_effect_is_found_saved_and_predicted(prior, family, method, feature, tmp_path):
    check(prior, family, method, {feature}, tmp_path)


def meetings():
    """Each pair of features under each method. The priors take turns."""
    priors = itertools.cycle(["spike_slab", "horseshoe", "sparse_group_spike_slab"])
    for pair in itertools.combinations(TABLE["feature"], 2):
        by_individual = "statistics" in pair and not {"distribution", "background"} & set(pair)
        if not by_individual and pair != ("distribution", "baseline"):
            yield from ((next(priors), method, *pair) for method in TABLE["method"])


@pytest.mark.heavy
@pytest.mark.parametrize(("prior", "method", "first", "second"), list(meetings()))
def test_two_features_meet(prior, method, first, second, tmp_path):
    features = {first, second}
    has_no_mode = method == "fit_map" and "responses" in features and features & {"varying", "term"}
    with pytest.raises(ValueError, match="Use sample") if has_no_mode else nullcontext():
        check(prior, "gaussian", method, features, tmp_path)


def check(prior, family, method, features, tmp_path):
    model, new = build(prior, family, *features)
    name = "" if features & {"term", "statistics"} else None
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        if method == "fit_map":
            result = sz.fit_map(model)
        else:
            result = sz.sample(model, 40, tune=40, chains=1, cores=1, random_seed=0, progressbar=False)
    if not isinstance(result, dict):
        sz.save(result, tmp_path / "result.nc")
        result = sz.load(tmp_path / "result.nc")

    if "baseline" not in features:
        estimate = sz.summary(result, name=name)["estimate"].abs()
        assert (np.argmax(estimate.to_numpy(), axis=0) == 1).all()
        assert "x1" in sz.select(result, name=name)
    predicted = np.asarray(sz.predict(result, X, **new)).reshape(N, -1)[:, -1]
    assert pd.Series(predicted).corr(pd.Series(ETA), method="spearman") > 0.8


@pytest.mark.parametrize(
    ("cell", "reason"),
    [
        (cell, why_not(*cell))
        for cell in [
            ("neg", "poisson", "fit_map", "responses"),
            ("neg", "gamma", "fit_map", "statistics"),
            ("normal_jeffreys", "gaussian", "sample", "missing"),
        ]
    ],
)
def test_a_cell_with_no_meaning_says_why(cell, reason):
    prior, family, method, feature = cell
    with pytest.raises(ValueError, match=reason):
        getattr(sz, method)(build(prior, family, feature)[0])
