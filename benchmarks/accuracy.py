"""How often the fits keep `eps`, and how often `error_estimate` covers the true error.

Prints a Markdown table. The real tables are included when QIRAY_DATA is set.
"""

import argparse
import os
import sys
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

import qiray

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import hard_problems as hard
from datasets import real_table

RANK = 5


def real_problems():
    data = os.environ.get("QIRAY_DATA")
    names = ("protein", "keggundirected", "housing", "gas", "year") if data else ()
    return {f"{name}, resampled": partial(hard.resampled, real_table(Path(data), name)) for name in names}


def ridge_trial(problem):
    features, targets = problem
    store, (exact, _) = qiray.Store.from_matrix(features, targets), hard.exact_ridge(features, targets, 1)

    def run(eps, seed):
        fit = qiray.ridge(store, eps=eps, rng=seed)
        return hard.ridge_error(fit.coef, exact), fit.report

    return run


def error_by_triangle(triangle, model):
    """From R of A = QR, without subtracting energies: a tiny residual would lose its digits."""
    values, scores = np.linalg.svd(triangle, compute_uv=False), triangle @ model.components.T
    excess = np.linalg.norm(triangle - scores @ model.components) / np.linalg.norm(values[RANK:]) - 1
    return max(excess, 1 - np.sum(scores**2) / np.sum(values[:RANK] ** 2))


def low_rank_trial(problem):
    matrix = problem[0] if isinstance(problem, tuple) else problem
    store = qiray.Store.from_matrix(matrix)
    if isinstance(matrix, np.ndarray):
        error_of = partial(error_by_triangle, np.linalg.qr(matrix, mode="r"))
    else:
        error_of = partial(hard.low_rank_error, matrix, best=hard.best_energy(matrix, RANK))

    def run(eps, seed):
        model = qiray.low_rank(store, RANK, eps=eps, rng=seed)
        return error_of(model), model.report

    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--seeds", type=int, default=50, help="for each problem and each eps")
    parser.add_argument("--only", default="", help="the lines that contain this text")
    options = parser.parse_args()
    print("| Fit | Matrix | From a sample | Median rows | Kept eps | Estimate covered | Worst error / eps |")
    print("|---|---|--:|--:|--:|--:|--:|")
    fits = ("ridge", ridge_trial, hard.RIDGE_PROBLEMS), ("low_rank", low_rank_trial, hard.LOW_RANK_PROBLEMS)
    for fit, trial, problems in fits:
        for name, make in {**problems, **real_problems()}.items():
            if options.only not in f"{fit} {name}":
                continue
            run = trial(make(options.rows, np.random.default_rng(0)))
            counts, sizes, worst = Counter(), [], 0
            for seed, eps in enumerate([0.2, 0.05] * options.seeds):
                error, report = run(eps, seed)
                # The reference answer has rounding errors of its own.
                counts.update(kept=int(error <= eps), covered=int(error <= report.error_estimate + 1e-7))
                sizes += [report.rows_sampled] * (report.route == "sample")
                worst = max(worst, error / eps)
            median = f"{np.median(sizes):,.0f}" if sizes else ""
            cells = fit, name, len(sizes), median, counts["kept"], counts["covered"], f"{worst:.2f}"
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
