"""A prior stands apart from the likelihood, solvers find it by its kind, and a record survives as text."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shrinkzoo as sz
from helpers import zoo
from helpers.data import problem
from shrinkzoo.factories import takes
from shrinkzoo.models.assembly.factory import factory
from shrinkzoo.models.columns.kept import survey
from shrinkzoo.models.distributions.law import add_dimension
from shrinkzoo.models.distributions.mixture import GammaRatio
from shrinkzoo.models.inputs.tables import as_table
from shrinkzoo.models.record import Record
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.terms.prior import Prior, Setting
from shrinkzoo.models.terms.scale_mixture import GlobalLocal
from shrinkzoo.samplers.transition import TRANSITIONS, Transition


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("name", zoo.PROPER)
def test_a_prior_needs_no_response(name):
    kept = survey(as_table(problem(n=20, p=4)[0], "X"), centred=True, fill=False)
    setting = Setting(kept, 20, 1, np.ones(4), np.ones(4), 1.0, 1.0, lambda: 1.0, lambda: 10.0)
    graph = {"graph": [(0, 1)]} if takes(name, "graph") else {}
    prior = getattr(sz.models, name).__wrapped__(setting, **graph)
    with pm.Model() as model:
        variables = prior.add_to_model(setting, (add_dimension("feature", kept.names),), pt.constant(1.0))
    assert set(variables.values()) == set(model.free_RVs)
    beta = pm.draw(variables["beta"], 200, random_seed=0, mode="FAST_COMPILE")
    assert beta.shape == (200, 4)
    assert (beta == 0).any() == bool(prior.point_mass)


@pytest.mark.parametrize("name", zoo.PRIORS)
def test_a_factory_runs_no_solver(name, monkeypatch):
    for kind in {Transition, *TRANSITIONS._by_kind.values(), sz.em.steps.iwls.Iwls}:
        monkeypatch.setattr(kind, "__init__", lambda *_, **__: pytest.fail("a solver was made"))
    X, y = problem(n=30, p=40)
    everything = {"graph": [(j, k) for j in range(40) for k in range(j)]} if takes(name, "graph") else {}
    assert describe(zoo.build(name, X, y, **everything)).prior.name == name


def test_a_new_prior_of_a_known_kind_is_solved_with_no_more_code():
    @factory
    def strawderman_berger(setting, *, scale=0.05):
        law = GammaRatio(peak=1.0, tail=0.5)
        return GlobalLocal.of("strawderman_berger", law, 1.0, scale, setting.p, learned=False)

    model = strawderman_berger(*problem(n=80, p=10, effects=(2.0,)))
    assert sz.select(sz.fit_map(model)) == sz.select(zoo.draw(model)) == [0]


def test_a_prior_of_an_unknown_kind_is_named():
    @dataclass
    class Novel(Prior):
        name = "novel"

    with pytest.raises(TypeError, match="No solver is registered for novel"):
        TRANSITIONS[Novel()]


NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


@given(
    st.builds(
        Record,
        prior=st.text(),
        family=st.text(),
        coefficients=st.lists(st.sampled_from(["beta", "intercept"])),
        offset=st.just("none"),
        spread=st.none() | NUMBERS.map(np.float64),
        success=st.none() | st.text(),
        width=st.none() | st.integers(),
        alleles=st.none() | st.lists(st.text()),
        covariate_positions=st.none() | st.lists(st.integers(0)),
        covariate_fill=st.none() | st.lists(NUMBERS),
        notes=st.dictionaries(st.sampled_from(["k", "lam"]), st.text()),
    )
)
def test_a_record_survives_as_text(record):
    assert Record.from_text(record.to_text()) == Record.from_labels(record.to_labels()) == record
