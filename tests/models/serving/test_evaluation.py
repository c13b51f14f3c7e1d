import math
import statistics
from types import SimpleNamespace

import pytest
from interactions import held_out, tastes

import qiray
from qiray.models.serving import _evaluation


def plainly(recommended, wanted, n):
    """Recall, NDCG and precision for each row."""
    for row, relevant in wanted.items():
        ranks = [rank for rank, key in enumerate(recommended[row][:n], 1) if key in relevant]
        best = sum(1 / math.log2(rank + 1) for rank in range(1, min(n, len(relevant)) + 1))
        yield (
            len(ranks) / len(relevant),
            sum(1 / math.log2(rank + 1) for rank in ranks) / best,
            len(ranks) / n,
        )


@pytest.mark.parametrize(
    ("n", "threshold", "unknown"), [(1, None, "skip"), (7, 2, "popular"), (500, None, "skip")]
)
def test_the_measures_are_the_usual_ones(make_store, monkeypatch, n, threshold, unknown):
    monkeypatch.setattr(_evaluation, "_RESULTS_AT_A_TIME", 4000)
    train, test = held_out(tastes(rows=100, length=15))
    entries = [*zip(*test.tocoo().coords, test.data, strict=True), (0, 777, 5), (555, 3, 5), (1, 778, 0)]
    model, test_store = qiray.low_rank(make_store(train, shards=2), 4), qiray.Store(shards=2)
    test_store.set(*zip(*entries, strict=True))
    wanted = {}
    for row, col, value in entries:
        if value > (threshold or 0) and (row != 555 or unknown == "popular"):
            wanted.setdefault(row, set()).add(col)
    recommended = {row: model.recommend(row, n, unknown="popular").keys.tolist() for row in wanted}
    recall, ndcg, precision = zip(*plainly(recommended, wanted, n), strict=True)
    result = qiray.evaluate(model, test_store, n, threshold=threshold, unknown=unknown)
    assert (result.recall, result.ndcg, result.precision) == pytest.approx(
        list(map(statistics.mean, (recall, ndcg, precision)))
    )
    assert result.ndcg_standard_error == pytest.approx(statistics.stdev(ndcg) / math.sqrt(len(wanted)))
    assert result.coverage == len(set().union(*recommended.values())) / 100
    assert (result.rows, result.skipped_rows) == (len(wanted), unknown == "skip")
    assert f"{result.ndcg:.4f}" in result._repr_html_()


def test_any_object_that_recommends_will_do():
    test = qiray.Store()
    test.set(["a", "a", "b"], ["x", "y", "z"], 1)
    answers = {"a": ["q", "y", "y", "x"], "b": []}
    model = SimpleNamespace(recommend=lambda rows, n: SimpleNamespace(keys=[answers[row] for row in rows]))
    result = qiray.evaluate(model, test, n=3)
    assert (result.recall, result.precision, result.coverage) == pytest.approx((0.25, 1 / 6, 0.5))
    assert result.ndcg == pytest.approx(1 / (math.log2(3) + 1) / 2)


def test_a_test_that_could_only_score_zero_is_refused():
    train = qiray.Store.from_matrix(tastes(rows=20))
    model = qiray.low_rank(train, 2)
    for entry, message in [
        (("0", 0, 1), "row keys are of type int"),
        ((0, "0", 1), "column keys are of type int"),
        ((99, 0, 1), "none of the 1 test rows"),
        ((0, 0, 0), "no entry that counts"),
    ]:
        (test := qiray.Store()).set(*entry)
        with pytest.raises(qiray.InputError, match=message):
            qiray.evaluate(model, test)
    with pytest.raises(qiray.InputError, match="the model's own"):
        qiray.evaluate(model, train)
    with pytest.raises(qiray.InputError, match="does not recommend"):
        qiray.evaluate(train, test)
