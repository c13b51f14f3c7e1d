import pytest
from stored import saved, targets

import qiray

HEAD = """% It's a comment
@RELATION 'toy data'

@ATTRIBUTE 'petal width' REAL
@attribute kind {'big, red', small}
@attribute y\tnumeric % the target
@DATA
"""


@pytest.mark.parametrize(
    "body",
    [
        "1.5,'big, red',2\n0,small,3\n?,small,4\n",
        '% one\n1.5 , "big, red" , 2 % two\n\n0\tsmall\t3\r\n?, small, 4, {5}',
        "{0 1.5, 2 2}\n{1 small, 2 3}\n{0 ?, 1 small,2 4}\n",
    ],
)
def test_dense_and_sparse_records(tmp_path, body):
    store = qiray.Store.from_file(saved(tmp_path, HEAD + body), target="y", categorical="kind", missing=9)
    block = store.to_matrix()
    assert block.cols.tolist() == ["petal width", "kind=big, red", "kind=small"]
    assert block.values.tolist() == [[1.5, 1, 0], [0, 0, 1], [9, 0, 1]]
    assert targets(store) == {0: [2], 1: [3], 2: [4]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "1,small,2\n{7 1}\n", "line 9: .* is not pairs"),
        (HEAD + "1,small,2\n1,small\n", "line 9: .* has 2 fields"),
        (HEAD.replace("@DATA\n", ""), "ends inside its header"),
        (HEAD.replace("REAL", "relational"), "line 4: expected @attribute"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(qiray.InputError, match=message):
        qiray.Store.from_file(saved(tmp_path, text), target="y", ignore="kind")
