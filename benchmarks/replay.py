"""Replays public ratings in time order under a live low-rank model, and checks each refresh.

QIRAY_DATA=FOLDER python benchmarks/replay.py
"""

import argparse
import os
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import numpy as np
from subspaces import TIMED_RATINGS, replay


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refreshes", type=int, default=200)
    parser.add_argument(
        "--step", type=int, default=50, help="ratings that enter and leave the window each time"
    )
    options, data = parser.parse_args(), Path(os.environ["QIRAY_DATA"])
    print("| Data | Rank | Refreshes | Without a pass | Kept eps | Worst error | Estimate covered |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in TIMED_RATINGS:
        for rank in 10, 50:
            errors, reports = zip(*replay(data, name, rank, options.refreshes, options.step), strict=True)
            errors, estimates = np.array(errors), np.array([report.error_estimate for report in reports])
            cells = len(errors), sum(report.passes == 0 for report in reports), np.sum(errors <= 1e-3)
            print(
                "",
                name,
                rank,
                *cells,
                f"{errors.max():.0e}",
                np.sum(errors <= estimates + 1e-9),
                "",
                sep=" | ",
            )


main()
