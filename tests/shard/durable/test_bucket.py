"""What is particular to a store in a bucket, against a real server."""

import contextlib
import dataclasses
import itertools
import pickle
import signal
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import s3
from clusters import eventually, output_of, python
from folders import contents
from oracle import Oracle, apply, random_write
from turmoil import kill_shard

import qiray
from qiray.backends._protocol import StoreOptions
from qiray.data._batches import Entries
from qiray.data._schema import Schema
from qiray.shard._tickets import Ticket
from qiray.shard.durable import DurableShard, _shard, claim, is_store
from qiray.shard.durable.bucket import _lock, _log
from qiray.shard.durable.bucket._prefix import Prefix
from qiray.storage import locate

pytestmark = pytest.mark.slow

ROWS, ZERO = np.arange(30), np.zeros(1, np.int64)


@pytest.fixture
def proxy():
    with s3.Proxy(s3.server()) as proxy:
        yield proxy


def through(proxy, bucket, retries=8, **options):
    return bucket.open(storage_options=proxy.options | {"max_retries": retries}, **options)


def is_log_put(request):
    return request.method == "PUT" and ".wal." in request.path


def add(shard, value, sequence):
    batch = Entries("add", ZERO, ZERO, np.array([float(value)]))
    return shard.write(batch, Schema(None, "int", "int"), Ticket(None, "writer", sequence))


def test_503s_and_lost_replies_at_random(bucket, proxy):
    rng, oracle = np.random.default_rng(0), Oracle(None)
    proxy.fail_at_random(seed=0, busy=0.1, lost=0.2)
    for shards in 2, 3:
        with through(proxy, bucket, shards=shards) as store:
            for step in range(12):
                apply(random_write(rng, ROWS.tolist(), list("abcdef")), store, oracle)
                if step == 7:
                    store.checkpoint()
            oracle.assert_matches(store)
    with bucket.open(read_only=True) as store:
        oracle.assert_matches(store)


@pytest.mark.parametrize("fault", ["503", "lose"])
@pytest.mark.parametrize("target", [".wal.", "head.json", "manifest.json"])
def test_a_write_that_meets_an_outage_is_applied_once_when_sent_again(bucket, proxy, fault, target):
    with through(proxy, bucket, retries=0) as store:
        proxy.fault = lambda request: fault if target in request.path else None
        with pytest.raises(qiray.StorageError, match=bucket.path):
            store.add(ROWS, 0, 1, batch_id="first")
        proxy.fault = lambda request: None
        store.add(ROWS, 0, 1, batch_id="first")
        store.add(ROWS, 0, 10)
        assert set(store.get(ROWS, 0)) == {11}
    with bucket.open() as store:
        assert set(store.get(ROWS, 0)) == {11}


def test_concurrent_writes_share_a_put_and_nobody_sees_them_before_it(bucket, proxy):
    opened = threading.Event()
    with through(proxy, bucket) as store, ThreadPoolExecutor(17) as pool:
        store.add(0, 0, 0)
        (shard,) = store._client.backend._shards
        proxy.requests.clear()
        proxy.fault = lambda request: is_log_put(request) and opened.wait(60) and None
        writes = [pool.submit(store.add, 0, 0, 1) for _ in range(16)]
        eventually(lambda: shard._version == 17)
        read = pool.submit(store.get, 0, 0)
        eventually(lambda: len(shard._waits) == 17)
        assert shard.stalled_for() > 0
        assert not any(call.done() for call in [*writes, read])
        opened.set()
        assert ([write.result() for write in writes], read.result()) == ([None] * 16, 16)
        assert 1 <= sum(map(is_log_put, proxy.requests)) <= 2
        assert all(is_log_put(request) or "qiray.lock" in request.path for request in proxy.requests)


def test_the_puts_of_several_shards_overlap(bucket, proxy):
    together = threading.Barrier(3)
    with through(proxy, bucket, shards=3) as store:
        proxy.fault = lambda request: is_log_put(request) and together.wait(60) is None
        store.add(ROWS, 0, 1)
        assert not together.broken


