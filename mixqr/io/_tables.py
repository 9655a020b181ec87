"""Delimited text files, read without guessing at what a value means."""

import codecs
import csv
import io
import os
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

from mixqr._wording import listing
from mixqr.errors import DataError

# Not pandas' own list, which would take a level called "None" or "null" for a blank.
_BLANKS = ["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>"]
_DELIMITERS = ",;\t"
_OTHER_FORMATS = (
    ".xls",
    ".xlsx",
    ".ods",
    ".parquet",
    ".feather",
    ".dta",
    ".sav",
    ".rds",
    ".rdata",
    ".gz",
    ".zip",
)
_EXACT_BELOW = 2.0**53


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A table with a header line, whose fields are separated by commas, semicolons or tabs."""
    path = Path(path)
    if path.suffix.lower() in _OTHER_FORMATS:
        raise DataError(
            f"cannot read '{path}': mixqr reads CSV and other delimited text; save the table as CSV"
        )
    content = _utf8(path).lstrip(b"\r\n")
    header = content[:1_000_000].splitlines()[0].decode(errors="ignore") if content.strip() else ""
    try:
        delimiter = max(_DELIMITERS, key=lambda mark: len(next(csv.reader([header], delimiter=mark))))
        names = [
            name.strip() for name in next(csv.reader([header], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise DataError(f"cannot read the header of '{path}': {error}") from None
    if not any(names):
        raise DataError(f"'{path}' has no header line")
    if twice := [name for name, times in Counter(names).items() if name and times > 1]:
        raise DataError(f"the header of '{path}' has {listing(twice)} more than once; rename all but one")

    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            text = pd.read_csv(
                io.BytesIO(content), sep=delimiter, index_col=False, dtype=object, na_filter=False,
                skipinitialspace=True,
            )  # fmt: skip
    except (pd.errors.ParserError, pd.errors.ParserWarning, pd.errors.EmptyDataError) as error:
        raise DataError(
            f"the lines of '{path}' do not match its header, which must be the first line and has "
            f"{listing(names, 5)}: {str(error).strip()}"
        ) from None
    columns = {name: _typed(text.iloc[:, at]) for at, name in enumerate(names) if name}
    return pd.DataFrame(columns)


def _utf8(path: Path) -> bytes:
    try:
        content = path.expanduser().read_bytes()
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return content.decode("utf-16").encode()
        content.decode()
    except UnicodeError:
        raise DataError(f"'{path}' is not UTF-8 text; save it as 'CSV UTF-8'") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(f"cannot read '{path}': {getattr(error, 'strerror', None) or error}") from None
    if b"\0" in content:
        raise DataError(f"'{path}' is not UTF-8 text; save it as 'CSV UTF-8'")
    return content.removeprefix(codecs.BOM_UTF8)


def _typed(text: pd.Series) -> pd.Series:
    """Numbers if every value is one, unless that would merge ids such as `007` and `7`; else text."""
    codes, distinct = pd.factorize(text.to_numpy())
    values = pd.Series([value.strip() for value in distinct], dtype=object)
    values = values.mask(values.isin(_BLANKS))
    known = values.dropna()
    if known.isin(["TRUE", "FALSE", "True", "False", "true", "false"]).all():
        values = values.map(lambda value: float(value[0] in "Tt"), na_action="ignore").astype(float)
    elif _are_numbers(known):
        values = values.astype(float)
        if (values.dropna() % 1 == 0).all() and values.abs().max() < _EXACT_BELOW:
            values = values.astype("Int64" if values.hasnans else "int64")
    return values.take(codes).reset_index(drop=True)


def _are_numbers(values: pd.Series) -> bool:
    try:
        numbers = values.astype(float)
    except ValueError:
        return False
    if "_" in "".join(values):  # Python reads 1_2 as twelve
        return False
    merged = values[numbers.duplicated(keep=False)]
    return not (
        merged[merged.map(str.isdigit).astype(bool)].drop_duplicates().astype(float).duplicated().any()
    )
