import os
import traceback

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import s3

from qiray.storage import file_size, is_file, list_files, locate, open_file, replacing
from qiray.storage import s3 as _s3


@pytest.fixture(params=["folder", pytest.param("bucket", marks=pytest.mark.slow)])
def place(request, tmp_path):
    return tmp_path if request.param == "folder" else locate(s3.server().url(), s3.server().options)


@pytest.fixture
def proxy():
    with s3.Proxy(s3.server()) as proxy:
        yield proxy


def write(location, content):
    with replacing(location) as file:
        file.write(content)


def test_a_file_is_written_whole_or_not_at_all(place):
    write(place / "a", b"old")

    def interrupted(name):
        with replacing(place / name) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    for name in "a", "b":
        with pytest.raises(KeyboardInterrupt):
            interrupted(name)
    write(place / "empty", b"")
    assert [(file.name, file.size) for file in list_files(place)] == [("a", 3), ("empty", 0)]
    assert (is_file(place / "a"), is_file(place / "b"), is_file(place)) == (True, False, False)
    assert list_files(place / "a") == list_files(place / "none") == []
    with open_file(place / "a") as file, open_file(place / "empty") as empty:
        assert (file.read(), empty.read()) == (b"old", b"")
    with pytest.raises(FileNotFoundError):
        open_file(place / "b")


def test_seeking_and_parquet(place):
    content = np.random.default_rng(0).bytes(17 << 20)  # more than one part of an upload
    write(place / "a", content)
    assert file_size(place / "a") == len(content)
    with open_file(place / "a") as file:
        for start, size in (5, 10), (1 << 20, 1 << 21), (0, 70_000), (len(content) - 3, 10), (1 << 30, 1):
            file.seek(start)
            assert file.read(size) == content[start : start + size]
        assert file.seek(-2, os.SEEK_END) == file.tell() == len(content) - 2
    table = pa.table({"x": np.arange(1000)})
    with replacing(place / "t.parquet") as file:
        pq.write_table(table, file)
    with open_file(place / "t.parquet") as file:
        assert pq.ParquetFile(file).read().equals(table)


@pytest.mark.slow
def test_a_scan_takes_few_requests_and_never_mixes_versions(proxy):
    path = locate(s3.server().url(), proxy.options)
    write(path, bytes(1 << 23))
    proxy.requests.clear()
    with open_file(path) as file:
        assert sum(map(len, iter(lambda: file.read(4096), b""))) == 1 << 23
        assert len(proxy.requests) <= 6
        write(path, b"\1" * (1 << 23))
        file.seek(0)
        with pytest.raises(OSError, match="changed"):
            file.read(1)


@pytest.mark.slow
def test_listings_are_paged():
    prefix = locate(s3.server().url(), s3.server().options)
    names = [f"part={number % 2}/{number:04}" for number in range(1010)]
    for name in names:
        _s3.put(prefix / name, b"")
    assert [file.name for file in list_files(prefix)] == sorted(names)
    assert list(_s3.children(prefix)) == ["part=0", "part=1"]
    _s3.delete([prefix / name for name in names])
    assert list_files(prefix) == []


@pytest.mark.slow
def test_a_conditional_put_whose_reply_is_lost_is_not_taken_for_a_rivals(proxy):
    path = locate(s3.server().url(), proxy.options)
    faults = iter(["503", "lose", None, None, "lose"])
    proxy.fault = lambda request: next(faults, None)
    first = _s3.put_if(path, b"first", None)
    second = _s3.put_if(path, b"second", first)
    assert second == _s3.head(path).etag
    for stale in None, first:
        with pytest.raises(_s3.ConflictError):
            _s3.put_if(path, b"rival", stale)
    assert _s3.get(path).content == b"second"


@pytest.mark.slow
def test_errors_name_the_cause_and_no_credential(proxy, monkeypatch):
    options, url = proxy.options | {"max_retries": 1}, s3.server().url()
    monkeypatch.setenv("AWS_SESSION_TOKEN", "belongs-to-other-keys")
    write(locate(url, options), b"signed without that token")
    wrong = options | {"secret_access_key": "not-the-secret"}
    with pytest.raises(PermissionError, match="refuses access") as refused:
        write(locate(url, wrong), b"x")
    proxy.fault = lambda request: "503"
    with pytest.raises(OSError, match="keeps failing") as failing:
        write(locate(url, options), b"x")
    proxy.fault = lambda request: "lose"
    with pytest.raises(OSError, match=r"no answer from http://127\.0\.0\.1") as silent:
        write(locate(url, options), b"x")
    for caught in refused, failing, silent:
        assert caught.value.__context__ is None
        text = "".join(traceback.format_exception(caught.value))
        assert not any(secret in text for secret in (s3.server().key, s3.server().secret, "not-the-secret"))
