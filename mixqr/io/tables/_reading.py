"""One reading of a file: what the caller settled, and what the reader had to choose."""

import codecs
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from importlib import import_module
from importlib.metadata import version
from typing import Any

from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.model._note import Note

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table`. None leaves the choice to the reader."""

    sheet: str | int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    footer_rows: int | None = None
    na: Sequence[str] | None = None
    value_labels: bool | None = None

    def __post_init__(self) -> None:
        if (mark := self.separator) is not None and (
            len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0'
        ):
            raise MixqrError(f"the delimiter is one mark, or one of {', '.join(DELIMITERS)}; not {mark!r}")
        if self.decimal not in (None, ".", ","):
            raise MixqrError(f"the decimal mark is '.' or ',', not {self.decimal!r}")
        for what, value, least in (("header row", self.header_row, 1), ("footer rows", self.footer_rows, 0)):
            if value is not None and (not isinstance(value, int) or value < least):
                raise MixqrError(f"the {what} must be a whole number, {least} or more, not {value!r}")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except (LookupError, ValueError):
                raise MixqrError(f"{self.encoding!r} is not an encoding, such as utf-8 or cp1252") from None

    @property
    def separator(self) -> str | None:
        """The delimiter as a character, however it was spelt."""
        return (
            None
            if self.delimiter is None
            else {**DELIMITERS, "\\t": "\t"}.get(self.delimiter, self.delimiter)
        )


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def remedy(option: str) -> str:
    """An option in both its spellings."""
    return f"{flag(option)} ({option}= in mixqr.io.read_table)"


@dataclass
class Reading:
    """Gathers what there is to say about one file, which messages call `name`."""

    name: str
    options: Options
    as_text: Collection[str] = ()
    _choices: list[str] = field(default_factory=list)
    _doubts: list[Note] = field(default_factory=list)

    def chose(self, what: str, option: str | None = None) -> None:
        """Record a choice that the file leaves little doubt about. `what` follows "read ... with"."""
        self._choices.append(what if option is None else f"{what} ({flag(option)})")

    def doubt(self, what: str, option: str | None = None) -> None:
        advice = "" if option is None else f"; if that is wrong, set {remedy(option)}"
        self._doubts.append(Note(f"In {self.name}, {what}{advice}.", MixqrWarning))

    def error(self, why: str) -> DataError:
        return DataError(f"cannot read {self.name}: {why}")

    @property
    def notes(self) -> list[Note]:
        """One line for all the choices, and a warning for each doubt."""
        choices = ", ".join(dict.fromkeys(self._choices))
        return [Note(f"Read {self.name} with {choices}."), *self._doubts] if choices else self._doubts

    def accept_only(self, kind: str, *options: str) -> None:
        """Refuse an option that would have no effect on this kind of file."""
        for option in fields(self.options):
            if option.name not in options and getattr(self.options, option.name) is not None:
                raise self.error(f"it is {kind}, to which {remedy(option.name)} does not apply")

    @contextmanager
    def library(self, kind: str, module: str, package: str) -> Iterator[Any]:
        """An optional reader's module, with whatever it raises turned into a DataError that says whose fault it is."""
        try:
            imported = import_module(module)
        except ImportError as error:
            is_absent = isinstance(error, ModuleNotFoundError) and module.startswith(str(error.name))
            state = "a reader" if is_absent else f"{package}, which does not load ({error})"
            raise self.error(f"{kind} needs {state}; install it with: pip install {package}") from None
        try:
            yield imported
        except (MixqrError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in a reader written in Rust is not an Exception
            raise self.error(_failure(error, kind, module, package)) from error


def _failure(error: BaseException, kind: str, module: str, package: str) -> str:
    """A reader reports a bad file with an error of its own, or one of the parsers beneath it."""
    name, origin = type(error).__name__, type(error).__module__.partition(".")[0]
    if isinstance(error, MemoryError):
        return f"it is {kind} that takes more memory than there is, or is damaged"
    if isinstance(error, NotImplementedError) or "NotSupported" in name:
        return f"it is {kind} with something that {package} cannot read ({error}); convert that, or save it as CSV"
    if name == "PasswordError":
        return f"it is {kind} that is locked with a password; save it without one"
    is_reported = origin in (module.partition(".")[0], "pyo3_runtime", "zipfile", "zlib", "xml")
    if is_reported or isinstance(error, OSError | EOFError | UnicodeError):
        return f"it looks like {kind}, but is damaged ({error})"
    return (
        f"{package} {version(package)} failed on it ({name}: {error}). The file may be sound; "
        f"try another version of {package}, or save the table as CSV"
    )
