"""Fit ridge to a table from samples of its rows, and compare with the exact solution.

    python examples/ridge_from_a_sample.py protein.csv.gz

The file is a table of numbers with the target last, such as UCI's protein structure data.
"""

import sys

import numpy as np

import qiray


def main(path):
    store = qiray.Store.from_file(path, target=-1)
    exact = qiray.ridge(store, alpha=1.0, eps=1e-8)
    print(f"{store.shape[0]:,} rows of {store.shape[1]} features")
    for rows in 1000, 4000, 16_000:
        fit = qiray.ridge(store, alpha=1.0, n_rows=rows, rng=0)
        error = np.linalg.norm(fit.coef - exact.coef) / np.linalg.norm(exact.coef)
        print(f"{rows:6,} rows: error {error:.3f}, the fit's own bound {fit.report.error_estimate:.3f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
