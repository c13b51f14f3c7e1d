"""A sheet of an Excel or OpenDocument workbook, rewritten as CSV and then read as that."""

import csv
import dataclasses
import io
import re
import zipfile
from contextlib import ExitStack
from datetime import datetime, time
from typing import IO, Any

from qiray._errors import InputError
from qiray._hints import hint
from qiray.formats._findings import Findings, show, show_all
from qiray.formats._options import ReadOptions
from qiray.formats.readers._delimited import DelimitedTable
from qiray.formats.text._bytes import ByteSource, damage_refused
from qiray.formats.text._decoding import Text
from qiray.formats.text._headers import HeaderTest
from qiray.formats.text._sniff import sniff

MAX_SHEET_CELLS = 50_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)([0-9]+)"[^>]*(?<!/)>')


def from_workbook(
    source: ByteSource,
    options: ReadOptions,
    findings: Findings,
    stack: ExitStack,
    expected: HeaderTest | None,
) -> DelimitedTable:
    options.refuse_unused(f"{source.name}, which is a workbook", "delimiter", "encoding")
    try:
        import python_calamine as calamine
    except ImportError:
        raise InputError(
            f"{source.name} is a spreadsheet. To read it, run `pip install 'qiray[xlsx]'`, or save it as CSV."
        ) from None
    with damage_refused(source.name, calamine.CalamineError):
        _check_extent(source.name, source.seekable())
        workbook = calamine.CalamineWorkbook.from_filelike(source.seekable())
        sheets = [
            about for about in workbook.sheets_metadata if about.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        # A hidden sheet is read only if it is asked for, or if there is no other.
        usual = sorted(sheets, key=lambda about: about.visible != calamine.SheetVisibleEnum.Visible)
        names = [about.name for about in sheets]
        wanted = (
            [about.name for about in usual]
            if options.sheet is None
            else [_named(source, names, options.sheet)]
        )
        sheet = next((found for found in map(workbook.get_sheet_by_name, wanted) if found.start), None)
        if sheet is None or sheet.start is None:
            raise InputError(f"{source.name} has nothing in {show_all(wanted)}. Check the workbook.")
        # Blank lines stand for the empty rows at the top, so that a line's number is its row's.
        content = io.StringIO("\n" * sheet.start[0])
        content.seek(0, io.SEEK_END)
        csv.writer(content, lineterminator="\n").writerows(map(_cell, row) for row in sheet.to_python())
    if options.sheet is None and len(names) > 1:
        others = [name for name in names if name != sheet.name]
        findings.note(
            f"Read the sheet {show(sheet.name)} and not {show_all(others)}; "
            + hint("sheet")
            + " chooses another."
        )
    options = dataclasses.replace(options, delimiter=",")
    text = Text(ByteSource(io.BytesIO(content.getvalue().encode("utf-8-sig")), stack), options, findings)
    text.name = source.name
    table = DelimitedTable(text, sniff(text, options, findings, expected), True, findings)
    table.format = "spreadsheet"
    return table


def _named(source: ByteSource, names: list[str], wanted: str | int) -> str:
    if found := [name for name in names if isinstance(wanted, str) and name.casefold() == wanted.casefold()]:
        return found[0]
    if re.fullmatch(r"-?[0-9]{1,9}", str(wanted)) and -len(names) <= int(wanted) < len(names):
        return names[int(wanted)]
    raise InputError(f"{source.name} has no sheet {show(wanted)}. Its sheets are {show_all(names)}.")


def _cell(value: Any) -> Any:
    """A workbook holds every number as a float, and shows 7.0 as 7."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value.date() if isinstance(value, datetime) and value.time() == time() else value


def _check_extent(name: str, file: IO[bytes]) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell in a far corner would take all memory."""
    if not zipfile.is_zipfile(file):
        return
    archive = zipfile.ZipFile(file)
    for member in [
        member for member in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]*\.xml", member)
    ]:
        rows, letters, tail = 0, b"", b""
        with archive.open(member) as sheet:
            while block := sheet.read(1 << 22):
                cells, tail = _FILLED_CELL.findall(tail + block), block[-200:]
                rows = max([rows, *(int(row[:12]) for row in {row for _, row in cells})])
                letters = max(
                    {letters, *(column[:6] for column, _ in cells)}, key=lambda text: (len(text), text)
                )
        columns = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
        if rows * columns > MAX_SHEET_CELLS:
            raise InputError(
                f"{name} has a sheet that reaches to {letters.decode()}{rows}, which is more than the limit "
                f"of {MAX_SHEET_CELLS:,} cells. Delete any stray cells, or save the table as CSV."
            )
