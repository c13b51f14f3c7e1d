"""Advice for a key that was typed one way and stored another."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from qiray.data._keys import as_keys
from qiray.store._store import client_of

if TYPE_CHECKING:
    from qiray import Store


def refuse_other_spellings(store: "Store", rows: Sequence[int | str]) -> None:
    """Refuse a whole number that is no row of the store, where the store has it as 2.0 or 002."""
    for key in rows[:100]:
        if isinstance(key, str) and re.fullmatch(r"-?[0-9]{1,18}", key):
            floats = [f"{key}.{'0' * count}" for count in range(1, 10)]
            spellings = [key, *floats, *(key.zfill(width) for width in range(len(key) + 1, 20))]
            found = client_of(store).gather(as_keys(spellings, "rows"))[0]
            if found.any() and not found[0]:
                written = spellings[int(found.argmax())]
                advice = f", or read the file with --row-type int, which reads it as {key}" * (
                    written in floats
                )
                raise click.ClickException(
                    f"There is no row {key!r}: that key is written {written}. Give it so{advice}."
                )
