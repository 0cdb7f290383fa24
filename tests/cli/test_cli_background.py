from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shrinkzoo as sz
from helpers.plink import write_fileset
from helpers.shell import predicted, run
from shrinkzoo.fitting import memory

N, OLD, P = 150, 120, 60
RNG = np.random.default_rng(0)
FAMILY = np.arange(N) % 15
CALLS = RNG.binomial(2, RNG.uniform(0.1, 0.9, (15, P))[FAMILY]).astype(float)
K = 0.5 * (np.eye(N) + (FAMILY[:, None] == FAMILY))
AGE = RNG.normal(size=N)
Y = 2 * CALLS[:, 3] + AGE + (CALLS - 1) @ RNG.normal(0, 0.25, P) + RNG.normal(0, 0.5, N)
NAMES = np.array([f"p{i}" for i in range(N)])
SHUFFLED = RNG.permutation(N)
MODE = "--prior spike_slab --method map --out out"
POSTERIOR = "--prior spike_slab --draws 60 --tune 20 --chains 1 --out out"
FIT = "fit old --pheno y.txt --covar age.txt"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """The first cohort's p0 has no response. Every file has the people in another order than the .fam's."""
    monkeypatch.chdir(tmp_path)
    write_fileset("old", CALLS[:OLD])
    write_fileset("new", CALLS[OLD:], fid=[f"f{i}" for i in range(OLD, N)], iid=NAMES[OLD:])
    people = pd.DataFrame({"FID": [f"f{i}" for i in range(N)], "IID": NAMES})
    people.assign(y=np.r_[-9, Y[1:]])[::-1].to_csv("y.txt", sep=" ", index=False)
    people.assign(age=AGE)[::-1].to_csv("age.txt", sep=" ", index=False)
    shuffled = K[np.ix_(SHUFFLED, SHUFFLED)]
    shuffled[np.tril_indices(N)].astype("<f4").tofile("k.grm.bin")
    people.iloc[SHUFFLED].to_csv("k.grm.id", sep="\t", index=False, header=False)
    pd.DataFrame(shuffled, NAMES[SHUFFLED], NAMES[SHUFFLED]).to_csv("k.csv")


def in_python(background):
    model = sz.models.spike_slab(CALLS[1:OLD], Y[1:OLD], covariates=AGE[1:OLD], background=background)
    return sz.fit_map(model, random_seed=1)


@pytest.mark.parametrize("how", [MODE, pytest.param(POSTERIOR, marks=pytest.mark.heavy)])
def test_a_background_is_reported_and_reaches_a_second_cohort(how, capsys):
    run(f"{FIT} --background {how}")
    result = sz.load("out/result.nc")
    share = sz.summary_variance(result).loc["background_share"]
    said = f"the background {share['estimate']:.1%} (95% interval {share['lower']:.1%} to"
    assert said in capsys.readouterr().out
    assert said in Path("out/report.html").read_text("utf-8")

    # In reverse order, with every other allele swapped and some calls missing.
    truth = CALLS[OLD:].copy()
    truth[::4, ::5] = np.nan
    swapped = np.arange(P) % 2 == 1
    write_fileset(
        "new",
        np.where(swapped, 2 - truth, truth)[:, ::-1],
        fid=[f"f{i}" for i in range(OLD, N)],
        iid=NAMES[OLD:],
        sid=[f"v{j}" for j in range(P)][::-1],
        allele_1=np.where(swapped, "G", "A")[::-1],
        allele_2=np.where(swapped, "A", "G")[::-1],
    )
    filled = np.where(np.isnan(truth), CALLS[1:OLD].mean(axis=0), truth)
    with pytest.warns(UserWarning, match="do not say which alleles"):
        expected = sz.predict(result, filled, covariates=AGE[OLD:])
    np.testing.assert_allclose(predicted("new --covar age.txt", capsys), expected, atol=1e-6)


@pytest.mark.parametrize(("fitted", "later"), [("k.grm.bin", "k.csv"), ("k.csv", "k")])
def test_a_kinship_file_is_matched_by_id(fitted, later, capsys):
    run(f"{FIT} --kinship {fitted} {MODE}")
    fit = in_python(K[1:OLD, 1:OLD])
    expected = sz.predict(fit, CALLS[OLD:], covariates=AGE[OLD:], background=K[OLD:, 1:OLD])
    found = predicted(f"new --covar age.txt --kinship {later}", capsys)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    with pytest.raises(SystemExit, match=r"fitted with a relationship matrix\. Give --kinship"):
        run("predict out new --covar age.txt")
    pd.DataFrame(K[OLD:, OLD:], NAMES[OLD:], NAMES[OLD:]).to_csv("few.csv")
    with pytest.raises(SystemExit, match=r"lacks 119 of 119 people.*both the fitted people and the new"):
        run("predict out new --covar age.txt --kinship few.csv")


