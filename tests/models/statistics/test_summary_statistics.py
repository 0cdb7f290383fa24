"""Checking summary statistics, matching them to R, and judging how well the two agree."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import shrinkzoo as sz
from helpers.association import genotypes, scan, summarise, trait
from shrinkzoo.models.columns.alleles import align
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.statistics.mismatch import Moves, Search
from shrinkzoo.models.statistics.panel import Panel
from shrinkzoo.models.statistics.reduction import allowing
from shrinkzoo.models.statistics.spectrum import Spectrum
from shrinkzoo.samplers import neighbours

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N = 600
X = genotypes(N, 40, rho=0.97)
Y = trait(X, {10: 1.0})
Z = scan(X, Y)["z"]
R = X.corr()


def products(statistics):
    """X'X, X'y and y'y of the standardised rows that a model is given, over n - 1."""
    design = describe(sz.models.ridge(statistics)).design
    rows = np.vstack([design.columns[: design.p], design.observed.y])
    return rows @ rows.T / (statistics.n - 1)


def alleles(counted="A", other="G"):
    return pd.DataFrame({"counted_allele": counted, "other_allele": other}, Z.index)


def counting_other(names):
    """R from a panel that counts the other allele of those variants."""
    signs = np.where(Z.index.isin(names), -1, 1)
    return R * np.outer(signs, signs)


EXACT = np.corrcoef(np.c_[X, Y].T)


