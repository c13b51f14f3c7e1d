"""Load a file into a named, durable store, and leave the store running."""

import argparse

import qiray


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="a file or URL that Store.ingest reads")
    parser.add_argument("--name", required=True, help="what later jobs connect to")
    parser.add_argument("--path", required=True, help="s3://bucket/prefix, or a folder that all nodes share")
    parser.add_argument("--shards", type=int)
    options = parser.parse_args()

    with qiray.Store(options.path, backend="ray", shards=options.shards, name=options.name) as store:
        print(store.ingest(options.source))
        print(store.info())


if __name__ == "__main__":
    main()
