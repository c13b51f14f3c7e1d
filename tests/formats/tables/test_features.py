import numpy as np
import pyarrow as pa
import pytest
from stored import dense, entries, saved, targets

import qiray

HOUSES = "age,rooms,price,coast\n1,10,5,near\n2,,6,far\n3,40,7,near\n"


def loaded(source, **options):
    store = qiray.Store.from_file(source, **options)
    return store.to_matrix().cols.tolist(), dense(store).tolist(), targets(store)


def test_one_message_names_the_text_and_the_empty_cells(tmp_path):
    with pytest.raises(qiray.InputError) as refusal:
        loaded(saved(tmp_path, HOUSES), target="price")
    for part in (
        "data.csv",
        "ignore='coast'",
        "'near'",
        "1 empty cell in 'rooms'",
        "line 3",
        'missing="skip"',
    ):
        assert part in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "matrix", "y"),
    [
        ({"missing": "skip", "ignore": "coast"}, [[1, 10], [3, 40]], {0: [5], 2: [7]}),
        ({"on_error": "skip"}, [[1, 10], [3, 40]], {0: [5], 2: [7]}),
        ({"missing": "mean", "ignore": [3]}, [[1, 10], [2, 25], [3, 40]], {0: [5], 1: [6], 2: [7]}),
        ({"missing": -1, "ignore": "Coast"}, [[1, 10], [2, -1], [3, 40]], {0: [5], 1: [6], 2: [7]}),
    ],
)
def test_the_options_that_deal_with_them(tmp_path, options, matrix, y):
    assert loaded(saved(tmp_path, HOUSES), target="price", **options) == (["age", "rooms"], matrix, y)


def test_categories_that_come_late_get_their_columns():
    batches = (pa.record_batch({"x": [x], "kind": [kind]}) for x, kind in [(1, "b"), (None, None), (5, "a")])
    store = qiray.Store.from_file(batches, categorical="kind", missing="mean")
    assert store.to_matrix().cols.tolist() == ["x", "kind=a", "kind=b"]
    store.ingest(pa.table({"kind": ["b"], "x": [7]}), categorical="kind")
    assert dense(store).tolist() == [[0, 1, 1], [0, 0, 3], [1, 0, 5], [0, 1, 7]]
    store.ingest(pa.table({"kind": ["c"], "x": [7]}), categorical="kind")
    assert store.get([3, 4], "kind=c").tolist() == [0, 1]


def test_a_nan_is_in_no_category():
    assert loaded(pa.table({"c": [1.0, np.nan]}), categorical="c")[:2] == (["c=1"], [[1], [0]])


@pytest.mark.parametrize("missing", [None, "mean", "skip"])
def test_text_late_in_a_field_that_starts_empty(tmp_path, missing):
    path = saved(tmp_path, "area,pool,price\n" + "1,,2\n" * 1200 + "3,good,4\n")
    with pytest.raises(qiray.InputError, match="text in field 'pool', such as 'good'") as refusal:
        loaded(path, target="price", missing=missing)
    assert "empty cell" not in str(refusal.value)
    columns, matrix, _ = loaded(path, target="price", missing=missing, categorical="auto")
    assert (columns, len(matrix), matrix[-1]) == (["area", "pool=good"], 1201, [3, 1])
    result = qiray.Store().ingest(path, target="price", missing=missing, on_error="skip")
    assert (result.rows, result.notes) == (1201, ("Left out the text in 'pool'.",))


def test_many_text_fields_are_taken_at_once():
    table = pa.table({f"t{number}": ["a", "b"] for number in range(42)} | {"y": [1, 2]})
    with pytest.raises(qiray.InputError, match=r'categorical="auto" .* all 42') as refusal:
        loaded(table, target="y")
    assert len(str(refusal.value)) < 400
    assert len(loaded(table, target="y", categorical="auto")[0]) == 84


