"""Opening all of a store's shards in this process."""

from collections.abc import Callable
from contextlib import ExitStack

from qiray.kernels._threads import in_parallel
from qiray.shard._shard import Shard
from qiray.shard.durable._claim import Options, claim
from qiray.shard.durable._read_only import ReadOnlyShard
from qiray.shard.durable._shard import DurableShard
from qiray.shard.durable._threads import each
from qiray.shard.durable._view import View, load_view
from qiray.storage import Location, S3Path

_SHARDS_AT_ONCE = 4  # each has many requests of its own under way
_WORTH_THREADS = 1 << 22


def open_shards(options: Options) -> list[Shard]:
    if options.read_only:
        return load_view(options, _read_only_shards)
    with claim(options, "a local store") as spec, ExitStack() as opened:

        def start(index: int) -> Shard:
            shard = DurableShard(index, spec)
            opened.callback(shard.close)
            return shard

        shards = _started(start, spec.shards, spec.path, spec.verified_bytes or 0)
        opened.pop_all()
    return shards


def _read_only_shards(view: View) -> list[Shard]:
    size = sum(part.state.size for part in view.parts)
    return _started(lambda index: ReadOnlyShard(index, view), view.shards, view.path, size)


def _started(start: Callable[[int], Shard], shards: int, path: Location, size: int) -> list[Shard]:
    if isinstance(path, S3Path):
        return each(start, range(shards), _SHARDS_AT_ONCE)
    return in_parallel(start, range(shards)) if size >= _WORTH_THREADS else list(map(start, range(shards)))
