"""Run many seeded schedules of the write protocol, and show that each fix is missed when it is taken out.

python benchmarks/simulation.py --schedules 10000
"""

import argparse
import collections
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from simulation_model import FAULTS, first_seed_that_catches, simulate


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schedules", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--no-faults", action="store_true", help="do not take the fixes out")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.schedules)
    seen: collections.Counter[str] = collections.Counter()
    failures, began = 0, time.process_time()
    for seed in seeds:
        try:
            seen += simulate(seed)
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {error!r}")
    print(f"{len(seeds):,} schedules, {failures:,} failed, in {time.process_time() - began:.0f} s of CPU")
    print(", ".join(f"{count:,} {what}" for what, count in sorted(seen.items())))
    for fault in () if options.no_faults else FAULTS:
        seed = first_seed_that_catches(fault, seeds)
        failures += seed is None
        print(f"If {fault}: " + ("NOT CAUGHT" if seed is None else f"caught by seed {seed}"))
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
