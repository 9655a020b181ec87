"""The merged cells of an OpenDocument sheet, which calamine does not report."""

import io
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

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


def _number(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))
