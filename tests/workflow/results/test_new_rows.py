import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shrinkzoo as sz
from shrinkzoo.models.columns.provenance import VARIANTS

NAMES = ["rs0", "rs1", "rs2", "rs3"]
ALLELES = [["A", "G"], ["C", "T"], ["AC", "A"], ["G", "T"]]
COUNTS = np.random.default_rng(0).binomial(2, 0.4, (50, 4))


def cohort(counts=COUNTS, alleles=ALLELES):
    X = pd.DataFrame(counts, columns=NAMES)
    X.attrs[VARIANTS] = json.dumps(dict(zip(NAMES, alleles, strict=True)))
    return X


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("alleles") / "fit.nc"
    sz.save(sz.fit_map(sz.models.ridge(cohort(), COUNTS @ [1, -2, 3, 1] + np.cos(np.arange(50)))), path)
    return sz.load(path)


@given(st.lists(st.booleans(), min_size=4, max_size=4), st.permutations(NAMES))
def test_which_allele_is_counted_changes_no_prediction(fit, swaps, order):
    alleles = [pair[::-1] if swap else pair for pair, swap in zip(ALLELES, swaps, strict=True)]
    other = cohort(np.where(swaps, 2 - COUNTS, COUNTS), alleles)[order]
    pd.testing.assert_frame_equal(
        sz.predict(fit, other, interval=0.9), sz.predict(fit, cohort(), interval=0.9)
    )


def test_the_other_strand_is_aligned_with_a_warning(fit):
    counts = np.c_[2 - COUNTS[:, 0], COUNTS[:, 1:]]
    with pytest.warns(UserWarning, match="'rs0', 'rs1' are on the other strand"):
        found = sz.predict(fit, cohort(counts, [["c", "t"], ["G", "A"], *ALLELES[2:]]))
    np.testing.assert_allclose(found, sz.predict(fit, COUNTS))


def test_a_palindrome_follows_a_cohort_that_is_on_the_other_strand():
    X = cohort(alleles=[["A", "T"], ["C", "T"], ["A", "C"], ["G", "T"]])
    fit = sz.fit_map(sz.models.spike_slab(X, 3 * COUNTS[:, 0] + np.cos(np.arange(50))))
    assert sz.select(fit) == ["rs0"]
    with pytest.warns(UserWarning, match="taken to be on the other strand"):
        found = sz.predict(fit, cohort(alleles=[["T", "A"], ["G", "A"], ["T", "G"], ["C", "A"]]))
    np.testing.assert_allclose(found, sz.predict(fit, X))


def test_a_variant_that_never_varies_in_the_new_cohort_is_put_back(fit):
    everyone_is_a = cohort(alleles=[["0", "A", 0], *ALLELES[1:]]).drop(columns="rs0")
    expected = sz.predict(fit, np.c_[np.full(50, 2), COUNTS[:, 1:]])
    np.testing.assert_allclose(sz.predict(fit, everyone_is_a), expected)


def test_what_cannot_be_aligned_is_refused(fit):
    with pytest.raises(ValueError, match=r"'rs0' have other alleles.*A/C for A/G"):
        sz.predict(fit, cohort(alleles=[["A", "C"], *ALLELES[1:]]))
    with pytest.raises(ValueError, match="no longer holds counts"):
        sz.predict(fit, cohort(COUNTS - 1, [["G", "A"], *ALLELES[1:]]))


def test_whole_numbers_are_labels():
    X = pd.DataFrame(COUNTS, columns=[3, 0, 2, 1])
    fit = sz.fit_map(sz.models.ridge(X, COUNTS[:, 0] + np.cos(np.arange(50))))
    np.testing.assert_allclose(sz.predict(fit, X[[0, 1, 2, 3]]), sz.predict(fit, COUNTS))
    with pytest.raises(ValueError, match="lacks the columns 0"):
        sz.predict(fit, X.rename(columns={0: 4}))


def test_alleles_that_only_one_side_knows_are_pointed_out(fit):
    with pytest.warns(UserWarning, match="do not say which alleles"):
        sz.predict(fit, cohort().join(pd.DataFrame({"age": np.arange(50)})))
    with pytest.warns(UserWarning, match="does not know its alleles"):
        sz.predict(sz.fit_map(sz.models.ridge(pd.DataFrame(COUNTS, columns=NAMES), COUNTS[:, 0])), cohort())


def test_a_variant_among_the_covariates_is_aligned_too():
    X, y = cohort(), COUNTS @ [3, 1, 0, 0] + np.cos(np.arange(50))
    fit = sz.fit_map(sz.models.ridge(X[NAMES[1:]], y, covariates=X["rs0"]))
    other = cohort(np.c_[2 - COUNTS[:, 0], COUNTS[:, 1:]], [["G", "A"], *ALLELES[1:]])
    np.testing.assert_allclose(sz.predict(fit, other), sz.predict(fit, X))


def test_positions_still_serve_among_columns_named_by_wavelength():
    X = pd.DataFrame(COUNTS, columns=[400.0, 402.5, 405.0, 407.5])
    fit = sz.fit_map(sz.models.neg_group(X, np.cos(np.arange(50)), groups={"blue": [0, 1], "next": [2, 3]}))
    assert fit.groups.membership.indices.tolist() == [0, 1, 2, 3]