def test_auto_tells_codes_from_a_typing_error(tmp_path):
    numbers = "".join(f"{number},{number % 2},1\n" for number in range(8))
    path = saved(tmp_path, f"ticket,class,y\n{numbers}A/5,1,1\nPC 17,1,1\n")
    with pytest.raises(qiray.InputError, match='2 such words; if it is text, pass categorical="ticket"'):
        loaded(path, target="y")
    columns = loaded(path, target="y", categorical=["auto", "class"])[0]
    assert {"ticket=A/5", "ticket=0", "class=1"} <= set(columns)
    with pytest.raises(qiray.InputError, match="'1O' is not a number"):
        loaded(saved(tmp_path, f"ticket,class,y\n{numbers}1O,1,1\n"), target="y", categorical="auto")


def test_a_field_may_be_named_auto():
    assert loaded(pa.table({"auto": [1], "x": [2]}), categorical="auto")[0] == ["x", "auto=1"]


def test_a_table_that_is_read_twice_counts_once_in_the_mean():
    parts = [pa.record_batch({"x": pa.array([x], pa.float64())}) for x in (1, 5, None)]
    assert loaded(parts, missing="mean")[1] == [[1], [5], [3]]


def test_a_target_is_not_also_matched_to_a_numbered_column():
    store = qiray.Store(columns=2)
    store.ingest(pa.table({"0": [9], "1": [1], "2": [2]}), target=0)
    assert (dense(store).tolist(), targets(store)) == ([[1, 2]], {0: [9]})


def test_a_missing_target_is_never_filled_in(tmp_path):
    assert loaded(saved(tmp_path, "x,y\n1,2\n3,NA\n4,5\n"), target="y", missing=0)[2] == {0: [2], 2: [5]}


@pytest.mark.parametrize(("target", "row", "y"), [(0, [2, 3], 1), (-1, [1, 2], 3), ("1", [1, 3], 2)])
def test_a_target_by_position(tmp_path, target, row, y):
    assert loaded(saved(tmp_path, "1,2,3\n"), target=target) == ([0, 1], [row], {0: [y]})


def test_keys_weights_and_several_targets(tmp_path):
    path = saved(tmp_path, "id;x;a;b;w\n007;1,5;2;3;4\n8;0;5;6;1\n")
    store = qiray.Store.from_file(path, row="id", target=["b", "a"], weight="w")
    assert entries(store) == {("007", "x"): 1.5, ("8", "x"): 0}
    assert targets(store, weights=True) == {"007": [3, 2, 4], "8": [6, 5, 1]}
    with pytest.raises(qiray.InputError, match=r"line 2, field 'w': the weight -4\.0 is negative"):
        store.ingest(saved(tmp_path, "id,x,a,b,w\nq,1,2,3,-4\n"), row="id", target=["b", "a"], weight="w")


def test_a_dense_store_takes_its_columns_by_name(tmp_path):
    store = qiray.Store(columns=["rooms", "age"])
    store.ingest(saved(tmp_path, "Age,note,Rooms\n1,big,2\n"))
    assert entries(store) == {(0, "age"): 1, (0, "rooms"): 2}
    with pytest.raises(qiray.InputError, match="lacks the store's columns 'rooms'"):
        store.ingest(saved(tmp_path, "age,beds\n1,2\n"))


def test_a_dense_store_with_a_count_takes_them_in_order(tmp_path):
    store = qiray.Store(columns=3)
    store.ingest(saved(tmp_path, "0,1,2\n3,4,5\n"))
    store.ingest(saved(tmp_path, "c,b,a\n6,7,8\n"))
    assert dense(store).tolist() == np.arange(9).reshape(3, 3).tolist()
    with pytest.raises(qiray.InputError, match="2 features and the store has 3 columns"):
        store.ingest(saved(tmp_path, "1,2\n"))


def test_feature_rows_go_into_a_sparse_store_too(tmp_path):
    store = qiray.Store()
    store.ingest(saved(tmp_path, "a,b,y\n1,0,5\n0,0,6\n"), target="y")
    assert dense(store).tolist() == [[1, 0], [0, 0]]
    assert targets(store) == {0: [5], 1: [6]}


