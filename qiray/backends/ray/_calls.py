"""Calling a shard's actor: sending again after a restart, and giving up after a silence."""

import math
import pickle
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import ray
from ray import exceptions
from ray.actor import ActorHandle

from qiray._errors import QirayError, UnavailableError
from qiray._hints import hint
from qiray.backends.ray._single import restored_receipt
from qiray.backends.ray._wire import pack, unpack
from qiray.shard._pinned import PASSES
from qiray.shard._shard import SIGNALS

Send = Callable[[ActorHandle], Any]
"""Starts a call on an actor, and gives the reference to its answer; or a list, with the answer's first."""

# The call may or may not have run, and the actor may come back.
_PASSING = (
    exceptions.ActorUnavailableError,
    exceptions.NodeDiedError,
    exceptions.ObjectLostError,
    exceptions.OutOfMemoryError,
)
_FINAL = (exceptions.ActorDiedError, exceptions.ActorUnschedulableError, exceptions.RuntimeEnvSetupError)
STORE_FULL = (exceptions.ObjectStoreFullError, exceptions.OutOfDiskError)
_STOP_SECONDS = 10.0
_LAST_CHANCE_SECONDS = 0.25

_this_thread = threading.local()
_hearing = threading.Lock()


class ActorGoneError(UnavailableError):
    """An actor has ended and will not restart."""


@dataclass
class Peer:
    """A shard's actor, as one handle knows it. `handle` is None if it was gone when it was looked up."""

    handle: ActorHandle | None
    title: str
    if_gone: str
    timeout: float
    successor: Callable[[], "Peer | None"] = lambda: None
    """Who has the shard's rows, once this actor has ended for good."""
    promise: tuple[int, float] = 0, 0.0
    """The latest that it was heard to have made, and when that lapses by this process's clock."""

    def gone(self, cause: Exception | None = None) -> ActorGoneError:
        lines = [line for line in str(cause or "").splitlines() if line.strip() and not line.startswith("\t")]
        reason = f". Ray says: {' '.join(lines[1:] or lines)[-400:]}" if lines else ""
        return ActorGoneError(f"{self.title} {self.if_gone}{reason}")


def request(method: Callable[..., Any], arguments: tuple[Any, ...]) -> Send:
    """A call of a method of `Shard` or `PinnedReads`."""
    entrance = "scan" if method in PASSES else "signal" if method in SIGNALS else "call"
    packet = pack((method, arguments), with_code=entrance == "scan")
    return lambda actor: getattr(actor, entrance).remote(packet)


def no_room_for(what: str) -> UnavailableError:
    return UnavailableError(
        f"Ray's object store has no room for {what}; "
        "send smaller batches, or give this node more object store memory"
    )


class Call:
    """One call in flight. Every method of a shard may be repeated.

    The peer's timeout limits its silence while `result` waits, not the call's length: a long pass goes on
    while pings are answered. A shard that is waiting for its storage counts as silent.
    """

    def __init__(self, peer: Peer, send: Send) -> None:
        self._peer, self._send = peer, send
        self._made = time.monotonic()
        self._stalled = False
        self._start()

    def result(self, *, retry: bool = True) -> Any:
        began = time.monotonic()
        # Calls that went out together share one timeout, or a silent node would cost one for each shard.
        shared = self._made <= getattr(_this_thread, "in_vain_since", -math.inf)
        self._deadline = began + (_LAST_CHANCE_SECONDS if shared else self._peer.timeout)
        answer = self._answer(retry)
        if answer is None:
            if not shared and time.monotonic() > began + self._peer.timeout / 2:
                _this_thread.in_vain_since = began
            raise self._silent()
        outcome, promise = unpack(answer, keep=True)
        if promise is not None:
            with _hearing:
                self._peer.promise = max(self._peer.promise, (promise[0], time.monotonic() + promise[1]))
        if isinstance(outcome, QirayError):
            raise outcome
        return outcome

    def _start(self) -> None:
        self.references: list[Any] = []
        if self._peer.handle is not None:
            try:
                sent = self._send(self._peer.handle)
            except STORE_FULL as error:
                raise no_room_for(f"a call to {self._peer.title}") from error
            self.references = sent if isinstance(sent, list) else [sent]

    def _answer(self, retry: bool) -> Any:
        """None after a silence."""
        pause = 0.02
        while True:
            try:
                if self._peer.handle is not None:
                    return self._wait(self._peer.handle)
                self._follow(retry, None)
            except _FINAL as error:
                self._follow(retry, error)
            except _PASSING:
                if not retry or time.monotonic() + pause > self._deadline:
                    return None
                time.sleep(pause)
                pause = min(2 * pause, 0.25)
            self._start()

    def _follow(self, retry: bool, cause: Exception | None) -> None:
        if not retry or (successor := self._peer.successor()) is None:
            raise self._peer.gone(cause) from None
        self._peer, self._deadline = successor, time.monotonic() + successor.timeout

    def _wait(self, handle: ActorHandle) -> Any:
        timeout = self._peer.timeout
        ping: Any = None
        while True:
            try:
                patience = min(timeout / 4, 5.0, max(self._deadline - time.monotonic(), 0.01))
                return ray.get(self.references[0], timeout=patience)
            except exceptions.GetTimeoutError:
                ping = ping or handle.ping.remote()
            try:
                stall: Any = ray.get(ping, timeout=min(timeout / 4, 0.1))
                ping = None
                self._deadline = max(self._deadline, time.monotonic() - stall + timeout)
                self._stalled = stall > timeout / 2
            except exceptions.GetTimeoutError:
                pass
            except exceptions.RayError:
                ping = None  # the call itself is about to say why
            if time.monotonic() > self._deadline:
                return None

    def _silent(self) -> UnavailableError:
        cause = "its disk or bucket hangs" if self._stalled else "it is restarting, or its node is down"
        return UnavailableError(
            f"{self._peer.title} did not answer for {self._peer.timeout:g} s: {cause}. Try again; a write "
            "may or may not have been applied, but one with a batch_id can safely be sent again. "
            "See `ray status`, or give a longer " + hint("timeout")
        )


class EntryWrite(Call):
    """The call of `Shard.write` for a `plain_write`."""

    def __init__(self, peer: Peer, plain: tuple[Any, ...]) -> None:
        packet = pickle.dumps(plain)
        super().__init__(peer, lambda actor: actor.write_entry.remote(packet))

    def result(self, *, retry: bool = True) -> Any:
        return restored_receipt(super().result(retry=retry))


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
