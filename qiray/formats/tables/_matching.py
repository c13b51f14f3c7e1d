"""Finding, in a later table, the fields that a store or a model needs."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as pc

from qiray._errors import InputError
from qiray._hints import hint
from qiray.data._catalogue import Catalogue
from qiray.formats._buffers import as_text, select, strings, to_mask
from qiray.formats._findings import counted, show_all
from qiray.formats._options import Field
from qiray.formats.tables._encoding import Encoding
from qiray.formats.tables._names import ROW_KEY, TARGET, WEIGHT, is_index, is_reserved, names_entries, plain
from qiray.formats.tables._roles import RowRoles
from qiray.formats.tables._table import SourceTable


@dataclass
class Match:
    roles: RowRoles
    #: The name of each feature's column, and the title in the names of each categorical field's columns.
    columns: list[str] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)
    #: What the table must have, and does not.
    lacking: list[Field] = field(default_factory=list)
    #: The remembered targets that no field gives, and the fields of the others, which are of no use alone.
    lacking_targets: list[Field] = field(default_factory=list)
    stray_targets: list[int] = field(default_factory=list)
    #: Other columns that it has nothing for, such as those added since the first table.
    absent: list[str] = field(default_factory=list)
    #: Its fields that have no role, and that the first table did not have.
    unknown: list[int] = field(default_factory=list)
    #: Whether names were wanted, and only the order of the fields was there to go by.
    by_order: bool = False

    def refuse_lacking(self, table: SourceTable, whose: str) -> None:
        if not self.lacking:
            return
        has = f"Its fields are {show_all(table.names or [], 20)}."
        if not table.names or all(isinstance(title, int) for title in self.lacking):
            raise InputError(
                f"{table.name} has {counted(table.width, 'field')}, which is not as many as {whose} needs. "
                "Without names on both sides, the fields must be in the first table's order."
            )
        repeated = [title for title in self.lacking if table.names.count(str(title)) > 1]
        problem = f"repeats {show_all(repeated)}" if repeated else f"has no column {show_all(self.lacking)}"
        raise InputError(f"{table.name} {problem}, which {whose} needs. {has} Add or rename fields to match.")

    def refuse_some_targets(self, table: SourceTable) -> None:
        if self.stray_targets:
            present = [table.title(field) for field in self.stray_targets]
            raise InputError(
                f"{table.name} lacks the target {show_all(self.lacking_targets)}, and a row has all of the "
                "store's targets or none. Add it, name the targets with "
                + hint("target")
                + ", or pass "
                + hint("ignore", present, repr(present))
                + " to append the rows without targets."
            )


def target_order(encoding: Encoding | None, names: list[str]) -> list[int]:
    """For each output, which of `names` gives it. Remembered names keep their places, others fill in."""
    if encoding is None or not encoding.names or len(names) != len(encoding.targets):
        return list(range(len(names)))
    place = _places_by_name([encoding.names[field] for field in encoding.targets], names)
    others = iter(sorted(set(range(len(names))) - set(place.values())))
    return [place[output] if output in place else next(others) for output in range(len(names))]


def match_fields(
    table: SourceTable, encoding: Encoding | None, known: Catalogue | None, given: Mapping[str, Sequence[int]]
) -> Match:
    """`known` are the store's or the model's columns. `given` are the fields that the caller's options name.

    A field that the encoding does not account for is a feature if a column has its name, and categorical if
    columns are named `field=value`.
    """
    known = Catalogue(strings([])) if known is None else known
    given = {**_exported_roles(table), **given}
    row, weight = (given[role][0] if role in given else None for role in ("row", "weight"))
    match = Match(RowRoles(row, list(given.get("target", [])), weight))
    aside = {i for role, fields in given.items() if role != "categorical" for i in fields}
    place = _places(table, encoding, aside) if encoding else {}
    if encoding:
        _take_remembered(match, encoding, place, aside, given)
        match.by_order = bool(place and encoding.names and not table.names)
    roles, names = (
        match.roles,
        Catalogue(as_text(known.keys)) if isinstance(known.keys, np.ndarray) else known,
    )
    used = {roles.row, roles.weight, *roles.targets, *roles.features, *roles.categorical, *aside}
    free = [i for i in range(table.width) if i not in used]
    if table.names:
        _take_by_name(match, table.names, free, names, given.get("categorical", []))
    # Names say nothing about numbered columns, unless they are numbers too or those of a table of entries.
    header = table.names or []
    is_telling = names_entries(header) or any(name.lstrip("-").isdigit() for name in header)
    is_positional = not header or (isinstance(known.keys, np.ndarray) and not is_telling)
    if not encoding and is_positional and not roles.features and len(free) == len(known):
        roles.features, match.columns = free, names.keys.tolist()
        match.by_order = not isinstance(known.keys, np.ndarray)
    used.update(roles.features, roles.categorical, place.values())
    match.unknown = [i for i in free if i not in used and not (table.names and is_index(table.names[i]))]

    # A table may come with a field already spread over its columns.
    spread = [t for t in match.lacking if any(name.startswith(f"{t}=") for name in match.columns)]
    spread = [t for t in spread if encoding and str(t) in encoding.kind_of]
    match.lacking = [title for title in match.lacking if title not in spread]
    if match.lacking:
        return match
    covered = to_mask(pc.is_in(names.keys, value_set=strings(match.columns)))
    covered |= to_mask(pc.is_in(names.keys, value_set=strings(match.titles)))
    for title in match.titles:
        covered |= to_mask(pc.starts_with(names.keys, f"{title}="))
    match.absent = select(names.keys, ~covered).to_pylist()
    if not encoding:
        match.lacking, match.absent = list(match.absent), []
    return match


def _exported_roles(table: SourceTable) -> dict[str, list[int]]:
    names = table.names or []
    if ROW_KEY not in names:
        return {}
    found = {
        "row": [names.index(ROW_KEY)],
        "target": [i for i, name in enumerate(names) if is_reserved(name) and name.startswith(TARGET)],
        "weight": [names.index(WEIGHT)] if WEIGHT in names else [],
    }
    return {role: fields for role, fields in found.items() if fields}


def _take_remembered(
    match: Match,
    encoding: Encoding,
    place: dict[int, int],
    aside: set[int],
    given: Mapping[str, Sequence[int]],
) -> None:
    roles, spread = match.roles, set(given.get("categorical", []))
    has_every_target = all(first in place for first in encoding.targets)
    place = {first: now for first, now in place.items() if now not in aside}
    if roles.row is None and encoding.row is not None:
        roles.row = place.get(encoding.row)
    if not roles.targets and all(first in place for first in encoding.targets):
        roles.targets = [place[first] for first in encoding.targets]
    elif not roles.targets:
        match.lacking_targets = [encoding.title(first) for first in encoding.targets if first not in place]
        if not has_every_target:  # else the caller has set one aside
            match.stray_targets = [place[first] for first in encoding.targets if first in place]
    if roles.weight is None and roles.targets and encoding.weight is not None:
        roles.weight = place.get(encoding.weight)
    for first, column in zip(encoding.features, encoding.columns, strict=True):
        if first in place and place[first] not in spread:
            roles.features.append(place[first])
            match.columns.append(column)
        else:
            match.lacking.append(encoding.title(first))
    for first in encoding.categorical:
        if first in place:
            roles.categorical.append(place[first])
            match.titles.append(str(encoding.title(first)))
        else:
            match.lacking.append(encoding.title(first))


def _take_by_name(
    match: Match, names: list[str], free: list[int], known: Catalogue, categorical: Sequence[int]
) -> None:
    counts, taken = Counter(names), {*match.columns, *match.titles}
    free = [i for i in free if names[i] and counts[names[i]] == 1 and names[i] not in taken]
    is_column = known.positions(strings([names[i] for i in free])) >= 0
    spread = select(known.keys, to_mask(pc.match_substring(known.keys, "=")))
    spread = select(spread, ~to_mask(pc.is_in(spread, value_set=strings(names))))
    for i, is_feature in zip(free, is_column.tolist(), strict=True):
        is_spread = i in categorical or (
            len(spread) and to_mask(pc.starts_with(spread, f"{names[i]}=")).any()
        )
        if is_feature and not is_spread:
            match.roles.features.append(i)
            match.columns.append(names[i])
        elif is_spread:
            match.roles.categorical.append(i)
            match.titles.append(names[i])


def _places(table: SourceTable, encoding: Encoding, aside: set[int]) -> dict[int, int]:
    """For the fields of the first table that this one has too, where they are now."""
    if table.names == encoding.names and table.width == encoding.width:
        return {i: i for i in range(table.width)}
    if table.names and encoding.names:
        return _places_by_name(encoding.names, table.names)
    order = list(range(table.width))
    if (names := table.names) and all(name.isascii() and name.isdigit() for name in names):
        order.sort(key=lambda i: int(names[i]))  # a data frame's labels for a file without a header
    inputs = sorted(encoding.features + encoding.categorical)
    outputs = {*encoding.targets, encoding.weight}
    for fields in order, [i for i in order if i not in aside]:
        for left_out in set(), set(encoding.targets), outputs - {None}:
            if len(fields) == encoding.width - len(left_out):
                return dict(zip((i for i in range(encoding.width) if i not in left_out), fields, strict=True))
        if len(fields) == len(inputs):
            return dict(zip(inputs, fields, strict=True))
    return {}


def _places_by_name(first: list[str], now: list[str]) -> dict[int, int]:
    exact = _pairs(first, now, str)
    taken = set(exact.values())
    loose = _pairs(first, now, lambda name: "" if is_index(name) else plain(name) or name)
    return {before: after for before, after in loose.items() if after not in taken} | exact


def _pairs(first: list[str], now: list[str], spelling: Callable[[str], str]) -> dict[int, int]:
    """The positions of the names that occur once on each side."""
    before, after = ([spelling(name) for name in names] for names in (first, now))
    counts, positions = Counter(before + after), {name: i for i, name in enumerate(after)}
    return {i: positions[name] for i, name in enumerate(before) if counts[name] == 2 and name in positions}
