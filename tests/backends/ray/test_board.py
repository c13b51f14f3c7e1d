"""Promises, with every message delayed and reordered, and a clock of the test's own."""

import random
from types import SimpleNamespace

import pytest

from qiray.backends.ray import _board
from qiray.backends.ray._board import Board, Promises


def stale_draws(seed, monkeypatch):
    """How many draws missed a write that had finished before them. The mass counts the writes."""
    rng, world = random.Random(seed), SimpleNamespace(now=0.0, mass=0, finished=0, stale=0, struck=0)
    monkeypatch.setattr(_board, "time", SimpleNamespace(monotonic=lambda: world.now))
    world.board, promises = Board(1), Promises(0)

    def write():
        world.mass = mass = world.mass + 1
        yield
        promise, answered = promises.standing(), world.now
        yield
        if promise and promise.number > world.struck:
            if rng.random() < 0.2:  # the coordinator is frozen
                while world.now < answered + promise.seconds:
                    yield
            else:
                world.board.strike({0: promise.number})
                yield
                world.struck = promise.number
        world.finished = max(world.finished, mass)

    def draw():
        finished, reading = world.finished, world.board.read()
        mass = reading.masses[0]
        if reading.unknown:
            yield
            number = promises.make()
            yield
            mass = world.mass
            yield
            world.board.post(reading.stamp, {0: (number, mass)})
        world.stale += mass < finished

    running = []
    for _ in range(2000):
        world.now += rng.expovariate(30)
        if rng.random() < 0.01:
            world.board = Board(1)
        if not running or rng.random() < 0.2:
            running.append(rng.choice([write, draw, draw])())
        if next(step := rng.choice(running), "ended"):
            running.remove(step)
    return world.stale


def test_no_draw_misses_a_finished_write(monkeypatch):
    assert sum(stale_draws(seed, monkeypatch) for seed in range(20)) == 0


@pytest.mark.parametrize("fault", ["a late post is taken", "a post outlives a restart"])
def test_the_simulation_catches_a_board_that_is_wrong(monkeypatch, fault):
    post = Board.post

    def faulty(board, stamp, promised):
        if fault == "a late post is taken":
            board._latest[0] = 0
        else:
            stamp = stamp._replace(life=board._life)
        post(board, stamp, promised)

    monkeypatch.setattr(Board, "post", faulty)
    assert any(stale_draws(seed, monkeypatch) for seed in range(100))
