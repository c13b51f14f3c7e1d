"""Opening a source for a store or a model that may remember how its first table was read."""

import dataclasses
import os
import re
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import PurePath
from typing import Any, NoReturn

from qiray._errors import InputError
from qiray._hints import hint, joined
from qiray.data._catalogue import Catalogue
from qiray.data._schema import Schema
from qiray.formats._findings import Findings, show, show_all
from qiray.formats._known_names import has_known_names
from qiray.formats._open import open_table, reading_of
from qiray.formats._options import Field, ReadOptions
from qiray.formats._reading import Reading
from qiray.formats.tables._encoding import Encoding, parse_encoding
from qiray.formats.tables._features import FeatureTable
from qiray.formats.tables._matching import Match, match_fields, target_order
from qiray.formats.tables._names import ROW_KEY, names_entries
from qiray.formats.tables._roles import Chooser, RowRoles
from qiray.formats.tables._table import SourceTable

AUTOMATIC = "auto"
AS_THE_FIRST = ", as the first table was."
_DIALECT = "format", "header", "delimiter", "encoding", "quoting", "sheet"
_DEFAULTS = ReadOptions()


def open_reading(
    source: Any,
    options: ReadOptions,
    schema: Schema,
    findings: Findings,
    stack: ExitStack,
    progress: Callable[[int, int | None], None] | None = None,
    known: Catalogue | None = None,
    text: Collection[int] = (),
) -> Reading:
    """Settle how to read a source into a store, whose columns are `known`.

    `text` are fields in which an earlier attempt found text late.
    """
    encoding, known = parse_encoding(schema.encoding), known or schema.columns
    table, options, automatic = open_like_first(
        source, options, encoding, schema.columns, findings, stack, progress
    )
    if not isinstance(table, SourceTable):
        if automatic and table is not None:
            _refuse_automatic(f"a {table.format} file")
        return reading_of(table, options, schema, findings)
    if encoding and (match := _match(table, options, schema, encoding, known, automatic)):
        match.refuse_some_targets(table)
        _note_match(table, match, encoding, schema, findings)
        options = with_remembered_values(options, encoding, table)
        return FeatureTable(
            table, match.roles, match.columns, options, schema, titles=match.titles, known=known
        )
    if not automatic and not text:
        return reading_of(table, options, schema, findings)
    if asks_for_entries(options):
        _refuse_automatic("a table of entries")
    if automatic:
        options = dataclasses.replace(options, layout="rows")
    chooser = Chooser(table, options, schema, findings)
    roles = chooser.choose()
    assert isinstance(roles, RowRoles)
    roles.text = sorted({*roles.text, *text})
    roles.features = [field for field in roles.features if field not in text]
    if automatic and schema.columns is None:
        roles.categorical, roles.text = sorted(roles.categorical + roles.text), []
    names = chooser.column_names(roles)
    return FeatureTable(table, roles, names, options, schema, known=known, automatic=automatic)


def open_like_first(
    source: Any,
    options: ReadOptions,
    encoding: Encoding | None,
    columns: Catalogue | None,
    findings: Findings,
    stack: ExitStack,
    progress: Callable[[int, int | None], None] | None = None,
) -> tuple[SourceTable | Reading | None, ReadOptions, bool]:
    """The table, the options without `categorical="auto"`, and whether that was given."""
    named = [field for field in options.listed("categorical") if field != AUTOMATIC]
    automatic = len(named) < len(options.listed("categorical"))
    plain = dataclasses.replace(options, categorical=named or None) if automatic else options
    if encoding and (dialect := _remembered_dialect(source, options, encoding)):
        plain = dataclasses.replace(plain, **dialect)
        used = joined(", ", (hint(name, value) for name, value in dialect.items()))
        findings.note("Read with " + used + AS_THE_FIRST)
    # A mark that is remembered is not in doubt, so the look at the text need not note it.
    sniffing = plain
    if encoding and ";" in encoding.format and _suffix(source) == encoding.suffix:
        sniffing = dataclasses.replace(plain, decimal=options.decimal or encoding.decimal)
    table = open_table(
        source, sniffing, findings, stack, progress, partial(has_known_names, encoding, columns)
    )
    if (
        encoding
        and isinstance(table, SourceTable)
        and (ordered := _reordered_targets(table, plain, encoding))
    ):
        options, plain = (dataclasses.replace(own, target=ordered) for own in (options, plain))
        findings.note(f"Read with the targets in the order {show_all(ordered)}" + AS_THE_FIRST)
    if automatic and isinstance(table, SourceTable) and AUTOMATIC in (table.names or ()):
        findings.note(hint("categorical", AUTOMATIC) + " was taken for the field of that name.")
        return table, options, False
    return table, plain, automatic


def with_remembered_values(
    options: ReadOptions, encoding: Encoding | None, table: SourceTable
) -> ReadOptions:
    """The fill and the decimal mark, which would otherwise depend on a row's neighbours."""
    if encoding is None:
        return options
    return dataclasses.replace(
        options,
        missing=encoding.missing if options.missing is None else options.missing,
        decimal=options.decimal or (encoding.decimal if table.format == encoding.format else None),
    )


def asks_for_entries(options: ReadOptions) -> bool:
    return options.layout not in (None, "rows") or options.col is not None or options.value is not None


