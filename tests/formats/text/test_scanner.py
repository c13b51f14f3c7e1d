import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiray.formats.text._decoding import Lines
from qiray.formats.text._scanner import WHITESPACE, Scan


def records(text, delimiter=",", quoting=True):
    scan = Scan(Lines(text.encode(), 1), delimiter, quoting)
    return [(int(scan.lines[i]), scan.record(i)) for i in range(len(scan))]


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.lists(st.lists(st.text('ab", \t\n\ré;', max_size=5), min_size=1, max_size=4), max_size=5),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_reads_what_the_csv_module_writes(rows, delimiter, line_end):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=csv.QUOTE_ALL).writerows(rows)
    found = [cells for _, cells in records(text.getvalue() + "\n", delimiter)]
    assert found == [row for row in rows if any(row)]


@pytest.mark.parametrize(
    ("text", "delimiter", "expected"),
    [
        (' a , " b " ,c\t\r\n', ",", [(1, ["a", " b ", "c"])]),
        ('5" disk,"x\ny"\n\n \n,\nz,w\n', ",", [(1, ['5" disk', "x\ny"]), (6, ["z", "w"])]),
        ('"Heat" and "Up",1\n"a" b,2\n', ",", [(1, ['"Heat" and "Up"', "1"]), (2, ['"a" b', "2"])]),
        ('a""b,"c""d"\n', ",", [(1, ['a""b', 'c"d'])]),
        ("  1 \t 2  3 \r4 5\r", WHITESPACE, [(1, ["1", "2", "3"]), (2, ["4", "5"])]),
        ('1::"a: b::\n', "::", [(1, ["1", '"a: b', ""])]),
        ("a\t\t b\n", "\t", [(1, ["a", "", "b"])]),
    ],
)
def test_cells_and_lines(text, delimiter, expected):
    assert records(text, delimiter) == expected


def test_a_quote_that_swallows_lines_is_found():
    closed_by_another = Scan(Lines(b'1,a\n2,"b\n3,c\n4,"d",5\n', 1), ",")
    assert closed_by_another.runaway_quote(final=False) == 2
    still_open = Scan(Lines(b'1,a\n2,"b\n3,c\n', 1), ",")
    assert (still_open.end, still_open.runaway_quote(False), still_open.runaway_quote(True)) == (4, None, 2)


def test_records_of_empty_cells_can_be_kept():
    assert Scan(Lines(b"1,a\n,\n\n,,\n2,b\n", 1), ",", empty_width=2).lines.tolist() == [1, 2, 5]
    assert Scan(Lines(b'""\n\n1\n', 1), ",", empty_width=1).lines.tolist() == [1, 3]
