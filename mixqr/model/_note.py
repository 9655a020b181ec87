"""What any stage can tell the user."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """A sentence for the summary. With a `warning` class it is also issued as a warning."""

    text: str
    warning: type[Warning] | None = None
