"""Random updates of the default store, beside those of another checkout of qiray.

QIRAY_BASELINE names the folder of that checkout, such as one of release 0.1.0. Without it the peer is this
code, kept to one core.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from measure import Scale, faster, rate, touch_memory
from writes import BATCH, ROWS_OF_10M, update_seconds

import qiray
from qiray._workloads import ratings

CASES = [(op, existing) for op in ("set", "add") for existing in (True, False)]


def both_cores(scale):
    baseline = os.environ.get("QIRAY_BASELINE")
    peer = {"PYTHONPATH": baseline} if baseline else {"OMP_NUM_THREADS": "1"}
    ours = {"PYTHONPATH": str(Path(qiray.__file__).parents[1])}

    def seconds(environment):
        command = [sys.executable, __file__, *["--quick"] * scale.quick]
        return json.loads(subprocess.check_output(command, env=os.environ | environment))

    # In turns, so that both meet the same machine. The best of each, as in `least_in_turns`.
    turns = [[seconds(ours), seconds(peer)] for _ in range(min(5, scale.repeats))]
    for (op, existing), own, other in zip(CASES, *np.min(turns, axis=0), strict=True):
        work = f"Random `{op}` of {'existing' if existing else 'new'} entries, among 10M"
        yield faster(work, own, "the baseline" if baseline else "one core", other, 1.6, partial(rate, BATCH))


def measure(scale):
    matrix, times = ratings(scale(ROWS_OF_10M)), []
    for op, existing in CASES:
        if existing:
            store = qiray.Store.from_matrix(matrix)
        touch_memory(40 * matrix.nnz)
        times.append(update_seconds(store, matrix, op, scale.repeats, existing))
    return times


if __name__ == "__main__":
    print(json.dumps(measure(Scale("--quick" in sys.argv))))
