"""Many loci of one study."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shrinkzoo as sz
from helpers.plink import write_fileset
from helpers.shell import run
from helpers.studies import linked_calls, plink2_table, write_tsv
from shrinkzoo_cli.work import loci

CALLS = linked_calls(1000, 30, 0)
STUDY = plink2_table(
    CALLS, 0.8 * CALLS[:, 5] - 0.7 * CALLS[:, 24] + np.random.default_rng(1).normal(size=1000)
)
CHROMOSOME, POSITION = STUDY.iloc[0, 0], STUDY["POS"].to_numpy()
SCAN = "scan s.tsv --regions loci.txt --ld panel --out out --draws 300 --tune 100"


def write_loci(*more):
    lines = [
        f"{CHROMOSOME}:{POSITION[a]}-{POSITION[b]} {name}" for a, b, name in [(0, 14, "../=A"), (15, 29, "B")]
    ]
    Path("loci.txt").write_text("\n".join([*lines, *more]))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_fileset("panel", CALLS)
    write_tsv(STUDY, "s.tsv")
    write_loci()


def leads():
    return pd.read_csv("out/credible_sets.csv")[["locus", "lead"]].to_numpy().tolist()


def test_each_locus_has_its_sets_and_a_folder_inside_out():
    run(SCAN)
    assert leads() == [["../=A", "v5"], ["B", "v24"]]
    assert pd.read_csv("out/loci.csv")["variants"].tolist() == [15, 15]
    assert sorted(os.listdir("out")) == ["B", "__A", "credible_sets.csv", "loci.csv"]
    assert list(sz.credible_sets(sz.load("out/B/result.nc"))["lead"]) == ["v24"]


@pytest.mark.heavy
def test_workers_change_nothing():
    run(SCAN)
    run(SCAN.replace("out out", "out two --workers 2"))
    assert Path("two/B/summary.csv").read_text() == Path("out/B/summary.csv").read_text()


def test_a_stopped_scan_goes_on_and_a_changed_one_starts_again(monkeypatch):
    fitted, fit = [], loci._fit

    def stopping(job, item):
        fitted.append(item[0].name)
        if len(fitted) == 2:
            raise KeyboardInterrupt
        return fit(job, item)

    monkeypatch.setattr(loci, "_fit", stopping)
    with pytest.raises(SystemExit, match="Stopped with 1 loci left"):
        run(SCAN)
    assert leads() == [["../=A", "v5"]]
    run(SCAN)
    run(SCAN)
    assert (fitted, len(leads())) == (["../=A", "B", "B"], 2)
    run(f"{SCAN} --set expected_size=2")
    os.utime("panel.bim", (0, 0))
    run(f"{SCAN} --set expected_size=2")
    assert len(fitted) == 7


def test_a_locus_that_fails_is_named_and_the_rest_are_kept():
    write_loci("9:1-1000 empty")
    with pytest.raises(SystemExit, match=r"1 loci failed.*empty.*no variant in 9:1-1000"):
        run(SCAN)
    assert pd.read_csv("out/loci.csv")["ok"].tolist()[2:] == [False]
    assert len(leads()) == 2


def test_each_locus_may_have_a_matrix_of_its_own():
    Path("loci.txt").write_text(f"{CHROMOSOME}\t{POSITION[15]}\t{POSITION[29]}\tB\n")
    np.savetxt("B.ld", np.corrcoef(CALLS[:, 15:].T))
    run(SCAN.replace("panel", "{name}.ld"))
    assert leads() == [["B", "v24"]]


def test_two_loci_cannot_share_a_folder():
    write_loci("9:1-1000 b")
    with pytest.raises(SystemExit, match="line 3: the name 'b' is taken"):
        run(SCAN)