def test_parts_of_checkpoints_and_of_records(bucket, proxy, monkeypatch):
    monkeypatch.setattr(Prefix, "part_bytes", 1 << 10)
    monkeypatch.setattr(_log, "SEGMENT_BYTES", 1 << 16)
    rows, together = np.arange(140_000), {method: threading.Barrier(2) for method in ("PUT", "GET")}

    def meet(request):
        if ".0000.rows" in request.path or ".0001.rows" in request.path:
            together[request.method].wait(60)

    proxy.fault = meet
    for column in range(2):
        with through(proxy, bucket) as store:
            store.set(rows, column, rows)
            if column == 0:
                store.checkpoint()
    assert not any(barrier.broken for barrier in together.values())
    assert min(len(bucket.names(".rows.arrow")), len(bucket.names(".wal."))) >= 3
    with bucket.open() as store:
        np.testing.assert_array_equal(store.to_matrix().values.toarray().T, [rows, rows])


def test_a_record_whose_last_segment_never_came_is_dropped(bucket, proxy, monkeypatch):
    monkeypatch.setattr(_log, "SEGMENT_BYTES", 4096)
    puts = itertools.count()
    with through(proxy, bucket, retries=0) as store:
        store.add(0, 0, 1)
        proxy.fault = lambda request: "503" if is_log_put(request) and next(puts) else None
        with pytest.raises(qiray.StorageError):
            store.add(np.zeros(1000, int), 0, 1)
    for total in 1, 2:
        with bucket.open() as store:
            assert store.get(0, 0) == total
            store.add(0, 0, 1)


def test_old_objects_wait_for_readers_and_then_go(bucket, monkeypatch, checkpoints_done):
    monkeypatch.setattr(_shard, "MIN_LOG_WORK", 100_000)

    def write():
        for _ in range(6):
            store.add(ROWS, 0, 1)
            checkpoints_done()
        return len(bucket.names(".ledger.arrow"))

    with bucket.open() as store:
        assert write() == 3
        with monkeypatch.context() as patch:
            patch.setattr(Prefix, "grace_seconds", 1e-9)
            assert write() == 2
        assert write() == 5
    assert (len(bucket.names(".ledger.arrow")), bucket.names(".wal.")) == (1, [])


def test_harm_to_any_object(bucket):
    with bucket.open(columns=["a", "b"]) as store:
        store.add(ROWS, "a", 1)
        store.checkpoint()
        for _ in range(3):
            store.add(ROWS, "b", 1)
    files = {name: content for name, content in bucket.files().items() if not name.startswith("qiray.")}
    assert len(files) == 2 + 1 + 3 + 3
    for name, content in files.items():
        offset = content.index(b'"generation": ') + 14 if name.endswith(".json") else len(content) // 3
        bucket.write(name, content[:offset] + bytes([content[offset] ^ 2]) + content[offset + 1 :])
        for _ in range(1 if name == max(files) else 2):  # a closed log may lose its last record
            with pytest.raises(qiray.StorageError, match=name.partition(".wal")[0]):
                bucket.open()
            bucket.delete(name)
        bucket.write(name, content)
    with bucket.open() as store:
        assert contents(store)[1] == [[1, 3]] * len(ROWS)


@pytest.mark.parametrize("ignored", ["If-None-Match", "If-Match"])
def test_a_server_that_ignores_a_condition_is_refused(bucket, proxy, ignored):
    proxy.fault = lambda request: "unconditional" if ignored in request.conditions else None
    with pytest.raises(qiray.StorageError, match="does not honour conditional puts"):
        through(proxy, bucket)
    assert bucket.names() == []


def test_what_is_not_a_store(bucket, tmp_path):
    bucket.write("data/part-0.parquet", b"PAR1")
    assert not is_store(bucket.location)
    with pytest.raises(qiray.StorageError, match="not a qiray store"):
        bucket.open()
    with pytest.raises(qiray.StorageError, match="is an object"):
        qiray.Store(f"{bucket.path}/data/part-0.parquet")
    assert bucket.names() == ["data/part-0.parquet"]
    qiray.Store(tmp_path).close()
    bucket.write("manifest.json", (tmp_path / "manifest.json").read_bytes())
    assert is_store(bucket.location)
    with pytest.raises(qiray.StorageError, match="qiray backup"):
        bucket.open()


