"""Small files that each stand for a kind of real one."""

import shutil
from pathlib import Path

import pytest

CASES = Path(__file__).parents[1] / "formats" / "cases"


@pytest.fixture(autouse=True)
def _with_the_files(tmp_path):
    shutil.copytree(CASES, tmp_path, dirs_exist_ok=True)


def exported(run, words):
    ended = run(f"export {words} o.csv")
    assert ended.status == 0, ended.err
    return sorted(Path("o.csv").read_text().replace('"', "").splitlines()[1:])


@pytest.mark.parametrize(
    ("words", "columns", "coef"),
    [
        ("late_field.jsonl --target y --missing 0 --alpha 0", ["a", "b"], [1, 5]),
        ("named_index.parquet --target y", ["a"], [1.891892]),
        ("named_index.parquet --target -1", ["a"], [1.891892]),
        ("embedding.parquet --target y --alpha 0", ["embedding[0]", "embedding[1]"], [1, 2]),
        ("spark_vector.parquet --target label --alpha 0", ["features[0]", "features[1]"], [1, 2]),
        ("commented.arff --target -1 --alpha 0", ["a", "b"], [1, 2]),
    ],
)
def test_coefficients(run, words, columns, coef):
    fit = run(f"ridge {words} --json").json
    assert (fit["columns"], fit["coef"]) == (columns, pytest.approx(coef, abs=1e-6))


@pytest.mark.parametrize(
    ("words", "shape", "entries", "note"),
    [
        ("count_matrix.csv", [4, 3], 4, "3 fields were left out: 3, 4, 5. If each"),
        ("count_matrix.csv", [4, 3], 4, "--layout rows"),
        ("three_floats.csv", [4, 3], 12, "fractions"),
        ("text_first_features.csv --categorical 0", [4, 7], 24, "categorical 0"),
        ("repeated_header.csv", [2, 2], 3, "The header comes again at line 4"),
        (
            "null_ids.csv",
            [3, 2],
            5,
            "'NULL' looks like a missing id, and was kept as a key; --missing-id NULL",
        ),
        ("null_ids.csv --missing-id NULL", [3, 1], 3, "Skipped 2 records"),
        ("edge_time.txt", [3, 3], 4, "field 2, which looks like a time. If it is one, pass --no-value"),
        ("typed_header.inter", [2, 2], 3, "row 'user_id'; col 'item_id'; value 'rating'"),
        ("uuid_ids.parquet", [2, 2], 3, "row 'user'"),
        ("multilabel.svm", [3, 3], 5, "without targets"),
        ("array.json", [2, 1], 2, "(JSON)"),
        ("adjacency.txt --layout lists", [4, 6], 14, "space-separated"),
        ("baskets.csv --layout baskets", [5, 8], 12, "CSV"),
        ("action_third.csv --value-field 3", [2, 2], 2, "2 fields were left out: 2, 4."),
        ("pivot_named.csv --layout rows --row-field user", [3, 4], 7, "row 'user'"),
    ],
)
def test_sizes_and_notes(run, words, shape, entries, note):
    ended = run(f"info {words} --json")
    assert (ended.json["shape"], ended.json["nnz"]) == (shape, entries)
    assert note in " ".join(ended.err.split())


@pytest.mark.parametrize(
    ("words", "lines"),
    [
        (
            "tab_space.tsv",
            "ann,Season 1,5.0|ann,Season 2,3.0|bob,Season 1,4.0|bob,Volume 7,2.0|eve,Volume 8,1.0",
        ),
        ("dup.mtx", "0,0,5.0|1,1,1.0"),
        ("whole_float_ids.parquet --row-type int", "1,10,5.0|1,11,3.0|2,10,4.0"),
        ("whole_float_ids.csv --row-type int", "1,10,5.0|1,11,3.0|2,10,4.0"),
    ],
)
def test_entries(run, words, lines):
    assert exported(run, words) == lines.split("|")


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("low-rank text_first_features.csv --rank 2", ["field 0", "--categorical 0"]),
        ("info whole_float_ids.parquet", ["--row-type int"]),
        ("recommend whole_float_ids.csv --row 2 --rank 1", ["that key is written 2.0", "--row-type int"]),
        ("info adjacency.txt", ["--layout lists", "--layout baskets"]),
        ("info baskets.csv", ["--layout lists", "--layout baskets"]),
        ("info action_third.csv", ["--value-field 3 or --no-value"]),
        ("info action_third.csv --on-error skip", ["Nothing is left"]),
        ("ridge late_text.csv --target price --missing mean", ["text in field 'pool'"]),
        ("recommend pivot_named.csv --row ann --rank 1 --layout rows", ["--row-field user"]),
    ],
)
def test_advice(run, words, advice):
    ended = run(words)
    assert ended.status == 1
    assert [part for part in advice if part not in " ".join(ended.err.split())] == []


def test_a_list_of_names_starts_at_the_first_column(run):
    model = run("low-rank labels_shift.mtx --rank 1 --labels labels_shift.txt --json").json
    assert (
        dict(zip(model["columns"], model["labels"], strict=True)).items() >= {0: "first", 1: "second"}.items()
    )
    offered = run("recommend labels_shift.mtx --row 2 --rank 2 --labels labels_shift.txt --json").json
    assert {(line["column"], line["label"]) for line in offered["recommendations"]} <= {
        (1, "second"),
        (2, "third"),
    }


@pytest.mark.parametrize("words", ["ridge a.csv --target rating", "low-rank a.csv --rank 1"])
def test_a_header_alone_is_named_as_the_cause(run, words):
    Path("a.csv").write_text("user,item,rating\n")
    ended = run(words)
    assert (ended.status, "no records" in ended.err.partition("Error")[2]) == (1, True)


def test_every_text_field_at_once(run):
    header = ",".join(f"t{i}" for i in range(42))
    Path("a.csv").write_text(f"{header},y\n" + "a," * 42 + "1\n" + "b," * 42 + "2\n")
    assert "--categorical auto" in " ".join(run("info a.csv --target y").err.split())
    assert run("info a.csv --target y --categorical auto --json").json["shape"] == [2, 84]
