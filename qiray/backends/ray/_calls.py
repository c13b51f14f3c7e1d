"""Calling an actor: sending again after a restart, and giving up after a silence."""

import contextlib
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import ray
from ray import exceptions
from ray.actor import ActorHandle

from qiray._errors import QirayError, UnavailableError
from qiray.backends.ray._wire import pack, unpack
from qiray.shard._pinned import PASSES
from qiray.shard._shard import Shard

# The call may or may not have run, and the actor may come back.
_PASSING = (
    exceptions.ActorUnavailableError,
    exceptions.NodeDiedError,
    exceptions.ObjectLostError,
    exceptions.OutOfMemoryError,
)
_FINAL = (exceptions.ActorDiedError, exceptions.ActorUnschedulableError, exceptions.RuntimeEnvSetupError)
_STOP_SECONDS = 10.0


class ActorGoneError(UnavailableError):
    """An actor has ended and will not restart."""


@dataclass(frozen=True)
class Peer:
    """An actor, and what to say when it is gone. `handle` is None if it was gone when it was looked up."""

    handle: ActorHandle | None
    title: str
    if_gone: str

    def gone(self, cause: Exception | None = None) -> ActorGoneError:
        lines = [line for line in str(cause or "").splitlines() if line.strip() and not line.startswith("\t")]
        reason = f". Ray says: {' '.join(lines[1:] or lines)[-400:]}" if lines else ""
        return ActorGoneError(f"{self.title} {self.if_gone}{reason}")


class Call:
    """One call in flight. Every method of a shard or a coordinator may be repeated.

    `timeout` limits the actor's silence, not the call's length: a long pass goes on while pings are answered.
    """

    def __init__(
        self, peer: Peer, method: Callable[..., Any], arguments: tuple[Any, ...], timeout: float
    ) -> None:
        self._peer, self._method, self._timeout = peer, method, timeout
        self._is_pass = method in PASSES
        self._request = pack((method, arguments), with_code=self._is_pass)
        self._heard = time.monotonic()
        self._sent = self._send()

    def result(self, *, retry: bool = True) -> Any:
        pause = 0.02
        while True:
            try:
                outcome = unpack(self._wait(), keep=True)
                break
            except _FINAL as error:
                raise self._peer.gone(error) from None
            except _PASSING:
                if not retry or time.monotonic() + pause > self._heard + self._timeout:
                    raise self._silent() from None
            time.sleep(pause)
            pause = min(2 * pause, 0.25)
            self._sent = self._send()
        if isinstance(outcome, QirayError):
            raise outcome
        return outcome

    def _send(self) -> Any:
        handle = self._peer.handle
        if handle is None:
            return None
        try:
            return (handle.scan if self._is_pass else handle.call).remote(self._request)
        except (exceptions.ObjectStoreFullError, exceptions.OutOfDiskError) as error:
            raise UnavailableError(
                f"Ray's object store has no room for a call to {self._peer.title}; "
                "send smaller batches, or give this node more object store memory"
            ) from error

    def _wait(self) -> Any:
        handle = self._peer.handle
        ping: Any = None
        if handle is None:
            raise self._peer.gone()
        while True:
            with contextlib.suppress(exceptions.GetTimeoutError):
                return ray.get(self._sent, timeout=min(self._timeout / 4, 5.0))
            ping = ping or handle.ping.remote()
            try:
                ray.get(ping, timeout=min(self._timeout / 4, 0.1))
                ping, self._heard = None, time.monotonic()
            except exceptions.GetTimeoutError:
                pass
            except exceptions.RayError:
                ping = None  # the call itself is about to say why
            if time.monotonic() > self._heard + self._timeout:
                raise self._silent()

    def _silent(self) -> UnavailableError:
        advice = (
            "The write may or may not have been applied: one with a batch_id can safely be sent again"
            if self._method is Shard.write
            else "Try again"
        )
        return UnavailableError(
            f"{self._peer.title} did not answer for {self._timeout:g} s: it is restarting, or its node "
            f"is down. {advice}. See `ray status`, or give a longer timeout="
        )


def stop(handles: Iterable[ActorHandle | None]) -> None:
    """End actors for good, and wait a little for them to go."""
    living = [handle for handle in handles if handle is not None]
    for handle in living:
        ray.kill(handle, no_restart=True)
    deadline = time.monotonic() + _STOP_SECONDS
    for handle in living:
        while (left := deadline - time.monotonic()) > 0:
            try:
                ray.get(handle.ping.remote(), timeout=left)
            except _FINAL:
                break
            except exceptions.RayError:
                pass
            time.sleep(0.005)
