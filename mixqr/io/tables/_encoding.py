"""A text file's bytes, whatever their encoding, as UTF-8."""

import codecs
import re

import chardet

from mixqr.io.tables._reading import Reading, remedy

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# A table has few words to go by. Given any other code page to choose, the detector takes Western labels for it.
_WESTERN = "cp1252"
_FOREIGN_WORD = re.compile(r"\w{0,15}[^\0-\x7f]\w{0,15}")


def as_utf8(content: bytes, reading: Reading) -> bytes:
    """Also free of a byte-order mark, of padding NULs and of bare carriage returns."""
    encoding = reading.options.encoding or _detected(content, reading)
    try:
        text = content.decode(encoding)
    except UnicodeError:
        raise reading.error(f"it is not {encoding} text; set {remedy('encoding')}") from None
    if reading.options.encoding is None and encoding not in _UNICODE and (word := _FOREIGN_WORD.search(text)):
        reading.doubt(
            f"the text is not UTF-8 and was read as {encoding}, which gives '{word[0]}'", "encoding"
        )
    content = text.encode().removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\0", b"")
    if b"\r" in content and content.count(b"\r") != content.count(b"\r\n"):
        content = re.sub(rb"\r+\n|\r", b"\n", content)
    return content


def _detected(content: bytes, reading: Reading) -> str:
    found = chardet.detect(
        content.rstrip(b"\0\x1a"), max_bytes=len(content) + 1, include_encodings=(*_UNICODE, _WESTERN)
    )["encoding"]
    if found is None:
        raise reading.error(
            "it is not text in Unicode or cp1252, nor an Excel, Parquet, SAS, Stata or SPSS file; "
            f"set {remedy('encoding')}, or save it as CSV"
        )
    return codecs.lookup(found).name
