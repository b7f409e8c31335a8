"""Open inputs with clear errors, and write outputs whole or not at all."""

import contextlib
import filecmp
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jmsf.core.messages import Message, Remedy
from jmsf.io.unsupported import advice_for_content

PathLike = str | os.PathLike[str]

FORMAT_VERSION = 1

_OVERWRITE = Remedy("overwrite=True", "--force")
_UNREADABLE = "it is damaged, or of a kind that is not supported"
_partial_files: set[Path] = set()


def check_version(version: object) -> None:
    if not isinstance(version, int | float) or not version >= 1:
        raise ValueError(f"Its format_version must be a number from 1 on, not {version!r}.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"It has format version {version}, and this jmsf reads up to {FORMAT_VERSION}. "
            "Upgrade jmsf."
        )


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong while it is read."""
    if not path.is_file():
        raise ValueError(
            f"Cannot read {path}: {'it is no file' if path.exists() else 'no such file'}."
        )
    if not path.stat().st_size:
        raise ValueError(f"Cannot read {path}: it is empty.")
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each decoder has exceptions of its own for a damaged file
        cause = error if isinstance(error, ValueError | OSError) else f"{_UNREADABLE} ({error})."
        with contextlib.suppress(OSError):
            cause = advice_for_content(path) or cause
        raise ValueError(Message(f"Cannot read {path}: ", cause)) from error


def check_destination(path: Path, *inputs: Path) -> None:
    """Refuse an output that could not be written, or that is one of the inputs."""
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {path.parent}.")
    if not os.access(path.resolve().parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only, or does not exist.")
    if path.exists() and not path.is_file():
        raise ValueError(f"Cannot write {path}: it exists and is not a regular file.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"Cannot write {path}: it is the input. Choose another output.")


def refuse_existing(path: Path) -> None:
    if path.exists():
        raise ValueError(Message(f"{path} already exists. Use ", _OVERWRITE, " to replace it."))


@contextlib.contextmanager
def writing(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """A file that takes the name `path` only once it is complete.

    Writing again what a file already holds loses nothing, and needs no permission.
    """
    check_destination(path)
    target = path.resolve()
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    _partial_files.add(partial)
    try:
        with partial.open("x+b") as file:
            _inherit_access(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not overwrite and not (target.exists() and filecmp.cmp(partial, target, shallow=False)):
            refuse_existing(path)
        partial.replace(target)
    except OSError as error:
        # NumPy reports a short write without the system's reason.
        reason = error.strerror or f"{error}; is the disk full?"
        named = type(error)(f"Cannot write {path}: {reason}")
        named.errno = error.errno
        raise named from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
        _partial_files.discard(partial)


def _inherit_access(old: Path, new: Path) -> None:
    """Give the new file the owner and mode of the old, before any private data is written to it."""
    if old.exists():
        with contextlib.suppress(OSError, AttributeError):  # only root may give a file away
            os.chown(new, -1, old.stat().st_gid)
            os.chown(new, old.stat().st_uid, -1)
        shutil.copymode(old, new)


def discard_partial_files() -> None:
    """For a process that is about to end without unwinding."""
    for partial in list(_partial_files):
        with contextlib.suppress(OSError):
            partial.unlink()
