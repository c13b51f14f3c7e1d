"""Keeping compiled kernels on disk."""

import functools
import hashlib
import logging
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

_SIBLING = re.compile(rb"^from [\w.]+(?:\.| import )(_[a-z]\w*)", re.MULTILINE)


class HarmlessCache(FunctionCache):
    """numba's cache, except that a full disk or a damaged file costs only a compilation.

    A kernel is compiled at its first call, which may come in the middle of a write.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._sources = _digest(Path(function.__code__.co_filename))

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        # numba watches only the kernel's own file, though routines from others are compiled into it.
        return *super()._index_key(sig, codegen), self._sources

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            loaded = super().load_overload(sig, target_context)
        except Exception:
            return None
        # Two processes that save at once can leave one's index beside the other's code.
        return loaded if loaded is not None and tuple(loaded.signature.args) == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            logging.getLogger("qiray").debug("a kernel could not be kept in %s: %r", self.cache_path, error)
            # The index is written first, and may now name the code of an older version.
            with suppress(OSError, AttributeError):
                os.unlink(self._cache_file._index_path)


@functools.cache
def _digest(source: Path) -> str:
    """Of a module and, in turn, of the private modules in its folder that it imports."""
    text = source.read_bytes()
    siblings = [source.with_name(f"{name.decode()}.py") for name in _SIBLING.findall(text)]
    digests = [_digest(sibling) for sibling in siblings if sibling != source and sibling.exists()]
    return hashlib.sha256(text + "".join(digests).encode()).hexdigest()
