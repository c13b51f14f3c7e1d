"""How many calls one coordinator actor answers in a second.

A write ends with one report, and a call of `sample_rows` or `sample_columns` begins with one allocation. This
keeps many such calls in flight. The caller shares the machine, so the script also gives the processor time
that a call costs the coordinator, from which follows the rate of a coordinator with a core to itself.
"""

import argparse
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import ray

from qiray.backends._coordinator import Coordinator
from qiray.backends.ray import _session as session
from qiray.backends.ray._actors import CoordinatorActor
from qiray.backends.ray._calls import Call, Peer, stop
from qiray.data._status import Status

IN_FLIGHT = 64
TIMEOUT = 120.0


def measure(
    peer: Peer, method: Callable[..., Any], arguments: Callable[[], tuple[Any, ...]], seconds: float
) -> str:
    def processor_time() -> float:
        return ray.get(peer.handle.__ray_call__.remote(lambda _: time.process_time()))

    Call(peer, method, arguments(), TIMEOUT).result()  # loads the kernels
    used, start, count = processor_time(), time.perf_counter(), 0
    calls: deque[Call] = deque()
    while (more := time.perf_counter() < start + seconds) or calls:
        if more:
            calls.append(Call(peer, method, arguments(), TIMEOUT))
        if not more or len(calls) == IN_FLIGHT:
            calls.popleft().result()
            count += 1
    rate, cost = count / (time.perf_counter() - start), (processor_time() - used) / count
    return f"{rate:,.0f} | {cost * 1e6:,.0f} µs | {1 / cost:,.0f}"


def report_on(shards: int, seconds: float) -> None:
    actor = CoordinatorActor.remote(shards, None)
    peer, version = Peer(actor, "the coordinator", "died"), 0

    def statuses(count: int) -> tuple[Any, ...]:
        nonlocal version
        version += 1  # an old version would be ignored, at no cost
        return ([Status(shard, version, 1.0 + shard) for shard in range(count)],)

    for title, method, arguments in [
        ("write to one shard", Coordinator.report, lambda: statuses(1)),
        ("write to every shard", Coordinator.report, lambda: statuses(shards)),
        ("draw of 4,096 rows", Coordinator.allocate, lambda: (4096, 0)),
    ]:
        print(f"| {shards} | {title} | {measure(peer, method, arguments, seconds)} |", flush=True)
    stop([actor])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3.0, help="for each line of the table")
    parser.add_argument("--shards", type=int, nargs="+", default=[4, 64])
    options = parser.parse_args()

    session.join(None, TIMEOUT, "private")
    print("| Shards | Call for a | Calls a second | Processor time a call | Calls a second on its own core |")
    print("|---:|---|---:|---:|---:|")
    for shards in options.shards:
        report_on(shards, options.seconds)


if __name__ == "__main__":
    main()
