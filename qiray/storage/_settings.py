"""How to reach a bucket: `storage_options` and the AWS_* variables, under one set of names."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from qiray._errors import InputError

# The names that s3fs, boto3 and polars use.
_ALIASES = {
    "key": "access_key_id",
    "secret": "secret_access_key",
    "token": "session_token",
    "endpoint_url": "endpoint",
    "endpoint_url_s3": "endpoint",
    "region_name": "region",
    "default_region": "region",
    "anon": "skip_signature",
}
_KEYS = {
    "access_key_id": ["AWS_ACCESS_KEY_ID"],
    "secret_access_key": ["AWS_SECRET_ACCESS_KEY"],
    "session_token": ["AWS_SESSION_TOKEN", "AWS_TOKEN"],
}
_PLACE = {
    "endpoint": ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"],
    "region": ["AWS_REGION", "AWS_DEFAULT_REGION"],
    "skip_signature": ["AWS_SKIP_SIGNATURE"],
    "virtual_hosted_style_request": ["AWS_VIRTUAL_HOSTED_STYLE_REQUEST"],
}
CLIENT_OPTIONS = frozenset(
    {
        "allow_http",
        "allow_invalid_certificates",
        "connect_timeout",
        "proxy_url",
        "root_certificate",
        "timeout",
    }
)
_OTHER_OPTIONS = {
    "checksum_algorithm",
    "disable_bulk_delete",
    "max_retries",
    "request_payer",
    "role_arn",
    "role_session_name",
    "s3_express",
    "server_side_encryption",
    "sse_bucket_key_enabled",
    "sse_customer_key_base64",
    "sse_kms_key_id",
    "sts_endpoint",
    "unsigned_payload",
    "web_identity_token_file",
}
_KNOWN = {*_KEYS, *_PLACE, *CLIENT_OPTIONS, *_OTHER_OPTIONS}
_SECRET = {*_KEYS, "sse_customer_key_base64", "proxy_url"}
_SHORTEST_SECRET = 4  # hiding a shorter one would hide parts of every word


@dataclass(frozen=True)
class Settings:
    """Complete, so that a process with other variables, such as a Ray worker, reaches the same bucket."""

    items: tuple[tuple[str, str], ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, storage_options: Mapping[str, object] | None) -> "Settings":
        given = _named(storage_options)
        # Keys are a set: a token from the environment does not belong with a key that was given.
        variables = _PLACE if given.keys() & _KEYS else _PLACE | _KEYS
        found = {name: os.environ[v] for name, vs in variables.items() for v in vs[::-1] if os.environ.get(v)}
        values = found | given
        if ("access_key_id" in values) != ("secret_access_key" in values):
            raise InputError("S3 needs both access_key_id and secret_access_key, but only one of them is set")
        for name in values.keys() & _KEYS:
            if not re.fullmatch(r"[ -~]+", values[name]):
                raise InputError(f"the S3 {name} is empty, or has a line break or another odd character")
        if not re.fullmatch(r"[\w.-]+", values.get("region", "none"), re.ASCII):
            raise InputError("the S3 region must be a name such as us-east-1")
        if not re.fullmatch(
            r"https?://[\w.:\[\]-]+(/[\w./~%-]*)?", values.get("endpoint", "https://s3"), re.ASCII
        ):
            raise InputError(
                "the S3 endpoint must look like https://host or http://host:port, with no password"
            )
        if not values.get("max_retries", "0").isdecimal():
            raise InputError("max_retries in storage_options must be a count")
        return cls(tuple(sorted(values.items())))

    def get(self, name: str) -> str | None:
        return dict(self.items).get(name)

    def redacted(self, text: str) -> str:
        secrets = [value for name, value in self.items if name in _SECRET and len(value) >= _SHORTEST_SECRET]
        for secret in sorted(secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return text


def _named(options: Mapping[str, object] | None) -> dict[str, str]:
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise InputError(f"storage_options must be a dict, not a {type(options).__name__}")
    named = {}
    for given, value in options.items():
        name = str(given).lower().removeprefix("aws_")
        name = _ALIASES.get(name, name)
        if name in ("client_kwargs", "client_options") and isinstance(value, Mapping):
            named.update(_named(value))
        elif name not in _KNOWN:
            shown = repr(given) if re.fullmatch(r"[a-z_]{1,40}", name) else "of that name"
            raise InputError(f"storage_options has no option {shown}; it takes {', '.join(sorted(_KNOWN))}")
        elif isinstance(value, bool):
            named[name] = str(value).lower()
        elif name.endswith("timeout") and isinstance(value, int | float):
            named[name] = f"{round(value * 1000)}ms"
        elif value is not None:
            named[name] = str(value)
    return named
