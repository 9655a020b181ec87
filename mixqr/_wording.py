"""Phrases that messages are built from."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


def count(number: int, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[object], most: int = 8) -> str:
    """`'a', 'b' and 'c'`, cut short after `most` items."""
    quoted = [f"'{item}'" for item in items]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most:,} more"]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def suggestion(name: object, known: Iterable[str], most: int = 12) -> str:
    """The end of a message about an unknown name: the nearest known one, or else the choices."""
    choices = {choice.casefold(): choice for choice in known}
    if nearest := get_close_matches(str(name).casefold(), choices, n=1):
        return f"did you mean '{choices[nearest[0]]}'?"
    return (
        f"the choices are {listing(choices.values(), most)}" if choices else "there are none to choose from"
    )


def without_numbers(text: str) -> str:
    """What two messages share if they differ in their figures alone. A name in quotes keeps its digits."""
    return re.sub(r"((?<!\w)'[^']*')|(?<![\w.])-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?", r"\1", text)
