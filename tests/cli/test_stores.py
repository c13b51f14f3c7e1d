import io
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from distributions import p_value

import qiray
from qiray.client._client import Client


class Terminal(io.BytesIO):
    def isatty(self):
        return True


def contents(path):
    with qiray.Store(path) as store:
        return store.to_matrix().values.toarray()


def test_ingest_info_and_export(run, ratings):
    Path("more.csv").write_text("user,movie,rating\n0,0,10\n")
    written = run("ingest ratings.csv more.csv kept --op add --shards 3 --json").json
    assert [file["entries"] for file in written["files"]] == [np.count_nonzero(ratings), 1]
    ratings[0, 0] += 10
    np.testing.assert_array_equal(contents("kept"), ratings)
    state = run("info kept --json").json
    assert (state["shape"], state["mass"], len(state["shards"])) == ([40, 30], np.sum(ratings**2), 3)
    assert "rows 40 (int), columns 30 (int)" in run("info kept").out
    for name in "copy.parquet", "copy.mtx", "copy.csv.gz":
        assert run(f"export kept {name}").out == ""
        run(f"ingest {name} from-{name}")
        np.testing.assert_array_equal(contents(f"from-{name}"), ratings)


def test_standard_input_and_output(run, ratings, monkeypatch):
    piped = run("export ratings.csv - --out-format tsv").out
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped.encode())))
    run("ingest - kept --delimiter tab")
    np.testing.assert_array_equal(contents("kept"), ratings)


def test_reading_options_reach_the_reader(run):
    Path("odd.txt").write_bytes('skip me\n"я|7|2,5|x\n'.encode("cp1251"))
    options = "--skip-lines 1 --no-header --no-quoting --delimiter | --encoding cp1251 --col-type str"
    options += " --row-field 0 --col-field 1"
    for how, value in ("--value-field 2 --decimal ,", 2.5), ("--no-value", 1):
        assert run(f"ingest odd.txt kept {options} {how}").status == 0
        with qiray.Store("kept") as store:
            assert store.get('"я', "7") == value


def test_a_folder_of_parquet_files_is_data(run, ratings):
    Path("parts").mkdir()
    run("export ratings.csv parts/0.parquet")
    assert run("info parts --json").json["shape"] == [40, 30]
    assert [path.name for path in Path("parts").iterdir()] == ["0.parquet"]


def test_a_feature_table_makes_a_dense_store_with_targets(run, table):
    run("ingest table.csv kept --target y")
    assert run("info kept --json").json["layout"] == "dense"
    expected = run("ridge table.csv --target y --json").json["coef"]
    assert run("ridge kept --json").json["coef"] == pytest.approx(expected)


def test_a_refused_file_creates_and_changes_nothing(run, ratings):
    Path("bad.csv").write_text("user,movie,rating\n0,0,9\n1,1,2\n2,2,good\n3,3,1\n")
    refused = run("ingest bad.csv kept")
    assert "bad.csv, line 4, field 'rating': 'good'" in refused.err
    assert "pass --on-error skip" in refused.err
    assert not Path("kept").exists()
    run("ingest ratings.csv kept")
    assert run("ingest bad.csv kept").status == 1
    np.testing.assert_array_equal(contents("kept"), ratings)
    assert "Skipped 1 record" in run("ingest bad.csv kept --on-error skip").out


def test_an_interrupted_ingest_is_finished_by_the_command_that_it_suggests(run, ratings, monkeypatch):
    def interrupted(self, batches, stream=Client.stream):
        if isinstance(batches, list):  # a single write
            return stream(self, batches)
        stream(self, [next(batches)])
        raise KeyboardInterrupt

    command = "ingest ratings.csv ratings.csv kept --op add --shards 2"
    with monkeypatch.context() as patch:
        patch.setattr(Client, "stream", interrupted)
        stopped = run(command)
    assert stopped.status == 130
    assert contents("kept").any()
    for _ in range(2):
        assert run(command, *re.search(r"--batch-id \S+$", stopped.err)[0].split()).status == 0
        np.testing.assert_array_equal(contents("kept"), 2 * ratings)


