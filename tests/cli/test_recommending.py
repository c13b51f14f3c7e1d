import re
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from interactions import tastes

import qiray
from qiray.cli import _recommend

ENTRIES = tastes(rows=120, size=15, length=8).tocoo()


def write(times=None, name="likes.csv"):
    times = range(ENTRIES.nnz) if times is None else times
    order = sorted(range(ENTRIES.nnz), key=lambda i: (i * 7 % 8, i))
    lines = (
        f"{ENTRIES.row[i]},{ENTRIES.col[i]},{ENTRIES.data[i]},{t}\n"
        for i, t in zip(order, times, strict=True)
    )
    Path(name).write_text("user,movie,rating,when\n" + "".join(lines))


@pytest.fixture(autouse=True)
def _files(_in_an_empty_folder):
    write()
    Path("films.csv").write_text("movie,title\n" + "".join(f"{film},Film {film}\n" for film in range(60)))


def test_auto_saves_and_explains(run):
    assert "Saved the model" in run("recommend likes.csv --method auto --seed 0 --save m.npz").err
    model = qiray.Recommender.load("m.npz", qiray.Store.from_file("likes.csv"))
    for how in "--method auto --seed 0", "--model m.npz":
        result = run(f"recommend likes.csv {how} --row 2 -n 3 --explain --labels films.csv --json")
        records = result.json["recommendations"]
        assert [record["column"] for record in records] == model.recommend(2, 3).keys.tolist()
        why = records[0]["explanation"]
        assert sum(why["contributions"]) + why["popularity"] == pytest.approx(records[0]["score"])
        assert f"Film {why['keys'][0]} (" in records[0]["because"]
        assert (result.json["settings"]["rank"], "plain SVD" in result.err) == (model.settings.rank, False)
    assert re.search(
        r"because\n.* 3 \(", run("recommend likes.csv --model m.npz --history 3=1 --explain").out
    )


def test_the_bare_command_mentions_auto_on_standard_error(run):
    bare, asked = (run(f"recommend likes.csv --row 2 --out - {how}") for how in ("", "--method svd"))
    assert bare.out == asked.out
    assert ("--method auto" in bare.err, "--method auto" in asked.err) == (True, False)


def test_all_rows_stream_in_the_order_of_their_keys(run, monkeypatch):
    monkeypatch.setattr(_recommend, "_RESULTS_AT_A_TIME", 20)
    ask = "recommend likes.csv --all-rows -n 2 --labels films.csv "
    assert "Wrote 240 records" in run(ask + "--out all.parquet").err
    whole = run(ask + "--json").json["recommendations"]
    assert pq.read_table("all.parquet").to_pylist() == [pytest.approx(record) for record in whole]
    assert [record["row"] for record in whole[::2]] == list(range(120))
    assert "nothing to offer" in run(ask + "--allow 3 --deny 3 --out none.csv").err


def test_evaluate_compares_three_methods(run):
    document = run("evaluate likes.csv -n 5 --rank 4 --json").json
    ndcg = {result["method"]: result["ndcg"] for result in document["results"]}
    assert min(ndcg["recommender"], ndcg["svd"]) > 2 * ndcg["popular"]
    assert document["train_entries"] + document["test_entries"] == ENTRIES.nnz
    assert document["test_entries"] == pytest.approx(0.2 * ENTRIES.nnz, rel=0.1)
    assert re.search(r"NDCG@20.*\nrecommender.*\nplain SVD.*\nmost popular", run("evaluate likes.csv").out)


def test_the_latest_entries_are_the_test_however_times_are_written(run):
    lines = Path("likes.csv").read_text().splitlines(keepends=True)
    Path("early.csv").write_text("".join(lines[:721]))
    Path("late.csv").write_text("".join(lines[:1] + lines[721:]))
    expected = run("evaluate early.csv --test late.csv --json").json
    forms = "2024-05-31 {:02}:{:02}:00", "2024-05-31T{:02}:{:02}:00.5Z", "2024-05-31T{:02}:{:02}+00:00"
    write([forms[minute % 3].format(*divmod(minute, 60)) for minute in range(ENTRIES.nnz)], "dates.csv")
    table = pa.csv.read_csv("likes.csv")
    pq.write_table(table.set_column(3, "when", table["when"].cast(pa.timestamp("ms"))), "typed.parquet")
    for file in "likes.csv", "dates.csv", "typed.parquet":
        assert run(f"evaluate {file} --time-field when --test-share 0.25 --json").json == expected


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("recommend likes.csv --row 1 --explain", "--explain needs --method auto"),
        ("recommend likes.csv --row 1 --method auto --rank 3", "--rank is for --method svd"),
        ("recommend likes.csv --method auto --save m.npz -n 3", "-n needs one of"),
        ("recommend likes.csv --row 1 --save likes.csv", "would alter an input"),
        ("recommend likes.csv --row 1 --method auto --threshold 9", "no value is above --threshold 9"),
        ("evaluate likes.csv --time-field whence", "Did you mean 'when'"),
        ("evaluate - --time-field when", "needs a data file"),
        ("evaluate same.csv --time-field when", "the same 'when'"),
        ("evaluate words.csv --time-field when", "line 961, field 'when': '2024-13-01' is not a time"),
        ("evaluate likes.csv --test likes.csv --test-share 0.5", "is for splitting"),
    ],
)
def test_mistakes(run, words, message):
    write([5] * ENTRIES.nnz, "same.csv")
    write(["2024-01-01"] * (ENTRIES.nnz - 1) + ["2024-13-01"], "words.csv")
    result = run(words)
    assert result.status
    assert message in result.err


def test_the_demo_refreshes_from_the_changed_rows(run):
    out = run("demo likes.csv --backend local --row 3").out
    assert "Refreshed from the changed rows" in out
    assert re.search(r"The new item is number \d+ of", out)
