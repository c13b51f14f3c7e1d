"""Requests to a bucket, through obstore. They raise `OSError`, and never show a credential."""

import errno
import functools
import os
import re
import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeVar

from qiray._errors import InputError
from qiray.storage._location import S3Path
from qiray.storage._settings import CLIENT_OPTIONS, Settings

if TYPE_CHECKING:
    from obstore.store import S3Store

Result = TypeVar("Result")

_RETRIES = 8
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0
_UPLOAD_PART = 1 << 24
_MOST_UPLOAD_PARTS = 10_000


class ConflictError(OSError):
    """The object is not in the state that a conditional request asked for."""


class UnreachableError(OSError):
    """There was no answer, or a server's error. A put may or may not have happened, and may still happen."""


class Listed(NamedTuple):
    path: S3Path
    size: int
    etag: str


class Fetched(NamedTuple):
    content: memoryview
    etag: str


def head(path: S3Path) -> Listed:
    found = _request(path, lambda client: client.head(path.key))
    return Listed(path, found["size"], found["e_tag"] or "")


def get(path: S3Path, span: tuple[int, int] | None = None, etag: str | None = None) -> Fetched:
    """The object, or the bytes from `span[0]` up to `span[1]`. With `etag`, only of that version."""
    options: Any = {name: value for name, value in {"range": span, "if_match": etag}.items() if value}

    def fetch(client: "S3Store") -> Fetched:
        reply = client.get(path.key, options=options)
        version = reply.meta["e_tag"] or ""
        return Fetched(memoryview(reply.bytes()), version)

    return _request(path, fetch)


def get_small(path: S3Path, most: int) -> tuple[bytes, str]:
    """The object and its ETag. Of one that has more than `most` bytes, only a few more are read."""

    def fetch(client: "S3Store") -> tuple[bytes, str]:
        reply = client.get(path.key)
        size, version = reply.meta["size"], reply.meta["e_tag"] or ""
        return bytes(reply.bytes() if size <= most else next(iter(reply.stream(most + 1)))), version

    return _request(path, fetch)


def put(path: S3Path, content: bytes) -> str:
    """Returns the new ETag."""
    return _put(path, content, "overwrite")


def put_if(path: S3Path, content: bytes, etag: str | None) -> str:
    """Replace the version `etag`, or with None create the object. Returns the new ETag.

    A put whose reply was lost is sent again, and then conflicts with itself. So `content` must be such that
    no rival writes the same, and finding it there is success.
    """
    retries = _retries(path.settings)
    while True:
        try:
            return _put(path, content, "create" if etag is None else {"e_tag": etag})
        except (ConflictError, FileNotFoundError) as refusal:
            try:
                found = get(path)
            except FileNotFoundError:
                found = None
            if found and found.content == content:
                return found.etag
            # S3 also refuses a put while another is under way, which may be this one's first try.
            if (found.etag if found else None) != etag:
                raise ConflictError(errno.EEXIST, "someone else has changed it", str(path)) from None
            if not retries:
                raise refusal from None
        time.sleep(_FIRST_PAUSE)
        retries -= 1


def honours_conditions(probe: S3Path) -> bool:
    """Whether the server refuses the puts that it should. If so, the object `probe` stays for next time."""

    def is_refused(mode: Any) -> bool:
        try:
            _put(probe, b"qiray tests conditional puts on this object.\n", mode)
        except ConflictError:
            return True
        return False

    if (is_refused("create") or is_refused("create")) and is_refused({"e_tag": f'"{"0" * 32}"'}):
        return True
    delete([probe])
    return False