def test_targets_alone_leave_the_rows_as_they_are():
    store = qiray.Store()
    store.set(["a", "b"], [1, 1], [2, 3])
    store.ingest(pa.table({"id": ["b"], "y": [9]}), row="id", target="y")
    assert (entries(store), targets(store)) == ({("a", 1): 2, ("b", 1): 3}, {"b": [9]})


def test_the_index_that_pandas_writes_is_not_a_feature(tmp_path):
    assert loaded(saved(tmp_path, ",a,y\n0,1.5,2\n1,2.5,3\n"), target="y")[:2] == (["a"], [[1.5], [2.5]])


def test_a_header_of_numbers(tmp_path):
    spectra = np.random.default_rng(0).random((5, 12)).round(3)
    body = "".join(",".join(map(str, row)) + "\n" for row in spectra)
    for names in ([f"{400 + 2.5 * i}" for i in range(12)], list(range(12))):
        path = saved(tmp_path, ",".join(map(str, names)) + "\n" + body)
        assert loaded(path)[:2] == (names, spectra.tolist())
        assert len(loaded(path, header=False, layout="rows")[1]) == 6
    assert loaded(saved(tmp_path, body))[1] == spectra.tolist()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (HOUSES, {"target": "prise"}, "no field 'prise'.*Did you mean 'price'"),
        (HOUSES, {"target": 9}, "no field at position 9"),
        (HOUSES, {"target": "age", "row": 0}, "both row and target"),
        ("a,a,y\n1,2,3\n", {"target": "y"}, "several fields named 'a'"),
        ("a,y\n1,2\n2,3\nten,4\n", {"target": "y"}, "line 4, field 'a': 'ten' is not a number"),
        ("a,y\n1,2\n", {"target": "y", "op": "add"}, "applies to entries"),
        ("a,b,y\n,1,2\n", {"target": "y", "missing": "mean"}, "'a': every cell is empty"),
    ],
)
def test_refusals(tmp_path, text, options, message):
    with pytest.raises(qiray.InputError, match=message):
        loaded(saved(tmp_path, text), **options)


def test_a_negative_position_is_not_the_name_of_a_numbered_field(tmp_path):
    path = saved(tmp_path, "0,1,2\n1.5,2.5,3.5\n")
    assert loaded(path, target="-1")[:2] == ([0, 1], [[1.5, 2.5]])


@pytest.mark.parametrize("header", ["userId,7,9,12", "user,7,9,12", "user,7,9,12,"])
def test_a_pivot_table_keeps_its_ids(tmp_path, header):
    store = qiray.Store.from_file(saved(tmp_path, f"{header}\n10,4.0,0,1\n11,0,2.5,0\n"))
    assert store.get([10, 10, 11], [7, 12, 9]).tolist() == [4, 1, 2.5]
    assert store.shape == (2, 3)


def test_a_first_field_of_ids_is_no_feature(tmp_path):
    store = qiray.Store.from_file(saved(tmp_path, "userId,Heat,Up\n10,4,0\n11,0,2\n"), layout="rows")
    assert (store.shape, store.get(11, "Up")) == ((2, 2), 2)


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        ("id,x,y\n1,2,3\n", {"target": "y"}, "'id' looks like an id"),
        ("5,2,3\n", {"target": 0}, "in the order of the features"),
        ("0,1,2\n10,20,5\n", {}, "header=True"),
        ("a;y\n1.250;3\n800;4\n", {"target": "y"}, 'decimal=","'),
    ],
)
def test_a_doubtful_reading_is_noted(tmp_path, text, options, note):
    assert note in " ".join(qiray.Store().ingest(saved(tmp_path, text), **options).notes)


def test_the_header_of_an_unnamed_frame_is_no_entry(tmp_path):
    text = "0,1,2\n" + "".join(f"{user},7,4.0\n" for user in range(10))
    assert qiray.Store.from_file(saved(tmp_path, text)).shape == (10, 1)