@pytest.mark.parametrize("url", ["{}/a b/é%20#?*[x]~+", "s3://a-new-bucket"])
def test_odd_prefixes_and_a_whole_bucket(bucket, url):
    bucket.path = url.format(bucket.path)
    for shards in 1, 2:
        with bucket.open(shards=shards) as store:
            store.add(ROWS, 0, 1)
            store.checkpoint()
            assert set(store.get(ROWS, 0)) == {shards}
    assert len(bucket.names("shard-")) == 2 * 4
    bucket.write("manifest.json", bytes(1 << 23))
    with pytest.raises(qiray.StorageError, match="is damaged"):
        bucket.open()


def test_reading_sends_no_put(bucket, proxy):
    with bucket.open(shards=2) as store:
        store.add(ROWS, 0, 1)
        with through(proxy, bucket, read_only=True) as reader:
            assert contents(reader) == contents(store)
    assert {request.method for request in proxy.requests} <= {"GET", "HEAD"}


@pytest.mark.parametrize("successor", ["shard", "opening"])
def test_a_shard_frozen_at_any_request_and_replaced_meanwhile(bucket, proxy, monkeypatch, successor):
    """The request is held in the proxy while the successor does all its work, and cleans up."""
    monkeypatch.setattr(_lock, "BEAT_SECONDS", 3600)
    monkeypatch.setattr(_lock, "WATCH_SECONDS", 0)

    def script():
        shard = DurableShard(0, spec)
        try:
            for sequence in range(3):
                add(shard, 10**sequence, sequence)
                acknowledged.append(sequence)
                if sequence == 1:
                    shard.checkpoint()
        finally:
            shard.close()

    def replace(done):
        """Finds the write in flight there or not, and sends the rest."""
        if successor == "shard":
            shard = DurableShard(0, dataclasses.replace(spec, path=place.location))
        else:
            with claim(StoreOptions(Schema(), place.location), "a successor") as later:
                shard = DurableShard(0, later)
        found = [0, 1, 11, 111].index(shard.get(ZERO, ZERO)[0])
        assert found in (done, done + 1)
        shard.settle(Schema(target_shape=(2,)))
        for sequence in range(found, 4):
            add(shard, 10**sequence, sequence)
        shard.checkpoint()
        return shard, found

    def freezing(request):
        if request.method != "HEAD" and next(requests) == step:
            replaced.append(pool.submit(replace, len(acknowledged)))
            replaced[0].exception()

    for step in itertools.count():
        place, acknowledged, replaced, requests = bucket.beside(str(step)), [], [], itertools.count()
        with claim(StoreOptions(Schema(), place.location), "a test") as spec, ThreadPoolExecutor() as pool:
            spec, proxy.fault = dataclasses.replace(spec, path=locate(place.path, proxy.options)), freezing
            with contextlib.suppress(qiray.UnavailableError, qiray.StorageError):
                script()
        if not replaced:
            break
        shard, found = replaced[0].result()
        # One that starts after its successor, in the same opening, is a successor in turn.
        assert len(acknowledged) <= found or (successor == "shard" and found == 0)
        shard.close()
        with place.open(read_only=True) as store:
            assert (store.get(0, 0), store.info().outputs) == (1111, 2)
    assert step > 20


def test_an_opener_frozen_at_any_change_of_its_resharding_spoils_nothing(bucket, proxy, monkeypatch):
    monkeypatch.setattr(_lock, "BEAT_SECONDS", 3600)
    monkeypatch.setattr(_lock, "WATCH_SECONDS", 0)
    with bucket.open(columns=1) as store:
        store.add(ROWS, 0, 1)

    def overtake():
        try:
            store = bucket.open(shards=3)
        except qiray.StoreLockedError:  # the opener's shards work in parallel, so one put may still land
            store = bucket.open(shards=3)
        store.add(ROWS, 0, 1)
        return store

    def freezing(request):
        if request.method in ("PUT", "POST") and "probe" not in request.path and next(requests) == step:
            rivals.append(pool.submit(overtake))
        if rivals:  # all of its threads freeze
            rivals[0].exception()

    proxy.fault = freezing
    for step in itertools.count():
        rivals, requests = [], itertools.count()
        bucket.open(shards=1).close()
        with ThreadPoolExecutor() as pool, contextlib.suppress(qiray.StorageError, qiray.UnavailableError):
            through(proxy, bucket, shards=2).close()
        if not rivals:
            break
        with rivals[0].result() as store:
            store.add(ROWS, 0, 1)
        with bucket.open(read_only=True) as store:
            assert set(store.get(ROWS, 0)) == {3 + 2 * step}
    assert step > 12