def upload(path: S3Path, file: IO[bytes]) -> None:
    """All of a seekable file, in parallel parts. The object appears when the last has arrived."""
    part = max(_UPLOAD_PART, file.seek(0, os.SEEK_END) // _MOST_UPLOAD_PARTS + 1)

    def send(client: "S3Store") -> None:
        file.seek(0)
        client.put(path.key, file, chunk_size=part, max_concurrency=4)

    _request(path, send)


def delete(paths: Sequence[S3Path]) -> None:
    """Objects of one bucket, a thousand to a request. One that is not there is no error."""
    if paths:
        _request(paths[0].parent, lambda client: client.delete([path.key for path in paths]))


def listing(prefix: S3Path) -> list[Listed]:
    """Every object under a prefix, asked for a page at a time."""
    found = _request(prefix, lambda client: client.list(prefix.key or None).collect())
    return [
        Listed(S3Path(prefix.bucket, item["path"], prefix.settings), item["size"], item["e_tag"] or "")
        for item in found
    ]


def children(prefix: S3Path) -> dict[str, int | None]:
    """The names directly under a prefix, with the size of each that is an object."""
    found = _request(prefix, lambda client: client.list_with_delimiter(prefix.key or None))
    sizes = dict.fromkeys(found["common_prefixes"]) | {
        item["path"]: item["size"] for item in found["objects"]
    }
    return {key.rpartition("/")[2]: size for key, size in sizes.items() if key != prefix.key}


def _put(path: S3Path, content: bytes, mode: Any) -> str:
    reply = _request(path, lambda client: client.put(path.key, content, mode=mode, use_multipart=False))
    return reply["e_tag"] or ""


def _request(path: S3Path, send: Callable[["S3Store"], Result]) -> Result:
    """obstore tries again after a server's error, but not after every reply that was lost."""
    client = _client_for(path)
    from obstore.exceptions import BaseError

    retries = _retries(path.settings)
    deadline = time.monotonic() + retries * _LONGEST_PAUSE / 4
    for attempt in range(retries + 1):
        try:
            return send(client)
        except (BaseError, OSError) as error:
            failure = _translated(error, path)
        if not isinstance(failure, UnreachableError) or time.monotonic() > deadline:
            break
        time.sleep(min(_FIRST_PAUSE * 2**attempt, _LONGEST_PAUSE))
    raise failure  # outside the handler: the original quotes the server, which may quote the credentials


def _translated(error: Exception, path: S3Path) -> OSError:
    kind, text = type(error).__name__, path.settings.redacted(str(error))
    code = re.search(r"<Code>(\w{1,80})</Code>", text)
    status = re.search(r"status code: (\d{3}[\w ]{0,40})", text)
    answer = code[1] if code else status[1].strip() if status else None
    if answer == "NoSuchBucket":
        return FileNotFoundError(errno.ENOENT, "the bucket does not exist", str(path))
    if isinstance(error, FileNotFoundError):
        return FileNotFoundError(errno.ENOENT, "there is no such object", str(path))
    if kind in ("AlreadyExistsError", "PreconditionError"):
        return ConflictError(errno.EEXIST, "someone else has changed it", str(path))
    if kind in ("PermissionDeniedError", "UnauthenticatedError") or (
        status and status[1][:3] in ("401", "403")
    ):
        problem = f"the server refuses access ({answer or 'Forbidden'}); check the keys and their permissions"
        return PermissionError(errno.EACCES, problem, str(path))
    if "redirect" in text.lower().split("debug source")[0] and not status:
        return OSError(errno.EINVAL, "the bucket is in another region; set AWS_REGION", str(path))
    if kind == "InvalidPathError":
        return OSError(errno.EINVAL, "an object's name has an empty part or a control character", str(path))
    if status and (status[1] < "500" or status[1].startswith("501")) and status[1][:3] not in ("408", "429"):
        return OSError(errno.EINVAL, f"the server refuses the request ({answer})", str(path))
    if answer:
        return UnreachableError(errno.EIO, f"the server keeps failing ({answer})", str(path))
    server = path.settings.get("endpoint") or "S3"
    keyless = not (path.settings.get("access_key_id") or path.settings.get("skip_signature"))
    advice = (
        ", or no credentials were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY" if keyless else ""
    )
    return UnreachableError(errno.EIO, f"no answer from {server}{advice}", str(path))


def _retries(settings: Settings) -> int:
    return int(settings.get("max_retries") or _RETRIES)


def _client_for(path: S3Path) -> "S3Store":
    if _first_user() != os.getpid():  # obstore would hang, since a fork leaves its threads behind
        problem = 'this process was forked from one that had used S3; start it with the method "spawn"'
        raise OSError(errno.ENOTSUP, problem, str(path))
    return _client(path.bucket, path.settings)


@functools.cache
def _first_user() -> int:
    return os.getpid()


@functools.lru_cache(maxsize=32)
def _client(bucket: str, settings: Settings) -> "S3Store":
    try:
        from obstore.store import S3Store
    except ImportError:
        raise InputError("s3:// needs the package obstore; run pip install 'qiray[s3]'") from None

    config: Any = {
        name: value for name, value in settings.items if name not in {*CLIENT_OPTIONS, "max_retries"}
    }
    options: Any = {"timeout": "60s"} | {
        name: value for name, value in settings.items if name in CLIENT_OPTIONS
    }
    if endpoint := config.get("endpoint"):
        config["aws_endpoint_url_s3"] = endpoint  # or the variable of that name would win
        options.setdefault("allow_http", endpoint.startswith("http://"))
    provider: Any = None
    if "access_key_id" in config and "session_token" not in config and "AWS_SESSION_TOKEN" in os.environ:
        # obstore would sign with the variable's token, which belongs to other keys.
        keys = {name: config.pop(name) for name in ("access_key_id", "secret_access_key")}
        provider = functools.partial(dict, keys, token=None, expires_at=None)
    backoff: Any = {
        "init_backoff": timedelta(seconds=_FIRST_PAUSE),
        "max_backoff": timedelta(seconds=_LONGEST_PAUSE),
        "base": 2,
    }
    retry: Any = {
        "max_retries": _retries(settings),
        "backoff": backoff,
        "retry_timeout": timedelta(minutes=2),
    }
    try:
        return S3Store(
            bucket, config=config, client_options=options, retry_config=retry, credential_provider=provider
        )
    except Exception as error:
        problem = settings.redacted(str(error)).splitlines()[0]
    raise InputError(f"the S3 options were refused: {problem}")
