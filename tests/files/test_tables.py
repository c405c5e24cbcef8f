import json
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from openpyxl import Workbook

from locum.files.tables import read_table
from locum.files.writing import csv_text, write_csv, write_json, write_text
from locum.problem.errors import InputError, LocumError

PLAIN = "name,value,n\ncafé,0.07,1200\nb,-1.5,\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table("t.csv", tmp_path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-32", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        "name;value;n\ncafé;0,07;1.200\nb;-1,5;NA\n",
        "sep=;\nname;value;n\ncafé;7,0 %;1 200\nb;-1,5e0;\n",
        'name,value,n\ncafé,7%,"$1,200"\nb,(1.5),#N/A\n',
        "Targets,,\n,,\nname,value,n\ncafé,0.07,1200\n\nb,−1.5\n,,\nSource: registry\n",
        '"","name","value","n"\n"1","café",0.07,1200\n"2","b",-1.5,NA\n',
        '"name" "value" "n"\n"1" "café" 0.07 1200\n"2" "b" -1.5 NA\n',
    ],
)
def test_files_as_people_save_them_read_alike(read, content):
    expected = pd.DataFrame({"name": ["café", "b"], "value": [0.07, -1.5], "n": [1200, np.nan]})
    pd.testing.assert_frame_equal(read(content).frame, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('a,n\nx,"1,234"\n', r'row 2, column "n": "1,234" could mean 1234 or 1\.234'),
        ("a;n\nx;1.234\n", "could mean"),
        ("Title\n\na,n\nx,1\n\ny,one\n", 'row 6, column "n": "one" is not a number'),
        ("a,n\nx,1\ny,0,5\n", "row 3: this row has 3 cells"),
        ("a,n\nx,1_0\n", "not a number"),
        ('a,n\n"x,1\ny,2\n', "never closed"),
        ("n,n\n1,2\n", "two columns"),
        ("1,2\n3,4\n", "expected a header"),
        ("\n\n", "empty"),
        ("a,nn\n1,2\n", 'Did you mean "nn"'),
        (b"PK\x03\x04 cut short", "cannot open this workbook"),
        (bytes(range(256)), "not a text file"),
        ("a,n\nx,1\n".encode("utf-16-le"), "not a text file"),  # it has no byte order mark
    ],
)
def test_a_doubtful_file_names_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).numbers("n")


def test_a_workbook_needs_its_sheet_only_when_there_are_several(tmp_path):
    book = Workbook()
    for row in (["Targets"], [], [None, "name", "value"], [None, 50, 0.1], [None, "b", "x"]):
        book.active.append(row)
    book.create_sheet("Notes")
    book.save(tmp_path / "one.xlsx")
    book["Notes"].append(["note", 2024])
    book.save(tmp_path / "two.xlsx")
    for source in ("one.xlsx", "two.xlsx#sheet"):
        table = read_table(source, tmp_path)
        assert table.texts("name") == ["50", "b"]
        assert table.place(1) == f"{source}, row 5"
    with pytest.raises(InputError, match="Choose one"):
        read_table("two.xlsx", tmp_path)
    with pytest.raises(InputError, match='Did you mean "Notes"'):
        read_table("two.xlsx#Note", tmp_path)
    with pytest.raises(InputError, match=r'Did you mean "one\.xlsx"'):
        read_table("on.xlsx", tmp_path)


@pytest.mark.parametrize("rows", [20, 2000])
@pytest.mark.parametrize("extra", [{}, {"status": "done", "near": True, "gap": np.nan}])
def test_floats_survive_a_round_trip_exactly(tmp_path, rows, extra):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(rows, 3)) * 10.0 ** rng.integers(-300, 300, (rows, 3))
    frame = pd.DataFrame(numbers, columns=list("abc")).assign(**extra)
    write_csv(frame, tmp_path / "t.csv")
    table = read_table(tmp_path / "t.csv")
    pd.testing.assert_frame_equal(table.frame, frame, check_exact=True)
    assert table.place(rows - 1).endswith(f"row {rows + 1}")


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.text("=+-@'\",;\t\n a", min_size=1, max_size=8).map(lambda text: f"{text.strip()}z"))
def test_text_is_defused_and_comes_back(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "text.csv"
    frame = pd.DataFrame({"name": [text], "value": [-1.0]})
    write_csv(frame, path)
    assert pd.read_csv(path)["name"][0][0] not in "=+-@"
    assert read_table(path).texts("name") == [text]


@pytest.mark.parametrize("odd", ['"9",NA,,1', '"9","a,b",NA,1', ",,,", "", '"9",x,5%,1', '"9",x'])
def test_a_large_table_reads_like_a_small_one(read, odd):
    def last_rows(copies):
        rows = ['"",note,a,b', *['"1","x y",0.5,2'] * copies, odd, '"2",z,1e-3,']
        return read("\n".join(rows)).frame.tail(3).reset_index(drop=True)

    pd.testing.assert_frame_equal(last_rows(1500), last_rows(5))


def test_headers_are_defused_and_negative_numbers_are_not():
    assert csv_text(pd.DataFrame({"=a": [-1.5]})) == "'=a\n-1.5\n"


def test_a_dataframe_is_read_like_a_file():
    table = read_table(pd.DataFrame({"name": ["a", "b"], " n ": ["5%", None]}).set_index("name"))
    assert table.texts("name") == ["a", "b"]
    assert_array_equal(table.numbers("n"), [0.05, np.nan])


def test_json_is_strict(tmp_path):
    write_json({"a": np.array([1.0, np.nan]), "b": np.True_}, tmp_path / "new" / "s.json")
    assert json.loads((tmp_path / "new" / "s.json").read_text("utf-8")) == {
        "a": [1, None],
        "b": True,
    }


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    write_text("old", tmp_path / "a.txt")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(LocumError, match="No space left"):
        write_text("new", tmp_path / "a.txt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_space_pasted_from_a_web_page_is_a_space(read):
    assert read("name,n\nage\xa050,1\xa0200\n").frame.iloc[0].tolist() == ["age 50", 1200]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["£", "°C", "±2", "µg", "m²", "€ coût", "50–59"])
def test_a_symbol_in_a_short_file_is_read_as_it_was_saved(read, name, encoding):
    assert read(f"{name}\n1.5\n".encode(encoding)).columns == (name,)


@pytest.mark.parametrize(
    ("cell", "number"),
    [('" $(1,234.50)"', -1234.5), (" $-   ", 0), (" £-   ", 0), (" -   € ", 0), (" $ -  ", 0)],
)
def test_excels_accounting_format_reads_as_its_numbers(read, cell, number):
    assert read(f"cost,effect\n{cell},1.5\n3,2.5\n").numbers("cost").tolist() == [number, 3]


@pytest.mark.parametrize("copies", [5, 1500])
@pytest.mark.parametrize("rows_before", [0, 100])
def test_a_code_keeps_its_leading_zeros_in_a_table_of_any_length(read, copies, rows_before):
    table = read("region,cost\n" + "10,0.5\n" * rows_before + "01,1.5\n1,2.5\n" * copies)
    assert table.names("region")[-2:] == ["01", "1"]


def test_a_strategy_called_none_may_stand_in_a_header(read):
    rows = "".join(f"{k},1.5,2,3,4\n" for k in (1, 2, 3))
    table = read(f"Sample,Cost,,QALY,\n,None,Drug,None,Drug\n{rows}")
    assert table.columns == ("Sample", "Cost None", "Cost Drug", "QALY None", "QALY Drug")
