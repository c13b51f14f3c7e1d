"""How arguments and results travel.

Ray's own serializer hands back read-only arrays, which pin the object store for as long as they are kept.
"""

import pickle
from typing import Any

import numpy as np
from ray import cloudpickle

Packet = bytes | tuple[bytes, list[np.ndarray]]

_LARGE_BUFFER = 1 << 16


def pack(value: Any, *, with_code: bool = False) -> Packet:
    """Large arrays stay outside the pickle, so that Ray copies them once, into shared memory."""
    large: list[np.ndarray] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        raw = buffer.raw()
        if raw.nbytes >= _LARGE_BUFFER:
            large.append(np.frombuffer(raw, np.uint8))
        return raw.nbytes < _LARGE_BUFFER

    head = (cloudpickle if with_code else pickle).dumps(value, protocol=5, buffer_callback=stays_inside)
    return (head, large) if large else head


def unpack(packet: Packet, *, keep: bool) -> Any:
    """With `keep` the arrays are the caller's own. Without, large ones are read-only views."""
    if isinstance(packet, bytes):
        return pickle.loads(packet)
    head, large = packet
    return pickle.loads(head, buffers=[buffer.copy() for buffer in large] if keep else large)


def is_small(packet: Packet) -> bool:
    """Whether it is cheaper inside a message than in the object store."""
    return isinstance(packet, bytes) and len(packet) < _LARGE_BUFFER
