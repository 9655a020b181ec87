"""A text file's bytes, whatever their encoding, as UTF-8."""

import codecs
import re

import chardet

from mixqr.io.tables._reading import Reading, remedy

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-32")
# A table has few words to go by, so the detector gets a short list. With Thai, Big5 or Mac Roman on it, it takes
# Western labels for those.
_USUAL = ("cp1252", "utf-16-le", "utf-16-be")
_RARER = ("cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gb18030")
_FOREIGN_WORD = re.compile(r"\w{0,15}[^\0-\x7f]\w{0,15}")


def as_utf8(content: bytes, reading: Reading) -> bytes:
    """Also free of a byte-order mark, of padding NULs and of bare carriage returns."""
    encoding = reading.options.encoding or _detected(content, reading)
    try:
        text = content.decode(encoding)
    except UnicodeError:
        raise reading.error(f"it is not {encoding} text; set {remedy('encoding')}") from None
    if reading.options.encoding is None and encoding not in _UNICODE:
        _report_guess(encoding, content, text, reading)
    content = text.encode().removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\0", b"")
    if b"\r" in content and content.count(b"\r") != content.count(b"\r\n"):
        content = re.sub(rb"\r+\n|\r", b"\n", content)
    return content


def _detected(content: bytes, reading: Reading) -> str:
    found = chardet.detect(
        content.rstrip(b"\0\x1a"), max_bytes=len(content) + 1, include_encodings=_UNICODE + _USUAL + _RARER
    )["encoding"]
    if found is None:
        raise reading.error("it is not text, nor an Excel, Parquet, SAS, Stata or SPSS file; save it as CSV")
    return codecs.lookup(found).name


def _report_guess(encoding: str, content: bytes, text: str, reading: Reading) -> None:
    """A wrong code page garbles names and labels, but keeps them distinct."""
    is_usual = encoding in _USUAL or text == content.decode("cp1252", "replace")
    if is_usual or (word := _FOREIGN_WORD.search(text)) is None:
        reading.chose(f"the encoding {encoding}", "encoding")
    else:
        reading.doubt(
            f"the text is not UTF-8 and was read as {encoding}, which gives '{word[0]}'", "encoding"
        )
