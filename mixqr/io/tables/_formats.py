"""Reading a table from a file, whose first bytes tell its format."""

import io
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

import pandas as pd

from mixqr._wording import listing
from mixqr.errors import DataError
from mixqr.io.tables._reading import Options, Reading
from mixqr.io.tables._text import read_text
from mixqr.io.tables._typed_files import (
    read_feather,
    read_parquet,
    read_portable_spss,
    read_sas,
    read_spss,
    read_stata,
)
from mixqr.io.tables._workbooks import read_workbook
from mixqr.model._note import Note

_ZIP = rb"PK\x03\x04"
_READERS: dict[bytes, Callable[[bytes, Reading], pd.DataFrame]] = {
    _ZIP + rb"|\xd0\xcf\x11\xe0": read_workbook,
    rb"PAR1[\x00-\x08\x15-\x1f]": read_parquet,
    rb"ARROW1\0": read_feather,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": read_stata,
    rb"\$FL[23]@": read_spss,
    rb"(?s).{40}.{0,8}SPSS PORT FILE|.{450,480}SPSSPORT": read_portable_spss,
    rb"HEADER RECORD\*{7}LIB(RARY|V8)|\0{12}\xc2\xea\x81\x60": read_sas,
}
_REFUSED = {
    rb"RD[AX][23]\n|X\n\0\0\0": "it is in R's own format; in R, save the table with write.csv",
    rb"\*\*COMPRESSED\*\*": "it is from SAS's PROC CPORT; in SAS, export the table with the XPORT engine",
    rb"\0{12}\xc2\xea\x81\x63": "it is a SAS catalogue of formats; the table is in the sas7bdat file",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    footer_rows: int | None = None,
    na: str | float | Iterable[str | float] | None = None,
    value_labels: bool | None = None,
) -> pd.DataFrame:
    """Read a text, Excel, Parquet, Feather, SAS, Stata or SPSS file, as `mixqr.fit` does when given a path.

    Whatever is left out is worked out from the file; a choice that stays in doubt gives a `MixqrWarning`.

    Args:
        path: The file, which may be compressed, or `"-"` for standard input.
        sheet: A workbook's sheet, by name or by number from 1.
        delimiter: The mark between fields, or `"tab"`, or `"space"` for any run of spaces.
        decimal: `"."` or `","`. The other may then separate thousands.
        encoding: That of a text file, such as `"cp1256"`.
        header_row: The row with the column names, counted from 1. Every row below it is data.
        footer_rows: How many rows at the end are not data, empty ones aside.
        na: The codes for a missing value, in place of the usual ones. An empty cell is always missing.
        value_labels: False keeps the codes of labelled Stata and SPSS columns.

    Raises:
        DataError: If the file cannot be read, or can be read in two ways; the message names the remedy.
    """
    codes = (
        None if na is None else [str(code) for code in ([na] if isinstance(na, str | int | float) else na)]
    )
    options = Options(sheet, delimiter, decimal, encoding, header_row, footer_rows, codes, value_labels)
    table, notes = table_with_notes(path, options)
    for note in notes:
        if note.warning is not None:
            warnings.warn(note.text, note.warning, stacklevel=2)
    return table


def table_with_notes(
    path: str | os.PathLike[str], options: Options, as_text: Collection[str] = ()
) -> tuple[pd.DataFrame, list[Note]]:
    """The columns named in `as_text` stay text, even if all their values look like numbers."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"a table is read from a file's path, not from a {type(path).__name__}")
    reading = Reading("standard input" if path == "-" else f"'{os.fspath(path)}'", options, as_text)
    content = _unpacked(_content(path, reading), reading)
    if why := next((why for start, why in _REFUSED.items() if re.match(start, content)), None):
        raise reading.error(why)
    reader = next((reader for start, reader in _READERS.items() if re.match(start, content)), read_text)
    return reader(content, reading), reading.notes


def _content(path: str | os.PathLike[str], reading: Reading) -> bytes:
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise reading.error("nothing is piped in")
    if re.match(r"(https?|ftp|s3)://", os.fspath(path)):
        raise reading.error("mixqr reads local files only; download it first")
    try:
        return sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        raise reading.error(str(getattr(error, "strerror", None) or error)) from None


def _unpacked(content: bytes, reading: Reading) -> bytes:
    """The file inside a compressed one. A workbook is an archive too, and stays whole."""
    from xopen import xopen

    try:
        if not re.match(_ZIP, content):
            with xopen(io.BytesIO(content), "rb", threads=0) as file:
                return file.read()
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
            if len(names) == 1:
                return archive.read(names[0])
    except Exception as error:  # each compressor has errors of its own
        raise reading.error(f"it is compressed, but damaged or locked ({error})") from None
    if {"[Content_Types].xml", "mimetype"}.isdisjoint(names):
        raise reading.error(
            f"this archive holds {listing(names, 4) or 'nothing'}; unpack the one table to read"
        )
    return content
