import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiray.kernels import _key_index
from qiray.kernels._growable import Growable
from qiray.kernels._hashing import key_codes, key_hashes
from qiray.kernels._key_index import KeyIndex


def texts(keys):
    return pa.array(keys, pa.large_string())


@pytest.mark.parametrize(("text", "shift"), [(False, 0), (False, 57), (True, 0)])
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.booleans(), st.lists(st.integers(-40, 40), max_size=60)), max_size=12))
def test_the_index_agrees_with_a_dict(text, shift, steps):
    def keys(numbers):
        return (
            texts([str(number) * abs(number) for number in numbers])
            if text
            else np.array(numbers, np.int64) << shift
        )

    index, slots, everything = KeyIndex(text), {}, list(range(-40, 41))
    for insert, numbers in steps:
        if insert:
            for number, slot in zip(numbers, index.insert(keys(numbers)), strict=True):
                assert slots.setdefault(number, slot) == slot
        else:
            index.remove(np.array([slots.pop(number) for number in set(numbers) & set(slots)], int))
        assert len(index) == len(set(slots.values())) == len(slots)
        assert index.find(keys(everything)).tolist() == [slots.get(number, -1) for number in everything]
        assert index.keys(np.array(list(slots.values()), int)).tolist() == keys(list(slots)).tolist()


def test_texts_with_one_hash_stay_apart(monkeypatch):
    monkeypatch.setattr(_key_index, "key_codes", lambda keys: key_codes(np.zeros(len(keys), np.int64)))
    assert KeyIndex(text=True).insert(texts(["a", "b", "ab", "", "a"])).tolist() == [0, 1, 2, 3, 0]


def test_hashes_match_their_published_test_values():
    assert key_hashes(np.array([0])).tolist() == [0xE220A8397B1DCDAF]
    assert key_codes(texts(["a", "foobar"])).view(np.uint64).tolist() == [
        0xAF63DC4C8601EC8C,
        0x85944171F73967E8,
    ]


@pytest.mark.parametrize("hold_a_view", [False, True])
def test_a_growing_array_keeps_its_content(hold_a_view):
    growable, views = Growable(np.int64, 2), []
    for length in 10, 200_000, 500_000, 2_000_000:
        assert not growable.reserve(length)[length - 1].any()
        growable.array[length - 1] = length
        views += [growable.array[:10]] * hold_a_view
    assert growable.array[[9, 199_999, 499_999], 1].tolist() == [10, 200_000, 500_000]
    assert all(view[9, 0] == 10 for view in views)