@pytest.mark.parametrize(("option", "axis"), [("", "row"), ("--columns", "column"), ("--row 2", "column")])
def test_sample(run, ratings, option, axis):
    weights = ratings[2] ** 2 if "2" in option else np.sum(ratings**2, axis=1 if axis == "row" else 0)
    draws = run(f"sample ratings.csv -n 5000 --seed 0 --json {option}").json["draws"]
    keys = [draw[axis] for draw in draws]
    assert p_value(keys, dict(enumerate(weights))) > 1e-3
    np.testing.assert_allclose([draw["probability"] for draw in draws], weights[keys] / weights.sum())
    assert run(f"sample ratings.csv -n 5000 --seed 0 --json {option}").json["draws"] == draws


def test_a_named_store_from_start_to_stop(run, ratings, ray_cluster):
    where = f"--namespace cli --address {ray_cluster.address}"
    assert run(f"start films --path kept --shards 1 --json {where}").json["name"] == "films"
    try:
        assert "running already" in run(f"start @films {where}").err
        assert "with --shards 1, not 2; leave that out" in run(f"start films --shards 2 {where}").err
        assert run(f"list {where}").out == "@films\n"
        assert run(f"ingest ratings.csv @films {where}").status == 0
        remote, local = (
            run(f"recommend {source} --row 1 --seed 0 --out -").out
            for source in (f"@films {where}", "ratings.csv")
        )
        assert re.findall(r"\n1,\d+,(\d+)", remote) == re.findall(r"\n1,\d+,(\d+)", local) != []
        assert "`qiray start" in run("delete kept --row 1").err
    finally:
        assert run(f"stop films {where}").status == 0
    assert run(f"list --json {where}").json == {"stores": []}
    assert "Create it with `qiray start NAME`" in run(f"info @films {where}").err
    np.testing.assert_array_equal(contents("kept"), ratings)


def test_a_retry_with_other_files_in_their_places_is_refused(run):
    for name, item in ("a", 0), ("b", 1):
        Path(f"{name}.csv").write_text(f"user,item,count\n0,{item},1\n")
    command = "ingest --op add --batch-id day"
    assert run(command, "b.csv", "kept").status == 0
    shifted = run(command, "a.csv", "b.csv", "kept")
    assert (shifted.status, "another file in place of 'a.csv'" in shifted.err) == (1, True)
    Path("b.csv").rename("moved.csv")
    Path("bad.csv").write_text("user,item,count\n0,0,many\n")
    assert run(command, "moved.csv", "bad.csv", "kept").status == 1
    assert run(command, "moved.csv", "a.csv", "kept").status == 0
    assert contents("kept").tolist() == [[1, 1]]


@pytest.mark.parametrize(("option", "axis"), [("", "row"), ("--columns", "column")])
def test_a_list_of_names_does_not_shift_with_the_keys_that_were_drawn(run, option, axis):
    np.save("matrix.npy", np.diag([0, 5, 0]))
    Path("names.txt").write_text("first\nsecond\nthird\n")
    (draw,) = run(f"sample matrix.npy -n 1 --labels names.txt --json {option}").json["draws"]
    assert (draw[axis], draw["label"]) == (1, "second")


@pytest.mark.parametrize(
    "command",
    [
        "sample keys.csv --out -",
        "sample keys.csv --out - --out-format jsonl",
        "export keys.csv -",
        "recommend keys.csv --all-rows --include-seen --rank 1 --out -",
    ],
)
def test_a_keys_control_codes_reach_a_pipe_but_not_a_terminal(run, command, monkeypatch):
    Path("keys.csv").write_text("user,item,count\na\x1b[2J\x9bb,x,1\n")
    assert "jsonl" in command or "a\x1b[2J\x9bb" in run(command).out
    screen = Terminal()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(screen))
    assert run(command).status == 0
    shown = screen.getvalue().decode()
    assert "[2J" in shown
    assert not {"\x1b", "\x9b"} & set(shown)