@given(n=st.integers(12, 200), p=st.integers(1, 40), copies=st.integers(0, 3), seed=st.integers(0, 999))
def test_own_statistics_keep_the_sums_of_products_whatever_the_rank(n, p, copies, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    rows = pd.DataFrame(np.c_[values, -values[:, :copies]]).add_prefix("v")
    y = trait(rows, {0: rng.normal()}, seed)
    statistics = summarise(rows, y)
    assert statistics.in_sample
    assert statistics.mismatches.empty
    np.testing.assert_allclose(products(statistics), np.corrcoef(np.c_[rows, y].T), atol=1e-8)


@given(order=st.permutations(range(40)), swapped=st.sets(st.sampled_from(list(Z.index))))
def test_neither_the_panels_order_nor_its_alleles_matter(order, swapped):
    theirs = alleles()
    theirs.loc[list(swapped)] = ["G", "A"]
    panel = counting_other(swapped).iloc[order, order[::-1]]
    statistics = sz.SummaryStatistics(Z, panel, N, alleles=alleles(), reference_alleles=theirs.iloc[order])
    assert statistics.features.equals(Z.index)
    np.testing.assert_allclose(products(statistics), EXACT, atol=1e-8)


PAIRS = [(a, b) for a in "ACGT" for b in "ACGT" if a != b]
OTHER_STRAND = dict(zip("ACGT", "TGCA", strict=True))


@given(
    pairs=st.lists(st.sampled_from(PAIRS), min_size=38, max_size=38),
    swapped=st.sets(st.sampled_from(list(Z.index))),
    restranded=st.booleans(),
    lacks_other=st.sampled_from([None, "study", "panel"]),
)
@example(pairs=[("C", "G")] * 38, swapped=set(), restranded=True, lacks_other="study")
def test_palindromes_follow_the_strand_that_the_others_show(pairs, swapped, restranded, lacks_other):
    ours = alleles(*map(list, zip(("A", "G"), ("A", "T"), *pairs, strict=True)))
    theirs = ours.map(OTHER_STRAND.get) if restranded else ours.copy()
    theirs.loc[list(swapped)] = theirs.loc[list(swapped)].to_numpy()[:, ::-1]
    if lacks_other:
        (ours if lacks_other == "study" else theirs)["other_allele"] = "0"
    with pytest.warns(UserWarning, match="are on opposite strands.*'rs1'") if restranded else nullcontext():
        found = sz.SummaryStatistics(Z, counting_other(swapped), N, alleles=ours, reference_alleles=theirs)
    assert found.mismatches.empty
    np.testing.assert_allclose(products(found), EXACT, atol=1e-8)


def test_a_strand_that_nothing_shows_is_taken_to_be_the_same_with_a_warning():
    with pytest.warns(UserWarning, match="may be on opposite strands"):
        found = sz.SummaryStatistics(Z, R, N, alleles=alleles("A", "0"), reference_alleles=alleles("A", "T"))
    np.testing.assert_allclose(products(found), EXACT, atol=1e-8)


def test_one_known_allele_on_each_side_decides_the_order():
    assert align([("A", "0"), ("A", "0")], [("0", "A"), ("A", "0")]).signs.tolist() == [-1, 1]


def test_mixed_strands_do_not_make_positive_correlations_look_squared():
    names = [f"v{j}" for j in range(40)]
    panel = pd.DataFrame(0.95 ** np.abs(np.subtract.outer(range(40), range(40))), names, names)
    ours = pd.DataFrame([("A", "T" if j % 4 == 0 else "G") for j in range(40)], names, alleles().columns)
    theirs = ours.copy()
    theirs.iloc[:15] = ours.iloc[:15].map(OTHER_STRAND.get)
    with pytest.warns(UserWarning, match="mix strands"):
        found = sz.SummaryStatistics(9 * panel["v9"], panel, 5000, alleles=ours, reference_alleles=theirs)
    np.testing.assert_allclose(found.factor @ found.factor.T, panel, atol=1e-6)


def unvarying(off_diagonal, diagonal):
    panel = R.copy()
    panel.loc["rs3"] = panel["rs3"] = off_diagonal
    panel.loc["rs3", "rs3"] = diagonal
    return panel


def test_among_mixed_strands_a_palindrome_takes_its_sign_from_its_neighbours():
    ours = alleles()
    theirs = alleles()
    theirs.iloc[:5] = ["T", "C"]
    ours.loc["rs11"] = theirs.loc["rs11"] = ["A", "T"]
    with pytest.warns(UserWarning, match="mix strands.*rs11"):
        found = sz.SummaryStatistics(Z, counting_other(["rs11"]), N, alleles=ours, reference_alleles=theirs)
    np.testing.assert_allclose(products(found), EXACT, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"R": R.drop(index="rs3", columns="rs3")}, "are not in R"),
        ({"z": Z.drop("rs3")}, "are only in R"),
        ({"R": unvarying(np.nan, np.nan)}, "no correlations in R"),
        ({"R": unvarying(np.nan, 1.0)}, "no correlations in R"),
        ({"R": unvarying(0.0, 0.0)}, "no correlations in R"),
        ({"R": unvarying(np.nan, np.nan), "z": Z.mask(Z.index == "rs3")}, "no correlations in R"),
        ({"n": pd.Series(N, Z.index).mask(Z.index == "rs3", N / 2)}, "two thirds"),
        (
            {"alleles": alleles(), "reference_alleles": alleles(other=np.where(Z.index == "rs3", "C", "G"))},
            "other alleles",
        ),
    ],
)
def test_a_variant_that_cannot_be_matched_is_named_and_left_out(changes, reason):
    with pytest.warns(UserWarning, match=f"'rs3'.*{reason}"):
        statistics = sz.SummaryStatistics(**{"z": Z, "R": R, "n": N} | changes)
    assert statistics.features.equals(Z.index.drop("rs3"))
    kept = np.delete(np.arange(41), 3)
    np.testing.assert_allclose(products(statistics), EXACT[np.ix_(kept, kept)], atol=1e-8)


def test_a_row_of_nan_in_an_array_leaves_the_others_their_positions():
    with pytest.warns(UserWarning, match="variants 3 have no correlations"):
        statistics = sz.SummaryStatistics(Z.to_numpy(), unvarying(np.nan, np.nan).to_numpy(), N)
    assert sz.select(sz.fit_map(sz.models.spike_slab(statistics))) == [10]
    with pytest.raises(ValueError, match="only missing values"):
        sz.SummaryStatistics(Z, R * np.nan, N)


def test_a_variants_partners_do_not_depend_on_the_studys_order(monkeypatch):
    monkeypatch.setattr(neighbours, "WINDOW", (2, 2))
    monkeypatch.setattr(neighbours, "BLOCK", (4, 4))
    monkeypatch.setattr(neighbours, "NEAREST", 2)

    def partners(z):
        graph = neighbours.correlated_neighbours(
            describe(sz.models.ridge(sz.SummaryStatistics(z, R, N))).design
        )
        return set(zip(z.index.repeat(np.diff(graph.start)), z.index[graph.column], strict=True))

    assert partners(Z.sample(frac=1, random_state=0)) == partners(Z)


