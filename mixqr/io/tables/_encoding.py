"""A text file's bytes, whatever their encoding, as UTF-8.

No detector alone reads a table's few words well enough. chardet 7 takes cp1252 labels that end in an accent for Thai,
Big5 or Shift JIS, and `España` for Central European; uchardet and charset-normalizer miss more. So Unicode and
Western text are recognised here, and charset-normalizer ranks the other code pages.
"""

import codecs
import re

from mixqr.io.tables._reading import Reading, remedy

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_ALPHABETS = ["cp1251", "cp1256", "cp1253", "cp1255", "cp932", "gb18030", "cp949", "cp950", "cp874"]
_WESTERN_SIGNS = "\xa0°µ€£§±·\xd7²³½\u2013\u2014\u2018\u2019“”«»…®©™"
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]")
_POLISH_LETTER = re.compile(r"[£³][a-zó]")  # Ł and ł, as the Western code page shows them
_SAMPLE = 20_000


def as_utf8(content: bytes, reading: Reading) -> bytes:
    """Also free of a byte-order mark, of padding NULs and of bare carriage returns."""
    encoding = reading.options.encoding or _wide_encoding(content, reading)
    if encoding is None:
        head = content[:_SAMPLE]
        if len(_CONTROLS.findall(head)) > len(head) / 100:
            raise reading.error(
                "it is not text, nor an Excel, Parquet, SAS, Stata or SPSS file; save it as CSV"
            )
        if not (content.isascii() or _decodes(content, "utf-8")):
            encoding = _code_page(content, reading)
    if encoding is not None:
        try:
            content = content.decode(encoding).encode()
        except UnicodeError:
            raise reading.error(f"it is not {encoding} text; set {remedy('encoding')}") from None
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\0", b"")
    if b"\r" in content and content.count(b"\r") != content.count(b"\r\n"):
        content = re.sub(rb"\r+\n|\r", b"\n", content)
    return content


def _wide_encoding(content: bytes, reading: Reading) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:_SAMPLE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 8 + 4 * min(even, odd):
        return None
    encoding = "utf-16-le" if odd > even else "utf-16-be"
    reading.chose(f"the encoding {encoding}", "encoding")
    return encoding


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True


def _is_letters(sample: bytes, encoding: str) -> bool:
    beyond_ascii = [sign for sign in sample.decode(encoding, errors="replace") if not sign.isascii()]
    return sum(map(str.isalpha, beyond_ascii)) >= 0.9 * len(beyond_ascii)


def _code_page(content: bytes, reading: Reading) -> str:
    """The likeliest Windows code page. A wrong one garbles names and labels, but keeps them distinct."""
    first = re.search(rb"[\x80-\xff]", content)
    start = max(first.start() - 100, 0) if first else 0
    words = [
        word
        for word in re.findall(rb"[@-{}-\xff]+", content[start : start + 1_000_000])
        if not word.isascii()
    ]
    sample = b" ".join(list(dict.fromkeys(words))[:2000])
    # Accents stand among plain letters, while other alphabets come in runs.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    is_latin = in_runs < len(re.findall(rb"[\x80-\xff]", sample)) / 2
    if is_latin and _decodes(content, "cp1252"):
        text = sample.decode("cp1252")
        signs = {sign for sign in text if not (sign.isascii() or sign.isalpha())}
        if signs <= set(_WESTERN_SIGNS) and not _POLISH_LETTER.search(text):
            reading.chose("the encoding cp1252", "encoding")
            return "cp1252"

    from charset_normalizer import from_bytes

    pages = ["cp1250", "cp1252", "mac_roman", "cp932"] if is_latin else _OTHER_ALPHABETS
    ranked = [match.encoding for match in from_bytes(sample, cp_isolation=pages, threshold=1.0)]
    # Given only a few labels, the detector may prefer a page that turns letters into signs.
    possible = [page for page in dict.fromkeys([*ranked, *pages]) if _decodes(content, page)]
    encoding = max(possible, key=lambda page: _is_letters(sample, page), default="latin-1")
    example = words[0].decode(encoding, errors="replace")[:30]
    reading.doubt(f"the text is not UTF-8 and was read as {encoding}, which gives '{example}'", "encoding")
    return encoding
