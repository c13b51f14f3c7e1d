import pickle
from pathlib import Path

import pytest

import qiray
from qiray.storage import S3Path, is_url, locate, same_place

KEYS = {"access_key_id": "THEKEYID", "secret_access_key": "the/secret"}


@pytest.mark.parametrize(
    ("text", "path"),
    [
        ("data/x", "data/x"),
        ("a:b", "a:b"),
        ("./s3://x", "s3:/x"),
        ("file:///tmp/a%20b", "/tmp/a b"),
        ("FILE://localhost/tmp/x", "/tmp/x"),
    ],
)
def test_paths(text, path):
    assert locate(text, KEYS) == Path(path)


@pytest.mark.parametrize("url", ["s3://bucket/a/b", "S3://bucket/a/b/", Path("s3://bucket/a/b")])
def test_buckets(url):
    found = locate(url)
    assert is_url(url)
    assert found == S3Path("bucket", "a/b")
    assert (str(found / "c"), found.name, str(found.parent.parent)) == (
        "s3://bucket/a/b/c",
        "b",
        "s3://bucket",
    )
    assert same_place(found, "s3://bucket/a/b")
    assert not same_place(found, "bucket/a/b")


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("gs://bucket/x", "gs:// is not supported"),
        ("https://user:hunter2@host/x", "https:// is not supported"),
        ("s3://key:hunter2@bucket/x", "looks like s3://bucket/prefix"),
        ("s3://", "looks like s3://bucket/prefix"),
        ("s3://bucket/a//b", "empty part"),
        ("s3://bucket/../b", "empty part"),
        ("file://data/x", "absolute path"),
    ],
)
def test_refused_urls(url, cause):
    with pytest.raises(qiray.InputError, match=cause) as refusal:
        locate(url)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"secert": "hunter2"}, "no option 'secert'"),
        ({"secret": "hunter2"}, "both"),
        (KEYS | {"session_token": "hunter2\n"}, "line break"),
        ({"endpoint": "http://user:hunter2@host"}, "no password"),
        ("hunter2", "must be a dict"),
    ],
)
def test_refused_options(options, cause):
    with pytest.raises(qiray.InputError, match=cause) as refusal:
        locate("s3://bucket/x", options)
    assert "hunter2" not in str(refusal.value)


def test_a_location_takes_the_variables_with_it_and_shows_none(monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "FROMENV")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "env/secret")
    monkeypatch.setenv("AWS_SESSION_TOKEN", "env-token")
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    inherited = pickle.loads(pickle.dumps(locate("s3://bucket/x")))
    given = locate("s3://bucket/x", {"key": "THEKEYID", "AWS_SECRET_ACCESS_KEY": "the/secret"})
    assert inherited.settings.get("session_token") == "env-token"
    assert (given.settings.get("session_token"), given.settings.get("region")) == (None, "eu-west-1")
    assert given.settings.get("access_key_id") == "THEKEYID"
    assert "secret" not in f"{given} {given!r} {given.settings!r} {inherited!r}"
