"""What a release promises to programs and pickles, and how to record it.

Run this file with the release on PYTHONPATH to write tests/release/VERSION/. Never change those files.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import sys
import tempfile
from pathlib import Path

import click
import joblib
import numpy as np

import qiray
from qiray.cli import main
from qiray.cli._main import cli

RECORDS = sorted((Path(__file__).resolve().parents[1] / "release").glob("*.*.*/"))
MODULES = qiray, qiray.paper, qiray.pickles, qiray.plot, qiray.sklearn
FEATURES = np.random.default_rng(0).standard_normal((40, 3))
TARGETS = FEATURES @ [[1, 0], [-5, 2], [3, 1]] + np.random.default_rng(1).standard_normal((40, 2))
ENTRIES = ["ann", "ann", "bob", "bob", "eve", "eve"], ["a", "b", "a", "c", "b", "é"], [5, 3, 4, 2, 1, 2]
JSON_COMMANDS = [
    "ingest entries.csv kept --no-sync",
    "info kept",
    "export kept out.csv",
    "sample kept --labels labels.csv",
    "sample kept --columns",
    "recommend kept --row ann --rank 2 --labels labels.csv",
    "recommend kept --similar a --rank 2",
    "low-rank kept --rank 2 --labels labels.csv",
    "ridge table.csv --target y --alpha 0.1,1",
]


def public_names():
    """Each public class, function, method, property and field, by its dotted name."""
    for module in MODULES:
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"{module.__name__}.{name}", thing
            if inspect.isclass(thing):
                for member, value in _members(thing).items():
                    yield f"{module.__name__}.{name}.{member}", value


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("qiray")]
    names = {name for base in ours for name in vars(base) if not name.endswith("_request")}  # sklearn's
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {name: getattr(kind, name, None) for name in sorted({*names, *fields}) if name[0] != "_"}


def signature_of(thing):
    """[name, kind, default] for each parameter; None for what is not called."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(thing).parameters.values()
    ]


def commands():
    """For each command, its arguments, and the shape, choices and default of each flag."""
    return {
        name: {
            "arguments": [p.nargs for p in command.params if isinstance(p, click.Argument)],
            "flags": {
                flag: {
                    "shape": [p.is_flag, p.multiple],
                    "choices": list(getattr(p.type, "choices", ())),
                    "default": p.default if isinstance(p.default, str | int | float) else None,
                }
                for p in command.params
                if isinstance(p, click.Option)
                for flag in p.opts + p.secondary_opts
            },
        }
        for name, command in cli.commands.items()
    }


def json_members():
    """For each command, the paths of the members that it prints. It writes to the working folder."""
    Path("entries.csv").write_text("row,col,value\n" + "".join(map("{},{},{}\n".format, *ENTRIES)))
    Path("labels.csv").write_text("id,title\n" + "".join(f"{k},Of {k}\n" for k in {*ENTRIES[0], *ENTRIES[1]}))
    np.savetxt("table.csv", np.c_[FEATURES, TARGETS[:, 0]], delimiter=",", header="a,b,c,y", comments="")
    members = {}
    for command in JSON_COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
            main([*command.split(), "--json"])
        members[command] = sorted(set(_paths(json.loads(out.getvalue()))))
    return members


def _paths(value, path=""):
    yield path
    for name, item in value.items() if isinstance(value, dict) else ():
        yield from _paths(item, f"{path}.{name}")
    for item in value if isinstance(value, list) else ():
        yield from _paths(item, f"{path}[]")


def kept_objects():
    """One of each thing that people may have pickled. It writes to the working folder."""
    table, ratings = qiray.Store.from_matrix(FEATURES, TARGETS, columns=["a", "b", "c"]), qiray.Store()
    Path("entries.csv").write_text("row,col,value\n" + "".join(map("{},{},{}\n".format, *ENTRIES)))
    ingested, model = ratings.ingest("entries.csv"), qiray.low_rank(ratings, 2, rng=0)
    info = ratings.info()
    shard = dataclasses.replace(info.shards[0], pid=1, node="node")
    return {
        "RidgeFit": qiray.ridge(table, [0.1, 1.0], rng=0),
        "LowRankModel": model,
        "SampledRidge": qiray.sklearn.SampledRidge(random_state=0).fit(FEATURES, TARGETS),
        "SampledSVD": qiray.sklearn.SampledSVD(random_state=0).fit(FEATURES),
        "Ranking": model.recommend(["ann", "bob"]),
        "Block": ratings.to_matrix(),
        "Sample": ratings.sample_rows(5, rng=0),
        "IngestResult": ingested,
        "ExportResult": ratings.export("out.csv"),
        "StoreInfo": dataclasses.replace(info, shards=(shard,)),
        "RidgeSolution": qiray.paper.ridge_reg_dyn(table, 1.0, n_rows=20, rng=0),
        "UnknownKeyError": qiray.UnknownKeyError("no such row"),
    }


def answers(kept):
    """What each of those gives when it is used."""
    fit, model, history = kept["RidgeFit"], kept["LowRankModel"], {"a": 5.0}
    found = {
        "RidgeFit": [fit.predict({"a": 1, "b": 2, "c": 3}), fit.alpha, fit.path.errors, fit.report.seconds],
        "LowRankModel": [model.recommend(history=history).scores, model.singular_values, model.report.passes],
        "SampledRidge": [kept["SampledRidge"].predict(FEATURES[:2]), kept["SampledRidge"].report_.passes],
        "SampledSVD": [kept["SampledSVD"].transform(FEATURES[:2])],
        "Ranking": [kept["Ranking"].to_arrow()["score"].to_numpy()],
        "Block": [kept["Block"].values.toarray()],
        "Sample": [kept["Sample"].probabilities],
        "IngestResult": [kept["IngestResult"].entries],
        "ExportResult": [kept["ExportResult"].entries],
        "StoreInfo": [kept["StoreInfo"].nnz, kept["StoreInfo"].mass],
        "RidgeSolution": [kept["RidgeSolution"].entry("b")],
    }
    return {name: np.concatenate(list(map(np.ravel, parts))).tolist() for name, parts in found.items()}


def record(folder):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        kept, members = kept_objects(), json_members()
    (folder / "objects.pickle").write_bytes(pickle.dumps(kept))
    joblib.dump(kept, folder / "objects.joblib")
    promises = {
        "python": {name: signature_of(thing) for name, thing in public_names()},
        "commands": commands(),
        "json": members,
        "answers": answers(kept),
    }
    for name, items in promises.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in items.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    record(Path(sys.argv[0]).resolve().parents[1] / "release" / qiray.__version__)
