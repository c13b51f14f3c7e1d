"""Joining a Ray cluster, or starting a private one."""

import ipaddress
import logging
import os
import socket
import threading
from typing import Any, Literal

import ray
from ray.exceptions import AuthenticationError, RayError

from qiray._errors import InputError, UnavailableError
from qiray._hints import hint
from qiray.backends.ray import _internals as internals

_PROBE_SECONDS = 10.0
_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}

_joining = threading.Lock()


def join(address: str | None, timeout: float, purpose: Literal["private", "publish", "find"]) -> None:
    """Connect this process to Ray, unless it is connected.

    Without `address` or RAY_ADDRESS, only a named store looks for the cluster of `ray start`; and a search
    for one never starts a Ray, where there could be none.
    """
    if address is not None and not (isinstance(address, str) and address):
        raise InputError(f'address must be like "head:6379", not {address!r}')
    with _joining:
        if ray.is_initialized():
            _check_connection(address)
            return
        address = address or os.environ.get("RAY_ADDRESS")
        if not address and purpose != "private":
            left = internals.address_of_ray_start()
            address = left if left and _why_unreachable(left, timeout) is None else None
        if address and address != "local":
            _connect(address, timeout)
        elif purpose == "find":
            raise UnavailableError(
                "no Ray cluster is running on this machine; start one with `ray start --head`, "
                "or give " + hint("address", "head:6379") + " or set RAY_ADDRESS"
            )
        else:
            with internals.private_ray_settings():
                ray.init(address="local", include_dashboard=False, **_QUIET)
            _warn_unless_on_loopback()


def _warn_unless_on_loopback() -> None:
    """A later Ray may keep the settings that qiray changes, and no longer heed them."""
    host, _ = _split(ray.get_runtime_context().gcs_address)
    if host not in ("127.0.0.1", "::1", "localhost"):
        internals.warn_not_private(f"listens on {host} although it was told not to")


def _connect(address: str, timeout: float) -> None:
    # Ray would try a dead address for minutes.
    if address != "auto" and (reason := _why_unreachable(address, timeout)):
        raise UnavailableError(
            f"no Ray cluster answers at {address!r} ({reason}); check the address, "
            "or start one with `ray start --head`"
        )
    try:
        ray.init(address=address, **_QUIET)
    except AuthenticationError as error:
        raise UnavailableError(
            f"the Ray cluster at {address!r} did not accept this process: its token is missing or wrong. "
            "Run `ray get-auth-token` on the head, and put the result in RAY_AUTH_TOKEN or "
            "~/.ray/auth_token here. If that cluster has no authentication, set RAY_AUTH_MODE=disabled"
        ) from error
    except (ConnectionError, RuntimeError, RayError) as error:
        raise UnavailableError(
            f"could not join the Ray cluster at {address!r} ({error}). Run this on one of its nodes, with "
            "the same versions of Python and Ray, or send it there with `ray job submit`"
        ) from error


def _check_connection(address: str | None) -> None:
    if ray.util.client.ray.is_connected():
        raise InputError("qiray does not work through Ray Client; send the program with `ray job submit`")
    if address in (None, "auto", "local"):
        return
    current = ray.get_runtime_context().gcs_address
    (host, port), (current_host, current_port) = _split(str(address)), _split(current)
    if port != current_port or not _same_machine(host, current_host):
        raise InputError(
            f"this process is connected to the Ray cluster at {current}, not {address!r}; "
            "leave " + hint("address") + " out, or call ray.shutdown() first"
        )


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(
            f'the Ray address must be the head\'s host and port, like "head:6379", not {address!r}. '
            "From outside the cluster, send the program with `ray job submit`"
        )
    return host.strip("[]"), int(port)


def _why_unreachable(address: str, timeout: float) -> str | None:
    endpoint = _split(address)
    try:
        socket.create_connection(endpoint, min(timeout, _PROBE_SECONDS)).close()
    except (OSError, UnicodeError) as error:
        return str(error)
    return None


def _same_machine(first: str, second: str) -> bool:
    def addresses(host: str) -> set[str]:
        found = {str(info[4][0]) for info in socket.getaddrinfo(host, None)}
        is_here = any(ipaddress.ip_address(ip).is_loopback for ip in found)
        return found | {ray.util.get_node_ip_address()} if is_here else found

    try:
        return first == second or bool(addresses(first) & addresses(second))
    except (OSError, UnicodeError):
        return False
