import pyarrow as pa
import pytest
from stored import entries, ingested, saved

import qiray

LISTS = {(1, 10): 1, (1, 11): 1, (1, 12): 1, (2, 10): 1, (3, 11): 1, (3, 13): 1}


@pytest.mark.parametrize(
    "text",
    [
        "1 10 11 12\n2 10\n3 11 13\n",
        "# A graph, by rows\n% of nodes\n1 10 11 12 \n2 10\n\n3 11 13",
        "1,10,11,12\r\n2,10,,\r\n3,11,13,\r\n",
        "user\titems\n1\t10\t11\t12\n2\t10\n3\t11\t13\n",
        "1\t10 11 12\n2\t10\n3\t11 13\n",
        "1\t10,11,12\n2\t10\n3\t11,13\n",
        "user,items\n1,10|11|12\n2,10\n3,11|13\n",
        'user,items\n1,"[10, 11, 12]"\n2,[10]\n3,"[11, 13]"\n',
        '{"user": 1, "items": [10, 11, 12]}\n{"user": 2, "items": [10]}\n{"user": 3, "items": [11, 13]}\n',
    ],
)
def test_a_key_and_its_columns(tmp_path, text):
    assert ingested(saved(tmp_path, text), layout="lists")[0] == LISTS


def test_a_field_of_lists():
    table = pa.table({"at": [0.5] * 4, "items": [[10, 11, 12], [10], [11, 13], None], "user": [1, 2, 3, 4]})
    with pytest.raises(qiray.InputError, match='layout="lists"'):
        ingested(table)
    found, result = ingested(table, layout="lists")
    assert found == LISTS
    assert result.notes == ("1 field was left out: 'at'.", "Left out 1 record with no columns.")


def test_baskets_are_numbered_after_the_rows_of_the_store(tmp_path):
    store = qiray.Store()
    store.ingest(saved(tmp_path, 'milk\n"eggs, large",dark bread\n'), layout="baskets")
    store.ingest(pa.table({"items": [["milk", "7"]]}), layout="baskets")
    assert set(entries(store)) == {(0, "milk"), (1, "eggs, large"), (1, "dark bread"), (2, "milk"), (2, "7")}


def test_a_leading_count_is_pointed_out(tmp_path):
    path = saved(tmp_path, "2 10 11\n1 10\n2 12 13\n")
    assert 'layout="baskets" and ignore=0' in str(ingested(path, layout="lists")[1])
    assert set(ingested(path, layout="baskets", ignore=0)[0]) == {(0, 10), (0, 11), (1, 10), (2, 12), (2, 13)}


def test_a_bad_item_is_placed(tmp_path):
    with pytest.raises(qiray.InputError, match="line 2, the list: 'x' is not a plain integer"):
        qiray.Store(col_type=int).ingest(saved(tmp_path, "1,2,3\n4,5,x,6\n"), layout="lists")
