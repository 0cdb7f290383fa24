import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers.plink import write_fileset
from shrinkzoo.readers import read_kinship
from shrinkzoo.readers.kinship import Kinship

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def relationships(n, seed=0):
    """Exact in single precision."""
    factors = np.random.default_rng(seed).integers(-9, 10, (n, n + 2))
    return factors @ factors.T / 64 + np.eye(n) / 128


def as_text(rows, between="\t"):
    return "".join(between.join(map(str, row)) + "\n" for row in rows)


def write_kinship(folder, form, K):
    """The file to name. The people are p0, p1, ..."""
    n = len(K)
    names = [f"p{i}" for i in range(n)]
    lower = K[np.tril_indices(n)]
    triangle = [K[i, : i + 1] for i in range(n)]
    pairs = [(i + 1, j + 1, 500, K[i, j]) for i in range(n) for j in range(i + 1)]
    name, contents = {
        "square": ("k.rel", as_text(K).encode()),
        "triangle": ("k.rel", as_text(triangle).encode()),
        "gzipped": ("k.rel.gz", gzip.compress(as_text(triangle).encode())),
        "doubles": ("k.rel.bin", K.astype("<f8").tobytes()),
        "gcta": ("k.grm.bin", lower.astype("<f4").tobytes()),
        "gcta text": ("k.grm.gz", gzip.compress(as_text(pairs).encode())),
        "gcta plain": ("k.grm", as_text(pairs).encode()),
        "gcta sparse": ("k.grm.sp", as_text((i - 1, j - 1, v) for i, j, _, v in pairs if v).encode()),
        "square0": ("k.rel", as_text(np.tril(K)).encode()),
        "binary square0": ("k.rel.bin", np.tril(K).astype("<f4").tobytes()),
        "table": ("k.csv", pd.DataFrame(K, names, names).to_csv().encode()),
        "from R": (
            "k.txt",
            as_text([names, *([a, *row] for a, row in zip(names, K, strict=True))], " ").encode(),
        ),
        "commas": ("k.csv", pd.DataFrame(K, names, names).to_csv(sep=";", decimal=",").encode("utf-16")),
    }[form]
    (folder / name).write_bytes(contents)
    if name[:5] in ("k.rel", "k.grm"):
        (folder / f"{name[:5]}.id").write_text(as_text((f"f{i}", f"p{i}") for i in range(n)))
    return folder / name


FORMS = ["square", "triangle", "gzipped", "doubles", "gcta", "gcta text", "table", "from R", "commas"]
FORMS += ["gcta plain", "gcta sparse", "square0", "binary square0"]


@pytest.mark.parametrize("form", FORMS)
@given(n=st.integers(2, 7), seed=st.integers(0, 99))
def test_every_form_gives_the_matrix_back(form, n, seed, tmp_path_factory):
    K = relationships(n, seed)
    found = read_kinship(write_kinship(tmp_path_factory.mktemp("k"), form, K))
    np.testing.assert_array_equal(found, K)
    assert list(found.index) == list(found.columns) == [f"p{i}" for i in range(n)]


@pytest.mark.parametrize("name", ["k", "k.grm", "k.grm.id"])
def test_a_prefix_or_the_ids_name_the_matrix(name, tmp_path):
    write_kinship(tmp_path, "gcta", relationships(3))
    np.testing.assert_array_equal(read_kinship(tmp_path / name), relationships(3))


@pytest.mark.parametrize("ids", ["#FID\tIID\nf a\nf\t007\n", "#IID\na\n007\n", '"f","a"\r\n"f","007"\r\n'])
def test_ids_as_programs_and_people_save_them(ids, tmp_path):
    path = write_kinship(tmp_path, "square", relationships(2))
    (tmp_path / "k.rel.id").write_text(ids)
    assert list(read_kinship(path).index) == ["a", "007"]


@pytest.mark.parametrize("labels", [[7, 3, 5], [1.1, 1.2, 2.1]])
@pytest.mark.parametrize("corner", ["", "id"])
def test_labels_may_be_numbers(labels, corner, tmp_path):
    pd.DataFrame(relationships(3), labels, labels).rename_axis(corner).to_csv(tmp_path / "k.csv")
    found = read_kinship(tmp_path / "k.csv")
    assert list(found.index) == list(map(str, labels))
    np.testing.assert_array_equal(found, relationships(3))


