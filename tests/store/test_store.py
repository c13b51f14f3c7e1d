import gc
import weakref

import numpy as np
import pandas as pd
import pytest

import qiray


def test_info_prints_a_line_for_each_shard(make_store):
    store = make_store(shards=2)
    store.set(range(2000), "film", 2)
    info = store.info()
    first, second, _, _, headings, *lines = str(info).splitlines()
    assert first == f"Sparse store in memory, {info.backend} backend"
    assert second == "rows 2,000 (int), columns 1 (str), entries 2,000"
    assert [line.split()[:2] for line in lines] == [
        [str(i), f"{s.rows:,}"] for i, s in enumerate(info.shards)
    ]
    assert {len(line) for line in lines} == {len(headings)}
    assert ("node" in headings) == (info.backend == "ray")


def test_a_path_stays_text_in_a_terminal_and_a_notebook(tmp_path):
    with qiray.Store(tmp_path / "<b>\x1b[31m", shards=3) as store:
        info = store.info()
    assert "\x1b" not in str(info)
    assert "<b>" not in info._repr_html_()
    assert info._repr_html_().partition("<thead>")[2].count("<tr>") == 4
    assert store._repr_html_() is None


@pytest.mark.parametrize("durable", [False, True])
def test_closing_frees_the_memory_without_the_garbage_collector(durable, tmp_path):
    gc.disable()
    try:
        store = qiray.Store.from_matrix(np.eye(50), np.arange(50), path=tmp_path / "s" if durable else None)
        qiray.low_rank(store, 2), qiray.ridge(store), store.checkpoint()
        table = weakref.ref(store._client.backend._shards[0]._table)
        store.close()
        assert table() is None
    finally:
        gc.enable()


def test_a_data_frames_index_is_kept_or_its_loss_is_said(recwarn):
    frame = pd.DataFrame({"a": [10.0, 20.0]}, index=[1, 2])
    with pytest.warns(qiray.InputWarning, match="index=True") as caught:
        assert qiray.Store.from_matrix(frame).get(1, "a") == 20
    assert caught[0].filename == __file__
    assert qiray.Store.from_matrix(frame, index=True).get(1, "a") == 10
    assert qiray.Store.from_matrix(frame.set_axis(["x", "y"]), [3, 4], index=True).get("y", "a") == 20
    qiray.Store.from_matrix(frame, index=False), qiray.Store.from_matrix(frame.reset_index(drop=True))
    assert not recwarn
    for refused in frame.set_axis([1, 1]), frame.set_axis([0.5, 1]), frame.to_numpy():
        with pytest.raises(qiray.InputError, match="index"):
            qiray.Store.from_matrix(refused, index=True)


@pytest.mark.slow
def test_a_store_uses_its_own_server_for_other_urls(monkeypatch):
    import s3

    server = s3.server()
    # Were the options forgotten, the calls would go to a closed port.
    for name, value in server.variables.items():
        monkeypatch.setenv(name, "http://127.0.0.1:9" if value.startswith("http") else value)
    file, copy = f"{server.url()}/a.csv", server.url()
    with qiray.Store(server.url(), storage_options=server.options) as store:
        store.set(1, 2, 3)
        store.export(file)
        store.ingest(file, op="add")
        store.backup(copy)
        assert vars(store).keys() - store.__getstate__().keys() == {"_storage_options"}
    with qiray.Store(copy, storage_options=server.options) as restored:
        assert restored.get(1, 2) == 6
