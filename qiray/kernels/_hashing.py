"""Stable hashes of keys. They decide which shard holds a row, so they are part of the stored format."""

from typing import TypeAlias

import numpy as np
import pyarrow as pa

from qiray.kernels._jit import frozen, kernel, routine

Keys: TypeAlias = "np.ndarray | pa.LargeStringArray"
"""int64 keys in a numpy array, or text keys in an Arrow array."""


@routine
def mix(code: int) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = np.uint64(code) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def text_buffers(keys: pa.LargeStringArray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and the UTF-8 bytes of text keys, without copying."""
    if len(keys) == 0:
        return frozen([0], np.int64), frozen([], np.uint8)
    _, offsets, text = keys.buffers()
    return (
        frozen(np.frombuffer(offsets, np.int64, len(keys) + 1, keys.offset * 8), np.int64),
        frozen(np.frombuffer(text or b"", np.uint8), np.uint8),
    )


def key_codes(keys: Keys) -> np.ndarray:
    """An int64 for each key: an integer itself, or the 64-bit FNV-1a hash of a text."""
    if isinstance(keys, np.ndarray):
        return frozen(keys, np.int64)
    codes = np.empty(len(keys), np.int64)
    _hash_texts(*text_buffers(keys), codes)
    return frozen(codes, np.int64)


def key_hashes(keys: Keys) -> np.ndarray:
    """64 well-mixed bits for each key."""
    hashes = np.empty(len(keys), np.uint64)
    _mix_all(key_codes(keys), hashes)
    return hashes


def split_by_shard(keys: Keys, shards: int) -> list[np.ndarray]:
    """For each shard, the positions of its keys, in order.

    With h the top 32 bits of its hash, a key belongs to shard ⌊h · shards / 2³²⌋.
    """
    order, ends = np.empty(len(keys), np.int64), np.zeros(shards + 1, np.int64)
    _counting_sort(key_codes(keys), np.empty(len(keys), np.int32), order, ends)
    return np.split(order, ends[: shards - 1])


@routine
def _step(bits: np.uint64, text: np.ndarray, position: int) -> np.uint64:
    return (bits ^ np.uint64(text[np.uint64(position)])) * np.uint64(0x100000001B3)


@routine
def _finish(bits: np.uint64, text: np.ndarray, start: int, end: int) -> np.int64:
    for position in range(start, end):
        bits = _step(bits, text, position)
    return np.int64(bits)


@kernel
def _hash_texts(offsets: np.ndarray, text: np.ndarray, codes: np.ndarray) -> None:
    basis, whole = np.uint64(0xCBF29CE484222325), len(codes) // 4 * 4
    # Each byte waits for the multiplication before it, so four keys go side by side.
    for i in range(0, whole, 4):
        a, b, c, d, end = offsets[i], offsets[i + 1], offsets[i + 2], offsets[i + 3], offsets[i + 4]
        shared = min(b - a, c - b, d - c, end - d)
        p = q = r = s = basis
        for k in range(shared):
            p, q = _step(p, text, a + k), _step(q, text, b + k)
            r, s = _step(r, text, c + k), _step(s, text, d + k)
        codes[i], codes[i + 1] = _finish(p, text, a + shared, b), _finish(q, text, b + shared, c)
        codes[i + 2], codes[i + 3] = _finish(r, text, c + shared, d), _finish(s, text, d + shared, end)
    for i in range(whole, len(codes)):
        codes[i] = _finish(basis, text, offsets[i], offsets[i + 1])


@kernel
def _mix_all(codes: np.ndarray, hashes: np.ndarray) -> None:
    for i in range(len(codes)):
        hashes[i] = mix(codes[i])


@kernel
def _counting_sort(codes: np.ndarray, owners: np.ndarray, order: np.ndarray, ends: np.ndarray) -> None:
    shards = np.uint64(len(ends) - 1)
    for i in range(len(codes)):
        owners[i] = ((mix(codes[i]) >> np.uint64(32)) * shards) >> np.uint64(32)
        ends[owners[i] + 1] += 1
    for shard in range(1, len(ends)):
        ends[shard] += ends[shard - 1]
    for i in range(len(codes)):
        order[ends[owners[i]]] = i
        ends[owners[i]] += 1
