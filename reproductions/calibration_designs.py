"""The data on which calibration is checked, and the routes by which they reach a model."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from scipy import special

import shrinkzoo as sz
from shrinkzoo.fitting import refit
from shrinkzoo.models.numerics.arrays import Floats

BLOCK = 5
FAMILY = 4
EFFECTS = np.array([1.0, -0.8, 0.6, -0.5, 0.4])
"""For each standard deviation of a column."""


class Gaussian:
    """A route: how a response is drawn, how it is fitted, and what ``predict`` should give."""

    scale = 1.0
    """Of the effects. It gives the routes about the same power."""
    options: ClassVar[dict[str, Any]] = {}
    """For ``predict``."""

    def draw(self, rng: np.random.Generator, eta: Floats) -> Floats:
        return eta + rng.normal(size=len(eta))

    def model(self, prior: str, X: Floats, y: Floats, arguments: dict[str, Any]) -> pm.Model:
        return refit.build(prior, X, y, arguments)

    def mean(self, eta: Floats, fitted: Floats) -> Floats:
        """At new rows with that linear predictor, if the fitted rows had ``fitted``."""
        return eta


class Binary(Gaussian):
    scale = 1.5

    def draw(self, rng: np.random.Generator, eta: Floats) -> Floats:
        return rng.binomial(1, self.mean(eta, eta)).astype(float)

    def model(self, prior: str, X: Floats, y: Floats, arguments: dict[str, Any]) -> pm.Model:
        return refit.build(prior, X, y, arguments | {"family": "binomial"})

    def mean(self, eta: Floats, fitted: Floats) -> Floats:
        return special.expit(eta - 0.5)


class Count(Gaussian):
    scale = 0.4

    def draw(self, rng: np.random.Generator, eta: Floats) -> Floats:
        return rng.poisson(self.mean(eta, eta)).astype(float)

    def model(self, prior: str, X: Floats, y: Floats, arguments: dict[str, Any]) -> pm.Model:
        return refit.build(prior, X, y, arguments | {"family": "poisson"})

    def mean(self, eta: Floats, fitted: Floats) -> Floats:
        return np.exp(1 + eta)


class Survival(Gaussian):
    """Weibull times, about a third of them censored. Those are drawn as negative."""

    scale = 0.75

    def draw(self, rng: np.random.Generator, eta: Floats) -> Floats:
        time = (rng.exponential(size=len(eta)) / np.exp(eta)) ** (1 / 1.5)
        end = rng.exponential(2.5, len(eta))
        return np.where(time < end, time, -end)

    def model(self, prior: str, X: Floats, y: Floats, arguments: dict[str, Any]) -> pm.Model:
        return refit.build(prior, X, np.abs(y), arguments | {"family": "cox", "event": y > 0})

    def mean(self, eta: Floats, fitted: Floats) -> Floats:
        return np.exp(eta - fitted.mean())


class Term(Gaussian):
    """A user's own model, of a response in the thousands."""

    scale = 0.6
    options: ClassVar[dict[str, Any]] = {"term": True}
    unit = 5000.0

    def model(self, prior: str, X: Floats, y: Floats, arguments: dict[str, Any]) -> pm.Model:
        with pm.Model() as model:
            mean = pm.Normal("level", 0, 10 * self.unit) + getattr(sz.terms, prior)(X, **arguments)
            pm.Normal("y", mean, pm.HalfNormal("noise", 3 * self.unit), observed=self.unit * y)
        return model

    def mean(self, eta: Floats, fitted: Floats) -> Floats:
        return self.unit * (eta - fitted.mean())


class Statistics(Gaussian):
    """Each column's own regression, and the study's correlations."""

    scale = 0.6

    def model(self, prior: str, X: Floats, y: Floats, arguments: dict[str, Any]) -> pm.Model:
        X, y = X - X.mean(axis=0), y - y.mean()
        squares = np.sum(X**2, axis=0)
        beta = X.T @ y / squares
        se = np.sqrt((y @ y / squares - beta**2) / (len(y) - 2))
        statistics = sz.SummaryStatistics(R=np.corrcoef(X.T), n=len(y), beta=beta, se=se)
        return getattr(sz.models, prior)(statistics, **arguments)


class Design(NamedTuple):
    columns: Callable[[np.random.Generator], Floats]
    effects: Floats = EFFECTS
    polygenic: float = 0.0
    """The variance that small effects on every column add. It is then fitted with a background."""
    route: Gaussian = Gaussian()


def _blocks(correlation: float, n: int = 144, p: int = 150) -> Callable[[np.random.Generator], Floats]:
    def columns(rng: np.random.Generator) -> Floats:
        shared = np.repeat(rng.normal(size=(n, p // BLOCK)), BLOCK, axis=1)
        return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=(n, p))

    return columns


def _genotypes(rng: np.random.Generator) -> Floats:
    X = sz.datasets.load_listeria().X.filter(regex="a$").to_numpy()
    return (X - X.mean(axis=0)) / X.std(axis=0)


def _relatives(rng: np.random.Generator) -> Floats:
    """The members of a family share half of each column's variance."""
    parents, own = _blocks(0.7)(rng), _blocks(0.7)(rng)
    return np.sqrt(0.5) * (parents[np.arange(len(own)) // FAMILY] + own)


BY_COLUMNS = {
    "independent": Design(_blocks(0.0)),
    "blocks": Design(_blocks(0.95)),
    "genotypes": Design(_genotypes),
    "noise": Design(_blocks(0.7), EFFECTS[:0]),
    "polygenic": Design(_relatives, polygenic=1.0),
}
BY_ROUTE = {
    name: {
        f"p = {p}": Design(_blocks(0.7, 240, p), route.scale * EFFECTS[::2], route=route) for p in (10, 300)
    }
    for name, route in {
        "binary": Binary(),
        "count": Count(),
        "survival": Survival(),
        "term": Term(),
        "statistics": Statistics(),
    }.items()
}
TABLES = {"gaussian": BY_COLUMNS} | BY_ROUTE
