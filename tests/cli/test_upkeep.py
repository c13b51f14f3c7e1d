import io
import sys
from pathlib import Path

import numpy as np
import pytest
from folders import add_on_the_first_shard_only

import qiray


def contents(path):
    with qiray.Store(path, read_only=True) as store:
        return store.to_matrix().values.toarray()


def files_of(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_commands_read_beside_a_writer_and_change_no_file(run):
    with qiray.Store("kept", shards=2, sync=False) as store:
        store.set_rows(range(3), np.eye(3), targets=[1, 2, 3])
        before = files_of("kept")
        assert run("info kept --json").json["shape"] == [3, 3]
        for command in "sample", "low-rank --rank 2", "ridge", "recommend --row 0 --rank 2":
            assert run(command, "kept").status == 0
        assert run("export kept out.csv").status == run("backup kept copy").status == 0
        assert files_of("kept") == before
        assert run("delete kept --row 0").status == 1
    np.testing.assert_array_equal(contents("copy"), np.eye(3))


def test_a_backup_knows_the_batch_ids_and_overwrites_nothing(run, ratings):
    ingest = "ingest --op add --batch-id monday --no-sync ratings.csv"
    run(ingest, "kept")
    assert run("backup kept copy").status == run(ingest, "copy").status == 0
    run("delete kept --row 0")
    assert run("backup kept copy").status == 1
    np.testing.assert_array_equal(contents("copy"), ratings)


def test_delete_erases_keys_from_the_files_and_names_those_that_were_absent(run, monkeypatch):
    with qiray.Store("kept", shards=2, sync=False) as store:
        store.set(["leaver-1", "leaver-2", "stays", "stays"], ["x", "x", "x", "withdrawn"], 1)
        store.checkpoint()
        store.set("leaver 3", "x", 1)
    assert any(b"leaver" in content for content in files_of("kept").values())
    Path("rows.txt").write_bytes(b"\xef\xbb\xbfleaver-2\r\n\r\nleaver 3\r\nleaver-1\r\nmisspelt\r\n")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"withdrawn\n")))
    done = run("delete kept --row leaver-1 --rows-from rows.txt --columns-from - --json")
    assert done.json == {"rows": 3, "columns": 1, "absent_rows": ["misspelt"], "absent_columns": []}
    assert "did not have 1 row: 'misspelt'" in done.err
    assert contents("kept").tolist() == [[1]]
    assert not any(b"leaver" in text or b"withdrawn" in text for text in files_of("kept").values())


def test_a_bad_key_deletes_nothing(run, ratings):
    run("ingest ratings.csv kept --no-sync")
    assert "plain integers" in run("delete kept --row 1 --column 007").err
    np.testing.assert_array_equal(contents("kept"), ratings)


def test_an_incomplete_batch_is_listed_until_it_is_dismissed(run):
    with qiray.Store("kept", shards=2, sync=False) as store:
        add_on_the_first_shard_only(store, np.arange(20), 0)
        applied = store.nnz
    assert run("info kept --json").json["incomplete"] == ["half"]
    assert "'half'.\nTo finish one, send it again with its --batch-id; to keep" in run("info kept").out
    assert run("dismiss kept other").status == 1
    assert run("dismiss kept half").out == "Dismissed 'half'.\n"
    state = run("info kept --json").json
    assert (state["incomplete"], state["nnz"]) == ([], applied)


def whole_round(run, ratings, base):
    """Every kind of path under the URL `base`."""
    assert run(f"export ratings.csv {base}/ratings.parquet").status == 0
    assert run(f"ingest {base}/ratings.parquet {base}/kept").status == 0
    assert run(f"low-rank {base}/kept --rank 2 --save {base}/model.npz --out {base}/v.csv").status == 0
    assert run(f"recommend {base}/kept --row 1 --model {base}/model.npz --json").json["rank"] == 2
    assert run(f"backup {base}/kept {base}/copy").status == run(f"backup {base}/copy home").status == 0
    assert run(f"delete {base}/kept --row 0").out == "Deleted 1 row and 0 columns.\n"
    assert run(f"info {base}/kept --json").json["shape"] == [39, 30]
    assert "would alter an input" in run(f"export {base}/kept {base}/kept/out.csv").err
    assert run(f"info {base}/nothing").status == 1
    np.testing.assert_array_equal(contents("home"), ratings)
    assert not list(Path().glob("*:*"))


def test_file_urls(run, ratings, tmp_path):
    (tmp_path / "a b").mkdir()
    whole_round(run, ratings, (tmp_path / "a b").as_uri())


@pytest.mark.slow
def test_s3_urls(run, ratings, monkeypatch):
    import s3

    server = s3.server()
    for name, value in server.variables.items():
        monkeypatch.setenv(name, value)
    whole_round(run, ratings, base := server.url())
    assert run(f"info {base}/kept --json").json["path"] == f"{base}/kept"
