"""Linked genotypes, and an association study of them done by SciPy, one variant at a time."""

import numpy as np
import pandas as pd
from scipy import stats

import shrinkzoo as sz


def genotypes(n, p, seed=0, rho=0.9):
    """Allele counts from two haplotypes, each a thresholded autoregression."""
    rng = np.random.default_rng(seed)
    latent = rng.normal(size=(2, n, p))
    for j in range(1, p):
        latent[..., j] = rho * latent[..., j - 1] + np.sqrt(1 - rho**2) * latent[..., j]
    counts = (latent > np.linspace(-0.5, 0.5, p)).sum(axis=0)
    return pd.DataFrame(counts, columns=[f"rs{j}" for j in range(p)], dtype=float)


def trait(X, effects, seed=0):
    """``effects`` are by position."""
    signal = X.iloc[:, list(effects)].to_numpy() @ np.array(list(effects.values()), dtype=float)
    return pd.Series(signal + 1.5 * np.random.default_rng([seed, 1]).normal(size=len(X)))


def centred(n=300, p=12, seed=0):
    """A study whose means, which summary statistics leave out, are zero."""
    X = genotypes(n, p, seed)
    y = trait(X, {1: 0.9, p - 2: -0.8}, seed)
    return X - X.mean(), y - y.mean()


def scan(X, y):
    fits = [stats.linregress(X[name], y) for name in X]
    table = pd.DataFrame([(fit.slope, fit.stderr) for fit in fits], X.columns, ["beta", "se"])
    return table.assign(z=table["beta"] / table["se"])


def summarise(X, y, **more):
    """In the units of the rows."""
    table = scan(X, y)
    given = {"beta": table["beta"], "se": table["se"], "R": X.corr(), "n": len(X), "y_sd": y.std()}
    return sz.SummaryStatistics(**given | more)
