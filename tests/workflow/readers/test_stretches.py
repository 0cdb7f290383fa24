import pytest
from hypothesis import given
from hypothesis import strategies as st

from shrinkzoo.readers.stretches import read_stretches

SPELLINGS = {
    "a.txt": "6:{a}-{b} HLA\nX:{a}-{b}\n",
    "b.txt": "chr6:{a:,}-{b:,}\tHLA\r\n\r\nchrX:{a:,}-{b:,}\r\n",
    "c.csv": "CHR,START,END,NAME\n6,{a},{b},HLA\nX,{a},{b},\n",
    "d.bed": "track name=loci\n# a note\nchr6\t{zero}\t{b}\tHLA\t0\t+\nchrX\t{zero}\t{b}\t.\t0\t+\n",
    "e.csv": "locus;name\n6:{a}-{b};HLA\nX:{a}-{b};\n",
}


@pytest.mark.parametrize("name", SPELLINGS)
@given(first=st.integers(1, 10**8), length=st.integers(0, 10**7))
def test_every_spelling_gives_the_same_stretches(name, first, length, tmp_path):
    last = first + length
    (path := tmp_path / name).write_text(SPELLINGS[name].format(a=first, b=last, zero=first - 1))
    assert read_stretches(path).to_numpy().tolist() == [["6", first, last, "HLA"], ["X", first, last, ""]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("6 10 20\n6 30\n", "line 2: expected a chromosome"),
        ("6 2.51E+07 2.7E+07\n", "line 1: expected a chromosome"),
        ("6:20-10\n", "ends before it begins"),
        ("chromosome start end\n", "lists no stretch"),
    ],
)
def test_a_wrong_line_is_named(text, cause, tmp_path):
    (path := tmp_path / "loci.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_stretches(path)


@pytest.mark.parametrize(
    "header", ["id,chr,start,end", "Locus,Chromosome,From (bp),To", "name,chrom,chromStart,chromEnd"]
)
def test_a_header_gives_the_order_of_the_columns(header, tmp_path):
    (path := tmp_path / "loci.csv").write_text(f"{header}\n1,6,2500,3400\n")
    assert read_stretches(path).to_numpy().tolist() == [["6", 2500, 3400, "1"]]
