import csv
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import qiray
from qiray.formats.writers._output import output
from qiray.formats.writers._write import write_table

TEXT = ["=1+1", " @SUM(A1)", "+x", "-2+3", "\tcmd", 'a "b", =c', "é"]
TABLE = pa.table({"=name": TEXT, "score": [-0.1] * 7})


@pytest.mark.parametrize("table", [TABLE, TABLE.set_column(0, "=name", TABLE[0].dictionary_encode())])
def test_formulas_stay_text_in_csv(tmp_path, table):
    write_table(table, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == ["'=name", *("'" + text for text in TEXT[:5]), *TEXT[5:]]
    assert rows[1][1] == "-0.1"


def test_other_formats_keep_the_text_as_it_is(tmp_path, capsysbinary):
    write_table(TABLE, tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet") == TABLE
    write_table(TABLE, "-", format="jsonl")
    assert list(map(json.loads, capsysbinary.readouterr().out.splitlines())) == TABLE.to_pylist()
    write_table(pa.table({"x": [float("nan"), 1]}), tmp_path / "out.json")
    assert json.loads((tmp_path / "out.json").read_text()) == [{"x": None}, {"x": 1}]


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), output(path) as file:  # noqa: PT012
        file.write(b"new")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.csv", "old")]


def test_refusals(tmp_path):
    with pytest.raises(qiray.InputError, match=r"out\.xlsx.*\.parquet"):
        write_table(TABLE, tmp_path / "out.xlsx")
    with pytest.raises(qiray.StorageError, match=r"Cannot write .*nowhere"):
        write_table(TABLE, tmp_path / "nowhere" / "out.csv")
