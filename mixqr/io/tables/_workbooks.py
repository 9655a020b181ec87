"""Excel and OpenDocument workbooks."""

import datetime
import io
import re
import string
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import islice
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from mixqr._wording import count, listing, suggestion
from mixqr.io.tables._layout import SAMPLE_ROWS, Row, locate, trim
from mixqr.io.tables._reading import Reading
from mixqr.io.tables._values import Cells, tidy, typed_table

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_FORMULA = re.compile(rb'<c r="([A-Z]+\d+)"[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v>([^<]*))?')

Range = tuple[tuple[int, int], tuple[int, int]]
"""The row and column of the first cell, and those of the last, from 0."""
_Grid = list[list[Any]]


def read_workbook(content: bytes, reading: Reading) -> pd.DataFrame:
    reading.accept_only("a workbook", "sheet", "decimal", "header_row", "footer_rows", "na")
    with reading.library("a workbook", "python_calamine", "python-calamine") as calamine:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        shown = [
            sheet.name for sheet in book.sheets_metadata if sheet.visible == calamine.SheetVisibleEnum.Visible
        ]
        name = _sheet_name(book, shown, reading)
        try:
            sheet = book.get_sheet_by_name(name, load_merged_cells=True)
            merged = sheet.merged_cell_ranges
        except calamine.MergedCellsNotSupported:
            sheet = book.get_sheet_by_name(name, load_merged_cells=False)
            merged = merged_ranges(content, name)
        grid = _grid(sheet, merged or ())
        uncomputed = uncomputed_cells(content, name)
    if uncomputed:
        reading.doubt(
            f"the formulas of {count(len(uncomputed), 'cell')} ({listing(uncomputed, 3)}) have no stored result, "
            "so they are missing; open the workbook in a spreadsheet program and save it"
        )
    _clear(grid, uncomputed)
    everything = (Row(at + 1, [tidy(str(_plain(cell))) for cell in cells]) for at, cells in enumerate(grid))
    rows = list(
        islice((row for row in everything if row.filled), SAMPLE_ROWS + (reading.options.header_row or 0))
    )
    at, first = locate(rows, reading)
    if first == len(rows):
        raise reading.error("it has a header, but no rows of data")
    body = zip(*grid[rows[first].number - 1 :], strict=True)
    columns = [_column(name, cells, reading) for name, cells in zip(rows[at].cells, body, strict=True)]
    return typed_table(trim(rows[at].cells, columns, reading), None, reading)


def _sheet_name(book: Any, shown: list[str], reading: Reading) -> str:
    """The sheet asked for, by name or else by number; by default the first that could hold a table."""
    names: list[str] = book.sheet_names
    if reading.options.sheet is not None:
        wanted = str(reading.options.sheet)
        by_number = {str(at + 1): name for at, name in enumerate(names)}
        if wanted not in names and wanted not in by_number:
            raise reading.error(f"it has no sheet '{wanted}'; {suggestion(wanted, names)}")
        return wanted if wanted in names else by_number[wanted]
    if len(names) == 1:
        return names[0]
    sheets = (book.get_sheet_by_name(name, load_merged_cells=False) for name in shown)
    tables = [sheet.name for sheet in sheets if sheet.width > 1 and sheet.height > 2 and _has_numbers(sheet)]
    name: str = (tables or shown or names)[0]
    if len(tables) > 1:
        reading.doubt(f"the sheets {listing(tables)} hold tables, and '{name}' was read", "sheet")
    else:
        reading.chose(f"the sheet '{name}'", "sheet")
    return name


def _has_numbers(sheet: Any) -> bool:
    """Whether most rows have a digit in them, as a sheet of notes does not."""
    rows = [text for cells in sheet.to_python(nrows=SAMPLE_ROWS) if (text := "".join(map(str, cells)))]
    return 2 * sum(any(map(str.isdigit, text)) for text in rows) > len(rows)


def _grid(sheet: Any, merged: Iterable[Range]) -> _Grid:
    """The cells from A1 on. A cell merged down over several rows gives its value to each."""
    grid: _Grid = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in merged:
        if left == right and top < len(grid) and left < len(grid[top]):
            for cells in grid[top + 1 : bottom + 1]:
                cells[left] = grid[top][left]
    return grid


def _clear(grid: _Grid, references: Iterable[str]) -> None:
    """The cells are named as in `C2`."""
    for reference in references:
        letters = reference.rstrip(string.digits)
        row = int(reference[len(letters) :]) - 1
        column = reduce(lambda number, letter: 26 * number + ord(letter) - ord("A") + 1, letters, 0) - 1
        if row < len(grid) and column < len(grid[row]):
            grid[row][column] = ""


def _column(name: str, cells: Sequence[object], reading: Reading) -> Cells:
    """Durations become seconds, and so do times of day among them."""
    if datetime.timedelta in set(map(type, cells)):
        reading.chose(f"'{name}' in seconds")
        cells = list(map(_in_seconds, cells))
    return Cells.of(np.array(list(map(_plain, cells)), dtype=object))


def _in_seconds(cell: object) -> object:
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    return cell.total_seconds() if isinstance(cell, datetime.timedelta) else cell


def _plain(cell: object) -> str | float:
    """A cell as a text file would hold it, except for fractions, which need no decimal mark."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else cell
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    return str(cell)


def merged_ranges(content: bytes, sheet: str) -> Iterator[Range]:
    """Those of an OpenDocument sheet, which calamine does not report; nothing, for another kind of workbook."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        document = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if b"number-rows-spanned" not in document:
        return
    top, is_wanted = 0, False
    for event, element in ElementTree.iterparse(io.BytesIO(document), ("start", "end")):
        if (event, element.tag) == ("start", _TABLE + "table"):
            top, is_wanted = 0, element.get(_TABLE + "name") == sheet
        elif (event, element.tag) == ("end", _TABLE + "table-row"):
            left = 0
            for cell in element if is_wanted else ():
                if (height := _number(cell, "rows-spanned")) > 1:
                    width = _number(cell, "columns-spanned")
                    for column in range(left, left + min(_number(cell, "columns-repeated"), 1 << 14)):
                        yield (top, column), (top + height - 1, column + width - 1)
                left += _number(cell, "columns-repeated")
            top += _number(element, "rows-repeated")
            element.clear()


def uncomputed_cells(content: bytes, sheet: str) -> list[str]:
    """A program that writes formulas cannot compute them. It stores nothing or 0, and asks Excel to do so."""
    if not content.startswith(b"PK"):
        return []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return []
        book = archive.read("xl/workbook.xml")
        if not re.search(rb'fullCalcOnLoad="(1|true)"', book):
            return []
        keys = next(each for each in ElementTree.fromstring(book).iter() if each.get("name") == sheet).attrib
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") in keys.values())
        document = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    formulas = _FORMULA.findall(document) if b"</f>" in document else []
    has_results = any(result not in (b"", b"0") for _, result in formulas)
    return [] if has_results else [reference.decode() for reference, _ in formulas]


def _number(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))
