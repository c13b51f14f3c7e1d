import json
import re
from pathlib import Path

import pytest
from clusters import free_port, output_of, python

EXAMPLES = Path(__file__).parents[3] / "examples"


def test_the_sliding_window_forgets(ray_cluster):
    output = output_of(ray_cluster.job(EXAMPLES / "sliding_window.py"))
    reports = re.findall(r"(\d+) clicks in \d+ entries, trending (.*)", output)
    assert [int(clicks) for clicks, _ in reports] == [6000] * 4
    assert [{item // 50 for item in json.loads(items)} for _, items in reports] == [{0}, {0}, {1}, {1}]


def test_ray_data_counts_every_play(ray_cluster):
    output = output_of(ray_cluster.job(EXAMPLES / "ray_data_ingest.py"))
    assert "plays counted: 200000" in output
    assert [song // 100 for song in json.loads(output.rpartition("listener 3: ")[2])] == [3] * 5


@pytest.mark.slow
def test_serve_answers_a_new_user_at_once_and_a_new_item_after_a_refresh():
    output = output_of(python(EXAMPLES / "serve_recommendations.py", "--port", free_port()))
    first, before, after = map(json.loads, re.findall(r"^a new .*?: (\{.*)", output, re.MULTILINE))
    assert len(json.loads(re.search(r"an unknown user: (.*)", output)[1])["items"]) == 3
    assert [item // 30 for item in first["items"]] == [0] * 3
    assert not {0, 4, 8} & set(first["items"])
    assert (before["model"], 999 in before["items"]) == (1, False)
    assert (after["model"], after["items"][0]) == (2, 999)


@pytest.mark.slow
def test_the_movies_follow_a_new_taste_and_a_new_film(ray_cluster, data):
    output = output_of(ray_cluster.job(EXAMPLES / "recommend_movies.py", data / "ml-latest-small"))
    before, changed, refreshed = re.findall(r"(?:^ +[\d.]+  .*\n){5}", output, re.MULTILINE)
    assert "Harry Potter" not in before
    assert "Shrek" in changed
    assert ("A new film" in changed, "A new film" in refreshed) == (False, True)
