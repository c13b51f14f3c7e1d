"""The command predict."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext
from typing import TYPE_CHECKING, Any

import click

import qiray
from qiray.cli._options import command, reading_options, refuse_given, refuse_overwriting
from qiray.cli._results import Output, count, output_options, say_json
from qiray.cli._sources import is_store, require_existing, without_key_types
from qiray.cli._terminal import announcing_compilation, say, tell, working
from qiray.cli._wording import for_shell

if TYPE_CHECKING:
    import pyarrow as pa

    from qiray import RidgeFit
    from qiray.formats.tables._inputs import InputReader, Inputs
    from qiray.models._scores import Scores


@command("predict")
@click.argument("model")
@click.argument("file")
@output_options
@reading_options
def predict(model: str, file: str, output: Output, reading: dict[str, Any]) -> None:
    """Predict for each record of a table.

    MODEL is what `qiray ridge --save` wrote. FILE is read as the model's own table was, so it needs no
    options; its fields may come in any order. The output has each record's key, or its number from 0, and its
    prediction. It is CSV unless --out says otherwise. If FILE has the target, R² and RMSE are printed too.

    \b
      qiray predict prices.npz new-houses.csv --out prices.parquet
      cat new-houses.csv | qiray predict prices.npz - --row-field id
    """
    import pyarrow as pa

    from qiray.formats.writers._write import write_table
    from qiray.models._scores import Scores

    refuse_overwriting([output.out], [model, file])
    refuse_given(["col_type", "categorical"], "is fixed by the model.")
    require_existing(file)
    fit = _ridge_fit(model)
    out = output.out or (None if output.as_json else "-")
    scores = Scores(len(output_endings(fit)))
    with ExitStack() as stack:
        stack.enter_context(announcing_compilation())
        progress = stack.enter_context(nullcontext(None) if out == "-" else working(file))
        reader = _reader(fit, file, reading | {"progress": progress}, stack)
        batches = _predictions(fit, reader, scores, reading.get("row_type"))
        first = next(batches)
        stream = pa.RecordBatchReader.from_batches(first.schema, itertools.chain([first], batches))
        table = stream.read_all() if output.as_json else stream
        if out is not None:
            write_table(table, out, format=output.out_format)
    _tell_notes(reader)
    if out not in (None, "-"):
        tell(f"Wrote {count(reader.count, 'record')} to {out}.")
    if output.as_json:
        scored = scores_document(fit, scores)
        say_json({"predictions": table.to_pylist(), "scored": scored.pop("rows"), **scored})
    elif scores.rows:
        where = f"On the {count(scores.rows, 'row')} with a target"
        (tell if out == "-" else say)(describe_scores(where, scores.r2, scores.rmse))


def scored(fit: "RidgeFit", file: str, reading: dict[str, Any]) -> "Scores":
    from qiray.models._scores import Scores

    scores = Scores(len(output_endings(fit)))
    with ExitStack() as stack:
        reader = _reader(fit, file, reading | {"progress": stack.enter_context(working(file))}, stack)
        for inputs in reader:
            scores.add(fit._predict_inputs(inputs), fit._predictor.targets_of(inputs, reader), inputs.weights)
    _tell_notes(reader)
    if not scores.rows:
        raise click.ClickException(f"No record of {file} has both a target and a prediction.")
    if scores.left_out:
        tell(f"{count(scores.left_out, 'record')} of {file} without a target or a prediction did not count.")
    return scores


def scores_document(fit: "RidgeFit", scores: "Scores") -> dict[str, Any]:
    if not scores.rows:
        return {"rows": 0, "r2": None, "rmse": None}
    shape = fit.coef.shape[1:]
    return {"rows": scores.rows, "r2": scores.r2.reshape(shape), "rmse": scores.rmse.reshape(shape)}


def describe_scores(where: str, r2: Any, rmse: Any) -> str:
    return f"{where}: R² {numbers(r2)}; RMSE {numbers(rmse)}"


def numbers(values: Any) -> str:
    return ", ".join(f"{value:.6g}" for value in values.reshape(-1).tolist())


def output_endings(fit: "RidgeFit") -> list[str]:
    """What follows the name of a field that there is one of for each output."""
    return [f"_{output}" for output in range(fit.coef.shape[1])] if fit.coef.ndim > 1 else [""]


def _ridge_fit(path: str) -> "RidgeFit":
    require_existing(path)
    if is_store(path):
        raise click.UsageError(f"{path!r} is a store. Make a model of it with `qiray ridge --save`.")
    model = qiray.load_model(path)
    if not isinstance(model, qiray.RidgeFit):
        raise click.ClickException(f"{path!r} is not a ridge model. Use it with `qiray recommend --model`.")
    return model


def _reader(fit: "RidgeFit", file: str, reading: dict[str, Any], stack: ExitStack) -> "InputReader":
    if is_store(file):
        raise click.UsageError(f"{file!r} is a store. Give a data file; `qiray export` writes one.")
    return fit._predictor.reader(file, without_key_types(reading), stack)


def _tell_notes(reader: "InputReader") -> None:
    for note in reader.notes + reader.warnings:
        tell(for_shell(note))


def _predictions(
    fit: "RidgeFit", reader: "InputReader", scores: "Scores", row_type: str | None
) -> "Iterator[pa.RecordBatch]":
    """At least one batch. A record with no prediction has a null."""
    import numpy as np
    import pyarrow as pa

    from qiray.formats._buffers import to_arrow

    def batch(keys: pa.Array, predictions: np.ndarray) -> pa.RecordBatch:
        fields = [to_arrow(own) for own in predictions.T]
        if np.isnan(predictions).any():
            fields = [pa.array(own, from_pandas=True) for own in predictions.T]
        names = [f"prediction{ending}" for ending in output_endings(fit)]
        return pa.RecordBatch.from_arrays([keys, *fields], names=["row", *names])

    encoding, kind = fit._predictor.encoding, None
    as_text = row_type == "str" or (row_type is None and encoding is not None and encoding.has_text_keys)
    for inputs in reader:
        predictions = fit._predict_inputs(inputs)
        if inputs.targets is not None:
            scores.add(predictions, inputs.targets, inputs.weights)
        keys = _keys(inputs, reader, as_text or kind == pa.large_string())
        if kind not in (None, keys.type):
            raise click.ClickException(
                f"The row keys of {reader.name} change from {kind} to {keys.type}. Pass --row-type str."
            )
        kind = keys.type
        yield batch(keys, predictions)
    if kind is None:
        yield batch(to_arrow(np.zeros(0, np.int64)), np.zeros((0, len(output_endings(fit)))))


def _keys(inputs: "Inputs", reader: "InputReader", as_text: bool) -> "pa.Array":
    """As the source has them. Text is read as integers only if every key is written as one."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc

    from qiray.formats._buffers import to_arrow
    from qiray.formats.tables._ids import plain_integers

    found = inputs.numbers if inputs.keys is None else inputs.keys
    keys = to_arrow(found) if isinstance(found, np.ndarray) else found
    if as_text and inputs.keys is not None:
        return keys.cast(pa.large_string())
    if reader.has_untyped_keys and pa.types.is_large_string(keys.type):
        present = pc.if_else(pc.match_substring_regex(keys, "(?s)."), keys, pa.nulls(len(keys), keys.type))
        return keys if plain_integers(present.drop_null()) is None else present.cast(pa.int64())
    return keys
