"""Sets from patterns whose law is known."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from shrinkzoo.results.covering import Cover


def cover(on, correlation, chains=4):
    return Cover(scipy.sparse.csc_array(on), chains, lambda j: correlation[j], 0.5, 0.95)


def alike(size, correlation=0.99):
    return correlation + (1 - correlation) * np.eye(size)


def one_of(rng, chances, draws):
    return rng.multinomial(1, chances, draws) > 0


def test_with_ample_draws_a_set_has_no_member_to_spare():
    on = one_of(np.random.default_rng(0), [0.02, 0.6, 0.3, 0.07, 0.01], 4000)
    assert [each.tolist() for each in cover(on, alike(5)).sets()] == [[1, 2, 3]]


@given(st.integers(20, 900), st.sampled_from([200, 1000, 4000]), st.sampled_from([1, 4]), st.integers(0, 99))
def test_a_set_covers_the_law_and_not_just_the_draws(size, draws, stay, seed):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.full(size, 3.0))
    on = one_of(rng, chances, draws // stay).repeat(stay, axis=0)
    (members,) = cover(on, alike(size)).sets()
    assert chances[members].sum() > 0.94


def test_an_effect_that_is_split_among_alike_units_is_one_signal():
    on = np.random.default_rng(0).random((2000, 400)) < 0.05
    (members,) = cover(on, alike(400)).sets()
    assert len(members) > 380


@pytest.mark.parametrize("between", [0.0, 0.9])
def test_two_linked_signals_stay_two(between):
    rng = np.random.default_rng(0)
    on = np.hstack([one_of(rng, np.full(30, 1 / 30), 2000) for _ in range(2)])
    correlation = np.maximum(np.kron(np.eye(2), alike(30)), between)
    assert sorted(set(each // 30) for each in cover(on, correlation).sets()) in ([{0}, {1}], [{1}, {0}])
