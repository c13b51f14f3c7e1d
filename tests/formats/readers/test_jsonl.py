import pytest
from stored import dense, ingested, saved, targets

import qiray
from qiray.formats.text import _decoding as _text

FIRST = '{"user": 1, "item": "a", "rating": 4.5, "tags": [{"x": 1}]}\n'


@pytest.mark.parametrize("chunk_bytes", [16, 1 << 20])
@pytest.mark.parametrize(
    ("written", "key"),
    [
        ("2", 2),
        ('"2"', 2),
        ('"02"', "02"),
        ("2.0", "2.0"),
        ("-0", "-0"),
        ("1" * 30, "1" * 30),
        ('"NA"', "NA"),
    ],
)
def test_ids_stay_as_written(tmp_path, monkeypatch, chunk_bytes, written, key):
    monkeypatch.setattr(_text, "CHUNK_BYTES", chunk_bytes)
    path = saved(tmp_path, FIRST * 5 + f'{{"rating": "3", "item": "2024-01-01", "user": {written}}}\r\n\n')
    assert ingested(path)[0] == {(type(key)(1), "a"): 4.5, (key, "2024-01-01"): 3}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"user": 2, "item": "b"}', "line 2, field 'rating': the value is missing"),
        ('{"user": 2, "item": "b", "rating": NaN}', "line 2, field 'rating': .*not a finite"),
        ('{"user": null, "item": "b", "rating": 1}', "line 2, field 'user': the id is missing"),
        ('{"user": [2], "item": "b", "rating": 1}', "line 2, field 'user': .* cannot be an id"),
        ('{"user": 2, "item": "\\ud800", "rating": 1}', "line 2, field 'item': .* cannot be an id"),
        ('{"user": 2, "item": "b", "rat', "line 2: .* is not JSON"),
        ("[1, 2, 3]", "line 2: .* is not a JSON object"),
    ],
)
def test_a_bad_line_is_refused_or_skipped(tmp_path, line, message):
    path = saved(tmp_path, f"{FIRST}{line}\n", "data.jsonl")
    with pytest.raises(qiray.InputError, match=message):
        ingested(path)
    found, result = ingested(path, on_error="skip")
    assert (found, result.skipped) == ({(1, "a"): 4.5}, 1)


def test_features(tmp_path):
    store = qiray.Store.from_file(
        saved(tmp_path, '{"a":0.1,"b":true,"y":2}\n{"y":3,"b":false,"a":1}\n'), target="y"
    )
    assert (dense(store).tolist(), targets(store)) == ([[0.1, 1], [1, 0]], {0: [2], 1: [3]})


def test_one_array_is_told_from_json_lines(tmp_path):
    with pytest.raises(qiray.InputError, match="no enclosing array"):
        ingested(saved(tmp_path, f"[\n{FIRST},\n{FIRST}]"))
