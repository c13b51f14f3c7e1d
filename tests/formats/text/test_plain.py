import io
import random

import numpy as np
import pytest
from stored import ingested

import qiray
from qiray.formats.readers import _delimited
from qiray.formats.text import _decoding
from qiray.formats.text._decoding import Lines
from qiray.formats.text._plain import read_plain
from qiray.formats.text._scanner import Scan
from qiray.kernels._splitting import KEY, TEXT, WHOLE

CELLS = ["7", "-3", "ab", '"ab"', '"a,b"', '" a "', "a b", 'a"b', "é"] * 4
ODD = ["", " a", "a\t", '"', '""', '"a""b"', '"a"b', '"a\nb"', "a\rb", "a,b", "a\tb", "\n"]


@pytest.mark.parametrize("delimiter", [",", "\t", " ", "::"])
def test_whatever_it_takes_is_split_as_the_scanner_does(delimiter):
    draw, taken = random.Random(0).choice, 0
    for _ in range(400):
        lines = (delimiter.join(draw(CELLS + ODD) for _ in range(3)) + draw(["\n", "\r\n"]) for _ in range(2))
        data = "".join(lines).encode()
        if chunk := read_plain(data, delimiter, True, 3, {0: TEXT, 2: TEXT}, str):
            scan, taken = Scan(Lines(data, 1), delimiter), taken + 1
            assert (scan.widths.tolist(), scan.lines.tolist()) == ([3] * chunk.size, [1, 2]), data
            for field in (0, 2):
                assert chunk.column(field).equals(scan.cells(scan.firsts + field)), data
    assert 10 < taken < 390


def parsed(cells, kind):
    data = "".join(f"{cell}\n" for cell in cells).encode()
    return read_plain(data, ",", True, 1, {0: kind}, str).column(0).to_pylist()


def test_numbers_are_read_to_the_bit():
    rng = np.random.default_rng(0)
    cells = [f"{x:.{rng.integers(12)}f}" for x in rng.uniform(-999, 999, 2000)] + ["-0", "5.", ".5", "007"]
    assert [x.hex() for x in parsed(cells, WHOLE)] == [float(cell).hex() for cell in cells]
    assert parsed(["0", "-12", "9" * 18], KEY) == [0, -12, 10**18 - 1]


@pytest.mark.parametrize(
    ("kind", "odd"),
    [(KEY, odd) for odd in ("007", "-0", "+7", "1.0", "-", "9" * 19)]
    + [(WHOLE, odd) for odd in (".", "-.", "1.2.3", "1e3", "0.9007199254740993", "1-")],
)
def test_any_other_cell_leaves_its_field_as_text(kind, odd):
    assert parsed(["1", odd, "2"], kind) == ["1", odd, "2"]


@pytest.fixture
def all_plain(monkeypatch):
    monkeypatch.setattr(_delimited, "_MIN_PLAIN_BYTES", 0)
    monkeypatch.setattr(_decoding, "CHUNK_BYTES", 16)


@pytest.mark.usefixtures("all_plain")
def test_the_rules_of_a_whole_file_hold_across_chunks():
    head = b"user;item;count\n" + b"1;1;2\n" * 9
    assert ingested(io.BytesIO(head + b"1;2;1.250\n"), decimal=",")[0] == {(1, 1): 2, (1, 2): 1250}
    assert ingested(io.BytesIO(head + b"1;07;3\n"))[0] == {(1, "1"): 2, (1, "07"): 3}
    assert ingested(io.BytesIO(head * 2), value=False)[0] == {(1, 1): 1}
    with pytest.raises(qiray.InputError, match=r"line 20.*decimal mark"):
        ingested(io.BytesIO(head + b"1;2;1.5\n" * 9 + b"1;2;7,5\n"))
    matrix = b"%%MatrixMarket matrix coordinate real general\n2 2 9\n" + b"1 2 0.5\n" * 8
    assert ingested(io.BytesIO(matrix + b"2 02 3\n"))[0] == {(0, 1): 4, (1, 1): 3}
    with pytest.raises(qiray.InputError, match=r"line 11, field 'row': .?3.? is not a whole number"):
        ingested(io.BytesIO(matrix + b"3 1 3\n"))
