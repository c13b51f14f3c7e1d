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
    assert info._repr_html_().count("<tr>") == 4
