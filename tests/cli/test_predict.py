import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score, root_mean_squared_error

import qiray
from qiray.formats.text import _decoding

READING = "--row-field id --target price --categorical auto --missing mean"


@pytest.fixture
def sales(run):
    """Writes first.csv, new.csv and the model fit.npz. Gives new.csv with the right predictions."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(-5, 75), "area": rng.normal(size=80), "side": ["n", "s"] * 40})
    frame["price"] = 3 * frame.area + (frame.side == "s") + rng.normal(size=80)
    frame.loc[::7, "area"] = np.nan
    first, new = frame[20:], frame[:20].copy()
    first.to_csv("first.csv", index=False)
    new.iloc[:, ::-1].to_csv("new.csv", index=False)
    fit = run(f"ridge first.csv {READING} --save fit.npz --json").json
    spread = np.column_stack([new.area.fillna(first.area.mean()), new.side == "n", new.side == "s"])
    return new.assign(prediction=spread @ fit["coef"] + fit["intercept"])


def test_predictions_stand_beside_the_keys(run, sales):
    piped, written = run("predict fit.npz new.csv"), run("predict fit.npz new.csv --out p.parquet")
    for found in pd.read_csv(io.StringIO(piped.out)), pd.read_parquet("p.parquet"):
        assert (list(found), found.row.tolist()) == (["row", "prediction"], sales.id.tolist())
        np.testing.assert_allclose(found.prediction, sales.prediction)
    r2, rmse = (score(sales.price, sales.prediction) for score in (r2_score, root_mean_squared_error))
    assert all(f"R² {r2:.6g}; RMSE {rmse:.6g}" in text for text in (piped.err, written.out))
    assert "Filled 3 empty cells" in piped.err
    assert run("predict fit.npz new.csv --json").json["r2"] == pytest.approx(r2)


def test_records_without_keys_or_targets_or_with_faults(run, sales):
    Path("odd.csv").write_text("side,area\nw,1\nn,big\nn,1\n")
    assert "--on-error skip" in run("predict fit.npz odd.csv --out p.csv").err
    assert not Path("p.csv").exists()
    found = run("predict fit.npz odd.csv --on-error skip --json")
    assert [(each["row"], each["prediction"] is None) for each in found.json["predictions"]] == [
        (0, False),
        (1, True),
        (2, False),
    ]
    assert found.json["r2"] is None
    assert "'side=w'" in found.err
    Path("none.csv").write_text("side,area\n")
    assert run("predict fit.npz none.csv").out.replace('"', "") == "row,prediction\n"


def test_keys_stay_as_written(run, sales, monkeypatch):
    Path("ids.csv").write_text("id,side,area\n007,n,1\n=1+1,n,1\n")
    assert [line.split(",")[0] for line in run("predict fit.npz ids.csv").out.split()[1:]] == [
        '"007"',
        '"\'=1+1"',
    ]
    monkeypatch.setattr(_decoding, "CHUNK_BYTES", 64)
    Path("ids.csv").write_text("id,side,area\n" + "1,n,1\n" * 40 + "a,n,1\n")
    assert "--row-type str" in run("predict fit.npz ids.csv").err
    assert run("predict fit.npz ids.csv --row-type str --json").json["predictions"][-1]["row"] == "a"


def test_several_outputs(run, table):
    run("ridge table.csv --target y --target z --save fit.npz")
    found, fit = run("predict fit.npz table.csv --out p.csv --json").json, qiray.load_model("fit.npz")
    expected = table[0] @ fit.coef + fit.intercept
    np.testing.assert_allclose(pd.read_csv("p.csv")[["prediction_0", "prediction_1"]], expected)
    np.testing.assert_allclose(found["r2"], r2_score(table[1], expected, multioutput="raw_values"))


def test_ridge_scores_a_test_file(run, sales):
    run(f"ingest first.csv sales.qiray {READING}")
    for source in f"first.csv {READING}", "sales.qiray":
        found = run(f"ridge {source} --test new.csv --json").json["test"]
        assert (found["rows"], found["r2"]) == (20, pytest.approx(r2_score(sales.price, sales.prediction)))
    printed = run("ridge sales.qiray --test new.csv --missing 0").out
    assert all(
        part in printed for part in ("standard_error", "On the fitted rows: R²", "On 20 rows of new.csv: R²")
    )


def test_tomorrows_file_is_ingested_with_no_options(run, sales):
    Path("later.csv").write_text("id,area,side,price\n900,,w,1\n")
    run(f"ingest first.csv sales.qiray {READING}")
    assert "'side=w'" in run("ingest later.csv sales.qiray").out
    assert run("ridge sales.qiray --json").json["columns"] == ["area", "side=n", "side=s", "side=w"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("new.csv fit.npz", "not a qiray model"),
        ("svd.npz new.csv", "qiray recommend --model"),
        ("fit.npz table.csv", "has no column 'area', 'side'"),
        ("fit.npz new.csv --out new.csv", "would alter an input"),
    ],
)
def test_mistakes(run, sales, table, words, message):
    run("low-rank table.csv --rank 1 --layout rows --save svd.npz")
    refused = run(f"predict {words}")
    assert (refused.status > 0, refused.out) == (True, "")
    assert message in refused.err
