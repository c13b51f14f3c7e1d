"""Files that qiray never wrote, also with valid checksums, are refused quickly and in little memory."""

import json
import random
import tracemalloc
import zlib

import numpy as np
import pytest
from folders import contents, only

import qiray
from qiray.shard.durable._documents import to_document
from qiray.shard.durable._log import HEADER_BYTES, framed

pytestmark = pytest.mark.usefixtures("quick_disk")

ODD = [
    None,
    True,
    -1,
    0,
    1,
    10**9,
    10**30,
    0.5,
    "",
    "../x",
    "/",
    "int",
    "\ud800",
    [],
    [10**12],
    [[]],
    {},
    {"name": 1},
]


@pytest.fixture
def path(tmp_path):
    with qiray.Store(tmp_path) as store:
        store.set(["a", "b", "b"], [1, 2, 3], 1.5, batch_id="first")
        store.set_targets("a", 2)
        store.checkpoint()
        store.add(["a", "c"], [1, 5], 2)
    return tmp_path


def rewrite(file, change):
    content = json.loads(file.read_bytes())
    del content["crc32"]
    change(content)
    file.write_bytes(to_document(content))


def opens(path):
    """Anything but a whole store or a `StorageError` fails the test."""
    try:
        with qiray.Store(path, read_only=True) as store:
            store.to_matrix()
    except qiray.StorageError:
        return False
    return True


def mutate(content, rng):
    """Replace or drop one value, at any depth."""
    key = rng.choice(list(content) if isinstance(content, dict) else range(len(content)))
    if isinstance(content[key], dict | list) and content[key] and rng.random() < 0.8:
        mutate(content[key], rng)
    elif rng.random() < 0.15:
        del content[key]
    else:
        content[key] = rng.choice(ODD)


def garbled(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 4])):
        content[rng.randrange(len(content))] = rng.choice([0, 1, 0x7F, 0xFF, rng.randrange(256)])
    return bytes(content)


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.parametrize("harm", ["shards", "nested", "nested field", "huge", "huge record"])
def test_absurd_sizes(path, harm, read_only):
    manifest = path / "manifest.json"
    if harm == "shards":
        rewrite(manifest, lambda content: content.update(shards=10**9))
    elif harm == "nested":
        manifest.write_text("[" * 1_000_000)
    elif harm == "nested field":
        manifest.write_text('{"format": "qiray-store", "x": ' + "[" * 900 + "]" * 900 + "}")
    elif harm == "huge":
        with open(manifest, "ab") as file:
            file.truncate(1 << 36)
    else:
        log = only(path, "*/log-*")
        salt = json.loads(only(path, "*/state-*").read_bytes())["logs"][0]["salt"]
        fields = log.read_bytes()[:8] + (1 << 60).to_bytes(8, "little") + log.read_bytes()[16:28]
        log.write_bytes(fields + zlib.crc32(fields, salt).to_bytes(4, "little") + log.read_bytes()[32:])
    tracemalloc.start()
    try:
        with pytest.raises(qiray.StorageError, match="log-" if harm == "huge record" else r"manifest\.json"):
            qiray.Store(path, read_only=read_only)
        assert tracemalloc.get_traced_memory()[1] < 1 << 24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pattern", ["manifest.json", "*/state-*"])
def test_fuzzed_documents(path, pattern):
    file, rng, outcomes = only(path, pattern), random.Random(0), []
    whole = file.read_bytes()
    for trial in range(200):
        if trial % 4:
            rewrite(file, lambda content: mutate(content, rng))
        else:
            file.write_bytes(garbled(whole, rng))
        outcomes.append(opens(path))
        file.write_bytes(whole)
    assert 0 < sum(outcomes) < 120


def test_a_fuzzed_log(path):
    log, rng = only(path, "*/log-*"), random.Random(0)
    whole, state = log.read_bytes(), json.loads(only(path, "*/state-*").read_bytes())
    with qiray.Store(path, read_only=True) as store:
        expected = contents(store)
    for _ in range(100):
        log.write_bytes(content := garbled(whole, rng))
        assert opens(path) == (content == whole)
    outcomes = []
    for _ in range(200):  # with checksums that fit
        payload = garbled(whole[HEADER_BYTES:], rng)
        log.write_bytes(b"".join(framed([payload], 0, state["logs"][0]["salt"], state["records"] + 1)))
        outcomes.append(opens(path))
    assert 0 < np.mean(outcomes) < 1
    log.write_bytes(whole)
    with qiray.Store(path) as store:
        assert contents(store) == expected


@pytest.mark.parametrize("part", ["rows", "columns", "ledger"])
def test_a_fuzzed_checkpoint_with_checksums_that_fit(path, part):
    file, rng, outcomes = only(path, f"*/*.{part}.arrow"), random.Random(0), []
    whole = file.read_bytes()

    def fit(state):
        entry = state["checkpoint"][part]
        (entry[0] if part == "rows" else entry)["crc32"] = zlib.crc32(file.read_bytes())

    for _ in range(100):
        file.write_bytes(garbled(whole, rng))
        rewrite(only(path, "*/state-*"), fit)
        outcomes.append(opens(path))
    assert 0 < np.mean(outcomes) < 1
