"""The backend that runs shards in the caller's process."""

from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from qiray._errors import InputError, UnavailableError
from qiray.engine._backend import Options
from qiray.engine._coordinator import Coordinator
from qiray.engine._shard import Shard


class _Done(NamedTuple):
    value: Any

    def result(self) -> Any:
        return self.value


class LocalBackend:
    remote = False
    name = None

    def __init__(self, shards: list[Shard], path: Path | None = None) -> None:
        self.shards = len(shards)
        self.path = path
        self._shards = shards
        self._coordinator = Coordinator(len(shards))

    def submit(self, shard: int, method: str, *arguments: Any) -> _Done:
        return _Done(getattr(self._open_shards()[shard], method)(*arguments))

    def coordinate(self, method: str, *arguments: Any) -> Any:
        self._open_shards()
        return getattr(self._coordinator, method)(*arguments)

    def close(self) -> None:
        shards, self._shards = self._shards, []
        for shard in shards:
            shard.close()

    def shutdown(self) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise InputError('a local store cannot leave its process; make it with backend="ray" to pass it on')

    def _open_shards(self) -> list[Shard]:
        shards = self._shards
        if not shards:
            raise UnavailableError("the store is closed; open it again")
        return shards


def open_local(options: Options) -> LocalBackend:
    if options.path is not None:
        raise InputError("durable stores are not supported")
    return LocalBackend([Shard(index, options.schema) for index in range(options.shards or 1)])
