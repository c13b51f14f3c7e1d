"""The note in a store's lock, which says who had it last."""

import json
import os
import socket
import uuid
from datetime import UTC, datetime
from typing import Any

from qiray._errors import StoreLockedError
from qiray._hints import advice
from qiray.storage import Location

LOCK = "qiray.lock"
NOTE_BYTES = 4096


def new_note(holder: str) -> dict[str, Any]:
    return {
        "opening": uuid.uuid4().hex,
        "holder": holder[:256],
        "pid": os.getpid(),
        "host": socket.gethostname(),
        "since": f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC",
    }


def parse_note(raw: bytes) -> dict[str, Any]:
    try:
        note = json.loads(raw[:NOTE_BYTES])
    except (ValueError, RecursionError):
        return {}
    return note if isinstance(note, dict) else {}


def held(root: Location, note: dict[str, Any], state: str = "is held by") -> StoreLockedError:
    return StoreLockedError(
        f"the store at {str(root)!r} {state} {_holder(note)}; close it there first, "
        + advice(
            'read it with read_only=True, or open it once with backend="ray" and a name= that others can '
            "qiray.connect to",
            shell="or run it with `qiray start`, so that several commands can write to it",
        )
    )


def superseded(root: Location, note: dict[str, Any]) -> StoreLockedError:
    return StoreLockedError(
        f"the store at {str(root)!r} was claimed by {_holder(note)} "
        "while none of these shards was running; open it again once that is closed"
    )


def _holder(note: dict[str, Any]) -> str:
    if not note.keys() >= {"holder", "pid", "host", "since"}:
        return "another process"
    text = "{holder} (opened by process {pid} on {host} at {since})".format_map(note)
    return text if text.isprintable() else repr(text)
