"""Held-out prediction under candidate priors on the group weights. See docs/hierarchical.md."""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import shrinkzoo as sz
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.terms.scales import rate_for_expected_size

FOLDS = 10


def score(job: tuple[str, float]) -> dict[str, Any]:
    name, expected = job
    data, factory = sz.datasets.load_listeria(), getattr(sz.models, name)
    options = {"groups": data.groups, "family": "binomial"}
    prior = describe(factory(data.X, data.y, **options)).prior
    rate = rate_for_expected_size(prior.law, prior.base[0], prior.exponent, 1.0, expected / 262)
    options["group_prior"] = (1.0, rate)

    fold = np.argsort(np.argsort(data.y + np.random.default_rng(0).random(len(data.y)) / 2)) % FOLDS
    held_out = np.empty(len(data.y))
    for k in range(FOLDS):
        test = np.asarray(fold == k)
        posterior = sz.sample(
            factory(data.X[~test], data.y[~test], **options),
            draws=600,
            tune=100,
            chains=1,
            sweeps=3,
            random_seed=k,
            progressbar=False,
            log_likelihood=False,
            compute_convergence_checks=False,
            quiet=True,
        )
        survival = sz.predict(posterior, data.X[test])
        held_out[test] = np.log(np.where(data.y[test], survival, 1 - survival))

    beta = pm.draw(factory(data.X, data.y, **options)["beta"], 500, random_seed=0)
    survival = special.expit(beta @ (data.X - data.X.mean()).to_numpy().T)
    return {
        "prior": name,
        "rate": rate,
        "expected size": expected,
        "prior share of certain mice": np.mean(np.abs(survival - 0.5) > 0.49),
        "held-out log score": held_out.sum(),
        "se": held_out.std() * np.sqrt(len(held_out)),
    }


if __name__ == "__main__":
    factories = ("hierarchical_cauchy", "hierarchical_de")
    jobs = [(name, expected) for name in factories for expected in (1.0, 5.0, 10.0, 30.0)]
    with ProcessPoolExecutor(2) as pool:
        print(pd.DataFrame(pool.map(score, jobs)).to_string(index=False, float_format="{:.3g}".format))
