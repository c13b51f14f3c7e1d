import json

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


RECORDS = [
    {"user": 1, "item": "a]", "rating": 4.5, "more": {"x": [1]}},
    {"user": 2, "item": "b", "rating": 3},
]


@pytest.mark.parametrize("chunk_bytes", [16, 1 << 20])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        json.dumps(RECORDS, indent=0).replace("\n", "\r\n"),
        "[\n" + ",\n".join(map(json.dumps, RECORDS)) + "\n]",
        "\n".join(json.dumps(record, indent=1) for record in RECORDS),
    ],
)
def test_arrays_and_objects_over_several_lines(tmp_path, monkeypatch, chunk_bytes, text):
    monkeypatch.setattr(_text, "CHUNK_BYTES", chunk_bytes)
    assert ingested(saved(tmp_path, text))[0] == {(1, "a]"): 4.5, (2, "b"): 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(RECORDS)[:-1], "ends inside its array"),
        (json.dumps(RECORDS, indent=1)[:-9], "is not JSON"),
        (json.dumps(RECORDS, indent=1).replace("4.5", "x"), "line 5: .* is not JSON"),
        (json.dumps([*RECORDS, {"user": 1, "item": 1}]), "record 3, field 'rating': the value is missing"),
        ("[[1, 2, 3]]", "holds no JSON objects"),
    ],
)
def test_a_bad_array(tmp_path, text, message):
    with pytest.raises(qiray.InputError, match=message):
        ingested(saved(tmp_path, text, "a.json"))


@pytest.mark.parametrize("colon", [":", " :"])
def test_a_field_may_start_anywhere(tmp_path, monkeypatch, colon):
    monkeypatch.setattr(_text, "CHUNK_BYTES", 4096)
    path = saved(tmp_path, '{"a":1,"y":2}\n' * 2000 + f'{{"a":1,"y":2,"b"{colon}7}}\n')
    assert dense(qiray.Store.from_file(path, target="y", missing=0)).sum(axis=0).tolist() == [2001, 7]
