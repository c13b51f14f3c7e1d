"""From a path or a URL to a place."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

from qiray._errors import InputError
from qiray.storage._settings import Settings

# Two letters at least, since one is a drive. `pathlib` leaves only one slash of a URL.
_URL = re.compile(
    r"(?P<scheme>[A-Za-z][A-Za-z0-9+.-]+)://(?P<rest>.*)|(?P<folded>[sS]3):/(?P<tail>.*)", re.DOTALL
)
_BUCKET = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*")
_LONGEST_KEY = 1024


@dataclass(frozen=True)
class S3Path:
    """An object or a prefix in a bucket. `str` gives its URL. Only a pickle of it holds the credentials."""

    bucket: str
    key: str = ""
    settings: Settings = field(default_factory=Settings, repr=False, compare=False)

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.key}".removesuffix("/")

    def __truediv__(self, name: str) -> "S3Path":
        return replace(self, key=f"{self.key}/{name}".removeprefix("/"))

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def parent(self) -> "S3Path":
        return replace(self, key=self.key.rpartition("/")[0])


Location: TypeAlias = Path | S3Path


def is_url(path: object) -> bool:
    """Whether `locate` reads this as a URL, of any scheme, rather than as a file's name."""
    if isinstance(path, str | os.PathLike):
        return _URL.fullmatch(os.fsdecode(path)) is not None
    return isinstance(path, S3Path)


def locate(
    path: "str | os.PathLike[str] | S3Path", storage_options: Mapping[str, object] | None = None
) -> Location:
    """A `Path`, with ~ expanded, for a name or a file:// URL; an `S3Path` for an s3:// URL.

    Sends no request. `storage_options` mean nothing to a `Path`, so that one program serves both.
    """
    if isinstance(path, S3Path):
        return path if storage_options is None else replace(path, settings=Settings.of(storage_options))
    text = os.fsdecode(path)
    url = _URL.fullmatch(text)
    if url is None:
        return Path(os.path.expanduser(text))
    scheme, rest = (url["scheme"] or url["folded"]).lower(), url["rest"] or url["tail"] or ""
    host, _, key = rest.partition("/")
    if scheme == "file":
        if host not in ("", "localhost"):
            raise InputError("a file:// URL takes an absolute path after it, as in file:///data/ratings")
        return Path("/" + unquote(key))
    if scheme != "s3":
        raise InputError(f"{scheme}:// is not supported; give a path, a file:// URL or an s3:// URL")
    if not _BUCKET.fullmatch(host):  # not shown, since it may hold a password
        raise InputError(
            "an S3 URL looks like s3://bucket/prefix; the keys and the endpoint go in the AWS_* variables"
        )
    key = key.rstrip("/")
    odd = key and ({"", ".", ".."} & set(key.split("/")) or not key.isprintable())
    if odd or len(key.encode()) > _LONGEST_KEY:
        raise InputError(
            f"{text[:200]!r} has an empty part, '.', '..' or a control character, or is too long"
        )
    return S3Path(host, key, Settings.of(storage_options))


def shown(place: "str | Location | None") -> Location | None:
    """A location, or the text of one, without credentials: to report, and to pass on."""
    if place is None:
        return None
    found = locate(place) if isinstance(place, str) else place
    return replace(found, settings=Settings()) if isinstance(found, S3Path) else found


def same_place(one: "str | Location", other: "str | Location") -> bool:
    """Whether two locations, or the texts of them, name one folder or prefix."""
    if is_url(one) or is_url(other):
        return str(one) == str(other)
    return Path(str(one)).resolve() == Path(str(other)).resolve()