HOLDER = """
    import sys, qiray
    from qiray.shard.durable.bucket import _lock
    _lock.BEAT_SECONDS = 0.3
    store = qiray.Store(sys.argv[1], shards=2)
    for line in sys.stdin:
        _lock.BEAT_SECONDS = float(line)
        try:
            store.add(range(30), 0, 1)
            print("acknowledged", flush=True)
        except qiray.UnavailableError as error:
            print(error, flush=True)
"""


def test_a_live_holder_is_named_and_a_frozen_one_acknowledges_nothing_after_its_thaw(bucket, monkeypatch):
    def write(beat):
        print(beat, file=holder.stdin, flush=True)
        return holder.stdout.readline()

    with python(HOLDER, bucket.path) as holder:
        assert write(0.3) == "acknowledged\n"
        with pytest.raises(qiray.StoreLockedError, match=f"process {holder.pid} on"):
            bucket.open()
        assert write(3600) == "acknowledged\n"  # so that only the fence can stop it
        holder.send_signal(signal.SIGSTOP)
        try:
            monkeypatch.setattr(_lock, "WATCH_SECONDS", 0.5)
            with bucket.open(shards=3) as store:
                store.add(ROWS, 0, 100)
                store.checkpoint()
        finally:
            holder.send_signal(signal.SIGCONT)
        assert all("replaced" in write(3600) for _ in range(2))
    with bucket.open() as store:
        assert set(store.get(ROWS, 0)) == {102}


FORGETFUL = """
    import os, sys, qiray
    store = qiray.Store(sys.argv[1])
    from qiray.shard.durable import _shard
    _shard.MIN_LOG_WORK = 1 << 18  # so that closing takes a checkpoint
    store.add(0, 0, 1)
    if os.fork() == 0:
        try:
            qiray.Store(sys.argv[1], read_only=True)
        except qiray.StorageError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()
"""


def test_a_store_is_released_at_exit_and_a_forked_child_is_refused(bucket):
    assert "forked" in output_of(python(FORGETFUL, bucket.path))
    assert b'"released": true' in bucket.read("qiray.lock")
    assert bucket.names(".rows.arrow")


def assert_no_credentials(*texts):
    for text in texts:
        content = text if isinstance(text, bytes) else text.encode()
        assert s3.server().key.encode() not in content
        assert s3.server().secret.encode() not in content


def test_credentials_show_nowhere(bucket, proxy):
    with through(proxy, bucket, retries=0) as store:
        store.add(ROWS, 0, 1)
        info = store.info()
        assert str(info.path) == bucket.path
        assert_no_credentials(
            repr(store), str(info), repr(info), pickle.dumps(info), *bucket.files().values()
        )
    with pytest.raises(qiray.StorageError, match="refuses access") as refusal:
        bucket.open(storage_options=proxy.options | {"secret_access_key": "wrong"})
    assert_no_credentials(*traceback.format_exception(refusal.value))


@pytest.mark.usefixtures("ray_cluster")
def test_on_ray_a_restarted_shard_has_the_credentials_and_the_opener_reads_no_data(
    proxy, bucket, monkeypatch
):
    with bucket.open(shards=2) as store:
        store.add(ROWS, 0, 1)
        store.checkpoint()
    with monkeypatch.context() as patch:
        for method in "read_files", "open_log":
            patch.delattr(Prefix, method)
        store = through(proxy, bucket, backend="ray")
    with store:
        store.add(ROWS, 0, 1)
        kill_shard(store, 0)
        store.add(ROWS, 0, 1)
        assert_no_credentials(repr(store), pickle.dumps(store.info()))
    assert b'"released": true' in bucket.read("qiray.lock")
    with bucket.open() as store:
        assert set(store.get(ROWS, 0)) == {3}
