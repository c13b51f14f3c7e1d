import numpy as np
import pytest
from stored import saved

from qiray.formats._labels import read_labels


@pytest.mark.parametrize(
    "text",
    [
        'movieId,title,genres\n1,Up,Fun\n2,"Heat, The",Crime\n',
        'genres,Title,movieId\nFun,Up,1\nCrime,"Heat, The",2\n',
        '1::Up::Fun|Air\n2::Heat, The::\n"3::Quote::\n',
        "1|Up|0|1\n2|Heat, The|1|0\n",
        'name,sku\nUp,1\n"Heat, The",2\nOther,x\nMore,y\n'.replace("name,sku", "name,item"),
        '{"id": 1, "name": "Up"}\n{"id": 2, "name": "Heat, The"}\n',
    ],
)
def test_keys_get_their_titles(tmp_path, text):
    labels = read_labels(saved(tmp_path, text))
    assert labels.of(np.array([2, 1, 9])) == ["Heat, The", "Up", None]
    assert labels.get("1") == "Up"


def test_a_vocabulary_is_numbered_by_line(tmp_path):
    assert read_labels(saved(tmp_path, "apple\r\n\r\nnew york\r\nzoo")).of([1, 3, 4]) == [
        "apple",
        "new york",
        "zoo",
    ]


def test_chosen_fields_and_a_damaged_record(tmp_path):
    labels = read_labels(saved(tmp_path, "a,b,c\nx,01,1\ny,02\nz,03,3\n"), key="b", label="a")
    assert labels.of(["01", 1, "03"]) == ["x", None, "z"]
    assert "line 3" in labels.notes[0]


@pytest.mark.parametrize(
    ("text", "columns", "is_noted"),
    [
        ("up\nheat\njaws\n", [0, 1, 2], False),
        ("up\nheat\njaws\n", [1, 2, 3], False),
        ("name\nup\nheat\njaws\n", [0, 1, 2], True),
        ("up\nheat\njaws\nmore\n", [0, 1, 2], True),
        (
            "ENSG1\tup\tGene Expression\nENSG2\theat\tGene Expression\nENSG3\tjaws\tGene Expression\n",
            [0, 1, 2],
            True,
        ),
    ],
)
def test_names_without_keys_go_in_the_order_of_the_columns(tmp_path, text, columns, is_noted):
    labels = read_labels(saved(tmp_path, text), columns=columns)
    assert (labels.of(columns), bool(labels.notes)) == (["up", "heat", "jaws"], is_noted)


@pytest.mark.parametrize("names", [["new york", "los angeles", "rome"], ["Heat, The", "Up", "I, Robot, 2"]])
def test_names_may_hold_delimiters(tmp_path, names):
    assert read_labels(saved(tmp_path, "\n".join(names)), columns=[0, 1, 2]).of([0, 1, 2]) == names