def test_a_matrix_with_no_labels_follows_the_fam_file(tmp_path):
    prefix = write_fileset(tmp_path / "g", np.eye(3), iid=["c", "a", "b"])
    (tmp_path / "g.cXX.txt").write_text(as_text(relationships(3)))
    with pytest.warns(UserWarning, match="taken to be in the order"):
        assert list(read_kinship(tmp_path / "g.cXX.txt", prefix).index) == ["c", "a", "b"]
    np.save(tmp_path / "k.npy", relationships(4))
    with pytest.raises(ValueError, match=r"each of the data's 3.*It has 4"):
        read_kinship(tmp_path / "k.npy", prefix)


def test_people_are_labelled_as_the_fileset_labels_them(tmp_path):
    prefix = write_fileset(tmp_path / "g", np.eye(3), fid=["f1", "f0", "f9"], iid=["p1", "p0", "p0"])
    path = write_kinship(tmp_path, "square", relationships(2))
    assert list(read_kinship(path, prefix).index) == ["f0:p0", "f1:p1"]


@pytest.mark.parametrize(
    ("form", "name", "contents", "message"),
    [
        ("gcta", "k.grm.bin", b"\0" * 20, "20 bytes, which is no square or triangle .* 3 lines"),
        ("gcta text", "k.grm.gz", b"1 1 9 1\n2 1 9 0\n", "does not list every pair"),
        ("gcta text", "k.grm.gz", b"1 1 1\n", "line 1: each line needs 4 numbers"),
        ("gcta sparse", "k.grm.sp", b"1 1 1\n2 2 1\n3 3 1\n", "whole diagonal, counted from 0"),
        ("square", "k.rel.id", b"f a\nf b\n", "has 3 rows, but .* names 2 people"),
        ("square", "k.rel.id", b"f a\nf b\nf a\n", "line 3: 'f a' comes twice"),
        ("square", "k.rel", b"1 .5 0\n.5 1\n0 0 1\n", "line 2: there are 2 cells"),
        ("square", "k.rel", b"#REF! .5 .2\n.5 1 0\n.2 0 1\n", "line 1: '#REF!' is not a number"),
        ("square", "k.rel", b"1 .5\n.5 1\n.2 0\n", "3 rows of 2 numbers"),
        ("table", "k.csv", b",a,a\na,1,0\nb,0,1\n", "repeats the labels 'a'"),
        ("table", "k.csv", b",a,b\n,kg,kg\na,1,0\nb,0,1\n", "line 2: the row has no label"),
        ("table", "k.csv", b",a,b\n", "a header but no rows"),
        ("table", "k.csv", b"", "is empty"),
    ],
)
def test_damage_is_named(form, name, contents, message, tmp_path):
    path = write_kinship(tmp_path, form, relationships(3))
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(ValueError, match=message):
        read_kinship(path)


def test_a_binary_matrix_needs_its_ids(tmp_path):
    path = write_kinship(tmp_path, "gcta", relationships(3))
    (tmp_path / "k.grm.id").unlink()
    with pytest.raises(FileNotFoundError, match=r"no file .*k\.grm\.id"):
        read_kinship(path)


def test_a_biobanks_sparse_matrix_is_made_dense_only_for_those_wanted(tmp_path):
    size = 40_000
    (tmp_path / "k.grm.sp").write_text(as_text([*((i, i, 1) for i in range(size)), (7, 3, 0.5)]))
    (tmp_path / "k.grm.id").write_text(as_text((i, f"p{i}") for i in range(size)))
    people = pd.DataFrame({"IID": ["p3", "p9", "p7"]})
    found = Kinship.read(tmp_path / "k", None, None, None).between(people, people, "")
    np.testing.assert_array_equal(found, [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]])
    (tmp_path / "k.grm.bin").write_bytes(b"\0")
    for name in "k.grm.sp", "k.grm.bin":
        with pytest.raises(ValueError, match="40,000 rows, and the limit is"):
            read_kinship(tmp_path / name)