def test_people_with_no_phenotype_are_predicted_through_a_matrix_with_no_labels(capsys):
    write_fileset("all", CALLS, pheno=["NA", *map(str, Y[1:OLD]), *["NA"] * (N - OLD)])
    np.savetxt("all.cXX.txt", K, delimiter="\t")
    run(f"fit all --covar age.txt --kinship all.cXX.txt {MODE}")
    expected = sz.predict(in_python(K[1:OLD, 1:OLD]), CALLS, covariates=AGE, background=K[:, 1:OLD])
    found = predicted("all --covar age.txt --kinship all.cXX.txt", capsys)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_table_and_a_result_from_python_take_a_kinship_file(capsys):
    table = pd.DataFrame(CALLS[:, :8], NAMES).add_prefix("v").rename_axis("id")
    table.assign(y=Y)[:OLD].to_csv("old.csv")
    table[OLD:].to_csv("new.csv")
    labelled = pd.DataFrame(K, NAMES, NAMES)
    fit = sz.fit_map(sz.models.spike_slab(table[:OLD], Y[:OLD], background=labelled), random_seed=1)
    expected = sz.predict(fit, table[OLD:], background=K[OLD:, :OLD])
    run(f"fit old.csv --response y --kinship k.csv {MODE}")
    np.testing.assert_allclose(predicted("new.csv --kinship k.csv", capsys), expected, atol=1e-5)
    sz.save(fit, "out/result.nc")
    np.testing.assert_allclose(predicted("new.csv --kinship k.csv", capsys), expected, atol=1e-5)


def test_priors_are_compared_under_a_kinship():
    run("compare old --pheno y.txt --response y --prior ridge --kinship k --folds 2 --method map --out c.csv")
    model = sz.models.ridge(CALLS[1:OLD], Y[1:OLD], background=K[1:OLD, 1:OLD])
    expected = sz.compare({"ridge": model}, 2, method="map", random_seed=1)
    np.testing.assert_allclose(pd.read_csv("c.csv")["elpd"], expected["elpd"], rtol=1e-5)


@pytest.mark.heavy
def test_each_response_has_its_shares(capsys):
    pd.DataFrame(CALLS).add_prefix("v").assign(a=Y, b=AGE).to_csv("t.csv", index=False)
    Path("g.csv").write_text("".join(f"v{j},g{j // 5}\n" for j in range(P)))
    run(f"fit t.csv --response a b --background --groups g.csv {POSTERIOR.replace('spike', 'group_spike')}")
    share = sz.summary_variance(sz.load("out/result.nc")).loc["sparse_share", ("estimate", "b")]
    assert f"Of the variance of b, the sparse effects explain {share:.1%}" in capsys.readouterr().out


@pytest.mark.heavy
def test_a_polygenic_trait_is_advised_in_the_shells_words(capsys):
    rng = np.random.default_rng(1)
    calls = rng.binomial(2, rng.uniform(0.1, 0.9, (20, 400))[np.arange(300) % 20])
    write_fileset("g", calls, pheno=list(map(str, calls @ rng.normal(0, 0.1, 400) + rng.normal(0, 0.5, 300))))
    run(f"fit g {POSTERIOR}")
    printed = capsys.readouterr()
    for text in printed.out, Path("out/report.html").read_text("utf-8"):
        assert "Fit again with --background." in text
        assert "background=True" not in text + printed.err


@pytest.mark.heavy
def test_bulky_draws_keep_only_the_effects_that_are_not_zero(monkeypatch, capsys):
    monkeypatch.setattr(memory, "BULKY", 60 * P)
    run(f"{FIT} {POSTERIOR}")
    assert "--store all" in capsys.readouterr().err
    assert "beta" not in sz.load("out/result.nc").posterior
    run(f"{FIT} --store all {POSTERIOR}")
    assert "beta" in sz.load("out/result.nc").posterior


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --kinship absent.rel {MODE}", r"There is no file absent\.rel"),
        (f"{FIT} --kinship few.csv {MODE}", r"few\.csv lacks 1 of 119 people: 'p119'"),
        (f"{FIT} --kinship gap.csv {MODE}", r"gap\.csv has no finite value for the pair 'p1', 'p2'"),
        (f"{FIT} --kinship skewed.csv {MODE}", r"--kinship skewed\.csv is not symmetric"),
        (f"{FIT} --kinship distances.csv {MODE}", r"--kinship distances\.csv is not positive semi-definite"),
        (f"fit t.csv --response y --kinship k.csv {MODE}", r"k\.csv is labelled\. Give --id"),
        ("compare a b --background", "Saved results are compared as they were fitted"),
    ],
)
def test_bad_requests_are_named_and_write_nothing(line, message):
    gap = K.copy()
    gap[1, 2] = np.nan
    for name, matrix in {
        "few": K[:119, :119],
        "gap": gap,
        "skewed": K + np.tril(K, -1),
        "distances": 1.1 - K,
    }.items():
        pd.DataFrame(matrix, NAMES[: len(matrix)], NAMES[: len(matrix)]).to_csv(f"{name}.csv")
    pd.DataFrame({"x": AGE, "z": Y, "y": FAMILY}).to_csv("t.csv", index=False)
    with pytest.raises(SystemExit, match=message):
        run(line)
    assert not Path("out").exists()


def test_a_kinship_is_neither_ignored_nor_overwritten():
    run(f"{FIT} {MODE}")
    with pytest.raises(SystemExit, match="--kinship has no use here"):
        run("predict out new --covar age.txt --kinship k.csv")
    with pytest.raises(SystemExit, match="one of the input files"):
        run("predict out new --covar age.txt --kinship k --out k.grm.id")
