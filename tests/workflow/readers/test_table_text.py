# ruff: noqa: RUF001
import warnings

import pytest

from shrinkzoo.readers import read_graph, read_groups, read_table

NAMES = [
    ("cp1251", "возраст вес рост"),
    ("cp1251", "рост x z"),
    ("cp1251", "вік стать тиск"),
    ("gbk", "年龄 体重 身高"),
    ("gbk", "基因1 基因2 x"),
    ("cp932", "年齢 体重 身長"),
    ("cp932", "ねんれい スコア 表"),
    ("cp949", "나이 체중 신장"),
    ("cp950", "年齡 體重 身高"),
    ("cp1250", "wiek płeć ciśnienie"),
    ("cp1250", "věk výška hmotnost"),
    ("cp1257", "amžius ūgis svoris"),
    ("cp1254", "yaş ağırlık boy"),
    ("cp1253", "ηλικία βάρος ύψος"),
    *(("cp1252", f"{name} x z") for name in ["größe", "año", "°C", "m²", "é", "Île", "hæð", "ação", "€"]),
]


@pytest.mark.parametrize(("encoding", "names"), NAMES)
def test_every_reader_finds_the_code_page(encoding, names, tmp_path):
    a, b, c = names = names.split()
    path = tmp_path / "file.csv"
    for contents, read, expected in [
        (f"{a},{b},{c}\n" + "1.5,2,3\n" * 50, lambda: list(read_table(path)), names),
        (f"{a},u\n{b},u\n{c},v\n", lambda: read_groups(path, names), {"u": [a, b], "v": [c]}),
        (f"{a},{b}\n{b},{c}\n", lambda: list(read_graph(path, names)["source"]), [a, b]),
    ]:
        path.write_bytes(contents.encode(encoding))
        with pytest.warns(UserWarning, match="was read as .* give --encoding"):
            assert read() == expected


def test_a_guess_shows_a_word_and_can_be_overruled(tmp_path):
    path = tmp_path / "file.csv"
    path.write_bytes("y,男\n1,2\n".encode("gbk"))
    with pytest.warns(UserWarning, match="If '男' is wrong"):
        read_table(path)
    with warnings.catch_warnings(action="error"):
        assert list(read_table(path, encoding="gbk")) == ["y", "男"]
        assert list(read_table(path, encoding="cp949")) == ["y", "켕"]


@pytest.mark.parametrize(
    "rows", ["y,gone,x\n1,,2\n3,NA,4\n", "y,x,gone\n1,2,\n3,4,\n", "gone,y,x\n,1,2\n,3,4\n"]
)
def test_an_empty_column_is_left_out(rows, tmp_path):
    (tmp_path / "t.csv").write_text(rows)
    with pytest.warns(UserWarning, match="empty, and were left out: 'gone'"):
        assert read_table(tmp_path / "t.csv").to_dict("list") == {"y": [1, 3], "x": [2, 4]}


@pytest.mark.parametrize("stray", ["North.", "Ｎｏｒｔｈ", "No-rth", "North。"])
def test_a_stray_spelling_of_a_level_is_pointed_out(stray, tmp_path):
    (tmp_path / "t.csv").write_text(f"y,site\n1,North\n1,South\n2,{stray}\n3,North\n5,South\n", "utf-8")
    with pytest.warns(UserWarning, match=f"line 4: only this row has '{stray}'.*'North'"):
        read_table(tmp_path / "t.csv")


def test_levels_that_really_differ_get_no_note(tmp_path):
    levels = ["A", "A", "A+", "B", "B", "B-", "B-", "v1.11", "v11.1", "v11.1"]
    (tmp_path / "t.csv").write_text("y,kind\n" + "".join(f"1,{level}\n" for level in levels))
    with warnings.catch_warnings(action="error"):
        assert list(read_table(tmp_path / "t.csv")["kind"]) == levels
