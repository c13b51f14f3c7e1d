import csv
import io
import re
import shlex
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from sklearn.linear_model import Ridge

import qiray
from qiray import _workloads as workloads


def best_unseen(matrix, row, rank=3):
    vectors = np.linalg.svd(matrix)[2][:rank]
    scores = np.where(row > 0, -np.inf, row @ vectors.T @ vectors)
    return np.argsort(-scores)[:5].tolist()


def columns(result):
    return [record["column"] for record in result.json["recommendations"]]


def test_recommend_agrees_with_the_svd_from_a_file_a_folder_and_a_saved_model(run, ratings):
    expected = best_unseen(ratings, ratings[1])
    run("ingest ratings.csv kept")
    run("low-rank kept --rank 3 --save model.npz")
    for source in "ratings.csv --rank 3", "kept --rank 3", "kept --model model.npz":
        assert columns(run(f"recommend {source} --row 1 -n 5 --json")) == expected
    shown = run("recommend ratings.csv --row 1 --rank 3 --labels films.csv")
    assert re.match(
        rf"row +rank +column +score +label\n +1 +1 +{expected[0]} .*Film {expected[0]}\n", shown.out
    )
    assert "Estimated error" in shown.out
    assert "Read " in shown.err
    assert "Read " not in shown.out


def test_the_other_ways_to_ask(run, ratings):
    ask = "recommend ratings.csv --rank 3 -n 5 --json "
    history = np.zeros(30)
    history[[2, 7]] = 5, 1.5
    assert columns(run(ask + "--history 2=5 --history 7=1.5")) == best_unseen(ratings, history)
    assert columns(run(ask + "--all-rows")) == [key for row in ratings for key in best_unseen(ratings, row)]
    assert set(columns(run(ask + "--row 1 --include-seen --allow 3 --allow 4 --allow 5 --deny 4"))) == {3, 5}
    _, values, vectors = np.linalg.svd(ratings)
    directions = (values[:3, None] * vectors[:3]).T
    cosines = directions @ directions[4] / np.linalg.norm(directions, axis=1)
    assert columns(run(ask + "--similar 4")) == np.argsort(-cosines)[1:6].tolist()
    nothing = run(ask + f"--row 1 --allow {np.flatnonzero(ratings[1])[0]}")
    assert columns(nothing) == []
    assert "nothing to offer" in nothing.err


def test_a_key_is_read_in_the_stores_own_type(run):
    Path("text.csv").write_text("user,item,rating\n1,a,5\n01,b,5\n2,a,4\n2,b,3\n")
    for row, unseen in ("1", "b"), ("01", "a"):
        (record,) = run(f"recommend text.csv --row {row} --rank 1 --json").json["recommendations"]
        assert (record["row"], record["column"]) == (row, unseen)
    Path("numbers.csv").write_text("user,item,rating\n1,1,5\n-2,2,4\n")
    assert run("recommend numbers.csv --row -2 --json").json["recommendations"][0]["row"] == -2
    assert "no row '01'" in run("recommend numbers.csv --row 01").err


def test_low_rank(run, ratings):
    _, values, vectors = np.linalg.svd(ratings)
    found = run("low-rank ratings.csv --rank 4 --json --out parts.parquet --labels films.csv").json
    np.testing.assert_allclose(found["singular_values"], values[:4], rtol=1e-4)
    np.testing.assert_allclose(found["shares"], values[:4] ** 2 / np.sum(ratings**2), rtol=1e-3)
    written = pq.read_table("parts.parquet").to_pydict()
    assert written["label"] == found["labels"] == [f"Film {film}" for film in written["column"]]
    np.testing.assert_allclose(written["component_1"], np.abs(vectors[0]), atol=1e-4)
    assert f"Film {np.abs(vectors[0]).argmax()};" in run("low-rank ratings.csv --labels films.csv").out


@pytest.mark.parametrize(
    ("options", "outputs"), [("--target y --ignore z", 0), ("--target -2 --target z", [0, 1])]
)
@pytest.mark.parametrize("intercept", [True, False])
def test_ridge_agrees_with_scikit_learn(run, table, options, outputs, intercept):
    expected = Ridge(2.5, fit_intercept=intercept).fit(table[0], table[1][:, outputs])
    options += "" if intercept else " --no-intercept"
    found = run(f"ridge table.csv {options} --alpha 2.5 --json --save fit.npz").json
    assert found["columns"] == ["a", "b", "c"]
    np.testing.assert_allclose(np.transpose(found["coef"]), expected.coef_)
    np.testing.assert_allclose(found["intercept"], expected.intercept_)
    np.testing.assert_array_equal(qiray.load_model("fit.npz").coef, found["coef"])


