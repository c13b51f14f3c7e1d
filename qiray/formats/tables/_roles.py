"""Deciding what a table's fields stand for."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qiray._errors import InputError
from qiray._hints import hint, joined
from qiray.data._schema import Schema
from qiray.formats._findings import Findings, counted, show, show_all
from qiray.formats._options import ReadOptions
from qiray.formats.tables._fields import FieldFinder
from qiray.formats.tables._looks import fraction_share, is_keys, is_times
from qiray.formats.tables._names import (
    ROW_KEY,
    TARGET,
    WEIGHT,
    is_bookkeeping,
    is_index,
    is_reserved,
    is_row_id,
    names_entries,
    names_pivot,
    plain,
    usual_fields,
)
from qiray.formats.tables._numbers import is_list, is_text, wordiness
from qiray.formats.tables._table import LISTS_ADVICE, SourceTable

_ROWS_ADVICE = (
    "If each record is a row of features, pass " + hint("target") + " or " + hint("layout", "rows") + "."
)
# Up to this many fields without a header are an entry and some extras, such as a time.
_MAX_ENTRY_WIDTH = 10


@dataclass
class EntryRoles:
    row: int
    col: int
    value: int | None


@dataclass
class RowRoles:
    row: int | None
    targets: list[int]
    weight: int | None
    features: list[int] = field(default_factory=list)
    categorical: list[int] = field(default_factory=list)
    #: Fields of words that no option deals with.
    text: list[int] = field(default_factory=list)
    #: Whether the table was exported from a store, where a row may lack a target.
    exported: bool = False
    #: Whether the features are a dense store's columns, in its order.
    by_position: bool = False


class Chooser(FieldFinder):
    def __init__(self, table: SourceTable, options: ReadOptions, schema: Schema, findings: Findings) -> None:
        super().__init__(table, options, findings)
        self._dense = None if schema.columns is None else schema.columns.keys

    def choose(self) -> EntryRoles | RowRoles:
        return self._rows() if self.layout == "rows" else self._entries()

    def _other_layouts(self) -> str:
        table = self._table
        has_lists = any(is_list(table.sample([i]).column(i).type) for i in table.nested())
        return " " + _ROWS_ADVICE + (" " + LISTS_ADVICE if table.is_ragged or has_lists else "")

    @cached_property
    def layout(self) -> str:
        """What a record is: "entries" or "rows", unless the options name another layout."""
        options, table = self._options, self._table
        if options.layout:
            return options.layout
        if options.col is not None or options.value is not None or options.listed("missing_id"):
            return "entries"
        if {"target", "weight", "categorical"} & self.given.keys() or ROW_KEY in self._names:
            return "rows"
        if options.missing is not None:
            return "rows"
        if self._dense is not None:
            is_long = self._names == ["row", "col", "value"] or (
                names_entries(self._names) and len(self.free()) != len(self._dense)
            )
            return "entries" if is_long and self._named_columns is None else "rows"
        if table.usual_layout:
            return table.usual_layout
        if names_entries([name or "" for name, _ in table.runs()]):
            return "entries"
        if names_pivot(self._index_first()):
            return "rows"
        if vectors := [name for name, run in table.runs() if len(run) > 1]:
            self._findings.note(
                f"The lists in {show_all(vectors)} were read as rows of numbers. " + LISTS_ADVICE
            )
            return "rows"
        if table.width == 1 and not table.is_ragged and not self.wordy([0]):
            return "rows"
        if self._is_measurements():
            self._findings.note(
                "The first fields hold fractions, not ids, so each record was read as a row of features; "
                + hint("layout", "entries")
                + " overrides that."
            )
            return "rows"
        return "entries"

    def _index_first(self) -> list[str]:
        index = self._table.index
        return [self._names[i] for i in sorted(range(len(self._names)), key=lambda i: i not in index)]

    def _is_measurements(self) -> bool:
        free = [i for i in self.free() if not self._names or not is_index(self._names[i])]
        if "row" in self.given or self._options.op != "set" or len(free) < 2:
            return False
        if len(free) <= 4 and (usual_fields("row", self._names) or usual_fields("col", self._names)):
            return False
        sample = self._table.sample(free[:5])
        cells = [sample.column(position) for position in free[:5]]
        if any(fraction_share(column) > 0.25 for column in cells[:2]):
            return True
        if len(free) <= 4 or self.wordy(free[:2]):
            return False
        # Only a narrow table has ids written as 2.0. The third field of entries may well be a fraction.
        pointed = [fraction_share(column, whole=True) > 0.5 for column in cells]
        return any(pointed[:2]) or (len(free) > _MAX_ENTRY_WIDTH and any(pointed[3:]))

    def _entries(self) -> EntryRoles:
        self._options.refuse_unused("a table of entries", "target", "weight", "categorical", "missing")
        table = self._table
        if table.width < 2:
            raise InputError(
                f"{table.name} has one field, and an entry needs a row and a column. Pass "
                + hint("delimiter")
                + " if the fields were not told apart."
                + self._other_layouts()
            )
        if self._names == list(map(str, range(table.width))):
            # A data frame made from an array has positions for names.
            self._names = []
        is_asked_for = self._options.layout or {"row", "col", "value"} & self.given.keys()
        if not self._names and table.width > _MAX_ENTRY_WIDTH and not is_asked_for:
            raise InputError(
                f"{table.name} has {table.width:,} fields and no header. If the first three are row, column "
                "and value, pass " + hint("layout", "entries") + "." + self._other_layouts()
            )
        keys = {role: self.one(role) for role in ("row", "col")}
        for role in keys:
            if keys[role] is None:
                keys[role] = self._claim(role)
        wants_value = self._options.value is not False and self._options.op != "delete"
        value = self.one("value") if "value" in self.given or not wants_value else self._claim("value")
        unknown = [role for role, position in keys.items() if position is None]
        others = [i for i in self.free() if not self._names or not is_index(self._names[i])]
        if len(unknown) == 1 == len(others) and (len(self.given) > 1 or self._is_named_id(others[0])):
            keys[unknown[0]] = others.pop()
        row, col = keys["row"], keys["col"]
        if row is None or col is None:
            raise InputError(
                f"{table.name}: cannot tell which fields hold the ids. {self._describe()} Pass "
                + joined(" and ", map(hint, unknown))
                + ", and "
                + hint("value")
                + " if there is one."
                + self._other_layouts()
            )
        if col in table.nested() and is_list(table.sample([col]).column(col).type):
            raise InputError(f"{table.name}: {table.label(col)} holds lists, not ids. " + LISTS_ADVICE)
        if value is None and wants_value:
            self._rule_out_values(others)
        roles = EntryRoles(row, col, value if wants_value else None)
        if roles.value is not None:
            self._check_values(roles.value, others)
        self.note_left_out([i for i in self.free() if i not in (row, col)], is_guess=not is_asked_for)
        return roles

    def _check_values(self, value: int, others: list[int]) -> None:
        """Question a field of values that holds no numbers, or that was guessed and holds times."""
        table = self._table
        sample = table.sample([value, *others[:20]])
        cells = sample.column(value)
        numeric = [table.title(i) for i in others[:20] if wordiness(sample.column(i)).sum() < 0]
        instead = hint("value", numeric[0], show(numeric[0])) + " or " if numeric else ""
        instead += hint("value", False) + ", which counts each entry as 1."
        words = wordiness(cells)
        if is_text(cells.type) and words.sum() > 0 and words.min() >= 0 and not self._findings.skip:
            i = int(words.argmax())
            raise InputError(
                f"{sample.place(i)}, {table.label(value)}: {show(cells[i].as_py())} is not a number, and the "
                "first records have none there. For the values, pass "
                + instead
                + (" " + LISTS_ADVICE if not self._names else "")
            )
        if "value" not in self.given and is_times(cells):
            self._findings.note(
                f"The values come from {table.label(value)}, which looks like a time. If it is one, pass "
                + instead
            )

    def _is_named_id(self, position: int) -> bool:
        return plain(self._names[position]).endswith("id")

    def _claim(self, role: str) -> int | None:
        """The free field that best suits a role: by its name, or else the first."""
        found = usual_fields(role, self._names, self.free()) if self._names else self.free()[:1]
        if len(found) > 1:
            raise InputError(
                f"{self._table.name}: any of {show_all(self._names[i] for i in found)} could be the "
                f"{role} field. Choose one with " + hint(role) + "."
            )
        if found:
            self._taken[found[0]] = role
        return found[0] if found else None

    def _rule_out_values(self, others: list[int]) -> None:
        others = [i for i in others if not is_bookkeeping(self._names[i])] if self._names else []
        sample = self._table.sample(others)
        numeric = [self._names[i] for i in others if wordiness(sample.column(i)).sum() < 0]
        if numeric and not {"row", "col"} <= self.given.keys():
            raise InputError(
                f"{self._table.name}: cannot tell whether {show_all(numeric)} holds the values. Pass "
                + hint("value", numeric[0], show(numeric[0]))
                + " to use it, or "
                + hint("value", False)
                + " to count each entry as 1."
            )
        self._findings.note(
            "No field of values was found, so each entry counts as 1; " + hint("value") + " names one."
        )

    def _rows(self) -> RowRoles:
        self._options.refuse_unused("a table of feature rows", "col", "value", "missing_id")
        roles = RowRoles(self.one("row"), self.given.get("target", []), self.one("weight"))
        roles.categorical = self.given.get("categorical", [])
        if ROW_KEY in self._names:
            self._claim_exported(roles)
        if roles.weight is not None and not roles.targets:
            raise InputError(
                hint("weight")
                + " gives the weight of a row's target, so it needs "
                + hint("target")
                + " too."
            )
        if self._options.op != "set":
            raise InputError(
                hint("op", self._options.op)
                + f" applies to entries, and {self._table.name} is read as whole rows. "
                "Pass " + hint("row") + " and " + hint("col") + " to read it as entries."
            )
        if roles.exported and not self.free():
            return roles
        self._set_index_aside(roles)
        if self._names and 0 not in self._taken and 0 not in (self._named_columns or ()):
            self._consider_as_keys(roles)
        if self._named_columns is not None:
            roles.features = [i for i in self._named_columns if i not in self._taken]
            self.note_left_out(sorted(set(self.free()).difference(roles.features)))
        else:
            roles.features = self.free()
            ends = roles.features[:1] + roles.features[1:][-1:] if self._names and not roles.exported else []
            for position in [i for i in ends if is_index(self._names[i])]:
                roles.features.remove(position)
                self._findings.note(
                    f"Field {position} has no name and was left out as an index; "
                    + hint("row", position)
                    + " keeps it as the keys."
                )
        roles.text = self.wordy(roles.features)
        text = set(roles.text)
        roles.features = [i for i in roles.features if i not in text]
        if self._dense is not None and self._named_columns is None and (roles.features or not roles.targets):
            roles.by_position = True
            self._check_positional(roles)
        if not self._names and roles.features != list(range(len(roles.features))):
            self._findings.note("Columns are numbered 0, 1, ... in the order of the features, not by field.")
        return roles

    def _set_index_aside(self, roles: RowRoles) -> None:
        """A data frame's index is never a feature. It gives the keys, unless there are targets to go by."""
        table = self._table
        index = [i for i in table.index if i not in self._taken and i not in (self._named_columns or ())]
        for position in index:
            title = table.title(position)
            may_be_keys = roles.row is None and is_keys(table.sample([position]).column(position))
            self._taken[position] = "index"
            if may_be_keys and len(table.index) == 1 and not roles.targets and not is_index(str(title)):
                roles.row = position
            else:
                advice = (
                    "; " + hint("row", title, show(title)) + " keeps it as the keys." if may_be_keys else "."
                )
                self._findings.note(f"The data frame's index {show(title)} was left out" + advice)

    def offer_as_keys(self, roles: RowRoles) -> None:
        """Refuse a table whose only text is a first field that could name the rows, with that advice."""
        table = self._table
        if roles.text != [0] or roles.row is not None or self._findings.skip or self._dense is not None:
            return
        cells, title = table.sample([0]).column(0), table.title(0)
        if is_keys(cells) and not roles.targets:
            raise InputError(
                f"{table.name}: {table.label(0)} holds text, such as {show(cells[0].as_py())}. Pass "
                + hint("row", title, show(title))
                + " if it names the rows, or else "
                + hint("categorical", title, show(title))
                + " or "
                + hint("ignore", title, show(title))
                + "."
            )

    def _consider_as_keys(self, roles: RowRoles) -> None:
        """A first field of ids. Beside targets they may repeat, so there the caller has to choose."""
        name = self._names[0]
        if roles.row is not None or not (is_row_id(name) or names_pivot(self._names)):
            return
        if not roles.targets:
            roles.row, self._taken[0] = 0, "row"
        elif not self.wordy([0]):
            self._findings.note(
                f"{show(name)} looks like an id, and was used as a feature; "
                + hint("row")
                + " or "
                + hint("ignore")
                + " sets it aside."
            )

    def _claim_exported(self, roles: RowRoles) -> None:
        roles.exported = True
        free = [(i, self._names[i]) for i in self.free()]
        targets = [i for i, name in free if is_reserved(name) and name.startswith(TARGET)]
        weight = next((i for i, name in free if name == WEIGHT), None)
        self._taken.update({i: "export" for i, name in free if name in (ROW_KEY, WEIGHT) or i in targets})
        roles.row = self._names.index(ROW_KEY) if roles.row is None else roles.row
        roles.targets = roles.targets or targets
        roles.weight = weight if roles.weight is None and roles.targets else roles.weight

    @cached_property
    def _dense_names(self) -> list[str]:
        keys = self._dense
        return [] if keys is None else list(map(str, keys.tolist()))

    @cached_property
    def _named_columns(self) -> list[int] | None:
        """The fields that a dense store's columns name, if it is dense and they are all there."""
        if self._dense is None or not self._names:
            return None
        spread = tuple(f"{self._names[i]}=" for i in self.given.get("categorical", []))
        wanted = [name for name in self._dense_names if not name.startswith(spread)]
        for spelling in (str,) if isinstance(self._dense, np.ndarray) else (str, plain):
            spelt = list(map(spelling, self._names))
            positions = {name: i for i, name in enumerate(spelt)}
            found = [positions.get(spelling(name), -1) for name in wanted]
            is_free = all(self._taken.get(i, "ignore") == "ignore" for i in found)
            if -1 not in found and len(set(found)) == len(found) and is_free:
                chosen = {spelt[i] for i in found}
                if sum(name in chosen for name in spelt) == len(found):
                    return found
        return None

    def column_names(self, roles: RowRoles) -> list[str]:
        """The name of each feature's column."""
        if roles.by_position or not roles.features:
            return self._dense_names if roles.by_position else []
        if self._named_columns is not None:
            spread = tuple(f"{self._names[i]}=" for i in roles.categorical)
            wanted = [name for name in self._dense_names if not name.startswith(spread)]
            by_field = dict(zip(self._named_columns, wanted, strict=True))
            return [by_field[i] for i in roles.features]
        if not self._names:
            return list(map(str, range(len(roles.features))))
        names = [self._names[i] for i in roles.features]
        if len(set(names)) < len(names):
            twice = next(name for i, name in enumerate(names) if name in names[:i])
            raise InputError(
                f"{self._table.name} has several fields named {show(twice)}. Rename them, or pass the "
                "positions of the extra ones to " + hint("ignore") + "."
            )
        return names

    def _check_positional(self, roles: RowRoles) -> None:
        assert self._dense is not None
        table = self._table
        if self._names and not isinstance(self._dense, np.ndarray):
            present = {self._names[i] for i in self.free()}
            lacking = [name for name in self._dense_names if name not in present]
            problem = (
                f"lacks the store's columns {show_all(lacking)}" if lacking else "repeats a column's name"
            )
            raise InputError(f"{table.name} {problem}. {self._describe()} Rename them to match.")
        if roles.categorical or (
            len(roles.features) != len(self._dense) and (not roles.text or self._findings.skip)
        ):
            raise InputError(
                f"{table.name} has {counted(len(roles.features), 'feature')} and the store has "
                f"{counted(len(self._dense), 'column')}. {self._describe()} Set aside the others with "
                + hint("target")
                + ", "
                + hint("row")
                + " or "
                + hint("ignore")
                + "."
            )

    def wordy(self, fields: list[int]) -> list[int]:
        """The fields whose first cells are mostly words."""
        if not fields:
            return []
        sample = self._table.sample(fields)
        if (cells := sample.stacked(fields)) is not None:
            scores = wordiness(cells).reshape(len(fields), sample.size).sum(axis=1)
        else:
            scores = np.array([wordiness(sample.column(i)).sum() for i in fields])
        return [fields[i] for i in np.flatnonzero(scores > 0)]