def test_arrays_go_by_position():
    statistics = sz.SummaryStatistics(Z.to_numpy(), R.to_numpy(), N)
    assert list(statistics.features) == list(range(40))
    np.testing.assert_allclose(products(statistics), EXACT, atol=1e-8)


@pytest.mark.parametrize("digits", [2, 3, 6])
def test_a_rounded_singular_matrix_is_ordinary(digits):
    rows = genotypes(80, 120, rho=0.97)
    y = trait(rows, {50: 2.0})
    rounded = rows.corr().round(digits)
    assert np.linalg.eigvalsh(rounded)[0] < -(10.0**-digits)
    statistics = sz.SummaryStatistics(scan(rows, y)["z"].round(digits), rounded, 80)
    assert statistics.mismatches.empty
    assert statistics.in_sample or digits == 2
    exact = sz.SummaryStatistics(scan(rows, y)["z"], rows.corr(), 80)
    found, expected = (sz.fit_map(sz.models.spike_slab(each)) for each in (statistics, exact))
    assert sz.select(found) == sz.select(expected) == ["rs50"]
    assert abs(found.beta - expected.beta).max() < 0.25 * expected.se.max()


@pytest.mark.parametrize("variant", ["rs9", "rs10", "rs14"])
def test_a_flipped_allele_is_named_and_mended(variant):
    with pytest.warns(UserWarning, match=f"'{variant}' has the opposite sign"):
        statistics = sz.SummaryStatistics(Z, counting_other([variant]), N)
    assert statistics.mismatches["flipped"].to_dict() == {variant: True}
    np.testing.assert_allclose(products(statistics), EXACT, atol=1e-8)


@pytest.mark.parametrize("wrong", [12.0, 25.0])
def test_a_z_that_its_neighbours_contradict_is_set_aside_even_if_it_is_the_largest(wrong):
    with pytest.warns(UserWarning, match="'rs35' disagrees"):
        statistics = sz.SummaryStatistics(Z.mask(Z.index == "rs35", Z["rs35"] + wrong), R, N)
    assert statistics.mismatches["flipped"].to_dict() == {"rs35": False}
    assert not statistics.in_sample
    assert statistics.mismatches.loc["rs35", "expected_z"] == pytest.approx(Z["rs35"], abs=1)
    assert sz.select(sz.fit_map(sz.models.spike_slab(statistics))) == ["rs10"]


def test_an_outliers_error_is_integrated_out():
    """The rows have the information of z ~ N(R b, the panel's error + the outliers' prior variances)."""
    r = X[:30].corr().to_numpy()
    is_wrong = np.isin(range(40), [3, 35])
    search = Search(Z.to_numpy() + 20 * is_wrong, Spectrum.of(r, Z.index), np.zeros(40, bool))
    found = replace(search.explain(Moves(outliers=(3, 35))), nugget=0.5)
    reduction = allowing(search, found, 10_000, None)

    values, vectors = search.spectrum.values, search.spectrum.vectors
    error = Panel(search.z - search.gaps(found) * is_wrong, values, vectors, 10_000).error()
    covariance = vectors * (error.variances - 0.5) @ vectors.T + np.diag(0.5 + search.reach**2 * is_wrong)
    information = error.unexplained * r @ np.linalg.solve(covariance, r)
    np.testing.assert_allclose(reduction.root.T @ reduction.root, information, atol=1e-8)


def test_a_smaller_panel_is_worth_less():
    def worth(size, **more):
        statistics = sz.SummaryStatistics(Z, genotypes(size, 40, seed=1, rho=0.97).corr(), N, **more)
        assert not statistics.in_sample
        return statistics.effective_n

    assert worth(60, reference_size=60) < worth(600, reference_size=600) < N
    assert worth(60, reference_size=60) <= worth(60) < N


def test_a_strong_effect_does_not_make_positive_correlations_pass_for_squares():
    study = genotypes(4000, 40, rho=0.99)
    panel = genotypes(150, 40, seed=1, rho=0.99).corr()
    assert (panel > 0).all(axis=None)
    statistics = sz.SummaryStatistics(scan(study, trait(study, {20: 1.0}))["z"], panel, 4000)
    assert statistics.effective_n < 4000


def test_squared_correlations_are_refused_though_z_fits_them():
    rows = genotypes(100, 150, rho=0.5)
    with pytest.raises(ValueError, match="r-squared"):
        sz.SummaryStatistics(scan(rows, trait(rows, {50: 1.0}))["z"], rows.corr() ** 2, 100)


