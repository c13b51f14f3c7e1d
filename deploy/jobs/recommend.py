"""Attach to a named store, fit a low-rank model, and write recommendations to a Parquet file."""

import argparse

import pyarrow.parquet as pq

import qiray
from qiray.storage import locate, replacing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="+", help="the keys of the rows to recommend for")
    parser.add_argument("--name", required=True, help="the store's name")
    parser.add_argument("--out", required=True, help="the Parquet file or URL to write")
    parser.add_argument("--rank", type=int, default=10)
    options = parser.parse_args()

    with qiray.connect(options.name) as store:
        rows = list(map(int, options.rows)) if store.info().row_type == "int" else options.rows
        model = qiray.low_rank(store, rank=options.rank)
        table = model.recommend(rows, n=10).to_arrow()
    with replacing(locate(options.out)) as file:
        pq.write_table(table, file)
    print(model.report)
    print(f"Wrote {table.num_rows} recommendations to {options.out}.")


if __name__ == "__main__":
    main()
