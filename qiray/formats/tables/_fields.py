"""Finding the fields that the options name."""

import difflib
import re

from qiray._errors import InputError
from qiray._hints import hint
from qiray.formats._findings import Findings, counted, show, show_all
from qiray.formats._options import Field, ReadOptions
from qiray.formats.tables._names import (
    plain,
)
from qiray.formats.tables._table import SourceTable


class FieldFinder:
    """Knows which fields of a table have a role so far, starting with those that the options give one."""

    def __init__(self, table: SourceTable, options: ReadOptions, findings: Findings) -> None:
        self._table, self._options, self._findings = table, options, findings
        self._names = table.names or []
        #: The positions that each option names.
        self.given = {
            name: [i for wanted in options.listed(name) for i in self.find_run(name, wanted)]
            for name, _ in options.fields()
        }
        self._taken: dict[int, str] = {}
        for name, positions in self.given.items():
            for position in positions:
                if position in self._taken:
                    raise InputError(
                        f"{table.name}: {table.label(position)} is given for both {self._taken[position]} "
                        f"and {name}. Give each field one role."
                    )
                self._taken[position] = name

    def one(self, option: str) -> int | None:
        if option not in self.given:
            return None
        if len(self.given[option]) > 1:
            raise InputError(f"{self._table.name}: " + hint(option) + " takes one field, not a vector.")
        return self.given[option][0]

    def free(self) -> list[int]:
        return [i for i in range(self._table.width) if i not in self._taken]

    def _describe(self) -> str:
        if self._names:
            return f"Its fields are {show_all([name for name, _ in self._table.runs()], 20)}."
        return f"It has {counted(self._table.width, 'field')}, counted from 0, and no header."

    def _titles(self, fields: list[int]) -> list[str | int]:
        """The fields as the source has them: a whole vector is one."""
        chosen, titles = set(fields), list[str | int]()
        for name, run in self._table.runs():
            own = [i for i in run if i in chosen]
            titles += [name] if name and len(own) == len(run) else list(map(self._table.title, own))
        return titles

    def find(self, option: str, wanted: Field) -> int:
        return self.find_run(option, wanted)[0]

    def find_run(self, option: str, wanted: Field) -> range:
        """The field with that name or position, or all those that a vector became."""
        table, names, runs = self._table, self._names, self._table.runs()
        if isinstance(wanted, str):
            named = [(name, run) for name, run in runs if name is not None]
            named += [(names[i], range(i, i + 1)) for name, run in named for i in run if names[i] != name]
            found = [run for name, run in named if name == wanted]
            found = found or [run for name, run in named if plain(name) == plain(wanted) != ""]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(
                    f"{table.name}: "
                    + hint(option, wanted, show(wanted))
                    + f" fits the fields at {show_all(run.start for run in found)}. Pass a position."
                )
            # A command line cannot tell a position from a name.
            if not re.fullmatch(r"-?[0-9]{1,9}", wanted):
                close = difflib.get_close_matches(wanted, [name for name, _ in named[:10_000]], n=1)
                advice = f"Did you mean {show(close[0])}?" if close else "Pass one of them, or a position."
                if not names:
                    advice = (
                        "Pass a position, or " + hint("header", True) + " if the first line holds the names."
                    )
                raise InputError(
                    f"{table.name} has no field {show(wanted)} for "
                    + hint(option)
                    + f". {self._describe()} "
                    + advice
                )
        # pandas stores its index last, but by the last field nobody means that as a target.
        hidden = table.index if option == "target" else table.rebuilt
        positions = [run for _, run in runs if int(wanted) >= 0 or run.start not in hidden]
        if not -len(positions) <= int(wanted) < len(positions):
            raise InputError(
                f"{table.name} has no field at position {wanted} for "
                + hint(option)
                + f". {self._describe()}"
            )
        return positions[int(wanted)]

    def note_left_out(self, fields: list[int], is_guess: bool = False) -> None:
        if titles := self._titles(fields):
            verb = "was" if len(titles) == 1 else "were"
            note = f"{counted(len(titles), 'field')} {verb} left out: {show_all(titles)}."
            if is_guess and not self._names:
                note += " If each record is a whole row of the matrix, pass " + hint("layout", "rows") + "."
            self._findings.note(note)