def with_dialect(encoding: Encoding, source: Any, options: ReadOptions) -> Encoding:
    return dataclasses.replace(encoding, suffix=_suffix(source), dialect=_dialect(options))


def _refuse_automatic(what: str) -> NoReturn:
    raise InputError(hint("categorical", AUTOMATIC) + f" does not apply to {what}. Leave it out.")


def _dialect(options: ReadOptions) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in _DIALECT}
    changed = {name: value for name, value in given.items() if value != getattr(_DEFAULTS, name)}
    return {
        name: bool(value) if name in ("header", "quoting") else str(value) for name, value in changed.items()
    }


def _suffix(source: Any) -> str | None:
    if not isinstance(source, str | os.PathLike):
        return None
    return PurePath(re.sub(r"\.(gz|bz2|xz|zst|zip)$", "", os.fspath(source).lower())).suffix


def _remembered_dialect(source: Any, options: ReadOptions, encoding: Encoding) -> dict[str, Any]:
    """For a file that is named like the first, unless the caller says how to read it."""
    if not encoding.suffix or _suffix(source) != encoding.suffix or _dialect(options):
        return {}
    if options.listed("target") or options.layout or asks_for_entries(options):
        return {}
    dialect = {name: value for name, value in encoding.dialect.items() if name in _DIALECT}
    if "encoding" in dialect and _is_surely_utf8(source):
        del dialect["encoding"]
    return dialect


def _is_surely_utf8(path: str | os.PathLike[str]) -> bool:
    """Text in other encodings is hardly ever valid UTF-8 beyond ASCII."""
    with suppress(OSError, UnicodeError):
        if os.path.isfile(path := os.path.expanduser(path)):
            with open(path, "rb") as file:
                return not file.read(1 << 20).rpartition(b"\n")[0].decode().isascii()
    return False


def _reordered_targets(table: SourceTable, options: ReadOptions, encoding: Encoding) -> list[Field] | None:
    """The targets that the options name, unless they are in the remembered order already."""
    if not table.names or len(encoding.targets) < 2:
        return None
    fields = Chooser(table, options, Schema(), Findings()).given.get("target", [])
    ordered = [fields[i] for i in target_order(encoding, [table.names[field] for field in fields])]
    if ordered == fields:
        return None
    return [table.title(field) if table.names.count(table.names[field]) == 1 else field for field in ordered]


def _match(
    table: SourceTable,
    options: ReadOptions,
    schema: Schema,
    encoding: Encoding,
    known: Catalogue | None,
    automatic: bool,
) -> Match | None:
    """None unless the table is another of the first one's kind. Other tables are read as the options say."""
    if asks_for_entries(options) or options.op != "set" or ROW_KEY in (table.names or ()):
        return None
    is_sparse = schema.columns is None
    if (
        is_sparse
        and not (table.names and encoding.names)
        and (table.names, table.width) != (encoding.names, encoding.width)
    ):
        return None  # a sparse store takes any table, and a count of fields is too little to go by
    chooser = Chooser(table, options, Schema(), Findings())
    given = chooser.given
    match = match_fields(table, encoding, known, given)
    if automatic and not match.lacking:
        features = zip(match.roles.features, match.columns, strict=True)
        first = set(encoding.columns)
        if text := chooser.wordy([*match.unknown, *(field for field, name in features if name not in first)]):
            categorical = [*given.get("categorical", []), *text]
            match = match_fields(table, encoding, known, given | {"categorical": categorical})
    is_described = bool(options.layout or {"target", "categorical"} & given.keys() or automatic)
    is_for_fitting = bool(encoding.targets or encoding.categorical)
    if match.lacking:
        is_like_first = 2 * len(match.lacking) <= len(encoding.features) + len(encoding.categorical)
        is_like_first |= not is_sparse and bool(encoding.categorical) and not names_entries(table.names or [])
        is_spread = not table.names and schema.columns is not None and table.width == len(schema.columns)
        if is_like_first and is_for_fitting and not (is_described or is_spread or "ignore" in given):
            match.refuse_lacking(table, "the store")
        return None
    if match.roles.weight is not None and not match.roles.targets:
        return None
    return None if is_sparse and match.unknown and (is_described or not is_for_fitting) else match


def _note_match(
    table: SourceTable, match: Match, encoding: Encoding, schema: Schema, findings: Findings
) -> None:
    roles = match.roles
    if match.by_order:
        findings.note("There is no header, so the fields were taken in the order of the store's first table.")
    used = {roles.row, roles.weight, *roles.targets, *roles.features, *roles.categorical, *match.unknown}
    if ignored := [table.title(field) for field in range(table.width) if field not in used]:
        findings.note(f"Left out {show_all(ignored)}.")
    if match.unknown:
        unknown = show_all(map(table.title, match.unknown))
        findings.note(
            f"Left out {unknown}, which the store's first table did not have. To use a field, name it with "
            + hint("categorical")
            + " if it is text, or else add its column to the store first."
        )
    if match.absent and schema.columns is not None:
        findings.note(f"No field gives the store's {show_all(match.absent)}, so these rows have zeros there.")
    if encoding.targets and not roles.targets:
        findings.note(f"No field gives the target {show_all(match.lacking_targets)}, so no target was set.")
    elif encoding.weight is not None and roles.weight is None:
        findings.note(f"There is no field {show(encoding.title(encoding.weight))}, so no weight was set.")
