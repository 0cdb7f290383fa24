import gzip
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shrinkzoo.models.inputs import limits
from shrinkzoo.readers import read_graph, read_groups, read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CLEAN = "y,größe,dose\n1.5,-2,1200.25\n2.25,3,\n0.125,4.5,7\n"
TABLE = pd.DataFrame({"y": [1.5, 2.25, 0.125], "größe": [-2, 3, 4.5], "dose": [1200.25, np.nan, 7]})
FEATURES = ["a", "b", "ç", "d"]


@pytest.fixture
def file(tmp_path):
    def write(contents, name="table.csv"):
        (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return tmp_path / name

    return write


def assert_clean(table):
    pd.testing.assert_frame_equal(table.reset_index(drop=True), TABLE)


FORMS = {
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Trial 7, final\n\n" + CLEAN,
    "padded title": "Trial 7,,\n,,\n" + CLEAN + ",,\nSource: the lab,,\n",
    "comments": "# made by a script\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n , ,\n"),
    "spaces": CLEAN.replace(",", " ,\u00a0 "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "NA": CLEAN.replace("3,\n", "3,NA\n").replace("-2", "\u22122"),
    "full-width digits": CLEAN.replace("4.5", "\uff14\uff0e\uff15"),
    "from R": '"y" "größe" "dose"\n"1" 1.5 -2 1200.25\n"2" 2.25 3 NA\n"3" 0.125 4.5 7\n',
    "from pandas": TABLE.to_csv(),
    "numeric id": TABLE.assign(Sample_ID=[17, 4, 9]).to_csv(index=False),
    "text id": TABLE.assign(id=["m1", "2", "3"]).to_csv(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(form, file):
    assert_clean(read_table(file(FORMS[form])))


def test_parquet_and_excel(tmp_path):
    TABLE.to_parquet(tmp_path / "a.parquet")
    TABLE.set_axis(list("uvw")).rename_axis("id").to_parquet(tmp_path / "b.parquet")
    TABLE.assign(y=list(map(Decimal, TABLE["y"]))).set_axis([4, 8, 9]).to_parquet(
        tmp_path / "decimals.parquet"
    )
    TABLE.assign(y=["1,5", 2.25, "0,125"]).to_excel(tmp_path / "typed.xlsx", index=False)
    TABLE.to_excel(tmp_path / "c.xlsx", index=False, startrow=2, startcol=1)
    for path in tmp_path.iterdir():
        assert_clean(read_table(path))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        (2 * TABLE).to_excel(book, sheet_name="old", index=False)
        TABLE.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(ValueError, match=r"'old', 'new'.*--sheet"):
        read_table(tmp_path / "two.xlsx")
    assert_clean(read_table(tmp_path / "two.xlsx", sheet="new"))


@given(
    st.lists(st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=3), min_size=2, max_size=5),
    st.sampled_from([(",", "."), ("\t", "."), (";", ","), (";", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, rows, marks, encoding):
    path, table = tmp_path_factory.mktemp("table") / "t", pd.DataFrame(rows, columns=["a b", 'c"d', "e,f;g"])
    table.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=False, quoting=2)
    pd.testing.assert_frame_equal(read_table(path).reset_index(drop=True), table, check_exact=True)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "is empty"),
        ("y,x\n", "no rows"),
        ("1.5,2\n2.5,3\n", "line 1.*column names"),
        ("y,x,x\n1,2,3\n", "repeats the column names 'x'"),
        ("y,,x\n1,2,3\n", "column 2 has values but no name"),
        ("y,x\n1,2\n3,4\n5,6,7\n", "line 4: there are 3 cells"),
        ("y,x,z\n1,2,3\n3,4,5\n5,6", "line 4: there are 2 cells"),
        ("y,x\n1,2\n3,<0.5\n5,6\n", "line 3: '<0.5' in column 'x' is not a number"),
        ("y,x\n1,2\n3,1_0\n5,6\n", "'1_0' in column 'x' is not a number"),
        ('y,x\n1,"2\n3,4\n', "line 2: a quotation mark"),
        ("y\tx\n1,234\t2\n5\t6\n", "line 2.*decimals or thousands.*--decimal"),
        ("y;x\n1,5;2\n5;6.5\n", "mixes decimal marks"),
        (CLEAN.encode() + b"1,2,\xe9\n", "line 5: a byte is not UTF-8"),
        (gzip.compress(CLEAN.encode())[:-9], "unfinished gzip"),
        (b"\x89PNG\r\n\x01\x02" * 3, "binary data"),
        (b"PK\x03\x04 not really", "Excel"),
    ],
)
def test_a_bad_or_ambiguous_table_names_the_cause(contents, message, file):
    with pytest.raises(ValueError, match=message):
        read_table(file(contents))


def test_guesses_are_announced_and_can_be_overruled(file):
    path = file("year,y\n" + "".join(f"{2000 + i},{i % 3}\n" for i in range(9)))
    with pytest.warns(UserWarning, match="'year'.*names the rows"):
        assert list(read_table(path)) == ["y"]
    assert list(read_table(path, id="")) == list(read_table(path, keep=["year"])) == ["year", "y"]
    assert read_table(file("y\tx\n1,234\t2\n5\t6\n"), decimal=",")["y"].tolist() == [1.234, 5]


@pytest.mark.parametrize(
    ("contents", "name"),
    [
        ("a,u\nb,u\nç,v\nb,v\n", "groups.csv"),
        ("Our groups\n\nmarker;block\n a ;u\nb;u\nd;NA\nç;v\nb;v\nzz;v\n".encode("utf-16"), "groups.csv"),
        ("u\ta\nu\tb\nv\tç\nv\tb\n", "groups.txt"),
        ("note,group,feature\nx,u,a\nx,u,b\nx,v,ç\nx,v,b\n", "groups.csv"),
        ("u\tna\ta\tb\t\t\nv\tone, two\tç\tzz\tb\tb\nw\t\tzz\n", "sets.gmt"),
        ('u\t"classic" route\ta\tb\nv\t"5 prime end\tç\tb\n', "sets.gmt"),
        ('u\t"5 prime\ta\tb\nv\t3 prime"\tç\tb\n', "sets.gmt"),
        ('"u"\t"two\nlines"\t"a"\t"b"\nv\t\tç\tb\n', "sets.gmt"),
        (gzip.compress("u\t\ta\tb\r\nv\t\tç\tb\r\n".encode("utf-8-sig")), "sets.gmt.gz"),
    ],
)
def test_groups(contents, name, file):
    assert read_groups(file(contents, name), FEATURES) == {"u": ["a", "b"], "v": ["ç", "b"]}


@pytest.mark.parametrize("other", ["U", "u.", "\uff55"])
def test_groups_with_nearly_one_name_are_pointed_out(other, file):
    with pytest.warns(UserWarning, match=f"kept apart: 'u'.*'{other}'"):
        assert read_groups(file(f"a,u\nb,{other}\n"), FEATURES) == {"u": ["a"], other: ["b"]}


@pytest.mark.parametrize(
    "contents",
    [
        "a,b\nb,d\n",
        "from to\na b\nb d\nd zz\n",
        "0\t1\n1\t3\n",
        "i,j\n1,2\n2,4\n",
        "node,others\n1,2\n2,4;NA\n3,NA\n",
    ],
)
def test_graphs(contents, file):
    assert read_graph(file(contents), FEATURES).to_numpy().tolist() == [["a", "b", 1], ["b", "d", 1]]


def test_a_first_row_that_names_no_feature_is_not_lost_in_silence(file):
    with pytest.warns(UserWarning, match="lines 1 to 2.*'zz'"):
        assert read_groups(file("feature,group\nzz,u\na,u\n"), FEATURES) == {"u": ["a"]}
    with pytest.warns(UserWarning, match="lines 1 to 2.*'zz'"):
        assert len(read_graph(file("from,to\nzz,a\na,b\n"), FEATURES)) == 1


def test_bad_groups_and_graphs(file):
    for reader, contents, message in [
        (read_groups, "x,u\nz,u\n", "none of the features"),
        (read_groups, "u,na,a,b\n", "more than two cells.*GMT"),
        (read_graph, "1,2\n2,3\n", "from 0 or from 1"),
        (read_graph, "0,4\n", "from 0 to 4, but there are 4"),
        (read_graph, "a,b,1\nb,d,strong\n", "line 2.*numeric weight"),
    ]:
        with pytest.raises(ValueError, match=message):
            reader(file(contents), FEATURES)
    assert read_graph(file("2;3;0,5\n"), FEATURES, base=1).to_numpy().tolist() == [["b", "ç", 0.5]]


def test_what_comes_late_in_a_long_table_counts(file):
    """pandas has by then made numbers of the labels."""
    rows = "007," + "1," * 998 + "1\n"
    late = "Zoé," + "1," * 998 + '"2,5"\n'
    contents = "id," + ",".join(f"x{j}" for j in range(999)) + "\n" + rows * 1100 + late
    table = read_table(file(contents.encode("utf-8")), id="")
    assert table.iloc[[0, -1], [0, -1]].to_numpy().tolist() == [["007", 1], ["Zoé", 2.5]]


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet"])
def test_a_table_too_large_for_memory_is_refused_by_its_size(name, tmp_path, monkeypatch):
    table = pd.DataFrame(np.ones((5000, 20))).add_prefix("x")
    (table.to_parquet if name.endswith("parquet") else table.to_csv)(tmp_path / name, index=False)
    monkeypatch.setattr(limits, "available_bytes", lambda: 10**6)
    with pytest.raises(ValueError, match=r"5,00\d rows.* would need about"):
        read_table(tmp_path / name)
