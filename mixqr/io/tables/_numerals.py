"""Numbers as people write them: with either decimal mark, in groups of three, in other digits."""

import re

_ASCII = {zero + digit: str(digit) for zero in (0x0660, 0x06F0, 0x0966, 0xFF10) for digit in range(10)}
_ASCII |= dict.fromkeys((0x2212, 0x2013, 0xFF0D), "-") | {0xFF0E: ".", 0xFF0C: ",", 0x060C: ","}
_ASCII |= dict.fromkeys((0xA0, 0x202F, 0x2009, 0x066C, 0x2019), " ")
_ASCII |= dict.fromkeys((0x200E, 0x200F, 0x061C), "")  # marks of writing direction
_PERSIAN_POINT = "\u066b"


def _numeral(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    mark = f"[{decimal}{_PERSIAN_POINT}]"
    return re.compile(
        rf"[-+]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE
    )


NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}
"""What a number looks like, for each decimal mark."""

_TO_PYTHON = {
    ".": str.maketrans(_PERSIAN_POINT, ".", ", '"),
    ",": str.maketrans(_PERSIAN_POINT + ",", "..", ". '"),
}

NUMBERED = re.compile(r"\d+\.[1-9]\d*|\d+[eE]\d+", re.ASCII)
"""Ids that look like numbers: member 10 of family 1 is `1.10`, and a well on a plate is `1E2`."""


def in_ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_ASCII)


def is_numeral(text: str) -> bool:
    text = in_ascii(text)
    return any(pattern.fullmatch(text) for pattern in NUMERALS.values())


def in_python(numeral: str, decimal: str) -> str:
    """The spelling that `float` takes."""
    return numeral.translate(_TO_PYTHON[decimal])
