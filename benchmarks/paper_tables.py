"""The errors of the paper's Tables 2 to 4 beside those of `qiray.paper`, as Markdown.

Usage: QIRAY_DATA=FOLDER python benchmarks/paper_tables.py [--seeds 10] [--tables 2 3 4]
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import svds

import qiray
from qiray import _workloads as workloads
from qiray import paper

ALPHA = 1.0
Line = tuple[str, str, float, list[float]]  # data, setting, the paper's error, ours for each seed


def low_rank_errors(store: qiray.Store, rank: int, rows: int, cols: int, seeds: range) -> list[float]:
    """‖A − Z‖_F / ‖A − A_k‖_F − 1, without forming Z."""
    A = store.to_matrix()
    best = np.sqrt(store.mass - np.sum(svds(A.values, rank, return_singular_vectors=False, rng=0) ** 2))
    errors = []
    for seed in seeds:
        factors = paper.build_low_rank_factors(store, rank, n_rows=rows, n_cols=cols, rng=seed)
        u, s, vt = np.linalg.svd(factors.W, full_matrices=False)
        left = store.gather(A.rows, factors.R.keys).values @ (
            factors.R.scales[:, None] * u[:, :rank] * s[:rank]
        )
        right = store.gather(factors.S.keys).values.T @ (factors.S.scales[:, None] * vt[:rank].T)
        squared = (
            store.mass - 2 * np.sum(left * (A.values @ right)) + np.sum((left.T @ left) * (right.T @ right))
        )
        errors.append(np.sqrt(squared) / best - 1)
    return errors


def table_2(seeds: range) -> Iterator[Line]:
    if "QIRAY_DATA" not in os.environ:
        print("Table 2 is left out: QIRAY_DATA does not name the folder of public data sets", file=sys.stderr)
        return
    for name, file, rows, cols, published in [
        ("MovieLens", "ml-latest-small/ratings.csv", 300, 500, (0.0416, 0.0557, 0.0653)),
        ("KOS", "kos/docword.kos.txt", 500, 700, (0.0397, 0.0478, 0.0581)),
    ]:
        with qiray.Store.from_file(Path(os.environ["QIRAY_DATA"]) / file) as store:
            for rank, error in zip((10, 15, 20), published, strict=True):
                ours = low_rank_errors(store, rank, rows, cols, seeds)
                yield name, f"k = {rank}, r = {rows}, c = {cols}", error, ours


def ridge_lines(
    name: str, A: np.ndarray, b: np.ndarray, published: dict[tuple[Any, Any], float], seeds: range
) -> Iterator[Line]:
    """‖X − X*‖ / ‖X*‖."""
    if A.shape[0] > A.shape[1]:
        exact = np.linalg.solve(A.T @ A + ALPHA * np.eye(A.shape[1]), A.T @ b)
    else:
        exact = A.T @ np.linalg.solve(A @ A.T + ALPHA * np.eye(A.shape[0]), b)
    with qiray.Store.from_matrix(A, targets=b) as store:
        for (rows, cols), error in published.items():
            fits = (paper.ridge_reg_dyn(store, ALPHA, n_rows=rows, n_cols=cols, rng=seed) for seed in seeds)
            ours = [float(np.linalg.norm(fit.coef - exact) / np.linalg.norm(exact)) for fit in fits]
            setting = ", ".join(f"{axis} = {size:,}" for axis, size in (("r", rows), ("c", cols)) if size)
            yield name, setting, error, ours


def table_3(seeds: range) -> Iterator[Line]:
    published = {(300, 500): 0.1392, (500, 800): 0.0953, (1000, 1500): 0.0792}
    yield from ridge_lines("planted", *workloads.planted(), published, seeds)


def pems_stand_in() -> tuple[np.ndarray, np.ndarray]:
    """440 days of 138,672 readings: a profile for each day of the week, plus noise. The target is the day."""
    rng = np.random.default_rng(0)
    days = rng.integers(7, size=440)
    readings = rng.uniform(0, 0.05, (440, 138_672))
    for day in range(7):
        readings[days == day] += rng.uniform(0, 0.1, readings.shape[1])
    return readings, days + 1.0


def table_4(seeds: range) -> Iterator[Line]:
    year = {(1000, None): 0.1070, (3000, None): 0.0633, (5000, None): 0.0447}
    yield from ridge_lines("stand-in for YearPrediction", *workloads.tall(515_345), year, seeds)
    pems = {(None, 15_000): 0.1778, (None, 25_000): 0.1397, (None, 35_000): 0.1130}
    yield from ridge_lines("stand-in for PEMS-SF", *pems_stand_in(), pems, seeds)


TABLES: dict[int, Callable[[range], Iterator[Line]]] = {2: table_2, 3: table_3, 4: table_4}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--tables", type=int, nargs="+", choices=TABLES, default=list(TABLES))
    arguments = parser.parse_args()
    print("| Table | Data | Setting | Paper's ε | Ours: mean ± s.d. | Ratio |\n|---|---|---|---|---|---|")
    for table in arguments.tables:
        for data, setting, published, ours in TABLES[table](range(arguments.seeds)):
            measured = f"{np.mean(ours):.4f} ± {np.std(ours):.4f} | {np.mean(ours) / published:.2f}"
            print(f"| {table} | {data} | {setting} | {published:.4f} | {measured} |", flush=True)


if __name__ == "__main__":
    main()
