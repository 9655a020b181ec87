"""What calamine does not report: an OpenDocument sheet's merged cells, and formulas without a stored result."""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_FORMULA = re.compile(rb'<c r="([A-Z]+\d+)"[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v>([^<]*))?')

Range = tuple[tuple[int, int], tuple[int, int]]
"""The row and column of the first cell, and those of the last, from 0."""


def merged_ranges(content: bytes, sheet: str) -> Iterator[Range]:
    """Nothing, for another kind of workbook."""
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