@pytest.mark.parametrize("decay", [lambda d: 0.9**d, lambda d: np.maximum(1 - d / 10, 0)])
def test_positive_correlations_from_a_formula_are_not(decay):
    r = decay(np.abs(np.subtract.outer(range(200), range(200))))
    z = 8 * r[50] + np.linalg.cholesky(r) @ np.random.default_rng(0).normal(size=200)
    assert sz.SummaryStatistics(z, r, 10_000).in_sample


def with_entry(i, j, value, both=True):
    matrix = R.copy()
    matrix.iloc[i, j] = value
    matrix.iloc[j, i] = value if both else matrix.iloc[j, i]
    return matrix


BANDED = R.where(np.abs(np.subtract.outer(range(40), range(40))) < 8, -0.6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": None}, "needs z, or both beta and se"),
        ({"beta": Z}, "not both"),
        ({"z": None, "beta": Z, "se": 0 * Z}, "se must be positive.*rs0"),
        ({"z": Z.mask(Z.index == "rs5")}, "rs5"),
        ({"z": Z.mask(Z.index == "rs5", np.inf)}, "infinite.*rs5"),
        ({"z": Z.rename({"rs1": "rs0"})}, "repeats.*rs0"),
        ({"z": Z.add_prefix("chr1:")}, "no variant in common"),
        ({"z": Z.to_numpy()[:-1]}, "R has 40 variants and the study 39"),
        ({"z": R}, "one number for each variant"),
        ({"n": None}, "needs n"),
        ({"n": 2}, "at least 4"),
        ({"R": None}, "needs R"),
        ({"R": R.iloc[:-1]}, "square"),
        ({"R": R.rename(columns={"rs1": "other"})}, "name different variants"),
        ({"R": X.cov()}, "not covariances"),
        ({"R": with_entry(2, 7, np.nan)}, "NaN.*rs2"),
        ({"R": with_entry(2, 7, 1.2)}, "beyond -1 or 1.*rs2"),
        ({"R": with_entry(2, 7, 0.0, both=False)}, "not symmetric.*rs2"),
        ({"R": BANDED}, "far from any correlation matrix"),
        ({"R": counting_other(Z.index[::2]) ** 2, "z": Z * np.tile([-1, 1], 20)}, "r-squared"),
        ({"R": counting_other(Z.index[::2]), "z": np.random.default_rng(0).permutation(Z)}, "same order"),
        ({"alleles": alleles().iloc[:, :1]}, "other_allele"),
        ({"alleles": alleles().drop("rs4")}, "no row.*rs4"),
        ({"alleles": alleles(), "reference_alleles": alleles("A", "C")}, "genome build"),
        ({"reference_size": 1}, "reference_size"),
        ({"y_sd": 0}, "y_sd"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sz.SummaryStatistics(**{"z": Z, "R": R, "n": N} | changes)


@pytest.mark.parametrize("n", [N, 500_000])
def test_rounding_beside_identical_variants_is_no_mismatch(n):
    """Copies round alike, so z has no error at all in most of R's null directions. Sums do not."""
    for seed in range(5):
        rows = genotypes(N, 30, rho=0.97, seed=seed)
        sums = (rows.iloc[:, :2] + rows.iloc[:, 2:4].to_numpy()).add_suffix("+")
        rows = pd.concat([rows, sums, *(rows.add_suffix(copy) for copy in "ab")], axis=1)
        scores = rows.corrwith(pd.Series(trait(rows, {10: 1.0}), rows.index)) * np.sqrt(N - 1)
        z = scores * np.sqrt((n - 2) / (n - 1 - scores**2))
        statistics = sz.SummaryStatistics(z.round(4), rows.corr().round(6), n)
        assert statistics.mismatches.empty
        assert statistics.effective_n > 0.95 * n


def test_an_unnamed_matrix_whose_alleles_are_in_another_order_is_refused():
    with pytest.raises(ValueError, match="no names on R"):
        sz.SummaryStatistics(Z, R.to_numpy(), N, alleles=alleles(), reference_alleles=alleles()[::-1])


def test_unstandardised_effects_need_the_traits_unit():
    table = scan(X, Y)
    with pytest.raises(ValueError, match="Give SummaryStatistics y_sd"):
        sz.models.ridge(sz.SummaryStatistics(beta=table["beta"], se=table["se"], R=R, n=N), standardize=False)
