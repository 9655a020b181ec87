"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path

from mixqr.errors import MixqrError


def check_writable(path: object) -> Path:
    """The file that the path leads to, through any links."""
    if not isinstance(path, str | os.PathLike):
        raise MixqrError(f"the path must be a file's name, not {type(path).__name__}")
    try:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        obstacles = {
            "it is not a plain file": target.exists() and not target.is_file(),
            "its folder does not exist": not target.parent.is_dir(),
            "permission denied": not all(
                os.access(each, os.W_OK) for each in (target.parent, target) if each.exists()
            ),
        }
    except (OSError, ValueError) as error:
        obstacles = {str(error): True}
    if reason := next((reason for reason, applies in obstacles.items() if applies), None):
        raise MixqrError(f"cannot write '{os.fspath(path)}': {reason}")
    return target


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside the file and then take its place, so that a failure or Ctrl-C leaves what was there."""
    target = check_writable(path)
    draft = target.with_name(f".mixqr-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise MixqrError(f"cannot write '{os.fspath(path)}': {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)
