import datetime
import sys

import openpyxl
import pytest
from stored import ingested, saved

import qiray

RATINGS = [["user", "item", "rating", "on"], [1, "007", 0.1, datetime.date(2024, 5, 1)], [2, 'a "b", c', 4]]


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def test_the_first_sheet_with_cells_is_read_below_its_title(tmp_path):
    rows = [[], [None, "Ratings, May"], [], *([None, *row] for row in RATINGS)]
    path = workbook(tmp_path, May=rows, June=[[5, 6, 7]])
    found, result = ingested(path)
    assert found == {(1, "007"): 0.1, (2, 'a "b", c'): 4}
    assert "Read the sheet 'May' and not 'Sheet', 'June'; sheet= chooses another." in result.notes
    assert ingested(path, sheet="june")[0] == ingested(path, sheet=-1)[0] == {(5, 6): 7}
    with pytest.raises(qiray.InputError, match=r"no sheet 'July'. Its sheets are 'Sheet', 'May', 'June'"):
        ingested(path, sheet="July")


def test_a_bad_cell_is_placed_by_its_row(tmp_path):
    with pytest.raises(qiray.InputError, match=r"a\.xlsx, line 5, field 'rating': 'good'"):
        ingested(workbook(tmp_path, May=[[], *RATINGS, [3, "x", "good"]]))


def test_refusals(tmp_path, monkeypatch):
    with pytest.raises(qiray.InputError, match="has nothing in 'Sheet'"):
        ingested(workbook(tmp_path))
    with pytest.raises(qiray.InputError, match="reaches to XFD100002"):
        ingested(workbook(tmp_path, far=[[1], *[[]] * 100_000, {"XFD": 1}]))
    path = workbook(tmp_path, May=RATINGS)
    with pytest.raises(qiray.InputError, match="damaged"):
        ingested(saved(tmp_path, path.read_bytes()[:-100], "cut.xlsx"))
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(qiray.InputError, match=r"qiray\[xlsx\]"):
        ingested(path)
