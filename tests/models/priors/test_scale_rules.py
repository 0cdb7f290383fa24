"""The ways of choosing a prior's scale."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import shrinkzoo as sz
from helpers.data import problem
from shrinkzoo.models.regression.description import describe


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("neg", 0.1),
        ("neg", 5),
        ("normal_gamma", 0.1),
        ("student_t", 0.2),
        ("laplace", None),
        ("ridge", None),
        ("horseshoe", None),
    ],
)
def test_mass_near_zero(name, shape):
    model = getattr(sz.models, name)(
        *problem(), mass=(0.01, 0.9), **({} if shape is None else {"shape": shape})
    )
    penalty = sz.Penalty(name, shape=shape, scale=describe(model).prior.scale)
    t = np.linspace(-200, np.log(0.01), 200_001)
    assert 2 * integrate.simpson(penalty.density(np.exp(t)) * np.exp(t), x=t) == pytest.approx(0.9, abs=1e-5)


@pytest.mark.parametrize("size", [2.5, 5])
def test_the_rule_of_section_3_3(size):
    """The paper's arthritis study has 7 cases in 31, and a null log likelihood of -16.5589."""
    X, y = problem(n=31)[0], np.arange(31) < 7
    model = sz.models.neg(X, y, family="probit", shape=0.1, expected_size=size, typical_effect=2)
    penalty = sz.Penalty("neg", shape=0.1, scale=describe(model).prior.scale)
    assert penalty(2.0) - penalty(0.0) == pytest.approx(16.5589 / size, abs=1e-4)


def test_that_rule_uses_half_the_null_deviance_of_counts():
    X, y = problem("poisson")
    scale = describe(
        sz.models.laplace(X, y, family="poisson", expected_size=4, typical_effect=0.5)
    ).prior.scale
    assert 0.5 / scale == pytest.approx(
        (stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, y.mean())).sum() / 4
    )


def test_the_default_expects_five_sizeable_effects():
    model = sz.models.neg(*problem("probit", p=300), family="probit", standardize=False)
    sizes = (np.abs(pm.draw(model["beta"], 1000, random_seed=0, mode="FAST_COMPILE")) > 0.5).sum(axis=1)
    assert stats.ttest_1samp(sizes, 5).pvalue > 1e-4


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("neg", {"scale": 1, "mass": (0.1, 0.5)}, "only one"),
        ("neg", {"mass": (0.1, 1)}, "between 0 and 1"),
        ("neg", {"mass": 0.1}, r"pair \(eps, probability\)"),
        ("neg", {"typical_effect": 1}, "without expected_size"),
        ("neg", {"shape": 0}, "shape must be positive"),
        ("neg", {"expected_size": 0.01}, "too small"),
        ("normal_gamma", {"expected_size": 3}, "finite at zero"),
        ("neg_group", {"link": "log"}, "link must be one of"),
        ("neg_group", {"g": "small"}, "rescaled"),
        ("neg_group", {"noise": "guess"}, "noise must be one of"),
        ("neg_group", {"groups": {"u": [0, 9]}}, "9 under 'u'"),
    ],
)
def test_bad_settings(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(sz.models, name)(*problem(), **options)


def test_normal_jeffreys_is_not_sampled():
    with pytest.raises(ValueError, match="posterior is improper"):
        sz.sample(sz.models.normal_jeffreys(*problem()))
