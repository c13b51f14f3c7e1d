"""Finding a moment at which no batch of a living writer is in part, and the batches that dead ones left."""

import contextlib
import logging
import math
import time
import uuid
from collections.abc import Callable, Iterable
from typing import TypeVar

from qiray._errors import InputError, QirayError
from qiray.backends._protocol import Backend, call_all
from qiray.data._batches import NOTHING
from qiray.data._keys import brief
from qiray.data._schema import Schema
from qiray.shard._open_batches import OpenBatch, is_whole
from qiray.shard._shard import Shard
from qiray.shard._tickets import Note, Ticket
from qiray.shard._traffic import Hold, Question, Survey

Result = TypeVar("Result")

SILENT_SECONDS = 10.0
"""A remote writer that has been silent for this long, with a batch in part, counts as dead."""
_LOCAL_SILENT_SECONDS = 300.0  # one in this process has no heartbeat: it says so itself when it gives up
_WATCH_SECONDS = 2.0  # a shard that was frozen has not heard the latest heartbeats yet
_FIRST_HOLD_SECONDS = 0.5
_MANY_OPEN = 64


class Cuts:
    """Thread-safe."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._editions = [""] * backend.shards
        self._examined: set[OpenBatch] = set()

    def at_one_cut(self, pin_all: Callable[[Question], tuple[Result, list[Survey]]]) -> Result:
        """Pin and survey the shards until the surveys show every batch whole, or abandoned.

        After a first failure, the shards hold back new batches while those that have begun finish.
        """
        question, lapses = Question(), -math.inf
        try:
            while True:
                editions = self._editions
                result, surveys = pin_all(question)
                self._editions = [survey.edition for survey in surveys]
                gaps = _gaps(surveys)
                awaited = [batch for batch, silence in gaps.items() if silence < math.inf]
                if not awaited and all(s.edition in ("", e) for s, e in zip(surveys, editions, strict=True)):
                    break
                if awaited:
                    hold = question.hold
                    if time.monotonic() > lapses:
                        self._release(hold)
                        hold = Hold(uuid.uuid4().hex, 2 * hold.seconds if hold else _FIRST_HOLD_SECONDS)
                        lapses = time.monotonic() + hold.seconds
                    question = _about(awaited, question._replace(hold=hold))
                    begun = _gaps(call_all(self._backend, Shard.survey, question))
                    self._outwait(batch for batch, silence in begun.items() if silence < math.inf)
                    question = _about(begun, question)
        finally:
            self._release(question.hold)
        if not self._examined.issuperset(gaps):
            self._warn_of(self._outwait(gaps))
            self._examined = set(gaps)
        if max(len(survey.silences) for survey in surveys) > len(gaps) + _MANY_OPEN:
            self._close_whole(surveys)
        return result

    def incomplete(self) -> tuple[str, ...]:
        """The names of the batches that are in part, and whose writers are gone or have given them up."""
        surveys = call_all(self._backend, Shard.survey, Question())
        names = {batch.name for batch in self._outwait(_gaps(surveys), while_alive=False)}
        return tuple(sorted(names.union(*(survey.left_out for survey in surveys))))

    def dismiss(self, name: str) -> None:
        if not isinstance(name, str):
            raise InputError(f"dismiss takes one of the names in store.info().incomplete, not {brief(name)}")
        surveys = call_all(self._backend, Shard.survey, Question())
        if any(name in survey.left_out for survey in surveys):
            raise InputError("this store was opened for reading only; open it for writing to dismiss a batch")
        batches = self._outwait((batch for batch in _gaps(surveys) if batch.name == name), while_alive=False)
        if not batches:
            raise InputError(f"{brief(name)} is not an incomplete batch; store.info().incomplete lists those")
        for batch in batches:
            ticket = Ticket(note=Note("dismiss", batch.writer, (batch.sequence,)))
            call_all(self._backend, Shard.write, NOTHING, Schema(), ticket)

    def tidy(self) -> None:
        """Let the shards forget the open batches that are whole. It can wait for another time."""
        with contextlib.suppress(QirayError):
            self._close_whole(call_all(self._backend, Shard.survey, Question()))

    def _outwait(self, batches: Iterable[OpenBatch], while_alive: bool = True) -> list[OpenBatch]:
        """Wait until each batch is whole or abandoned, and return the abandoned ones.

        Unless `while_alive`, it is enough to learn that a batch's writer lives.
        """
        awaited, abandoned, remote = list(batches), [], self._backend.remote
        limit, began, pause = SILENT_SECONDS if remote else _LOCAL_SILENT_SECONDS, None, 0.0005
        while awaited:
            watched = 0.0 if began is None else time.monotonic() - began
            gaps = _gaps(call_all(self._backend, Shard.survey, _about(awaited, Question())))
            began, waiting = time.monotonic() if began is None else began, []
            for batch in awaited:
                if (silence := gaps.get(batch)) is None:
                    continue
                if silence == math.inf:
                    abandoned.append(batch)
                elif silence > limit and watched > _WATCH_SECONDS:
                    call_all(self._backend, Shard.abandon, batch.writer, batch.sequence)
                    abandoned.append(batch)
                elif while_alive or (remote and silence >= watched):
                    waiting.append(batch)
            if awaited := waiting:
                time.sleep(pause)
                pause = min(2 * pause, max(0.01, watched / 4), 0.5)
        return abandoned

    def _close_whole(self, surveys: list[Survey]) -> None:
        batches = {batch for survey in surveys for batch in survey.silences}
        if gaps := _gaps(surveys):  # some are only unknown to the shards that have closed them already
            gaps = _gaps(call_all(self._backend, Shard.survey, _about(gaps, Question())))
        doubted = {batch.writer for batch in gaps}
        whole = [(batch.writer, batch.sequence) for batch in batches if batch.writer not in doubted]
        if whole:
            self._editions = call_all(self._backend, Shard.close_batches, whole)

    def _release(self, hold: Hold | None) -> None:
        if hold is not None:
            for shard in range(self._backend.shards):
                with contextlib.suppress(QirayError):  # it lapses by itself
                    self._backend.submit(shard, Shard.release_hold, hold.name)

    @staticmethod
    def _warn_of(batches: list[OpenBatch]) -> None:
        if names := sorted({batch.name for batch in batches}):
            logging.getLogger("qiray").warning(
                "the store holds only a part of these batches, whose writers failed: %s. "
                "Send them again with their ids, or dismiss them",
                ", ".join(map(repr, names[:5])) + (", ..." if len(names) > 5 else ""),
            )


def _gaps(surveys: list[Survey]) -> dict[OpenBatch, float]:
    """The open batches that the surveys do not show whole, each with the silence of its writer."""
    silences: dict[OpenBatch, list[float]] = {}
    for survey in surveys:
        for batch, silence in survey.silences.items():
            silences.setdefault(batch, []).append(silence)
    standings = [survey.standing for survey in surveys]
    return {
        batch: math.inf if math.inf in seconds else min(seconds)
        for batch, seconds in silences.items()
        if not is_whole(batch, standings)
    }


def _about(batches: Iterable[OpenBatch], question: Question) -> Question:
    batches = list(batches)
    writers = question.writers.union(batch.writer for batch in batches)
    ids = question.batch_ids.union(batch.batch_id for batch in batches if batch.batch_id is not None)
    return Question(writers, ids, question.hold)