def test_ridge_output(run, table):
    ask = "ridge table.csv --target y --ignore z "
    found, piped = run(ask + "--json").json, run(ask + "--out -")
    records = list(csv.DictReader(io.StringIO(piped.out)))
    assert [float(record["coef"]) for record in records] == found["coef"]
    assert {float(record["intercept"]) for record in records} == {found["intercept"]}
    assert "Estimated error" in piped.err
    assert re.match(
        r"column +coef +standard_error\nb .*\nc .*\n\nThese are the 2 largest of 3", run(ask + "--top 2").out
    )
    assert run(ask + "--alpha 1e6,0.1 --alpha 1e4 --json").json["alpha"] == 0.1
    automatic = run(ask + "--alpha auto --json").json
    assert automatic["alpha"] <= 10 < max(automatic["path"]["alphas"])


def test_a_fit_that_falls_short_says_so(run):
    sparse.save_npz("many.npz", workloads.ratings(70_000), compressed=False)
    short = run("low-rank many.npz --rank 2 --eps 1e-9 --max-passes 0 --seed 0")
    assert short.status == 0
    assert "NOT within eps" in short.out
    assert re.search(r"Warning: .* above --eps 1e-09: --max-passes 0 stopped it", short.err)


def test_the_options_that_the_housing_error_names_work(run, data):
    ask = "ridge --target median_house_value --json", data / "tall/california_housing.csv"
    refused = run(*ask)
    advice = re.findall(r"--categorical \S+|--missing mean", refused.err)
    assert (refused.status, len(advice)) == (1, 2)
    assert len(run(*ask, *shlex.split(" ".join(advice))).json["coef"]) == 13


def test_plots_show_names_as_text(run, table, ratings):
    Path("odd.csv").write_text(Path("table.csv").read_text().replace("a,b,c", r"$\bad{$,_b,c"))
    for alphas in "1", "0,1,100":
        assert run(f"ridge odd.csv --target y --ignore z --alpha {alphas} --plot path.svg").status == 0
        assert all(f"<!-- {name} -->" in Path("path.svg").read_text() for name in (r"$\bad{$", "_b"))
    run("low-rank ratings.csv --plot spectrum.PNG")
    assert Path("spectrum.PNG").read_bytes().startswith(b"\x89PNG")


def test_users_text_stays_text(run):
    key, title = "[bold]x\x1b[2J:smile:", "=1+1 [/red] \x9b0m\u202e 映画"
    Path("odd.csv").write_text(f"user,item,rating\n1,a,5\n2,a,4\n2,{key},3\n")
    Path("titles.csv").write_text(f'item,title\n{key},"{title}\nsecond"\n')
    ask = "recommend odd.csv --row 1 --rank 1 --labels titles.csv "
    assert r"[bold]x\x1b[2J:smile:" in run(ask).out
    assert r"=1+1 [/red] \x9b0m\u202e 映画\nsecond" in run(ask).out
    assert columns(run(ask + "--json")) == [key]
    run(ask + "--out picks.csv")
    assert f"\"'{title}" in Path("picks.csv").read_text()
    for failed in run("info", key), run("info", f"--{key}"), run("info odd.csv", key):
        assert failed.status
        assert "\x1b" not in failed.err


def test_the_demo_changes_the_recommendations_and_not_the_file(run, ratings, ray_cluster):
    before = Path("ratings.csv").read_bytes()
    generated, own = (
        run("demo --users 2000"),
        run("demo ratings.csv --backend local --row 3 --labels films.csv"),
    )
    assert "generated ratings into 2 Ray shard actors" in generated.out
    assert "for user 3" in own.out
    assert "Film" in own.out
    for result in generated, own:
        assert re.search(r"The refresh took \S+ m?s, and [1-5] of the 5 recommendations are new", result.out)
    assert Path("ratings.csv").read_bytes() == before


def test_automatic_alphas_reach_the_smallest_column(run):
    features = np.random.default_rng(0).normal(size=(200, 3)) * [1, 1e-4, 1e4] + [0, 0, 1.7e9]
    table = np.column_stack([features, features @ [2, 3e4, 0]])
    np.savetxt("times.csv", table, delimiter=",", header="a,b,time,y", comments="")
    fit = run("ridge times.csv --target y --alpha auto --json").json
    np.testing.assert_allclose(fit["coef"], [2, 3e4, 0], rtol=1e-3, atol=1e-6)
