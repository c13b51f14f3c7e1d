"""How many calls one coordinator actor can answer in a second.

A call of `sample_rows` or `sample_columns` begins by reading its board, and the first write after one strikes
a mass out. The caller shares the machine, so the rate is worked out from the processor time that a call costs
the coordinator.
"""

import argparse
import time
from typing import Any

import ray

from qiray.backends.ray import _session as session
from qiray.backends.ray._actors import CoordinatorActor
from qiray.backends.ray._board import Board
from qiray.backends.ray._calls import stop
from qiray.backends.ray._wire import pack

IN_FLIGHT = 64


def seconds_a_call(actor: Any, request: Any, seconds: float) -> float:
    def processor_time() -> float:
        return ray.get(actor.__ray_call__.remote(lambda _: time.process_time()))

    used, end, count = processor_time(), time.perf_counter() + seconds, 0
    while time.perf_counter() < end or not count:
        count += len(ray.get([actor.call.remote(request) for _ in range(IN_FLIGHT)]))
    return (processor_time() - used) / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3.0, help="for each figure")
    parser.add_argument("--shards", type=int, nargs="+", default=[4, 400])
    options = parser.parse_args()

    session.join(None, 120.0, "private")
    print("| Shards | Draws a second | Strikes a second |\n|---:|---:|---:|")
    for shards in options.shards:
        actor = CoordinatorActor.remote(shards, None)
        requests = pack((Board.read, ())), pack((Board.strike, ({0: 1},)))
        rates = (f"{1 / seconds_a_call(actor, request, options.seconds):,.0f}" for request in requests)
        print(f"| {shards} | {' | '.join(rates)} |", flush=True)
        stop([actor])


if __name__ == "__main__":
    main()
